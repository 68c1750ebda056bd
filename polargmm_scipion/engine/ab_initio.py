"""Grow first maps from nothing, until two agree."""

from __future__ import annotations

from functools import lru_cache
from typing import Callable, NamedTuple

import numpy as np

from .checkpoints import Checkpointer
from .em import run_em
from .estep.plan import FINE_SCREEN_CYCLES, SCREEN_CYCLES
from .models.maps.ascent import AscendingMap, random_map
from .models.maps.placing import agreement, on_axes, upright
from .models.maps.projections import Projections, centred_priors
from .models.maps.records import Classified
from .models.maps.refinement import JOINED_CYCLES, MapEstimate
from .preparation.sample import Sample
from .validation.baseline import Baseline, left_out_evidence
from .validation.verdict import LEAST_AGREEMENT

#: Cycles across the diameter, without a symmetry. Each is about a quarter more than the last.
ASCENT_CYCLES = np.geomspace(JOINED_CYCLES, SCREEN_CYCLES, 6)
#: Of what the classes explain: enough for a start, whose coarse directions lose the rest.
PROMISING = 0.8
#: Two to agree and one of each kind; and as many as a job of a minute has time for.
FEWEST_STARTS = 3
MOST_STARTS = 8


class Start(NamedTuple):
    volume: np.ndarray  # on the cube of the last band
    evidence: np.ndarray  # as `left_out_evidence` gives it


def first_map(
    sample: Sample,
    classified: Classified,
    group: np.ndarray,
    seed: int,
    checkpointer: Checkpointer,
    report: Callable[[float], None],
) -> tuple[MapEstimate, float]:
    """Make starts until the best explains the classes, and the next best confirms it.

    Return the best, and how well the two agree. With a symmetry, two starts in three have it from
    the first step: a round molecule shows no axes in a map that was made without.
    """
    grower = _Grower(sample, group, seed, checkpointer)
    band = grower.bands(symmetric=True)[-1]
    baseline = Baseline(band, classified)
    starts: list[Start] = []
    agreed = 0.0
    for index in range(MOST_STARTS):
        newest = grower.grow(index, symmetric=index % FEWEST_STARTS > 0)
        starts = sorted([*starts, newest], key=lambda start: -start.evidence.sum())
        report(len(starts) / max(len(starts) + 1, FEWEST_STARTS))
        if len(starts) < FEWEST_STARTS:
            continue
        best, second = starts[:2]
        if len(starts) == FEWEST_STARTS or newest is best or newest is second:
            rng = np.random.default_rng([seed, 2, index])
            agreed = agreement(band.cube, best.volume, second.volume, rng)
        if agreed >= LEAST_AGREEMENT and baseline.explained(best.evidence) >= PROMISING:
            break
    halves = np.stack([starts[0].volume] * 2)
    estimate = MapEstimate(
        cube=band.cube,
        filtered=halves,
        unfiltered=halves,
        directions=band.directions,
        counts=np.ones(len(band.directions)),
        priors=centred_priors(sample.diameter),
    )
    return estimate, agreed


class _Grower:
    """Makes starts, which all end in the same band and with the whole symmetry."""

    def __init__(
        self, sample: Sample, group: np.ndarray, seed: int, checkpointer: Checkpointer
    ) -> None:
        self._sample = sample
        self._group = group
        self._seed = seed
        self._checkpointer = checkpointer
        self._projections = lru_cache(None)(
            lambda cycles, order: Projections(sample, cycles, group[:order])
        )

    def bands(self, symmetric: bool) -> list[Projections]:
        """A symmetry makes the bands as much finer as leaves the number of unknowns the same."""
        order = len(self._group) if symmetric else 1
        cycles = np.minimum(ASCENT_CYCLES * np.cbrt(order), FINE_SCREEN_CYCLES)
        return [self._projections(each, order) for each in cycles]

    def grow(self, index: int, symmetric: bool) -> Start:
        """Unless it is `symmetric` from the outset, the map is given its symmetry near the end."""
        rng = np.random.default_rng([self._seed, 0, index])
        bands = self.bands(symmetric)
        model = AscendingMap(bands, bands[0].cube, random_map(bands[0], rng))
        run_em(model, [self._seed, 1, index, 0], self._checkpointer, f"start{index}")
        volume = model.volume
        shifts: np.ndarray | complex = model.found.shifts
        if len(bands[0].group) == 1:
            volume = upright(model.cube, volume)
            shifts = 0j
        if len(bands[0].group) < len(self._group):
            bands = self.bands(symmetric=True)[-2:]
            model = AscendingMap(bands, model.cube, on_axes(model.cube, volume, self._group, rng))
            run_em(model, [self._seed, 1, index, 1], self._checkpointer, f"symmetrised{index}")
            volume = model.volume
            shifts = model.found.shifts
        last = bands[-1]
        references = last.references(last.expand(last.slices(volume)))
        return Start(volume, left_out_evidence(self._sample, [references] * 2, shifts))
