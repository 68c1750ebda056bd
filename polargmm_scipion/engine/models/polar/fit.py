"""The paper's Algorithm 1."""

from __future__ import annotations

from copy import copy
from typing import Callable

import numpy as np
from scipy import special

from ...inputs import Model, Settings
from ...operators.basis import fourier_bessel
from ...operators.fourier import power
from ...operators.grids import angle_grid, ring_grid
from ...operators.scoring import angle_table, peaks
from ...operators.translation import CachedTranslation
from ...parallel.pool import blocks
from ...preparation.sample import Sample
from ...preparation.whitening import Batch
from ...shapes import upright_turns
from ..base import Fit, Matches, State, put, take
from ..references import reference_coefficients
from .density import PolarDensity, PolarParameters, mixture_around, updated, wrapped
from .seeding import first_centres

# The paper's settings.
COMPONENTS, BATCH_SIZE, ANGLES, RINGS, ITERATIONS = 50, 5000, 60, 4, 10
RADIUS_RATIO, RADIUS_RATIO_WITH_SHIFTS = 0.6, 0.8
TRUNCATION = 10  # cycles across the basis

SEEDING_PARTICLES = 600
#: A class that is known from one image starts with this variance, plus this share of the set's.
SEED_VARIANCE, SEED_SHARE = 4.0, 0.2
PAIRS_AT_ONCE = 2**15


