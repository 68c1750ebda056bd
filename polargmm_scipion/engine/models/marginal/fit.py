"""The course of a `marginal` fit: what happens before and after each pass over the sample."""

from __future__ import annotations

import numpy as np

from ...inputs import Model, Settings
from ...operators.basis import fourier_bessel
from ...operators.fourier import power
from ...preparation.sample import FOLDS, Sample
from ...preparation.whitening import Batch
from ..base import Fit, Matches, State, put, take
from ..references import reference_coefficients
from .folds import FoldSums, WienerFilter
from .learning import first_priors, with_contrast, with_shifts
from .moves import split_and_merge
from .priors import Priors
from .recentre import recentre
from .schedule import ALIGN_ONLY, BANDS, ITERATIONS, Step, schedule
from .search import Details
from .splits import propose_splits
from .sweep import WIDE, Brief, Mixture, Round, Sweeper

MASK = 1.1  # diameter of the basis / the particle's
#: Signal near the band limit, in noise variances for each function of the basis, that is worth the
#: cost of a finer band.
EDGE_SIGNAL = 0.007
AMPLE_EVIDENCE = 500  # with more, a finer band changes neither classes nor poses
ALL_FOLDS = np.ones(FOLDS, bool)


class MarginalFit(Fit):
    """See `schedule` for the steps of a run."""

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
        self.radius = (settings.radius_ratio or min(MASK * sample.diameter / side, 1)) * side / 2
        self._seeds, steps = schedule(settings.iterations or ITERATIONS, classes)
        self._steps = ALIGN_ONLY if settings.align_only else steps
        self.iterations = len(self._steps)
        self._start, self._start_gain = start, 1.0
        self._priors = first_priors(max_shift)
        self._sweeper: Sweeper | None = None

        finest = settings.band_limit or 1 / sample.disc.ring_frequencies[-1]
        ladder = [max(sample.diameter / cycles, finest) for cycles in BANDS]
        self._bands = [*ladder[:2], finest] if settings.band_limit else ladder

    @staticmethod
    def finest_detail(settings: Settings, diameter: float, side: float) -> float:
        return settings.band_limit or diameter / BANDS[-1]

    def iterate(self, rng: np.random.Generator) -> None:
        sample, matches, step = self.sample, self.matches, self._steps[len(self.history)]
        if not self.history:
            matches.shifts[:] = self.starting_shifts_of_sample()
            self._set_band(self._bands[2 if self.settings.align_only else 0])
        elif step.climb:
            self._climb()
        given = not self.history or self.settings.align_only
        mixture = self._given_mixture(rng) if given else self._learnt_mixture()
        round_ = self._round(step, mixture)
        if given:
            self._stats = FoldSums.empty(
                len(round_.averages), len(self.basis), self.basis.disc.rings
            )

        before = matches.labels.copy()
        details = self._sweep()(round_, mixture, self._stats, matches, rng)
        self.record(np.flatnonzero(sample.usable), before)

        self._priors = with_shifts(self._priors, sample, matches, details)
        if given:
            self._start_gain *= self._stats.gain_of(round_.averages, self.basis)
        if step.recentre and self.max_shift:
            spectra = self.class_spectra()[0]
            self._stats = recentre(sample, self.basis, spectra, self.radius, self._stats, matches)
        if step.classes:
            self._move(step, details, rng)

    def class_spectra(self) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.synthesise(self._learnt_mixture()(ALL_FOLDS)[0]), self._stats.sizes

    def finish(self, rng: np.random.Generator) -> None:
        sample = self.sample
        order = np.argsort(sample.all_rows)
        self._fitted_rows = sample.all_rows[order]
        self._fitted = Matches(*(sample.gather(column)[order] for column in self.matches))
        mixture = self._given_mixture(rng) if self.settings.align_only else self._learnt_mixture()
        round_ = self._round(self._steps[-1], mixture)
        brief = Brief(round_, *mixture(ALL_FOLDS), int(rng.integers(2**62)))
        self._search = self._sweep().search(brief)

    def assign(self, rows: np.ndarray, batch: Batch) -> Matches:
        """Particles of the sample keep the match that they got without their own fold."""
        places = np.searchsorted(self._fitted_rows, rows).clip(max=len(self._fitted_rows) - 1)
        matches = take(self._fitted, places)
        new = np.flatnonzero(self._fitted_rows[places] != rows)
        if len(new):
            spectra, weights = batch.spectra[new, : len(self.sample.disc)], batch.weights[new]
            centres = self._priors.shift_mean + self.starting_shifts(spectra, weights)
            put(matches, new, self._search(spectra, weights, centres, np.full(len(new), WIDE))[0])
        return matches

    def close(self) -> None:
        if self._sweeper is not None:
            self._sweeper.close()
        self._sweeper = None

    def state(self) -> State:
        numbers = {**self._priors._asdict(), "start_gain": self._start_gain}
        return {
            **super().state(),
            **self._stats._asdict(),
            **{n: np.array(v) for n, v in numbers.items()},
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self._stats = FoldSums(*(state[name].copy() for name in FoldSums._fields))
        self._priors = Priors(*(state[name].item() for name in Priors._fields))
        self._start_gain = state["start_gain"].item()

    def _move(self, step: Step, details: Details, rng: np.random.Generator) -> None:
        sample, matches = self.sample, self.matches
        self._priors = with_contrast(self._priors, sample, details, matches.evidence > 1)
        averages = self._learnt_mixture()(ALL_FOLDS)[0]
        splits = propose_splits(sample, self.basis, self._signal(), averages, matches, details, rng)
        self._stats = split_and_merge(sample, self._stats, matches, details, splits, step)

    def _sweep(self) -> Sweeper:
        if self._sweeper is None:
            self._sweeper = Sweeper(self.sample, self.basis, self.band_limit, self.settings)
        return self._sweeper

    def _round(self, step: Step, mixture: Mixture) -> Round:
        averages = mixture(ALL_FOLDS)[0]
        return Round(len(self.history), step, averages, self._priors)

    def _set_band(self, band_limit: float) -> None:
        self.close()
        sample, self.band_limit = self.sample, band_limit
        modes = fourier_bessel(sample.disc, self.radius, 1 / band_limit)
        modes = modes.whitened(sample.mean_weights)
        self.basis, self.variances, _ = sample.principal_components(
            modes, self.matches.shifts, self.settings.components
        )

    def _climb(self) -> None:
        finer = [band for band in self._bands if band < self.band_limit]
        if finer and (self.band_limit == self._bands[0] or self._wants_detail()):
            old = self.basis
            self._set_band(finer[0])
            self._stats = self._stats.moved(old, self.basis, self.sample.mean_weights)

    def _wants_detail(self) -> bool:
        (spectra, sizes), disc = self.class_spectra(), self.basis.disc
        edge = np.abs(disc.frequencies) * self.band_limit > 0.8
        energy = power(spectra) @ (edge * disc.spread(self.sample.mean_weights))
        useful = np.average(energy, weights=sizes) >= EDGE_SIGNAL * len(self.basis)
        return bool(self.settings.band_limit or useful and self.history[-1][0] < AMPLE_EVIDENCE)

    def _signal(self) -> np.ndarray:
        """Return a rough signal variance for each function, from the particles alone."""
        return np.maximum(self.variances - np.quantile(self.variances, 0.25), 0.01).astype("f4")

    def _learnt_mixture(self) -> Mixture:
        stats, wiener = self._stats, WienerFilter(self.basis, self._stats)
        return lambda folds: (wiener(stats, folds), stats.proportions(folds))

    def _given_mixture(self, rng: np.random.Generator) -> Mixture:
        """The given averages on the particles' scale, or else a few denoised particles."""
        sample, basis, signal, start = self.sample, self.basis, self._signal(), self._start
        if start is None:
            rows, places, count = sample.draw(self._seeds, rng)
            images = basis.expand(sample.moved(rows, self.matches.shifts[rows], basis.disc))
            averages = self.pool.assemble(images, places, count) * (signal / (signal + 1))
        else:
            energy = self._start_gain**2 * signal @ basis.dimensions
            averages = reference_coefficients(
                start, basis, sample.mean_weights, self.radius, energy
            )
        shares = np.ones(len(averages))
        if start is not None and start.proportions is not None:
            shares = start.proportions + 1e-4
        return lambda folds: (averages, shares / shares.sum())
