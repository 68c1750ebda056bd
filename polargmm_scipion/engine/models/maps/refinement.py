"""EM on two half sets that never see each other's detail (Scheres and Chen 2012)."""

from __future__ import annotations

from typing import Iterable, NamedTuple

import numpy as np

from ...columns import State, take
from ...estep.plan import References
from ...estep.posteriors import Posteriors
from ...estep.priors import with_fitted_shifts
from ...estep.search import Search, e_step
from ...estep.sums import Sums
from ...operators.kernels.likelihood import NEAR, STAY, Priors
from ...operators.slices import Cube
from ...schedule import FixedSchedule
from ..base import Mixture
from .halves import HalfMaps
from .projections import Projections, centred_priors

#: Cycles across the diameter below which the halves share a map, so that they stay superposed.
#: For a particle of 120 Å, that is RELION's 40 Å.
JOINED_CYCLES = 3.0


class Refinement(NamedTuple):
    """Limits on time, which keep a map to about a minute."""

    particles: int
    cycles: float  # across the diameter
    iterations: int


class MapEstimate(NamedTuple):
    """What is known of a map and of its particles, for an iteration to start from."""

    cube: Cube
    filtered: np.ndarray  # (2, size, size, size) what each half set is matched with
    unfiltered: np.ndarray  # likewise; what the solver goes on from
    directions: np.ndarray  # (n, 3)
    counts: np.ndarray  # (n,) particles at those directions
    group: np.ndarray  # under which each of them stands for its mates
    priors: Priors

    @classmethod
    def of(cls, band: Projections, cube: Cube, volume: np.ndarray) -> MapEstimate:
        """Return a map on `cube` as both halves, with even directions."""
        halves = np.stack([volume, volume])
        return cls(
            cube=cube,
            filtered=halves,
            unfiltered=halves,
            directions=band.directions,
            counts=np.ones(len(band.directions)),
            group=band.group,
            priors=centred_priors(band.sample.diameter),
        )

    def proportions(self, band: Projections) -> np.ndarray:
        """Return the prior on the directions of any band."""
        return band.proportions(self.directions, self.counts, self.group)

    def plus(self, difference: np.ndarray) -> MapEstimate:
        return self._replace(
            filtered=self.filtered + difference, unfiltered=self.unfiltered + difference
        )


class RefinedMap(Mixture):
    """Two half maps in one band. The whole sample is one minibatch."""

    maps: HalfMaps

    def __init__(self, band: Projections, start: MapEstimate, iterations: int, centred: bool):
        """Unless the particles are `centred` on this map, the first iteration looks around them."""
        self.schedule = FixedSchedule(iterations)
        self.band = band
        self.sample = band.sample
        self.found = Posteriors.blank(len(self.sample))
        self._centred = centred
        self.estimate = start._replace(
            cube=band.cube,
            filtered=band.cube.regridded(start.filtered, start.cube),
            unfiltered=band.cube.regridded(start.unfiltered, start.cube),
        )

    def references(self) -> list[References]:
        """Return each half map's projections."""
        band = self.band
        even, odd = band.slicer.project(self.estimate.filtered)
        return band.half_references(even, odd, self.estimate.proportions(band))

    def begin_iteration(self, rng: np.random.Generator) -> Iterable[None]:
        return [None]

    def e_step(self, minibatch: None) -> list[Sums]:
        sample = self.sample
        searches = [
            Search(
                rows=np.flatnonzero(sample.folds == half),
                references=references,
                priors=self.estimate.priors,
                shifts=self.found.shifts,
                reach=STAY if self._centred or self.schedule.iteration else NEAR,
            )
            for half, references in enumerate(self.references())
        ]
        return e_step(sample, searches, self.found, sample.pool, sample.counted)

    def m_step(self, minibatch: None, statistics: list[Sums]) -> None:
        spectra, weights = map(np.stack, zip(*map(self.band.spectra, statistics)))
        maps = HalfMaps.solve(self.band.slicer, spectra, weights, self.estimate.unfiltered)
        found = take(self.sample.gather_table(self.found), self.sample.gather(self.sample.usable))
        priors = with_fitted_shifts(self.estimate.priors, found)
        self._set_maps(maps, statistics[0].counts + statistics[1].counts, priors)

    def state(self) -> State:
        return {
            **self.sample.gather_table(self.found.matches)._asdict(),
            "maps": self.maps.maps,
            "sampling": self.maps.sampling,
            "counts": self.estimate.counts,
            "shift_mean": np.array(self.estimate.priors.shift_mean),
            "shift_variance": np.array(self.estimate.priors.shift_variance),
        }

    def restore(self, state: State) -> None:
        self.sample.scatter_table(state, self.found.matches)
        priors = self.estimate.priors._replace(
            shift_mean=state["shift_mean"].item(), shift_variance=state["shift_variance"].item()
        )
        maps = HalfMaps(self.band.cube, state["maps"], state["sampling"])
        self._set_maps(maps, state["counts"], priors)

    def _set_maps(self, maps: HalfMaps, counts: np.ndarray, priors: Priors) -> None:
        cube = maps.cube
        filtered = maps.each()
        filtered += cube.filtered(filtered.mean(axis=0) - filtered, cube.low_pass(JOINED_CYCLES))
        self.maps = maps
        self.estimate = MapEstimate(
            cube=cube,
            filtered=filtered,
            unfiltered=maps.maps,
            directions=self.band.directions,
            counts=counts,
            group=self.band.group,
            priors=priors,
        )