class PolarFit(Fit):
    """Each iteration aligns a random batch on the grids, then applies the printed updates."""

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        max_shift: float,
        classes: int,
        start: Model | None,
    ) -> None:
        super().__init__(sample, settings, max_shift, settings.centering is not False)
        self._classes, self._start = classes, start
        side = sample.disc.side
        self.radius = self._radius(settings, sample.diameter, side)
        self.band_limit = self.finest_detail(settings, sample.diameter, side)
        self._grid = ring_grid(max_shift, settings.shift_rings or RINGS)
        modes = fourier_bessel(sample.disc, self.radius, 1 / self.band_limit)
        self._modes = modes.whitened(sample.mean_weights)
        self._centres = self.starting_shifts_of_sample()
        self.basis, self.variances, self._mean = sample.principal_components(
            self._modes, self._centres, settings.components or COMPONENTS, centred=True
        )
        self._translate = CachedTranslation(
            self._modes, self.basis, self._grid, sample.mean_weights
        )

    @property
    def iterations(self) -> int:
        return 1 if self.settings.align_only else self.settings.iterations or ITERATIONS

    @staticmethod
    def _radius(settings: Settings, diameter: float, side: float) -> float:
        paper = RADIUS_RATIO if settings.max_shift == 0 else RADIUS_RATIO_WITH_SHIFTS
        return (settings.radius_ratio or max(paper, diameter / side)) * side / 2

    @staticmethod
    def finest_detail(settings: Settings, diameter: float, side: float) -> float:
        return settings.band_limit or 2 * PolarFit._radius(settings, diameter, side) / TRUNCATION

    def iterate(self, rng: np.random.Generator) -> None:
        sample, before = self.sample, self.matches.labels.copy()
        if not self.history:
            self._mixture = self._first_mixture(rng)
        rows = sample.draw(self.settings.batch_size or BATCH_SIZE, rng)[0]
        self.finish(rng)
        aligned = np.empty((len(sample), len(self.basis)), np.complex64)
        shares = np.empty((len(sample), len(self._mixture.proportions)), np.float32)

        def expect(part: np.ndarray) -> tuple[Matches, np.ndarray, np.ndarray]:
            return self._align(self._encode(part), self._centres[part])

        parts = blocks(rows, self._block_size())
        for part, found in zip(parts, self.pool.map(expect, parts)):
            put((*self.matches, aligned, shares), part, (*found[0], *found[1:]))
        if not self.settings.align_only:
            self._mixture = updated(
                self._mixture, self.basis, aligned[rows], shares[rows], self.pool
            )
        if self.history:  # a particle's first turn in a batch is no change of class
            before = np.where(before < 0, self.matches.labels, before)
        self.record(rows, before)
        if self.done and self._start is None and not sample.filaments:
            self._stand_upright()

    def _stand_upright(self) -> None:
        mixture, matches = self._mixture, self.matches
        averages = (mixture.centres + self._mean).astype(np.complex64)
        turns = upright_turns(self.basis, averages, mixture.proportions, self.sample.diameter / 2)
        phases = wrapped(mixture.phase_means + np.outer(turns, self.basis.orders))
        self._mixture = mixture._replace(phase_means=phases)
        matches.angles[:] += np.where(matches.mirrored, -1, 1) * turns[matches.labels]

    def class_spectra(self) -> tuple[np.ndarray, np.ndarray]:
        spectra = self.basis.synthesise(self._mixture.centres + self._mean)
        return spectra, self._mixture.proportions * self.sample.count

    def finish(self, rng: np.random.Generator) -> None:
        self._density = PolarDensity(self.basis, self._mixture)
        self._angles = angle_grid(self.settings.angles or ANGLES, rng)
        self._table = angle_table(self.basis, self._angles)

    def assign(self, rows: np.ndarray, batch: Batch) -> Matches:
        matches = Matches.blank(len(rows))
        centres = self.starting_shifts(batch.spectra, batch.weights)
        images = self._modes.expand(batch.spectra, shifts=centres)
        for block in blocks(np.arange(len(rows)), self._block_size()):
            put(matches, block, self._align(images[block], centres[block])[0])
        return matches

    def matcher(self, classes: np.ndarray) -> Callable[[np.ndarray, Batch], Matches]:
        narrowed = copy(self)
        narrowed._mixture = take(self._mixture, classes)
        narrowed._density = PolarDensity(self.basis, narrowed._mixture)

        def match(rows: np.ndarray, batch: Batch) -> Matches:
            found = narrowed.assign(rows, batch)
            return found._replace(labels=classes[found.labels])

        return match

    def state(self) -> State:
        return {**super().state(), **self._mixture._asdict()}

    def restore(self, state: State) -> None:
        fresh, weights = self.basis, self.sample.mean_weights
        super().restore(state)
        if not np.array_equal(fresh.profiles, self.basis.profiles):
            # Another release, processor or number of ranks gave the components other signs.
            mean = fresh.synthesise(self._mean[None], weights)
            self._mean = self.basis.expand(mean)[0]
            self._translate = CachedTranslation(self._modes, self.basis, self._grid, weights)
        self._mixture = PolarParameters(*(state[name] for name in PolarParameters._fields))

    def _block_size(self) -> int:
        return int(np.clip(PAIRS_AT_ONCE // (self._classes * len(self._grid)), 16, 512))

    def _encode(self, rows: np.ndarray) -> np.ndarray:
        return self._modes.expand(self.sample.spectra, shifts=self._centres[rows], rows=rows)

    def _align(
        self, images: np.ndarray, centres: np.ndarray
    ) -> tuple[Matches, np.ndarray, np.ndarray]:
        """Return each image's best pose, the image at that pose, and its share in each class."""
        basis, n, each = self.basis, len(images), np.arange(len(images))
        shifted = self._translate(images)
        if self.settings.mirror:
            shifted = np.concatenate([shifted, basis.mirror(shifted)], axis=1)
        poses = shifted.shape[1]
        fixed, series = self._density.terms(shifted.reshape(n * poses, -1) - self._mean)
        scores = (fixed + peaks(self._table, series).reshape(fixed.shape)).reshape(-1, n, poses)
        # A shift changes what lies in the disc, so shifts compete by their ratio to pure noise.
        scores += power(shifted).sum(axis=2) / 2
        pose = scores.max(axis=0).argmax(axis=1)
        column = (scores[:, each, pose].argmax(axis=0) * n + each) * poses + pose
        angles = self._angles[(self._table @ series[:, column]).argmax(axis=0)]

        aligned = basis.rotate(shifted[each, pose], angles) - self._mean
        shares = special.softmax(self._density(aligned), axis=1)
        labels = shares.argmax(axis=1)
        mirrored, point = np.divmod(pose, len(self._grid))
        centre = self._mixture.centres[labels] + self._mean
        evidence = (power(aligned + self._mean) - power(aligned + self._mean - centre)).sum(
            axis=1
        ) / 2
        evidence -= np.log(len(self._angles) * poses * len(self._mixture.proportions))
        angles = np.where(mirrored, -angles, angles)
        matches = Matches(
            labels, angles, centres + self._grid[point], mirrored > 0, shares.max(axis=1), evidence
        )
        return matches, aligned, shares

    def _first_mixture(self, rng: np.random.Generator) -> PolarParameters:
        basis, sample = self.basis, self.sample
        if self._start is None:
            rows, places, count = sample.draw(max(SEEDING_PARTICLES, 30 * self._classes), rng)
            shifted = self._translate(self.pool.assemble(self._encode(rows), places, count))
            centres = first_centres(basis, shifted, self._classes, rng)
        else:
            signal = np.maximum(self.variances - 1, 0.01)
            energy = signal @ basis.dimensions + power(self._mean).sum()
            centres = reference_coefficients(
                self._start, basis, sample.mean_weights, self.radius, energy
            )
        deviations = np.sqrt(SEED_VARIANCE + SEED_SHARE * self.variances.clip(min=0))
        return mixture_around(basis, centres - self._mean, deviations)
