"""What the job `classify` asks of a model of 2D classes, and the state that all of them keep."""

from __future__ import annotations

from abc import abstractmethod
from typing import Callable

import numpy as np

from ..columns import State
from ..estep.posteriors import Matches
from ..estep.search import Prepared
from ..inputs import Model, Settings
from ..operators.basis import SteerableBasis
from ..parallel.pool import blocks
from ..preparation.centering import em_centres
from ..preparation.sample import BLOCK, Sample
from ..preparation.whitening import Batch
from .base import Mixture

#: Matches any particles of the set with some classes. It takes their rows of the set, their images,
#: and the places among them of those that are wanted.
Matcher = Callable[[np.ndarray, Batch, np.ndarray], Matches]


class ClassModel(Mixture):
    """A mixture of 2D classes that is fitted to a sample, and can then match any particle.

    It sets the four attributes below and `schedule`, and calls `_record` in each iteration.
    Previews ask for `sizes` and `class_spectra` on rank 0 alone, so those must not wait for other
    ranks.
    """

    matches: Matches  # of this rank's share of the sample
    basis: SteerableBasis  # principal components, orthonormal under the sample's mean weights
    variances: np.ndarray  # (functions,) of the particles along them; noise alone gives 1
    band_limit: float  # Å

    #: Whether the shift search starts from EM centering, unless the settings say.
    centres_first = False

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        max_shift: float,
        classes: int,
        start: Model | None,
    ) -> None:
        """Get ready to fit this many `classes`, from the user's averages if there is a `start`."""
        self.start = start
        self.sample = sample
        self.pool = sample.pool
        self.settings = settings
        self.max_shift = max_shift
        centering = self.centres_first if settings.centering is None else settings.centering
        self._centering = centering and max_shift > 0
        #: For each iteration: the mean evidence, and the share of the particles that changed class.
        self.history: list[tuple[float, float]] = []
        self.band_limits: list[float] = []

    @staticmethod
    @abstractmethod
    def finest_detail(settings: Settings, diameter: float, side: float) -> float:
        """Return the band limit in Å that the sample is first read for, in a box of this `side`."""

    @property
    @abstractmethod
    def sizes(self) -> np.ndarray:
        """(classes,) the members that each class has in the sample."""

    @abstractmethod
    def class_spectra(self) -> np.ndarray:
        """Return the class means as (classes, frequencies) spectra on the basis's disc."""

    @abstractmethod
    def matcher(self, classes: np.ndarray) -> Matcher:
        """Return a function that matches particles with these of the finished classes alone."""

    def assigner(self) -> Matcher:
        """Return the function that gives every particle its class."""
        return self.matcher(np.arange(len(self.sizes)))

    def state(self) -> State:
        return {
            **self.sample.gather_table(self.matches)._asdict(),
            "history": np.array(self.history),
            "band_limits": np.array(self.band_limits),
            "band_limit": np.array(self.band_limit),
            "rings": np.array(self.basis.disc.rings),
            "orders": self.basis.orders,
            "profiles": self.basis.profiles[:, self.basis.disc.circle],  # at each frequency
            "variances": self.variances,
        }

    def restore(self, state: State) -> None:
        self.sample.scatter_table(state, self.matches)
        self.history = [tuple(row) for row in state["history"]]
        self.band_limits = list(state["band_limits"])
        self.band_limit = float(state["band_limit"])
        rings = int(state["rings"])
        self.sample.extend(self.sample.diameter / self.band_limit, rings)
        disc = self.sample.disc.cut(rings)
        self.basis = SteerableBasis(disc, state["orders"], state["profiles"][:, disc.circle_starts])
        self.variances = state["variances"]

    def _record(self, rows: np.ndarray, labels_before: np.ndarray) -> None:
        """Add to the history how the particles in `rows` have fared in this iteration."""
        evidence = self.matches.evidence[rows].sum(dtype=float)
        changed = np.count_nonzero(self.matches.labels[rows] != labels_before[rows])
        evidence, changed, count = self.pool.sum([evidence, changed, len(rows)])
        self.history.append((evidence / count, changed / count))
        self.band_limits.append(self.band_limit)

    def _starting_shifts(self, particles: Prepared, places: np.ndarray) -> np.ndarray:
        """Return where the shift search starts: at EM centering's answer, or else at zero."""
        shifts = np.zeros(len(places), np.complex64)

        def centre(part: np.ndarray) -> None:
            shifts[part] = em_centres(
                self.sample.disc,
                particles.spectra[places[part]],
                particles.weights[places[part]],
                self.sample.diameter,
                self.max_shift,
                self.settings.centering_iterations,
            )

        if self._centering:
            list(self.pool.map(centre, blocks(np.arange(len(places)), BLOCK)))
        return shifts
