"""The EM loop of a `marginal` fit."""

from __future__ import annotations

from functools import partial
from typing import Callable

import numpy as np

from ...inputs import Model, Settings
from ...operators.basis import fourier_bessel
from ...operators.fourier import power
from ...operators.kernels.likelihood import WIDE
from ...parallel.pool import blocks
from ...preparation.sample import FOLDS, Sample
from ...preparation.whitening import Batch
from ...shapes import tilts, upright_turns
from ..base import Fit, Matches, State, put, take
from ..references import reference_coefficients
from . import filaments
from .course import FINEST, MOST_CYCLES, Course, Standing, Step, band_limits
from .expectation import BLOCK, Posteriors, References, Responsibilities, Starts, expect
from .focus import focus
from .folds import FoldSums, WienerFilter, fold_blocks
from .moves import split_and_merge
from .plan import SCREEN, Plan
from .priors import Priors, first_priors, with_contrast, with_shifts
from .recentre import recentre, turn
from .shifts import doubtful, needed_limit, reaches
from .splits import propose_splits

ALL_FOLDS = np.ones(FOLDS, bool)
STEPS = 4  # in which a pass renews the folds; threads wait for each other after each
ALIGNING = 3  # iterations that learn the scale of given averages, and the spread of the shifts

#: Gives the averages and the proportions that follow from the marked folds.
Mixture = Callable[[np.ndarray], "tuple[np.ndarray, np.ndarray]"]


