"""The E-step and the M-step of 2D classes, fold by fold."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Iterable, NamedTuple

import numpy as np

from ...columns import State, put, take
from ...estep.plan import Plan, References, SearchOptions
from ...estep.posteriors import Matches, Posteriors
from ...estep.priors import LEAST_SHIFT_SCALE, USUAL_SHIFT_LIMIT, broad_priors, with_fitted_shifts
from ...estep.search import Search, e_step
from ...estep.sums import Sums
from ...inputs import Model, Settings
from ...operators.basis import fourier_bessel
from ...operators.kernels.likelihood import NEAR, RISK, WIDE
from ...preparation.sample import FOLDS, Sample
from ...preparation.whitening import Batch
from ...schedule import ITERATIONS_TO_SHOW, Progress
from ..class_model import ClassModel, Matcher
from ..references import LEAST_SIGNAL, reference_coefficients
from . import filaments
from .bands import FINEST_BAND, MOST_CYCLES
from .folds import EVERY_FOLD, FoldSums, WienerFilter
from .splits import class_totals

#: In an iteration. Round, faint particles gained from four over two; threads wait after each.
MINIBATCHES = 4
#: Iterations between two searches of all a particle's shifts, within the usual limit.
WIDE_SEARCH_PERIOD = 4
SETTLED_PERIODS = 3  # a settled particle's turn comes so many times less often
#: Of the mean evidence in its class: a particle that earns less may be at a wrong shift.
SETTLED_EVIDENCE = 2 / 3
#: Of the variances along the functions: the weakest hold only noise, whatever its level.
NOISE_QUANTILE = 1 / 4
_STORED_PRIORS = "shift_limit", "shift_mean", "shift_variance", "contrast_variance"


class Means(NamedTuple):
    """What particles are matched with."""

    images: np.ndarray  # (classes, functions)
    proportions: np.ndarray  # (classes,)


class MarginalClasses(ClassModel):
    """Incremental EM (Neal and Hinton 1998), with the poses summed over (Sigworth 1998).

    A minibatch is a few folds. Each is matched with the `means` of all other folds, and its new
    statistics then replace its old ones.
    """

    sums: FoldSums
    #: (len(sample), functions) each image in its class's frame; None if it is not to be kept.
    aligned: np.ndarray | None = None

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        max_shift: float,
        classes: int,
        start: Model | None,
    ) -> None:
        super().__init__(sample, settings, max_shift, classes, start)
        psi_priors = self._usable_psi_priors()
        side = sample.disc.side
        self.radius = (settings.radius_ratio or min(sample.diameter / side, 1)) * side / 2
        self._psi_priors = psi_priors
        self._options = SearchOptions(
            diameter=sample.diameter,
            mirror=settings.mirror,
            angles=settings.angles,
            shift_rings=settings.shift_rings,
            psi_deviation=None if psi_priors is None else filaments.PSI_DEVIATION,
            fixed_poses=settings.no_alignment,
        )
        self.priors = broad_priors(max_shift, 1.0 if psi_priors is None else filaments.REACH_ALONG)
        self.found = Posteriors.blank(len(sample))
        self.matches = self.found.matches
        self.matches.shifts[:] = self._starting_shifts(sample, np.arange(len(sample)))
        if settings.no_alignment:
            self.matches.angles[:] = self._frames_of(sample.rows, 0.0)
            self.matches.mirrored[:] = self._mirrored(sample.rows)

    @abstractmethod
    def means(self, folds: np.ndarray | slice = EVERY_FOLD) -> Means:
        """Return the classes as far as they follow from these folds."""

    # The iteration

    def begin_iteration(self, rng: np.random.Generator) -> Iterable[np.ndarray]:
        sample = self.sample
        sample.discount_copies(self.matches.shifts, self.matches.angles)
        self._labels_before = self.matches.labels.copy()
        self._plan = self.plan(self.means())
        self._frames = self._frames_of(sample.rows, rng.uniform(0, 2 * np.pi, FOLDS)[sample.folds])
        self._reach = self._reaches()
        if self.schedule.iteration:
            self.matches.shifts[sample.usable & (self._reach == WIDE)] = self.priors.shift_mean
        return np.arange(FOLDS).reshape(MINIBATCHES, -1)

    def _reaches(self) -> np.ndarray | int:
        """Return how far each particle's shift is searched in this iteration.

        Classes are centred alike, so a shift that suits one is near the best for the others. So
        particles take turns to be searched everywhere, less often the more that costs.
        """
        iteration = self.schedule.iteration
        if iteration < ITERATIONS_TO_SHOW:
            return WIDE
        width = self.max_shift / (USUAL_SHIFT_LIMIT * self.sample.diameter)
        period = round(WIDE_SEARCH_PERIOD * max(width, 1))
        periods = np.where(self._settled(), SETTLED_PERIODS * period, period)
        has_turn = (self.sample.places // FOLDS + iteration) % periods == 0
        is_new = self.matches.confidence == 0  # it has been held back until now
        return np.where(has_turn | is_new, WIDE, NEAR)

    def _settled(self) -> np.ndarray:
        """Mark the particles that are sure of their class, and earn about what its members do."""
        matches = self.matches
        classes = len(self.sizes)
        totals = class_totals(self.sample, matches.labels, classes, matches.evidence)
        means = totals / class_totals(self.sample, matches.labels, classes).clip(1)
        is_typical = matches.evidence > SETTLED_EVIDENCE * means[matches.labels]
        return (matches.labels >= 0) & is_typical & (matches.confidence > 1 - RISK)

    def e_step(self, folds: np.ndarray) -> list[Sums]:
        def search(fold: int) -> Search:
            return Search(
                rows=np.flatnonzero(self.sample.folds == fold),
                references=self.references_without(fold, self._plan),
                priors=self.priors,
                shifts=self.matches.shifts,
                frames=self._frames,
                reach=self._reach,
                mirrored=self.matches.mirrored,
            )

        searches = list(self.pool.map(search, folds.tolist()))
        return e_step(
            self.sample, searches, self.found, self.pool, self.sample.counted, self.aligned
        )

    def m_step(self, folds: np.ndarray, statistics: list[Sums]) -> None:
        put(self.sums, folds, Sums.stack(statistics))

    def end_iteration(self) -> Progress | None:
        sample = self.sample
        self._set_sums(self.sums)
        self._record(np.flatnonzero(sample.usable), self._labels_before)
        # Origins from an earlier run fit this noise already, so the shifts from them are small
        # whether they are right or not. The scale is kept at that of the origins themselves.
        inherited = np.median(np.abs(sample.origins - sample.origins.mean()) ** 2) / 2
        usual_limit = min(self.max_shift, USUAL_SHIFT_LIMIT * sample.diameter)
        least = max(inherited, (LEAST_SHIFT_SCALE * usual_limit) ** 2)
        self.priors = with_fitted_shifts(self.priors, self._all_found(), least)
        return None

    def state(self) -> State:
        return {
            **super().state(),
            **{name: np.array(getattr(self.priors, name)) for name in _STORED_PRIORS},
            "sums": self.sums.images,
            "weights": self.sums.weights,
            "counts": self.sums.counts,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.priors = self.priors._replace(**{name: state[name].item() for name in _STORED_PRIORS})
        self.max_shift = self.priors.shift_limit
        self._set_sums(FoldSums(*(state[name].copy() for name in ("sums", "weights", "counts"))))

    # The classes

    @staticmethod
    def finest_detail(settings: Settings, diameter: float, side: float) -> float:
        """Few fits go past half the most cycles. Those that do read the sample again."""
        return settings.band_limit or max(FINEST_BAND, 2 * diameter / MOST_CYCLES)

    @property
    def sizes(self) -> np.ndarray:
        return self.sums.sizes

    def averages(self, folds: np.ndarray | slice = EVERY_FOLD) -> np.ndarray:
        """Return the filtered (classes, functions) averages of the particles in these folds."""
        averages = self._wiener(self.sums, folds)
        if self.sample.filaments:
            return filaments.masked(self.sample, self.basis, averages)
        return averages

    def class_spectra(self) -> np.ndarray:
        return self.basis.synthesise(self.averages())

    def plan(self, means: Means, farthest: float = math.inf) -> Plan:
        options = self._options._replace(farthest=farthest)
        return Plan(self.basis, *means, self.sample.mean_weights, options, self.pool)

    def references_without(self, fold: int, plan: Plan) -> References:
        return References(plan, *self.means(np.arange(FOLDS) != fold))

    def matcher(self, classes: np.ndarray, farthest: float = math.inf) -> Matcher:
        means = take(self.means(), classes)
        references = References(self.plan(means, farthest), *means)

        def match(rows: np.ndarray, batch: Batch, places: np.ndarray) -> Matches:
            shifts = np.full(len(rows), self.priors.shift_mean, np.complex64)
            shifts[places] += self._starting_shifts(batch, places)
            search = Search(
                rows=places,
                references=references,
                priors=self.priors,
                shifts=shifts,
                frames=self._frames_of(rows, 0.0),
                polish=True,
                mirrored=self._mirrored(rows),
            )
            found = Posteriors.blank(len(rows))
            e_step(batch, [search], found)
            matches = take(found.matches, places)
            return matches._replace(labels=classes[matches.labels])

        return match

    # For the two models that derive from this one

    def _usable_psi_priors(self) -> np.ndarray | None:
        """Return the angles that a filament's segments are to be searched near, if any."""
        return self.sample.psi_priors

    def _set_sums(self, sums: FoldSums) -> None:
        self.sums = sums
        self._wiener = WienerFilter(self.basis, sums, one_view=self.settings.no_alignment)

    def _set_band(self, band_limit: float) -> None:
        sample = self.sample
        sample.extend(sample.diameter / band_limit)
        modes = fourier_bessel(sample.disc, self.radius, 1 / band_limit)
        self.band_limit = band_limit
        self.basis, self.variances, _ = sample.principal_components(
            modes.whitened(sample.mean_weights), self.matches.shifts, self.settings.components
        )

    def _means_of(self, start: Model) -> Means:
        """Return the user's averages in the basis, as strong as the particles are."""
        energy = self._signal_variances() @ self.basis.dimensions
        images = reference_coefficients(
            start, self.basis, self.sample.mean_weights, self.radius, energy
        )
        if start.proportions is None:
            return Means(images, np.ones(len(images)))
        return Means(images, start.proportions + 1 / self.sample.count)  # none is ruled out

    def _all_found(self) -> Posteriors:
        """Return the posteriors of the usable particles of all ranks."""
        return take(self.sample.gather_table(self.found), self.sample.gather(self.sample.usable))

    def _signal_variances(self) -> np.ndarray:
        """Return a rough (functions,) variance of the signal, from the particles alone."""
        noise = np.quantile(self.variances, NOISE_QUANTILE)
        return np.maximum(self.variances - noise, LEAST_SIGNAL).astype(np.float32)

    def _frames_of(self, rows: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray | float:
        """Return the angles that are kept, or the priors that a filament's grids lie around."""
        angles = self.sample.particles.psi if self.settings.no_alignment else self._psi_priors
        return otherwise if angles is None else angles[rows]

    def _mirrored(self, rows: np.ndarray) -> np.ndarray | bool:
        """Tell which of these rows of the set came as mirrored."""
        mirrored = self.sample.particles.mirrored
        return False if mirrored is None else mirrored[rows]
