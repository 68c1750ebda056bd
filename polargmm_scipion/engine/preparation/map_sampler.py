"""The picks that a reconstruction is fitted on, their random order, and the two half sets."""

from __future__ import annotations

import numpy as np

from ..runtime import Runtime
from .sample import Sample
from .whitening import Preparation

#: Of the particles that start a map, one in so many is left out to test it, up to a number. That
#: many give the difference between two like maps to about 0.03 nats a particle.
LEFT_OUT_STEP = 4
MOST_LEFT_OUT = 1000
#: They teach what states and what junk there are. A state of a tenth then has several hundred.
RANDOM_PICKS = 8000
#: Those, and good picks up to this number. Even if two thirds of a set are junk, that leaves the
#: last refinement its 20,000.
CACHED_PICKS = 30_000


class MapSampler:
    """Reads some picks once, and draws every sample from those.

    Picks that might be `copies` of one particle are never parted.
    """

    def __init__(
        self,
        prepare: Preparation,
        copies: np.ndarray,
        good: np.ndarray,
        cycles: float,
        seed: int,
        runtime: Runtime,
    ) -> None:
        """No sample may have a band of more than these `cycles`."""
        self._prepare = prepare
        self._runtime = runtime
        self.good = good  # (particles,) those that their 2D classes have chosen and centred
        rng = np.random.default_rng(seed)
        self._order = rng.permutation(len(copies))
        places = np.argsort(self._order)
        self._ranks = places[copies]
        self.halves = self._ranks % 2  # (particles,)
        self.is_random = places < RANDOM_PICKS  # (particles,) drawn whether good or not

        rows = np.lexsort((self._ranks, ~good, ~self.is_random))[:CACHED_PICKS]
        self.is_cached = np.isin(np.arange(len(copies)), rows)
        # In a new order, so that each MPI rank holds a like share of every sample.
        self.cached = Sample(prepare, rng.permutation(rows), cycles, runtime)

    def sample(self, chosen: np.ndarray, size: int, cycles: float) -> Sample:
        """Return the first of the `chosen` particles that are cached, for a band of `cycles`."""
        rows = self._order[(chosen & self.is_cached)[self._order]][:size]
        return Sample(
            self._prepare, rows, cycles, self._runtime, halves=self.halves, source=self.cached
        )

    def left_out(self, chosen: np.ndarray) -> np.ndarray:
        """Mark those of the `chosen` particles that are kept back for tests."""
        ranks = np.unique(self._ranks[chosen])[::LEFT_OUT_STEP][:MOST_LEFT_OUT]
        return chosen & np.isin(self._ranks, ranks)

    def release(self) -> None:
        """Free the cache. The samples that were drawn from it stay."""
        del self.cached
