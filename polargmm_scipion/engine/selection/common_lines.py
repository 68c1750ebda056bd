"""How far two classes are from being projections of one molecule.

Any two projections of an object share a central line of their Fourier transforms (Crowther 1971;
van Heel 1987). The mismatch of two classes is 1 less the best correlation of a line of one with a
line of the other, at any shift along it: 0 for true projections, and about 1 for unrelated images.
The lines' strength plays no part, as ice or stain of another depth changes it.
"""

from __future__ import annotations

import numpy as np

from ..columns import TINY
from ..operators.fourier import power, unit_phasors
from ..parallel.pool import SERIAL, Pool
from .gradients import Gradients
from .sampling import CYCLES, LINE_DIRECTIONS, SHIFT_REACH

SHIFTS = np.linspace(-SHIFT_REACH, SHIFT_REACH, 17)  # in steps of a seventh of the finest cycle


class CommonLines:
    """Compares classes on demand, and remembers the answers."""

    def __init__(self, gradients: Gradients, pool: Pool = SERIAL) -> None:
        """The slope along a line has the average's own line, times the frequency."""
        along = (gradients.positions[:, None] * LINE_DIRECTIONS.conj()).real
        waves = unit_phasors(-2 * np.pi * along[..., None] * CYCLES).view(np.float32)
        axes = np.array([LINE_DIRECTIONS.real, LINE_DIRECTIONS.imag], np.float32)[..., None]
        slopes = (np.tensordot(gradients.signal, waves, 1) * axes).sum(axis=1)
        lines = -1j * slopes.view(np.complex64)
        #: (classes, LINE_DIRECTIONS, CYCLES), each of norm 1
        self._lines = lines / np.sqrt(power(lines).sum(axis=2, keepdims=True) + TINY)
        self._pool = pool
        self._ramps = unit_phasors(2 * np.pi * SHIFTS[:, None, None] * CYCLES)
        self._mismatch = np.full((len(lines), len(lines)), np.nan, np.float32)
        np.fill_diagonal(self._mismatch, 0)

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
        best = [(posed @ self._lines[other].view(np.float32).T).max() for other in others]
        return np.maximum(1 - np.array(best), 0)
