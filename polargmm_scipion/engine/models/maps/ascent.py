"""A map from nothing, by stochastic gradient ascent on the marginal likelihood.

The idea is that of Punjani et al. (2017), Nature Methods 14:290. Each step weighs a small minibatch
of particles in all directions, and the band opens as the map takes shape. The numbers keep
a start to a few seconds. docs/reconstruction.md says what some of them earn.
"""

from __future__ import annotations

from typing import Iterable, NamedTuple

import numpy as np

from ...columns import TINY, State
from ...estep.plan import Plan
from ...estep.posteriors import Posteriors
from ...estep.search import Search, e_step
from ...estep.sums import Sums
from ...operators.fourier import power
from ...operators.kernels.likelihood import STAY
from ...operators.slices import Cube
from ...schedule import FixedSchedule
from ..base import Mixture
from .halves import UNSEEN_RIDGE
from .projections import FEWEST_DIRECTIONS, Projections, centred_priors

STEPS_IN_BAND = 10
STEP_PARTICLES = 300
RANDOM_PARTICLES = 120  # behind a random map, symmetry mates included
#: A plan costs more than a step. It is made before a band has detail, once it has, and half way.
PLANNED_STEPS = 0, 1, STEPS_IN_BAND // 2
AVERAGED_STEPS = 4  # the last ones, which takes out the noise of their minibatches


class Minibatch(NamedTuple):
    step: int  # within its band
    rows: np.ndarray


class AscendingMap(Mixture):
    """One map. Each iteration takes it through the next of some `bands`."""

    def __init__(self, bands: list[Projections], cube: Cube, volume: np.ndarray) -> None:
        """Start from a `volume` on the voxels of `cube`."""
        self.schedule = FixedSchedule(len(bands))
        self.cube = cube
        self.volume = volume
        self._bands = bands
        self._sample = bands[0].sample
        self.found = Posteriors.blank(len(self._sample))
        self._plan: Plan | None = None

    def begin_iteration(self, rng: np.random.Generator) -> Iterable[Minibatch]:
        self._band = self._bands[self.schedule.iteration]
        self.volume = self._band.cube.regridded(self.volume, self.cube)
        self.cube = self._band.cube
        self._slices = self._band.slices(self.volume)
        return [
            Minibatch(step, self._sample.draw(STEP_PARTICLES, rng).rows)
            for step in range(STEPS_IN_BAND)
        ]

    def e_step(self, minibatch: Minibatch) -> Sums:
        sample = self._sample
        plan = None if minibatch.step in PLANNED_STEPS else self._plan
        references = self._band.references(self._band.expand(self._slices), plan=plan)
        self._plan = references.plan
        search = Search(
            rows=minibatch.rows,
            references=references,
            priors=centred_priors(sample.diameter),
            shifts=self.found.shifts,
            reach=STAY,
        )
        return e_step(sample, [search], self.found, sample.pool, sample.counted)[0]

    def m_step(self, minibatch: Minibatch, statistics: Sums) -> None:
        change, its_slices = _gradient_step(self._band, self._slices, statistics)
        averaged = minibatch.step + 1 - (STEPS_IN_BAND - AVERAGED_STEPS)
        rate = 1 / (averaged + 1) if self._band is self._bands[-1] and averaged > 0 else 1
        self.volume = self.volume + rate * change
        self._slices = self._slices + rate * its_slices

    def state(self) -> State:
        return {"volume": self.volume, "shifts": self._sample.gather(self.found.shifts)}

    def restore(self, state: State) -> None:
        self.cube = self._bands[self.schedule.iteration - 1].cube
        self.volume = state["volume"]
        self.found.shifts[:] = state["shifts"][self._sample.places]


def random_map(band: Projections, rng: np.random.Generator) -> np.ndarray:
    """Back-project a few particles in arbitrary directions."""
    sample = band.sample
    basis = band.basis
    wanted = max(RANDOM_PARTICLES // len(band.group), FEWEST_DIRECTIONS)
    rows, order, size = sample.draw(wanted, rng)
    labels = rng.integers(len(band.directions), size=size)[order]
    angles = rng.uniform(0, 2 * np.pi, size)[order]
    images = basis.rotate(basis.expand(sample.spectra, rows=rows), angles)
    sums = Sums.empty(len(band.directions), basis)
    sums.add(labels, images, sample.weights, rows)
    volume, _ = _gradient_step(band, np.zeros(1, np.float32), sums.over_ranks(sample.pool))
    return volume


def _gradient_step(
    band: Projections, slices: np.ndarray, sums: Sums
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best change of a map along its preconditioned gradient, and that one's slices.

    The log-likelihood is quadratic in the map, so the length of the step has a closed form.
    """
    cube = band.cube
    spectra, weights = band.spectra(sums)
    sampling = band.slicer.sampling(weights[None])[0]
    gradient = band.slicer.back_project((spectra - slices * weights)[None])[0] * cube.inside
    gains = cube.in_band / (sampling + UNSEEN_RIDGE * cube.typical(sampling))
    change = cube.filtered(gradient, gains) * cube.inside
    its_slices = band.slices(change)
    curvature = np.vdot(power(its_slices), weights) + TINY
    length = np.vdot(change, gradient) / curvature
    return length * change, length * its_slices
