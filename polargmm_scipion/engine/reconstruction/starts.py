"""First maps from nothing, by stochastic gradient ascent on the marginal likelihood.

The idea is that of Punjani et al. (2017), Nature Methods 14:290. Each step weighs a small batch of
particles in all directions, and the band opens as the map takes shape.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Callable, NamedTuple

import numpy as np

from ..models.marginal.expectation import Posteriors
from ..operators.fourier import power
from ..preparation.sample import Sample
from .classes import Rivals
from .matching import Matcher, Sums, centred_priors, finest_band
from .placing import agreement, on_axes, upright
from .records import Classified
from .slices import Cube
from .verdict import AGREED

BANDS = np.geomspace(3, 10, 6)  # cycles across the diameter
FINEST = 14.0  # the band at which a shell's symmetry shows
STEPS, BATCH = 10, 300  # for each band; particles in a step
PARTICLES = 3000  # that all starts draw on, so that each is met often enough to be centred
SEEDS = 120  # particles behind a random map
DAMPING = 0.1  # of a shell's mean weight; it slows the parts that a batch has hardly seen
PROMISING = 0.8  # of what the classes explain; a start's coarse directions lose the rest
FEWEST, MOST = 3, 8  # starts


class Start(NamedTuple):
    matcher: Matcher
    volume: np.ndarray
    evidence: np.ndarray  # as `Matcher.left_out` gives it


def best_start(
    sample: Sample,
    classified: Classified,
    halves: list[np.ndarray],
    group: np.ndarray,
    seed: int,
    report: Callable[[float], None],
) -> tuple[Start, float]:
    """Make starts until the best explains the classes, and the next best confirms it.

    Return the best, and how well the two agree. With a symmetry, two starts in three have it from
    the first step: a round molecule shows no axes in a map that was made without.
    """
    ascent, found, agreed = _Ascent(sample, halves, group), [], 0.0
    rivals = Rivals(ascent.ladder(len(group))[-1], classified, halves)
    for index in range(MOST):
        rng = np.random.default_rng([seed, 1, index])
        found.append(ascent.run(len(group) if index % 3 else 1, rng))
        report(1 - 0.6 ** len(found))
        first, second, *_ = np.argsort([-start.evidence.sum() for start in found] + [np.inf])
        if len(found) == FEWEST or (len(found) > FEWEST and index in (first, second)):
            cube = found[first].matcher.cube
            agreed = agreement(cube, found[first].volume, found[second].volume, rng)
        if agreed >= AGREED and rivals.explained(found[first].evidence) >= PROMISING:
            break
    return found[first], agreed


class _Ascent:
    def __init__(self, sample: Sample, halves: list[np.ndarray], group: np.ndarray) -> None:
        self._sample, self._halves, self._group = sample, halves, group
        self._places = np.flatnonzero(sample.gather(sample.usable))[:PARTICLES]
        self._priors = centred_priors(sample.diameter)
        self._matcher = lru_cache(None)(lambda band, order: Matcher(sample, band, group[:order]))

    def ladder(self, order: int) -> list[Matcher]:
        """A symmetry makes the bands as much finer as leaves the number of unknowns the same."""
        bands = np.minimum(BANDS * order ** (1 / 3), min(FINEST, finest_band(self._sample)))
        return [self._matcher(band, order) for band in bands]

    def run(self, order: int, rng: np.random.Generator) -> Start:
        """Make one start, which has the whole symmetry from the outset or else an `order` of 1."""
        found, ladder = Posteriors.blank(len(self._sample)), self.ladder(order)
        cube, volume = self._climb(ladder, ladder[0].cube, self._random(ladder[0], rng), found, rng)
        if order == 1:
            volume, found = upright(cube, volume), Posteriors.blank(len(self._sample))
        if order < len(self._group):
            volume, ladder = on_axes(cube, volume, self._group, rng), self.ladder(len(self._group))
            cube, volume = self._climb(ladder[-2:], cube, volume, found, rng)
        last = ladder[-1]
        references = [last.references(last.views(volume))] * 2
        return Start(last, volume, last.left_out(references, self._halves, found.shifts))

    def _random(self, matcher: Matcher, rng: np.random.Generator) -> np.ndarray:
        """Back-project a few particles in arbitrary directions."""
        sample, basis, views = self._sample, matcher.basis, len(matcher.poses)
        rows, order, count = self._draw(max(SEEDS // len(matcher.group), 8), rng)
        labels, angles = rng.integers(views, size=count), rng.uniform(0, 2 * np.pi, count)
        sums, images = Sums.empty(views, basis), basis.expand(sample.spectra, rows=rows)
        sums.add(labels[order], basis.rotate(images, angles[order]), sample.weights[rows])
        return _step(matcher, np.zeros(1, "f4"), Sums(*map(sample.pool.sum, sums)))[0]

    def _climb(
        self,
        ladder: list[Matcher],
        cube: Cube,
        volume: np.ndarray,
        found: Posteriors,
        rng: np.random.Generator,
    ) -> tuple[Cube, np.ndarray]:
        for matcher in ladder:
            cube, volume = matcher.cube, cube.resampled(volume, matcher.cube.places)
            volume *= cube.inside
            slices, plan = matcher.slices(volume), None
            for step in range(STEPS):
                if step == 1:
                    matcher.focus_on(volume)
                plan = None if step in (0, 1, STEPS // 2) else plan  # it costs more than a step
                references = matcher.references(matcher.expand(slices), plan=plan)
                plan = references.plan
                sums = matcher.sweep(self._draw(BATCH, rng)[0], references, self._priors, found)
                # The last steps are averaged, to take out the noise of their batches.
                rate = 1 / max(step + 5 - STEPS, 1) if matcher is ladder[-1] else 1
                change, its_slices = _step(matcher, slices, sums)
                volume, slices = volume + rate * change, slices + rate * its_slices
        return cube, volume

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, int]:
        return self._sample.locate(rng.permutation(self._places)[:count])


def _step(matcher: Matcher, slices: np.ndarray, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """Return the best change of the map along its preconditioned gradient, and its slices."""
    cube, slicer, (spectra, weights) = matcher.cube, matcher.slicer, matcher.spectra(sums)
    sampling = slicer.sampling(weights[None])[0]
    gradient = slicer.back_project((spectra - slices * weights)[None])[0] * cube.inside
    gains = (cube.frequency <= cube.reach) / (sampling + DAMPING * cube.typical(sampling))
    change = cube.filtered(gradient, gains) * cube.inside
    slices = matcher.slices(change)
    length = np.vdot(change, gradient) / (np.vdot(power(slices), weights) + np.float32(1e-20))
    return length * change, length * slices
