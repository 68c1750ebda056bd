"""Coarse maps that compete to be the first: how each is made, and what it is tested on."""

from __future__ import annotations

from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from ..checkpoints import Checkpointer
from ..columns import TINY
from ..em import run_em
from ..estep.plan import FINE_SCREEN_CYCLES, SCREEN_CYCLES, SCREEN_SHARE
from ..models.maps.ascent import STEP_PARTICLES, STEPS_IN_BAND, AscendingMap, random_map
from ..models.maps.class_averages import ClassAverages
from ..models.maps.placing import AxisFinder, Placing, upright
from ..models.maps.projections import Projections
from ..models.maps.records import Classified
from ..models.maps.refinement import JOINED_CYCLES, MapEstimate, RefinedMap
from ..operators.fourier import power
from ..operators.slices import Cube
from ..operators.symmetry import point_group
from ..preparation.sample import Sample
from ..validation.left_out import LeftOut

CANDIDATE_PARTICLES = STEPS_IN_BAND * STEP_PARTICLES  # each is met about once in a band
ASCENT_BANDS = 6  # each is about a quarter finer than the last
SHAPED_BANDS = slice(3, None)  # those that a map goes through once it has a shape
#: Of the refinement that ends each candidate. It gives the map its Wiener filter, without which the
#: least noisy map would win, and so the largest group.
CANDIDATE_ITERATIONS = 1
#: Cycles across the diameter that a start is given of a reference. Finer detail then confirms it.
GIVEN_CYCLES = 4.0


class Candidate(NamedTuple):
    symmetry: str
    start: int  # the number of the start that it descends from
    volume: np.ndarray  # on the cube of its estimate
    estimate: MapEstimate
    gains: np.ndarray  # of the left-out particles

    @property
    def gain(self) -> float:
        return float(self.gains.mean())


class CandidateMaker:
    """All its candidates have the same band, and are made of the same particles."""

    def __init__(
        self,
        sample: Sample,
        test: Sample,
        classified: Classified,
        seed: int,
        checkpointer: Checkpointer,
    ) -> None:
        """The particles of `test` are left out. Both samples reach FINE_SCREEN_CYCLES."""
        self._seed = seed
        self._checkpointer = checkpointer
        self._fits = count()
        self._band = lru_cache(2 * ASCENT_BANDS)(
            lambda cycles, symmetry, fineness=1: Projections(
                sample, cycles, point_group(symmetry), fineness
            )
        )
        # A shell such as apoferritin shows its views only in finer detail.
        detailed = ClassAverages(self._band(FINE_SCREEN_CYCLES, "C1"), sample, classified)
        is_coarse_enough = detailed.share_within(SCREEN_CYCLES) >= SCREEN_SHARE
        finest = SCREEN_CYCLES if is_coarse_enough else FINE_SCREEN_CYCLES
        self._cycles = np.geomspace(JOINED_CYCLES, finest, ASCENT_BANDS)
        self._energy = detailed.energy
        self.cube = self._band(self._cycles[-1], "C1").cube
        self.left_out = LeftOut(test, sample, self._cycles[-1], classified)

    def from_nothing(self, start: int) -> Candidate:
        """Grow a map without symmetry. With one, it would stick at a wrong axis half the time."""
        band = self._band(self._cycles[0], "C1")
        volume = random_map(band, np.random.default_rng([self._seed, 0, start]))
        return self._grow(start, self._cycles, band.cube, volume)

    def from_reference(self, start: int, reference: np.ndarray) -> Candidate:
        """Grow a map from the outline of one on `cube`, which is given the classes' grey scale."""
        band = self._band(self._cycles[-1], "C1")
        energy = power(band.expand(band.slices(reference))).sum(axis=1).mean()
        outline = self.cube.filtered(reference, self.cube.low_pass(GIVEN_CYCLES))
        outline *= np.sqrt(self._energy / (energy + TINY))
        return self._grow(start, self._cycles[self._cycles >= GIVEN_CYCLES], self.cube, outline)

    def with_symmetry(
        self, symmetry: str, start: int, finder: AxisFinder, axes: Placing
    ) -> Candidate:
        """Impose a symmetry on the `finder`'s map, and let that settle."""
        volume = finder.impose(point_group(symmetry), axes)
        grown = self._ascend(symmetry, self._cycles[SHAPED_BANDS], finder.cube, volume)
        return self._refine(symmetry, start, grown.cube, grown.volume)

    def _grow(self, start: int, cycles: np.ndarray, cube: Cube, volume: np.ndarray) -> Candidate:
        grown = self._ascend("C1", cycles, cube, volume)
        return self._refine("C1", start, grown.cube, upright(grown.cube, grown.volume))

    def _ascend(
        self, symmetry: str, cycles: np.ndarray, cube: Cube, volume: np.ndarray
    ) -> AscendingMap:
        model = AscendingMap([self._band(each, symmetry) for each in cycles], cube, volume)
        self._fit(model)
        return model

    def _refine(self, symmetry: str, start: int, cube: Cube, volume: np.ndarray) -> Candidate:
        band = self._band(self._cycles[-1], symmetry, len(point_group(symmetry)))
        estimate = MapEstimate.of(band, cube, volume)
        model = RefinedMap(band, estimate, CANDIDATE_ITERATIONS, centred=False)
        self._fit(model)
        gains = self.left_out.gains(model)
        return Candidate(symmetry, start, model.maps.joined(), model.estimate, gains)

    def _fit(self, model: AscendingMap | RefinedMap) -> None:
        number = next(self._fits)
        run_em(model, [self._seed, 1, number], self._checkpointer, f"candidate{number}")
