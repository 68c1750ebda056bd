"""How far two classes are from being projections of one molecule.

Any two projections of an object share a central line of their Fourier transforms, in shape and in
strength. The mismatch of two classes is the least |a - b|² / (|a|² + |b|²) over a line a of one,
a line b of the other and a shift along it: 0 for true projections, about 1 for unrelated images.
"""

from __future__ import annotations

import numpy as np

from ..operators.fourier import power, unit_phasors
from .gradients import BAND, Gradients

ANGLES = 60  # lines in half a turn
CYCLES = np.arange(0.75, BAND, 0.75)  # across the diameter; the mask makes closer ones redundant
SHIFTS = np.linspace(-0.12, 0.12, 17)  # diameters; how far two classes' centres may differ
CLASSES_AT_ONCE = 8  # so that their products stay in the cache


class CommonLines:
    """Compares classes on demand, and remembers the answers."""

    def __init__(self, lines: np.ndarray, noise: np.ndarray) -> None:
        """Take complex (classes, ANGLES, CYCLES) lines, and the noise's (classes, CYCLES) power."""
        self._lines, self._noise = lines, noise
        self._powers = power(lines).sum(axis=2) + np.float32(1e-20)
        self._ramps = unit_phasors(2 * np.pi * SHIFTS[:, None, None] * CYCLES)
        self._mismatch = np.full((len(lines), len(lines)), np.nan, np.float32)
        np.fill_diagonal(self._mismatch, 0)

    @classmethod
    def of(cls, gradients: Gradients) -> CommonLines:
        """The slope along a line has the average's own line, times the frequency."""
        directions = np.exp(1j * np.pi * np.arange(ANGLES) / ANGLES)
        along = (gradients.positions[:, None] * directions.conj()).real
        waves = unit_phasors(-2 * np.pi * along[..., None] * CYCLES).view(np.float32)
        axes = np.array([directions.real, directions.imag], np.float32)[..., None]

        def lines(images: np.ndarray) -> np.ndarray:
            return -1j * (np.tensordot(images, waves, 1) * axes).sum(axis=1).view(np.complex64)

        return cls(lines(gradients.signal), power(lines(gradients.noise)).mean(axis=1))

    def blurred(self, width: float) -> CommonLines:
        """Return the comparison under a Gaussian filter of this width in cycles."""
        return self._filtered(np.exp(-0.5 * (CYCLES / width) ** 2))

    def beyond(self, cycles: float) -> CommonLines:
        """Return the comparison without the frequencies below this one."""
        return self._filtered(1 - np.exp(-((CYCLES / cycles) ** 4)))

    def mismatch(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the mismatch of each class in `rows` with each in `columns`."""
        for column in columns:
            new = rows[np.isnan(self._mismatch[rows, column])]
            if len(new):
                self._mismatch[new, column] = self._mismatch[column, new] = self._search(
                    column, new
                )
        return self._mismatch[np.ix_(rows, columns)]

    def noise(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the mismatch that noise alone would give those pairs."""
        noise, powers = self._noise.sum(axis=1), self._powers.mean(axis=1)
        return (noise[rows, None] + noise[columns]) / (powers[rows, None] + powers[columns])

    def _filtered(self, gains: np.ndarray) -> CommonLines:
        gains = gains.astype(np.float32)
        return CommonLines(self._lines * gains, self._noise * gains**2)

    def _search(self, one: int, others: np.ndarray) -> np.ndarray:
        samples = len(CYCLES)
        both_ways = np.concatenate([self._lines[one], self._lines[one].conj()])
        posed = (both_ways * self._ramps).reshape(-1, samples).view(np.float32)
        found = []
        for start in range(0, len(others), CLASSES_AT_ONCE):
            some = others[start : start + CLASSES_AT_ONCE]
            products = posed @ self._lines[some].reshape(-1, samples).view(np.float32).T
            best = products.reshape(-1, ANGLES, len(some), ANGLES).max(axis=0)
            best /= self._powers[one][:, None, None] + self._powers[some]
            found.append(1 - 2 * best.max(axis=(0, 2)))
        return np.maximum(np.concatenate(found), 0)
