"""EM on two half sets that never see each other's detail (Scheres and Chen, 2012)."""

from __future__ import annotations

import numpy as np

from ..models.marginal.expectation import Posteriors, References
from ..models.marginal.plan import Plan
from ..operators.kernels.likelihood import NEAR, STAY
from ..preparation.sample import Sample
from .halves import Halves
from .matching import Matcher, centred_priors, finest_band
from .starts import Start

JOINED = 3.0  # cycles across the diameter, below which the halves share a map, to stay superposed
PASSES = 2, 3  # in one band, at least and at most
PASS_PARTICLES = 30_000  # in all passes of one band; a large sample needs few
TOLERANCE = 0.015  # of the evidence: a pass that gains less is the last in its band


class Refinement:
    """The state of the refinement. `halves` are the rank's rows that each map is made from."""

    solution: Halves
    _plan: Plan | None

    def __init__(self, start: Start, halves: list[np.ndarray]) -> None:
        self.matcher, self.priors = start.matcher, centred_priors(start.matcher.sample.diameter)
        self._maps = self._unfiltered = np.stack([start.volume] * 2)
        self._shares: np.ndarray | None = None
        self.take_up(start.matcher.sample, halves)
        self._reach = NEAR  # in the first pass, as the start has been moved to the middle

    def take_up(self, sample: Sample, halves: list[np.ndarray]) -> None:
        """Make the next maps from other particles."""
        self.sample, self.halves, self.found = sample, halves, Posteriors.blank(len(sample))

    def refine(self, cycles: float) -> None:
        """Go on to this band, or to the finest that the images have, and converge there."""
        old, cycles = self.matcher, min(cycles, finest_band(self.sample))
        self.matcher = matcher = Matcher(self.sample, max(cycles, old.cycles), old.group, fine=True)
        both = old.cube.resampled(np.stack([self._maps, self._unfiltered]), matcher.cube.places)
        self._maps, self._unfiltered = both * matcher.cube.inside
        if self._shares is not None:
            self._shares = matcher.shares(old.directions, self._shares)
        before = -np.inf
        for index in range(int(np.clip(PASS_PARTICLES // self.sample.count, *PASSES))):
            if index < 2:  # the first pass fills the new band, and later ones change little
                self._plan = None
            evidence = self._iterate()
            if evidence - before < TOLERANCE * abs(evidence):
                break
            before = evidence

    def references(self) -> list[References]:
        """Return each half's projections, in a basis that suits them."""
        matcher = self.matcher
        if self._plan is None:
            matcher.focus_on(self._maps.mean(axis=0))
        views = [matcher.expand(slices) for slices in matcher.slicer.project(self._maps)]
        self._plan = self._plan or matcher.references((views[0] + views[1]) / 2, self._shares).plan
        return [matcher.references(own, self._shares, self._plan) for own in views]

    def _iterate(self) -> float:
        matcher, sample, found = self.matcher, self.sample, self.found
        sums = [
            matcher.sweep(half, own, self.priors, found, self._reach)
            for half, own in zip(self.halves, self.references())
        ]
        spectra, weights = map(np.stack, zip(*map(matcher.spectra, sums)))
        self.solution = Halves.solve(matcher.slicer, spectra, weights, self._unfiltered)
        cube, maps, self._unfiltered = matcher.cube, self.solution.each(), self.solution.maps
        self._maps = maps + cube.filtered(maps.mean(axis=0) - maps, cube.low_pass(JOINED))
        counts, rows = sums[0].counts + sums[1].counts, np.concatenate(self.halves)
        self._shares, self._reach = matcher.shares(matcher.directions, counts), STAY
        squares = np.abs(found.shifts[rows]) ** 2 / 2 + found.shift_variances[rows]
        totals = sample.pool.sum([found.evidence[rows].sum(dtype=float), squares.sum(dtype=float)])
        evidence, variance = totals / counts.sum()
        self.priors = self.priors._replace(shift_variance=float(variance))
        return float(evidence)
