"""2D classes that are learnt from the particles, and what happens between their iterations."""

from __future__ import annotations

import math
from typing import Iterable

import numpy as np

from ...columns import State, put, take
from ...estep.plan import CHANCE_NATS
from ...estep.posteriors import Matches
from ...inputs import Model, Settings
from ...operators.fourier import power
from ...operators.statistics import robust_deviation, weighted_quantile
from ...preparation.sample import Sample
from ...preparation.whitening import Batch
from ...schedule import SPLITTING_BANDS, ClassSchedule, Progress, Step
from ...shapes import centres_of_mass, tilts, upright_turns
from ..class_model import Matcher
from . import bands, filaments
from .focus import sort_by_domains
from .folds import EVERY_FOLD, FoldSums
from .marginal import MarginalClasses, Means
from .moves import split_and_merge
from .splits import propose_splits
from .widening import WIDENING_BANDS, widen_search

#: Outlines need few particles. The first band takes this share of the sample, or else so many.
OUTLINE_SHARE = 1 / 3
FEWEST_FOR_OUTLINES = 6000
#: A change in the likelihood that this many particles could not show changes no average visibly.
DISCERNING_PARTICLES = 15_000
#: Of the settled particles: the last pass leaves out the cells of the grid that hold no more.
MISSED_SHARE = 0.001


