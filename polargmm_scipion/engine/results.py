"""What a classification returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .inputs import Model

#: Where the whole average has as much signal as noise: its ratio of the two is 2 FRC / (1 - FRC).
FRC_THRESHOLD = 1 / 3
#: The highest cut, which is that of a pure selection and of every result up to release 0.3.
KEPT_SCORE = 0.5

#: The default of a field that is worked out from the others when it is left out.
_DERIVED: Any = None


def _fill_in(record: object, **values: object) -> None:
    for name, value in values.items():
        if getattr(record, name) is _DERIVED:
            object.__setattr__(record, name, value)


class Rejection(IntEnum):
    """Why a particle has no class."""

    NONE = 0
    NOT_FINITE = 1  # the image holds NaN or Inf
    CONSTANT = 2  # every pixel has the same value
    UNUSABLE_CTF = 3
    UNREADABLE = 4  # its stack is missing or cut short, which only a stream goes on from


@dataclass(frozen=True)
class Assignments:
    """One entry for each input particle, in the input's order."""

    labels: np.ndarray  # class, from 0; -1 for a rejected particle
    psi: np.ndarray  # radians
    origins: np.ndarray  # (particles, 2) input pixels, any starting origin included
    mirrored: np.ndarray  # bool
    confidence: np.ndarray  # posterior probability of the class
    rejection: np.ndarray  # Rejection codes
    duplicate: np.ndarray = _DERIVED  # bool; an extra pick of a particle, in no average
    # The rest are None in a result that was stored before particles were judged.
    scores: np.ndarray | None = None  # 0 to 1: that it is a whole particle of a selected molecule
    evidence: np.ndarray | None = None  # log-likelihood ratio against pure noise
    contrast: np.ndarray | None = None  # over that of its class's average
    residual: np.ndarray | None = None  # power left once the average is taken away; 1 is typical

    def __post_init__(self) -> None:
        _fill_in(self, duplicate=np.zeros(len(self.labels), bool))

    def among(self, classes: np.ndarray, min_score: ArrayLike = 0) -> np.ndarray:
        """Tell for each particle if it is in `classes` (a mask), no duplicate, and good enough.

        `min_score` is one value for all classes or one for each. Without scores it plays no part.
        """
        members = (self.labels >= 0) & classes[self.labels] & ~self.duplicate
        if self.scores is None:
            return members
        least = np.broadcast_to(np.asarray(min_score, np.float32), len(classes))
        return members & ~(self.scores.astype(np.float32) < least[self.labels])


@dataclass(frozen=True)
class Classes:
    """One entry for each class: largest first and none empty, unless `Settings.keeps_order`."""

    averages: np.ndarray  # (classes, box, box) float32, CTF-corrected, in the input's polarity
    sizes: np.ndarray
    frc: np.ndarray  # (classes, box // 2 + 1); ring i is at i / (box * pixel_size) 1/Å
    resolution: np.ndarray  # Å; inf where the class shows no signal
    angular_accuracy: np.ndarray  # degrees
    shift_accuracy: np.ndarray  # Å
    scores: np.ndarray  # 0 for junk to 1 for a real view
    selected: np.ndarray  # bool; the classes that score 0.5 or more
    verdicts: np.ndarray = _DERIVED  # str: keep, unsure or junk; the first two are selected
    reasons: np.ndarray = _DERIVED  # str
    molecules: np.ndarray = _DERIVED  # from 1, largest first; 0 for junk
    duplicates: np.ndarray = _DERIVED  # how many of the members are extra picks
    #: From 1, commonest first; 0 if not selected. None in a result of release 0.1.
    views: np.ndarray | None = None

    def __post_init__(self) -> None:
        _fill_in(
            self,
            verdicts=np.where(self.selected, "keep", "junk"),
            reasons=np.where(self.selected, "high score", "low score"),
            molecules=np.asarray(self.selected, int),
            duplicates=np.zeros(len(self.sizes), int),
        )

    @property
    def distinct_sizes(self) -> np.ndarray:
        """The sizes with each particle counted once."""
        return self.sizes - self.duplicates


@dataclass(frozen=True)
class Diagnostics:
    """What the plots show of the fit."""

    log_likelihood: np.ndarray  # (iterations,) mean per particle, against pure noise
    reassigned: np.ndarray  # (iterations,) share of particles that changed class
    eigenimages: np.ndarray  # (shown, side, side) real parts of the first steerable components
    eigenvalues: np.ndarray  # (components,) falling, in units of the noise variance
    angular_frequencies: np.ndarray  # (components,)
    coefficients: np.ndarray  # (sample, shown) complex; aligned particles on those components
    coefficient_labels: np.ndarray  # (sample,) their classes
    band_limits: np.ndarray | None = None  # (iterations,) Å; NaN where it was not recorded


@dataclass(frozen=True)
class Forecast:
    """What the recommended selection is expected to get wrong. Each range holds its estimate."""

    lost: float  # the share of the real particles that is left out
    junk: float  # the share of the selection that is junk
    lost_range: tuple[float, float]
    junk_range: tuple[float, float]


@dataclass(frozen=True)
class Classification:
    """The result of `classify`."""

    particles: Assignments
    classes: Classes
    diagnostics: Diagnostics
    pixel_size: float  # Å, the input's
    diameter: float  # Å, given or estimated
    max_shift: float  # Å
    band_limit: float  # Å, the finest detail used for alignment
    filaments: bool = False  # the particles were treated as segments of filaments
    duplicate_distance: float = 0.0  # Å; 0 if duplicates were not looked for
    diameter_unsure: bool = False  # it was estimated, and may be far off
    #: Whether the fit had stopped improving; None if that was not tested.
    converged: bool | None = None
    #: Sentences on what was mended in the images, and on assumptions that they contradict.
    repairs: np.ndarray | None = None
    doubts: np.ndarray | None = None
    average_pixel_size: float = _DERIVED  # Å; the averages span the input's box with these pixels
    cut: float = KEPT_SCORE  # the particle score from which a pick is recommended
    forecast: Forecast | None = None  # None if nothing is recommended, or up to release 0.3
    chosen_class_count: int | None = None  # None if the user or the references gave the number
    no_alignment: bool = False  # the poses are the input's

    def __post_init__(self) -> None:
        _fill_in(self, average_pixel_size=self.pixel_size)
        # The galleries' sliders stop only at whole hundredths, which float32 cannot hold.
        object.__setattr__(self, "cut", round(float(self.cut), 2))

    @property
    def kept(self) -> np.ndarray:
        """Tell for each particle if it is in a selected class, no duplicate, and makes the cut."""
        return self.particles.among(self.classes.selected, self.cut)

    @property
    def model(self) -> Model:
        """The classes, for a later run to start from or align to."""
        shares = self.classes.sizes / self.classes.sizes.sum()
        return Model(
            averages=self.classes.averages,
            pixel_size=self.average_pixel_size,
            proportions=shares,
            diameter=self.diameter,
        )
