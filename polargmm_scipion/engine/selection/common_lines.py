"""How far two classes are from being projections of one molecule.

Any two projections of an object share a central line of their Fourier transforms, in shape and in
strength (Crowther 1971; van Heel 1987).

The mismatch of two classes is the least |a - b|² / (|a|² + |b|²) over a line a of one,
a line b of the other and a shift along it: 0 for true projections, about 1 for unrelated images.
Each line is first scaled to the root of its strength, as ice and stain of another depth change it.
"""

from __future__ import annotations

import numpy as np

from ..operators.fourier import power, unit_phasors
from ..parallel.pool import SERIAL, Pool
from .gradients import Gradients
from .sampling import CYCLES, LINE_DIRECTIONS, SHIFT_REACH


class CommonLines:
    """Compares classes on demand, and remembers the answers."""

    def __init__(self, lines: np.ndarray, pool: Pool) -> None:
        """Take complex (classes, LINE_DIRECTIONS, CYCLES) lines."""
        self._lines = lines
        self._pool = pool
        self._powers = power(lines).sum(axis=2) + np.float32(1e-20)
        shifts = np.linspace(-SHIFT_REACH, SHIFT_REACH, 17)
        self._ramps = unit_phasors(2 * np.pi * shifts[:, None, None] * CYCLES)
        self._mismatch = np.full((len(lines), len(lines)), np.nan, np.float32)
        np.fill_diagonal(self._mismatch, 0)

    @classmethod
    def of(cls, gradients: Gradients, pool: Pool = SERIAL) -> CommonLines:
        """The slope along a line has the average's own line, times the frequency."""
        along = (gradients.positions[:, None] * LINE_DIRECTIONS.conj()).real
        waves = unit_phasors(-2 * np.pi * along[..., None] * CYCLES).view(np.float32)
        axes = np.array([LINE_DIRECTIONS.real, LINE_DIRECTIONS.imag], np.float32)[..., None]
        slopes = (np.tensordot(gradients.signal, waves, 1) * axes).sum(axis=1)
        lines = -1j * slopes.view(np.complex64)
        return cls(lines / (power(lines).sum(axis=2, keepdims=True) + 1e-20) ** 0.25, pool)

    def mismatch(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the mismatch of each class in `rows` with each in `columns`."""
        known = ~np.isnan(self._mismatch)
        searches = []
        for column in columns:
            if len(new := rows[~known[rows, column]]):
                known[column, new] = True
                searches.append((column, new))
        found = self._pool.map(lambda search: self._search(*search), searches)
        for (column, new), values in zip(searches, found):
            self._mismatch[new, column] = self._mismatch[column, new] = values
        return self._mismatch[np.ix_(rows, columns)]

    def _search(self, one: int, others: np.ndarray) -> np.ndarray:
        both_ways = np.concatenate([self._lines[one], self._lines[one].conj()])
        posed = (both_ways * self._ramps).reshape(-1, len(CYCLES)).view(np.float32)

        def agreement(other: int) -> float:
            products = posed @ self._lines[other].view(np.float32).T
            best = products.reshape(-1, len(LINE_DIRECTIONS), len(LINE_DIRECTIONS)).max(axis=0)
            return 2 * (best / (self._powers[one][:, None] + self._powers[other])).max()

        return np.maximum(1 - np.array(list(map(agreement, others))), 0)