class LearntClasses(MarginalClasses):
    """Starts from a few particles or from the user's averages, and follows a `ClassSchedule`."""

    schedule: ClassSchedule

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        max_shift: float,
        classes: int,
        start: Model | None,
    ) -> None:
        super().__init__(sample, settings, max_shift, classes, start)
        self._bands = bands.band_limits(sample.diameter, bands.finest_band(sample, settings))
        self.schedule = ClassSchedule(classes, len(self._bands), settings.iterations)
        if settings.keep_numbers:  # coarser bands would blur the given classes into each other
            self.schedule.skip_to_sharpening()
            self._set_band(self._bands[:SPLITTING_BANDS][-1])
        else:
            self._set_band(self._bands[0])

    def means(self, folds: np.ndarray | slice = EVERY_FOLD) -> Means:
        if self.schedule.iteration == 0:
            return self._first_means
        return Means(self.averages(folds), self.sums.proportions(folds))

    def begin_iteration(self, rng: np.random.Generator) -> Iterable[np.ndarray]:
        if self.schedule.iteration == 0:
            self._first_means = self._seeds(rng) if self.start is None else self._given(self.start)
            self.sums = FoldSums.of_nothing(len(self._first_means.images), self.basis)
        if self.schedule.may_split(self._band):  # which alone needs this much memory
            self.aligned = np.empty((len(self.sample), len(self.basis)), np.complex64)
        return super().begin_iteration(rng)

    def end_iteration(self) -> Progress:
        super().end_iteration()
        found = self._all_found()
        # The spread within the classes. The median keeps bright junk from widening it.
        means = np.bincount(found.labels, found.evidence) / np.bincount(found.labels).clip(1)
        deviation = robust_deviation(found.evidence, means[found.labels])
        error = deviation / min(len(found.labels), DISCERNING_PARTICLES) ** 0.5
        averages = self.averages()
        is_round = self._is_round(averages)
        return Progress(
            likelihood=self.history[-1][0],
            error=error,
            band=self._band,
            finer_band_pays=self._finer_band_pays(averages, error, is_round),
            is_round=is_round,
        )

    def take_step(self, step: Step, rng: np.random.Generator) -> None:
        if step is Step.SPLIT_AND_MERGE:
            self._split_and_merge(rng)
        elif not self.settings.keeps_frames:
            self._recentre()
        self.aligned = None
        if step is Step.OPEN_BAND:
            self._open_band(rng)
        if step is Step.FINISH and not self.sample.filaments:
            self._finish(rng)

    def restore(self, state: State) -> None:
        super().restore(state)
        self._choose_particles()

    def assigner(self) -> Matcher:
        """Particles of the sample keep the match that they got without their own fold."""
        match = self.matcher(np.arange(len(self.sizes)), self._farthest_shift())
        order = np.argsort(self.sample.all_rows)
        fitted_rows = self.sample.all_rows[order]
        fitted = take(self.sample.gather_table(self.matches), order)

        def assign(rows: np.ndarray, batch: Batch, places: np.ndarray) -> Matches:
            nearest = np.searchsorted(fitted_rows, rows[places]).clip(max=len(fitted_rows) - 1)
            matches = take(fitted, nearest)
            new = np.flatnonzero(fitted_rows[nearest] != rows[places])
            if len(new):
                put(matches, new, match(rows, batch, places[new]))
            return matches

        return assign

    def _farthest_shift(self) -> float:
        """Return how far from the middle the other particles need to be looked for."""
        shifts = self.sample.gather(self.matches.shifts)[self.sample.gather(self._settled())]
        if len(shifts) < 1 / MISSED_SHARE or self.settings.centering:
            return math.inf
        return float(np.quantile(np.abs(shifts - self.priors.shift_mean), 1 - MISSED_SHARE))

    @property
    def _band(self) -> int:
        return sum(limit > self.band_limit for limit in self._bands)

    def _set_band(self, band_limit: float) -> None:
        super()._set_band(band_limit)
        self._choose_particles()

    def _choose_particles(self) -> None:
        """A fit with a set number of iterations may never leave the first band."""
        count = len(self.sample.all_rows)
        if self._band == 0 and len(self._bands) > 1 and self.settings.iterations is None:
            count = max(round(OUTLINE_SHARE * count), FEWEST_FOR_OUTLINES)
        self.sample.use_first(count)

    def _seeds(self, rng: np.random.Generator) -> Means:
        """Return a few particles, each under the Wiener filter of a single image."""
        sample = self.sample
        rows, order, size = sample.draw(self.schedule.first_classes, rng)
        angles = np.full(len(rows), self._frames_of(sample.rows[rows], 0.0))
        poses = take(self.matches, rows)._replace(angles=angles)
        images = poses.align(self.basis, sample.spectra, rows)
        signal = self._signal_variances()
        images = self.pool.assemble(images, order, size) * (signal / (signal + 1))
        return Means(images, np.full(size, 1 / size))

    def _given(self, start: Model) -> Means:
        """Return the user's averages. Those of a filament are laid flat, if they may turn."""
        means = self._means_of(start)
        if not self.sample.filaments or self.settings.no_alignment:
            return means
        if self.settings.keep_numbers and filaments.lie_flat(self.sample, start):
            return means
        angles = tilts(self.basis.disc, self.basis.synthesise(means.images), self.sample.diameter)
        return means._replace(images=self.basis.rotate(means.images, -angles))

    def _finer_band_pays(self, averages: np.ndarray, error: float, is_round: bool) -> bool:
        """The edge of this band must bring more than the error, and the more the dearer it is."""
        if self.band_limit <= self._bands[-1]:
            return False
        if self._band == 0 or self.settings.band_limit:
            return True
        nats = bands.edge_signal(self.sample, self.basis, averages, self.band_limit)
        promise = self.sums.proportions() @ nats
        if is_round:  # its features cannot show before they are aligned on
            promise += CHANCE_NATS
        return bool(promise > error * bands.relative_cost(self.sample.diameter, self.band_limit))

    def _split_and_merge(self, rng: np.random.Generator) -> None:
        assert self.aligned is not None
        splits = propose_splits(
            self.sample,
            self.basis,
            self._signal_variances(),
            self.averages(),
            self.found,
            self.aligned,
            rng,
        )
        sums = split_and_merge(
            self.sample,
            self.basis,
            self.sums,
            self.found,
            self.aligned,
            splits,
            target=self.schedule.target_classes,
            may_merge=not self.settings.keep_numbers,
        )
        self._set_sums(sums)

    def _recentre(self) -> None:
        """Move each centre of mass to the middle. A filament is laid flat, and moved across."""
        sample = self.sample
        if sample.filaments:
            self._turn(filaments.flat_turns(sample, self.basis, self.class_spectra(), self.matches))
        if not self.max_shift:
            return
        moves = -centres_of_mass(self.basis.disc, self.class_spectra(), self.radius)
        if sample.filaments:
            moves = 1j * moves.imag
        self.matches.move(moves)
        self._set_sums(self.sums.moved(self.basis, sample, moves))

    def _turn(self, angles: np.ndarray) -> None:
        self.matches.turn(angles)
        self._set_sums(self.sums.turned(self.basis, angles))

    def _open_band(self, rng: np.random.Generator) -> None:
        may_widen = self.settings.max_shift is None and not self.sample.filaments
        if may_widen and self._band < WIDENING_BANDS:
            widen_search(self)
        is_round = self._is_round(self.averages())
        guess = self._band > 0 and is_round and self.schedule.has_time_to_grow
        old = self.basis
        self._set_band(max(limit for limit in self._bands if limit < self.band_limit))
        detail = self._random_detail(rng) if guess else None
        self._set_sums(self.sums.in_finer_basis(old, self.basis, self.sample.mean_weights, detail))

    def _is_round(self, averages: np.ndarray) -> bool:
        """Tell whether a typical class is plain to see, but has nothing to align on."""
        nats = power(averages) / 2
        parts = np.array([self.basis.orders == 0, self.basis.orders > 0]) @ nats.T
        outline, features = weighted_quantile(parts, self.sizes, 0.5)
        return bool(features < CHANCE_NATS < outline)

    def _random_detail(self, rng: np.random.Generator) -> np.ndarray:
        """Return (classes, functions) features. Nothing would align on a round class without."""
        real, imag = rng.standard_normal((2, len(self.sizes), len(self.basis)), np.float32)
        return (real + 1j * imag) * np.sqrt(self._signal_variances() / 2) * (self.basis.orders > 0)

    def _finish(self, rng: np.random.Generator) -> None:
        if not self.settings.keep_numbers:
            self._set_sums(sort_by_domains(self, rng))
        if self.start is None and not self.settings.keeps_frames:
            self._turn(upright_turns(self.basis, self.averages(), self.sizes, self.radius))
