"""The paper's Algorithm 1."""

from __future__ import annotations

from typing import Iterable

import numpy as np

from ...columns import State, put, take
from ...estep.posteriors import Matches
from ...inputs import Model, Settings
from ...operators.basis import fourier_bessel
from ...operators.fourier import power
from ...operators.grids import angle_grid, ring_grid
from ...operators.translation import CachedTranslation
from ...preparation.sample import Sample
from ...preparation.whitening import Batch
from ...schedule import FixedSchedule, Step
from ...shapes import upright_turns
from ..class_model import ClassModel, Matcher
from ..references import LEAST_SIGNAL, reference_coefficients
from .alignment import Alignment, GridSearch
from .density import PolarParameters, mixture_around, updated, wrapped
from .seeding import first_centres

# The paper's settings.
PAPER_COMPONENTS = 50
PAPER_BATCH = 5000
PAPER_ANGLES = 60
PAPER_RINGS = 4
PAPER_ITERATIONS = 10
RADIUS_RATIO = 0.6
RADIUS_RATIO_WITH_SHIFTS = 0.8
TRUNCATION = 10  # cycles across the basis

# The paper has no start. These four are judgements, with which its sets are sorted to 0.97.
#: Particles that the first centres are chosen from: at least so many, and so many for each class.
SEEDING_PARTICLES = 600
SEEDING_PER_CLASS = 30
#: A class that is known from one image starts with this variance, plus this share of the set's.
SEED_VARIANCE = 4.0
SEED_SHARE = 0.2


class PolarClasses(ClassModel):
    """Each iteration aligns a random batch on the grids, then applies the printed updates."""

    centres_first = True
    _mixture: PolarParameters

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        max_shift: float,
        classes: int,
        start: Model | None,
    ) -> None:
        super().__init__(sample, settings, max_shift, classes, start)
        iterations = settings.iterations or PAPER_ITERATIONS
        self.schedule = FixedSchedule(1 if settings.align_only else iterations)
        self.matches = Matches.blank(len(sample))
        self._classes = classes
        self.radius = _radius(settings, sample.diameter, sample.disc.side)
        self.band_limit = self.finest_detail(settings, sample.diameter, sample.disc.side)
        self._grid = ring_grid(max_shift, settings.shift_rings or PAPER_RINGS)
        modes = fourier_bessel(sample.disc, self.radius, 1 / self.band_limit)
        self._modes = modes.whitened(sample.mean_weights)
        self._centres = self._starting_shifts(sample, np.arange(len(sample)))
        self.basis, self.variances, self._mean = sample.principal_components(
            self._modes, self._centres, settings.components or PAPER_COMPONENTS, centred=True
        )
        self._cache_translations()

    @staticmethod
    def finest_detail(settings: Settings, diameter: float, side: float) -> float:
        return settings.band_limit or 2 * _radius(settings, diameter, side) / TRUNCATION

    def begin_iteration(self, rng: np.random.Generator) -> Iterable[np.ndarray]:
        if self.schedule.iteration == 0:
            self._mixture = self._first_mixture(rng)
        rows = self.sample.draw(self.settings.batch_size or PAPER_BATCH, rng).rows
        self._search = self._grid_search(self._mixture, rng)
        return [rows]

    def e_step(self, rows: np.ndarray) -> Alignment:
        return self._search(self._encoded(rows), self._centres[rows], self.pool)

    def m_step(self, rows: np.ndarray, found: Alignment) -> None:
        before = self.matches.labels.copy()
        put(self.matches, rows, found.matches)
        if self.history:  # a particle's first turn in a batch is no change of class
            before = np.where(before < 0, self.matches.labels, before)
        self._record(rows, before)
        if not self.settings.align_only:
            self._mixture = updated(
                self._mixture, self.basis, found.images, found.shares, self.pool
            )

    def take_step(self, step: Step, rng: np.random.Generator) -> None:
        if step is Step.FINISH and self.start is None:
            averages = (self._mixture.centres + self._mean).astype(np.complex64)
            turns = upright_turns(self.basis, averages, self.sizes, self.sample.diameter / 2)
            phases = wrapped(self._mixture.phase_means + np.outer(turns, self.basis.orders))
            self._mixture = self._mixture._replace(phase_means=phases)
            self.matches.turn(turns)

    def state(self) -> State:
        return {**super().state(), **self._mixture._asdict()}

    def restore(self, state: State) -> None:
        fresh = self.basis
        super().restore(state)
        if not np.array_equal(fresh.profiles, self.basis.profiles):
            # Another release, processor or number of ranks gave the components other signs.
            mean = fresh.synthesise(self._mean[None], self.sample.mean_weights)
            self._mean = self.basis.expand(mean)[0]
            self._cache_translations()
        self._mixture = PolarParameters(*(state[name] for name in PolarParameters._fields))

    @property
    def sizes(self) -> np.ndarray:
        return self._mixture.proportions * self.sample.count

    def class_spectra(self) -> np.ndarray:
        return self.basis.synthesise(self._mixture.centres + self._mean)

    def matcher(self, classes: np.ndarray) -> Matcher:
        rng = np.random.default_rng([self.settings.seed, 2])
        search = self._grid_search(take(self._mixture, classes), rng)

        def match(rows: np.ndarray, batch: Batch, places: np.ndarray) -> Matches:
            centres = self._starting_shifts(batch, places)
            images = self._modes.expand(batch.spectra, shifts=centres, rows=places)
            found = search(images, centres).matches
            return found._replace(labels=classes[found.labels])

        return match

    def _cache_translations(self) -> None:
        weights = self.sample.mean_weights
        self._translate = CachedTranslation(self._modes, self.basis, self._grid, weights)

    def _encoded(self, rows: np.ndarray) -> np.ndarray:
        return self._modes.expand(self.sample.spectra, shifts=self._centres[rows], rows=rows)

    def _grid_search(self, mixture: PolarParameters, rng: np.random.Generator) -> GridSearch:
        return GridSearch(
            basis=self.basis,
            mixture=mixture,
            mean=self._mean,
            translate=self._translate,
            shifts=self._grid,
            angles=angle_grid(self.settings.angles or PAPER_ANGLES, rng),
            mirror=self.settings.mirror,
        )

    def _first_mixture(self, rng: np.random.Generator) -> PolarParameters:
        sample = self.sample
        if self.start is None:
            wanted = max(SEEDING_PARTICLES, SEEDING_PER_CLASS * self._classes)
            rows, order, size = sample.draw(wanted, rng)
            shifted = self._translate(self.pool.assemble(self._encoded(rows), order, size))
            angles = angle_grid(PAPER_ANGLES, rng)
            centres = first_centres(self.basis, shifted, angles, self._classes, rng)
        else:
            signal = np.maximum(self.variances - 1, LEAST_SIGNAL)
            energy = signal @ self.basis.dimensions + power(self._mean).sum()
            centres = reference_coefficients(
                self.start, self.basis, sample.mean_weights, self.radius, energy
            )
        deviations = np.sqrt(SEED_VARIANCE + SEED_SHARE * self.variances.clip(min=0))
        return mixture_around(self.basis, centres - self._mean, deviations)


def _radius(settings: Settings, diameter: float, side: float) -> float:
    paper = RADIUS_RATIO if settings.max_shift == 0 else RADIUS_RATIO_WITH_SHIFTS
    return (settings.radius_ratio or max(paper, diameter / side)) * side / 2