class MarginalFit(Fit):
    """Incremental EM (Neal and Hinton 1998), with the poses summed over (Sigworth 1998)."""

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        max_shift: float,
        classes: int,
        start: Model | None,
    ) -> None:
        super().__init__(sample, settings, max_shift, bool(settings.centering))
        side = sample.disc.side
        self.radius = (settings.radius_ratio or min(sample.diameter / side, 1)) * side / 2
        self._start, self._start_gain = start, 1.0
        self._psi_priors = sample.psi_priors
        if start is not None and settings.align_only and not filaments.lie_flat(sample, start):
            self._psi_priors = None
        reach_along = 1.0 if self._psi_priors is None else filaments.REACH_ALONG
        self._priors = first_priors(max_shift, reach_along)

        finest = max(FINEST, sample.diameter / MOST_CYCLES, 1 / sample.highest_frequency)
        self._bands = band_limits(sample.diameter, settings.band_limit or finest)
        if settings.align_only:
            self._bands = [settings.band_limit or max(finest, sample.diameter / 14)]
        iterations = ALIGNING if settings.align_only else settings.iterations or 0
        self._course = Course(classes, iterations, len(self._bands))

    @staticmethod
    def finest_detail(settings: Settings, diameter: float, side: float) -> float:
        return settings.band_limit or max(FINEST, 2 * diameter / MOST_CYCLES)

    @property
    def iterations(self) -> int:
        expected = max(5 * len(self._bands) + 10, round(1.1 * len(self.history)))
        return len(self.history) if self.done else self._course.iterations or expected

    @property
    def done(self) -> bool:
        return self._course.done

    @property
    def _stage(self) -> int:
        return sum(band > self.band_limit for band in self._bands)

    def iterate(self, rng: np.random.Generator) -> None:
        found, aligned = self._expect_and_maximise(rng)
        if self.settings.align_only:
            self._course.done = len(self.history) >= ALIGNING
            return
        averages = self._learnt_mixture()(ALL_FOLDS)[0]
        spectra = self.basis.synthesise(averages)
        step = self._course.advance(self._standing(averages, spectra))
        if self.done:
            self._conclude(found, rng)
        elif step.classes:
            self._split_and_merge(step, averages, found, aligned, rng)
        else:
            del aligned
            self._recentre(spectra)
            if step.next_stage and self.band_limit >= self._bands[:2][-1]:
                self._widen()
            if step.finer:
                self._open_band(rng, step.guess)

    def _expect_and_maximise(self, rng: np.random.Generator) -> tuple[Posteriors, np.ndarray]:
        """Pass once over the sample. Return the posteriors and the aligned particles."""
        sample, matches = self.sample, self.matches
        if not self.history:
            matches.shifts[:] = self.starting_shifts_of_sample()
            self._set_band(self._bands[0])
        sample.discount_copies(matches.shifts, matches.angles)
        given = not self.history or self.settings.align_only
        mixture = self._given_mixture(rng) if given else self._learnt_mixture()
        averages, proportions = mixture(ALL_FOLDS)
        if given:
            self._stats = FoldSums.empty(len(averages), len(self.basis), self.basis.disc.rings)
        found, aligned = self._sweep(self._plan(averages, proportions), mixture, rng)
        self.matches = found.matches
        self.record(np.flatnonzero(sample.usable), matches.labels)
        self._priors = with_shifts(self._priors, sample, found)
        if self.settings.align_only:
            gain = np.median(sample.gather(found.gains)[sample.gather(sample.usable)])
            self._start_gain *= float(gain) * self._stats.gain_of(averages, self.basis)
        return found, aligned

    def _sweep(
        self, plan: Plan, mixture: Mixture, rng: np.random.Generator
    ) -> tuple[Posteriors, np.ndarray]:
        """Run the E-step on each fold against the others, and renew its statistics."""
        sample, centres, done = self.sample, self.matches.shifts.copy(), len(self.history)
        reach = reaches(sample, self._priors, 0 if self.settings.align_only else done)
        if self.history:
            centres[reach == WIDE] = self._priors.shift_mean
        frames = self._frames(sample.rows, rng.uniform(0, 2 * np.pi, FOLDS)[sample.folds])
        found = Posteriors.blank(len(sample))
        # Only splits and merges need the aligned particles, which take much memory.
        moving = self._course.may_move(done + 1, self._stage) and not self.settings.align_only
        aligned = np.empty((len(sample), len(self.basis) * moving), np.complex64)
        references: dict[int, References] = {}

        def without(fold: int) -> References:
            return References(plan, *mixture(np.arange(FOLDS) != fold))

        def search(rows: np.ndarray) -> Responsibilities:
            starts = Starts(rows, centres[rows], frames[rows], reach[rows])
            others = references[sample.folds[rows[0]]]
            own, entries, best = expect(sample, others, self._priors, starts, align=True)
            put((*found, aligned), rows, (*own, entries.aligned[best, : aligned.shape[1]]))
            return entries._replace(shares=entries.shares * sample.counted[entries.rows])

        for folds in np.arange(FOLDS).reshape(STEPS, -1):
            references = dict(zip(folds, self.pool.map(without, folds.tolist())))
            parts = fold_blocks(sample, folds)
            self._stats.renew(folds, self.pool.map(search, parts), sample)
        return found, aligned

    def _standing(self, averages: np.ndarray, spectra: np.ndarray) -> Standing:
        sample, basis, sizes = self.sample, self.basis, self._stats.sizes + 1e-6
        error = self.likelihood_error()
        features = np.average(np.log1p(power(averages) @ (basis.orders > 0)), weights=sizes)
        # The edge of this band must bring more than the error, and the more the dearer it is.
        cost = (sample.diameter / self.band_limit / SCREEN) ** 4
        edge = np.abs(basis.disc.frequencies) * self.band_limit > 0.8
        nats = power(spectra) @ (edge * basis.disc.spread(sample.mean_weights)) / 2
        stage = self._stage
        promising = np.average(nats, weights=sizes) > cost * error
        wanted = not stage or self.settings.band_limit or promising
        finer = bool(wanted) and self.band_limit > self._bands[-1]
        return Standing([row[0] for row in self.history], error, float(features), stage, finer)

    def _recentre(self, spectra: np.ndarray) -> None:
        sample, basis, matches = self.sample, self.basis, self.matches
        if sample.filaments:
            angles = filaments.flat_turns(sample, basis, spectra, matches)
            self._stats = turn(basis, self._stats, matches, angles)
            spectra = self.class_spectra()[0]
        if self.max_shift:
            self._stats = recentre(sample, basis, spectra, self.radius, self._stats, matches)

    def _widen(self) -> None:
        """Search one fold out to the next particle, and widen the limit if that finds enough."""
        sample, matches = self.sample, self.matches
        if self.settings.max_shift is not None or sample.filaments:
            return
        mixture, candidates = self._learnt_mixture(), doubtful(sample, matches)
        plan, far = self._plan(*mixture(ALL_FOLDS)), Matches.blank(len(sample))

        def search(fold: int, priors: Priors) -> None:
            references = References(plan, *mixture(np.arange(FOLDS) != fold))

            def work(part: np.ndarray) -> None:
                found = expect(sample, references, priors, Starts(part, priors.shift_mean))
                put(far, part, found.posteriors.matches)

            rows = np.flatnonzero(candidates & (sample.folds == fold))
            list(self.pool.map(work, blocks(rows, BLOCK // 8)))

        if self.max_shift < sample.diameter / 2:
            search(0, self._priors._replace(shift_limit=sample.diameter / 2))
        limit = needed_limit(sample, matches, far, self._priors, sample.count // FOLDS)
        if limit > self.max_shift:
            self.max_shift, self._priors = limit, self._priors._replace(shift_limit=limit)
            for fold in range(1, FOLDS):
                search(fold, self._priors)
            better = np.flatnonzero(candidates & (far.evidence > matches.evidence))
            put(matches, better, take(far, better))

    def _conclude(self, found: Posteriors, rng: np.random.Generator) -> None:
        sample, self.converged = self.sample, self._course.converged
        if sample.filaments:
            return
        among = partial(self._among, self._learnt_mixture()(ALL_FOLDS))
        focus(sample, self._stats, found, among, self._priors, self.radius, rng)
        if self._start is None:
            averages = self._learnt_mixture()(ALL_FOLDS)[0]
            angles = upright_turns(self.basis, averages, self._stats.sizes, self.radius)
            self._stats = turn(self.basis, self._stats, self.matches, angles)

    def class_spectra(self) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.synthesise(self._learnt_mixture()(ALL_FOLDS)[0]), self._stats.sizes

    def finish(self, rng: np.random.Generator) -> None:
        sample = self.sample
        order = np.argsort(sample.all_rows)
        self._fitted_rows = sample.all_rows[order]
        self._fitted = Matches(*(sample.gather(column)[order] for column in self.matches))
        mixture = self._given_mixture(rng) if self.settings.align_only else self._learnt_mixture()
        self._final, self._frame = mixture(ALL_FOLDS), rng.uniform(0, 2 * np.pi)
        self._references = self._among(self._final, np.arange(len(self._final[0])))

    def assign(self, rows: np.ndarray, batch: Batch) -> Matches:
        """Particles of the sample keep the match that they got without their own fold."""
        places = np.searchsorted(self._fitted_rows, rows).clip(max=len(self._fitted_rows) - 1)
        matches = take(self._fitted, places)
        new = np.flatnonzero(self._fitted_rows[places] != rows)
        if len(new):
            put(matches, new, self._match(self._references, rows, batch, new))
        return matches

    def matcher(self, classes: np.ndarray) -> Callable[[np.ndarray, Batch], Matches]:
        everyone = len(classes) == len(self._references)
        references = self._references if everyone else self._among(self._final, classes)

        def match(rows: np.ndarray, batch: Batch) -> Matches:
            found = self._match(references, rows, batch, np.arange(len(rows)))
            return found._replace(labels=classes[found.labels])

        return match

    def _match(
        self, references: References, rows: np.ndarray, batch: Batch, some: np.ndarray
    ) -> Matches:
        centres = self._priors.shift_mean + self.starting_shifts(batch.spectra, batch.weights)
        starts = Starts(some, centres[some], self._frames(rows[some], self._frame))
        return expect(batch, references, self._priors, starts, steps=2).posteriors.matches

    def state(self) -> State:
        numbers = {**self._priors._asdict(), "start_gain": self._start_gain}
        return {
            **super().state(),
            **self._stats._asdict(),
            "course": self._course.numbers(),
            **{n: np.array(v) for n, v in numbers.items()},
        }

    def restore(self, state: State) -> None:
        self.sample.extend(1 / state["band_limit"] + 1 / self.sample.diameter)
        super().restore(state)
        self._stats = FoldSums(*(state[name].copy() for name in FoldSums._fields))
        self._priors = self._priors._replace(**{n: state[n].item() for n in Priors._fields[:4]})
        self._start_gain, self.max_shift = state["start_gain"].item(), self._priors.shift_limit
        course = self._course
        if "course" in state:
            course.resume(state["course"])
            self.converged = (
                course.converged if course.done and not self.settings.align_only else None
            )
        else:  # earlier releases made 23 iterations by default
            course.moved = len(self.history)
            course.done = course.moved >= (course.iterations or 23)

    def _split_and_merge(
        self,
        step: Step,
        averages: np.ndarray,
        found: Posteriors,
        aligned: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        sample = self.sample
        self._priors = with_contrast(self._priors, sample, found)
        splits = propose_splits(sample, self.basis, self._signal(), averages, found, aligned, rng)
        self._stats = split_and_merge(sample, self._stats, found, aligned, splits, step)

    def _among(self, whole: tuple[np.ndarray, np.ndarray], classes: np.ndarray) -> References:
        averages, proportions = (each[classes] for each in whole)
        mixture = averages, proportions / proportions.sum()
        return References(self._plan(*mixture), *mixture)

    def _plan(self, averages: np.ndarray, proportions: np.ndarray) -> Plan:
        sample, settings = self.sample, self.settings
        deviation = None if self._psi_priors is None else filaments.PSI_DEVIATION
        scales = sample.mean_weights, sample.diameter
        return Plan(self.basis, averages, proportions, *scales, settings, self.pool, deviation)

    def _frames(self, rows: np.ndarray, offsets: np.ndarray | float) -> np.ndarray:
        """Return the angle that the grids are laid around: the prior, or else a random one."""
        return np.full(len(rows), offsets) if self._psi_priors is None else self._psi_priors[rows]

    def _set_band(self, band_limit: float) -> None:
        sample, self.band_limit = self.sample, band_limit
        modes = fourier_bessel(sample.disc, self.radius, 1 / band_limit)
        modes = modes.whitened(sample.mean_weights)
        self.basis, self.variances, _ = sample.principal_components(
            modes, self.matches.shifts, self.settings.components
        )

    def _open_band(self, rng: np.random.Generator, guess: bool) -> None:
        """To `guess` is to give each class random features, as the first averages had."""
        old, band_limit = self.basis, max(band for band in self._bands if band < self.band_limit)
        self.sample.extend(1 / band_limit + 1 / self.sample.diameter)
        self._set_band(band_limit)
        guesses = None
        if guess:
            shape = 2, len(self._stats.sizes), len(self.basis)
            real, imag = rng.standard_normal(shape, np.float32)
            guesses = (real + 1j * imag) * np.sqrt(self._signal() / 2) * (self.basis.orders > 0)
        self._stats = self._stats.refined(old, self.basis, self.sample, guesses)

    def _signal(self) -> np.ndarray:
        """Return a rough signal variance for each function, from the particles alone."""
        return np.maximum(self.variances - np.quantile(self.variances, 0.25), 0.01).astype("f4")

    def _learnt_mixture(self) -> Mixture:
        stats, wiener = self._stats, WienerFilter(self.basis, self._stats)

        def mixture(folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            averages = wiener(stats, folds)
            if self.sample.filaments:
                averages = filaments.masked(self.sample, self.basis, averages)
            return averages, stats.proportions(folds)

        return mixture

    def _given_mixture(self, rng: np.random.Generator) -> Mixture:
        """The given averages on the particles' scale, or else a few denoised particles."""
        sample, basis, signal, start = self.sample, self.basis, self._signal(), self._start
        if start is None:
            rows, places, count = sample.draw(self._course.seeds, rng)
            images = basis.expand(sample.spectra, shifts=self.matches.shifts[rows], rows=rows)
            if self._psi_priors is not None:
                images = basis.rotate(images, self._psi_priors[sample.rows[rows]])
            averages = self.pool.assemble(images, places, count) * (signal / (signal + 1))
        else:
            energy = self._start_gain**2 * signal @ basis.dimensions
            averages = reference_coefficients(
                start, basis, sample.mean_weights, self.radius, energy
            )
            if sample.filaments and not self.settings.align_only:
                turns = -tilts(basis.disc, basis.synthesise(averages), sample.diameter)
                averages = basis.rotate(averages, turns)
        shares = np.ones(len(averages))
        if start is not None and start.proportions is not None:
            shares = start.proportions + 1e-4
        return lambda folds: (averages, shares / shares.sum())
