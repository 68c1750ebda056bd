"""The random order and the two half sets that hold for a whole reconstruction."""

from __future__ import annotations

import numpy as np

from ..runtime import Runtime
from .sample import Sample
from .whitening import Preparation

#: Of the particles that start a map, one in so many is left out to test it, up to a number. That
#: many give the difference between two like maps to about 0.03 nats a particle.
LEFT_OUT_STEP = 4
MOST_LEFT_OUT = 1000


class MapSampler:
    """Picks that might be `copies` of one particle are never parted."""

    def __init__(
        self, prepare: Preparation, copies: np.ndarray, seed: int, runtime: Runtime
    ) -> None:
        self._prepare = prepare
        self._runtime = runtime
        self._order = np.random.default_rng(seed).permutation(len(copies))
        self._ranks = np.argsort(self._order)[copies]
        self.halves = self._ranks % 2  # (particles,)

    def sample(self, chosen: np.ndarray, size: int, cycles: float) -> Sample:
        """Return the first of the `chosen` particles, for a band of `cycles`."""
        rows = self._order[chosen[self._order]][:size]
        return Sample(self._prepare, rows, cycles, self._runtime, halves=self.halves)

    def left_out(self, chosen: np.ndarray) -> np.ndarray:
        """Mark those of the `chosen` particles that are kept back for tests."""
        ranks = np.unique(self._ranks[chosen])[::LEFT_OUT_STEP][:MOST_LEFT_OUT]
        return chosen & np.isin(self._ranks, ranks)
