"""What the pipeline asks of a density, and the state that both densities keep."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Callable, Dict, NamedTuple, Sequence, TypeVar

import numpy as np

from ..inputs import Settings
from ..operators.basis import SteerableBasis
from ..operators.statistics import robust_deviation
from ..preparation.centering import em_centres
from ..preparation.sample import Sample
from ..preparation.whitening import Batch

State = Dict[str, np.ndarray]
Columns = TypeVar("Columns", bound=tuple)


class Matches(NamedTuple):
    """Each particle's most probable class, and its pose in that class."""

    labels: np.ndarray
    angles: np.ndarray  # radians
    shifts: np.ndarray  # x + iy in Å, on top of the starting origin
    mirrored: np.ndarray
    confidence: np.ndarray  # posterior probability of the class
    evidence: np.ndarray  # log-likelihood ratio against pure noise

    @classmethod
    def blank(cls, count: int) -> Matches:
        """Return matches that have no class yet."""
        kinds = np.float32, np.complex64, bool, np.float32, np.float32
        return cls(np.full(count, -1, np.int32), *(np.zeros(count, kind) for kind in kinds))


def put(table: Sequence[np.ndarray], rows: np.ndarray, values: Sequence[np.ndarray]) -> None:
    """Write `values` into some rows of each column."""
    for column, value in zip(table, values):
        column[rows] = value


def take(table: Columns, rows: np.ndarray) -> Columns:
    """Return some rows of each column of a named tuple."""
    return type(table)(*(column[rows] for column in table))


class Fit(ABC):
    """A mixture that is fitted to a sample, one iteration at a time, and then assigns particles.

    Every random draw comes from the seed and the iteration's number, so `state` is all that a
    resumed run needs.
    """

    converged: bool | None = None  # None where nothing was tested
    basis: SteerableBasis  # principal components, orthonormal under the sample's mean weights
    variances: np.ndarray  # of the particles along them; noise alone gives 1
    band_limit: float  # Å

    def __init__(self, sample: Sample, settings: Settings, max_shift: float, centering: bool):
        self.sample, self.pool, self.settings = sample, sample.pool, settings
        self.max_shift = max_shift
        self._centering = centering and max_shift > 0
        self.history: list[tuple[float, float]] = []  # mean evidence, share that changed class
        self.band_limits: list[float] = []  # of each iteration
        self.matches = Matches.blank(len(sample))

    @property
    @abstractmethod
    def iterations(self) -> int:
        """How many the fit expects to make in all."""

    @property
    def done(self) -> bool:
        return len(self.history) >= self.iterations

    @staticmethod
    @abstractmethod
    def finest_detail(settings: Settings, diameter: float, side: float) -> float:
        """Return the band limit in Å that the sample is first read for, in a box of this `side`."""

    @abstractmethod
    def iterate(self, rng: np.random.Generator) -> None:
        """Run one EM iteration, and `record` it."""

    @abstractmethod
    def class_spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the class means as spectra on the basis's disc, and the class sizes."""

    @abstractmethod
    def assign(self, rows: np.ndarray, batch: Batch) -> Matches:
        """Match any particles of the set, after `finish`."""

    @abstractmethod
    def matcher(self, classes: np.ndarray) -> Callable[[np.ndarray, Batch], Matches]:
        """Return an `assign` for the mixture of these classes alone, after `finish`."""

    @abstractmethod
    def finish(self, rng: np.random.Generator) -> None:
        """Get ready to `assign`."""

    def state(self) -> State:
        """Return what `restore` needs, the same on every rank."""
        matches = dict(zip(Matches._fields, map(self.sample.gather, self.matches)))
        return {
            **matches,
            "history": np.array(self.history),
            "band_limits": np.array(self.band_limits),
            "rings": np.array(self.basis.disc.rings),
            "orders": self.basis.orders,
            "profiles": self.basis.profiles[:, self.basis.disc.circle],  # at each frequency
            "variances": self.variances,
            "band_limit": np.array(self.band_limit),
        }

    def restore(self, state: State) -> None:
        """Go on from where `state` was taken."""
        self.matches = Matches(*(state[name][self.sample.places] for name in Matches._fields))
        self.history = [tuple(row) for row in state["history"]]
        disc = self.sample.disc.within((state["rings"] - 0.5) / self.sample.disc.side)
        self.basis = SteerableBasis(disc, state["orders"], state["profiles"][:, disc.circle_starts])
        self.variances, self.band_limit = state["variances"], float(state["band_limit"])
        self.band_limits = list(state.get("band_limits", [np.nan] * len(self.history)))

    def record(self, rows: np.ndarray, before: np.ndarray) -> None:
        """Note how the particles in `rows` fared, given the labels that they had before."""
        changed = self.matches.labels[rows] != before[rows]
        evidence, moved, count = self.pool.sum(
            [self.matches.evidence[rows].sum(dtype=float), changed.sum(), len(rows)]
        )
        self.history.append((evidence / count, moved / count))
        self.band_limits.append(self.band_limit)

    def likelihood_error(self) -> float:
        """Return the standard error of the mean evidence, from its spread within the classes.

        The median keeps bright junk from widening it.
        """
        sample, usable = self.sample, self.sample.gather(self.sample.usable)
        labels, evidence = (
            sample.gather(v)[usable] for v in (self.matches.labels, self.matches.evidence)
        )
        means = np.bincount(labels, evidence) / np.bincount(labels).clip(1)
        return robust_deviation(evidence, means[labels]) / len(labels) ** 0.5

    def starting_shifts(self, spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return where the shift search starts: at EM centering's answer, or else at zero."""
        if not self._centering:
            return np.zeros(len(spectra), np.complex64)
        sample, iterations = self.sample, self.settings.centering_iterations
        return em_centres(
            sample.disc, spectra, weights, sample.diameter, self.max_shift, iterations
        )

    def starting_shifts_of_sample(self) -> np.ndarray:
        """Return `starting_shifts` for this rank's particles."""
        sample = self.sample
        if not self._centering:
            return np.zeros(len(sample), np.complex64)
        parts = np.array_split(np.arange(len(sample)), len(sample) // 256 + 1)
        found = self.pool.map(
            lambda rows: self.starting_shifts(sample.spectra[rows], sample.weights[rows]), parts
        )
        return np.concatenate(list(found))
