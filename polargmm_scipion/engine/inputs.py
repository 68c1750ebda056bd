"""What a classification starts from: particles, settings and, optionally, known classes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..errors import InputError, check_ranges
from .ctf import Ctf

MODELS = ("marginal", "polar")
CENTERING_METHODS = ("classes", "em")

# These limits catch slips, such as a wrong unit, and bound memory. They are set far outside what
# is usual, and no result within them depends on them.
MIN_BOX = 16
MAX_BOX = 2048
MAX_CLASSES = 2000
MAX_PARTICLES = 50_000_000
_LONGEST = 100_000  # Å
_SAMPLINGS = 0.1, 10_000  # Å
_ITERATION_COUNTS = 1, 1000
_SETTING_RANGES = {
    "classes": (1, MAX_CLASSES),
    "diameter": (1, _LONGEST),
    "max_shift": (0, _LONGEST),
    "seed": (0, 2**63),
    "centering_iterations": _ITERATION_COUNTS,
    "iterations": _ITERATION_COUNTS,
    "components": (1, 10_000),
    "radius_ratio": (0.05, 1),
    "band_limit": _SAMPLINGS,
    "batch_size": (1, MAX_PARTICLES),
    "angles": (4, 1440),
    "shift_rings": (1, 20),
    "duplicate_distance": (0, _LONGEST),
    "average_pixel_size": _SAMPLINGS,
}


class Images(Protocol):
    """Square images that several threads may read at once. An array or memory map will do."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(particles, box, box)."""

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Return the images with these zero-based indices."""


@dataclass(frozen=True)
class Particles:
    """Particle images of any offset, gain and polarity, with what is known about them."""

    images: Images
    pixel_size: float  # Å
    ctf: Ctf | None = None
    groups: np.ndarray | None = None  # (particles,) optics group; each has its own noise spectrum
    origins: np.ndarray | None = None  # (particles, 2) pixels; where the shift search starts
    micrographs: np.ndarray | None = None  # (particles,) a number for each micrograph
    coordinates: np.ndarray | None = None  # (particles, 2) x and y in micrograph pixels
    #: Å, one for all particles or one for each. None has it measured from overlapping boxes.
    coordinate_pixel_size: np.ndarray | float | None = None
    tubes: np.ndarray | None = None  # (particles,) a filament's number within its micrograph
    psi_priors: np.ndarray | None = None  # (particles,) radians; the psi that lays a filament flat
    signs: np.ndarray | None = None  # (particles,) 1 or -1, where the contrast is known to differ
    group_names: np.ndarray | None = None  # what the user calls group 0, 1 and so on
    #: (particles,) radians, and bool. With `origins`, they are the poses that `no_alignment` keeps.
    psi: np.ndarray | None = None
    mirrored: np.ndarray | None = None

    def __post_init__(self) -> None:
        shape = tuple(self.images.shape)
        if len(shape) != 3 or shape[1] != shape[2]:
            raise InputError(f"images have shape {shape}; give (particles, box, box)")
        count, box, _ = shape
        if not 0 < count <= MAX_PARTICLES:
            raise InputError(f"there are {count:,} particles; give 1 to {MAX_PARTICLES:,}")
        if not MIN_BOX <= box <= MAX_BOX:
            raise InputError(f"the box is {box} pixels; extract at {MIN_BOX} to {MAX_BOX}")
        if not 0 < self.pixel_size < math.inf:
            raise InputError(f"the pixel size is {self.pixel_size} Å; give a positive one")
        names = "groups", "micrographs", "coordinate_pixel_size", "tubes", "psi_priors", "signs"
        ctf_columns = vars(self.ctf) if self.ctf else {}
        own_columns = {name: getattr(self, name) for name in names}
        for name, values in {**ctf_columns, **own_columns}.items():
            if np.shape(values) not in ((), (count,)):
                raise InputError(f"{name} has shape {np.shape(values)}; give ({count},)")
        last_group = 0 if self.groups is None else np.max(self.groups)
        if self.group_names is not None and len(self.group_names) <= last_group:
            raise InputError("group_names is too short; give a name to every group from 0")
        for name, values in {"psi": self.psi, "mirrored": self.mirrored}.items():
            if values is None:
                continue
            if np.shape(values) != (count,) or not np.isfinite(values).all():
                raise InputError(f"{name} must be finite numbers of shape ({count},)")
        origins = self.origins
        if origins is not None and (
            np.shape(origins) != (count, 2) or not np.isfinite(origins).all()
        ):
            raise InputError(f"origins must be finite numbers of shape ({count}, 2)")
        if self.coordinates is not None and np.shape(self.coordinates) != (count, 2):
            raise InputError(
                f"coordinates have shape {np.shape(self.coordinates)}; give ({count}, 2)"
            )

    def __len__(self) -> int:
        return self.images.shape[0]

    @property
    def box(self) -> int:
        return self.images.shape[1]


@dataclass(frozen=True)
class Model:
    """Class averages to start from or align to: an earlier run's, or any other program's."""

    averages: np.ndarray  # (classes, box, box), CTF-corrected, at any box, scale and polarity
    pixel_size: float  # Å
    proportions: np.ndarray | None = None  # (classes,) prior weights; None for equal ones
    diameter: float | None = None  # Å; used when the settings name none

    def __post_init__(self) -> None:
        shape = np.shape(self.averages)
        if len(shape) != 3 or shape[1] != shape[2] or not 0 < shape[0] <= MAX_CLASSES:
            raise InputError(
                f"the averages have shape {shape}; give up to {MAX_CLASSES:,} square images"
            )
        if not np.isfinite(self.averages).all():
            raise InputError("the averages hold NaN or Inf; leave those classes out")
        if not 0 < self.pixel_size < math.inf:
            raise InputError(f"the averages' pixel size is {self.pixel_size}; give a positive one")


@dataclass(frozen=True)
class Settings:
    """Everything that decides the result. None leaves a choice to the data or to the model."""

    classes: int | None = None  # by default one for each average of a Model, or else from the data
    diameter: float | None = None  # Å
    max_shift: float | None = None  # Å; 0 for no shift search; by default a sixth of the diameter
    seed: int = 0
    model: str = "marginal"  # one of MODELS
    mirror: bool = False  # also search mirror images
    align_only: bool = False  # keep the given Model's classes, in its order
    centering: bool | None = None  # start from EM centering
    centering_iterations: int = 10
    iterations: int | None = None  # EM iterations
    components: int | None = None  # steerable principal components
    radius_ratio: float | None = None  # radius of the basis / half the box
    band_limit: float | None = None  # Å; the finest detail used for alignment
    batch_size: int | None = None  # particles in each EM iteration
    angles: int | None = None  # size of the angle grid
    shift_rings: int | None = None  # rings in the shift grid
    duplicate_distance: float | None = None  # Å within which picks are one particle; 0 for no check
    filaments: bool | None = None  # by default, when the particles have tubes and priors on psi
    average_pixel_size: float | None = None  # Å; for averages with fewer pixels than the input
    keep_numbers: bool = False  # class i goes on from the given Model's class i; new ones follow
    no_alignment: bool = False  # keep the particles' own poses, and learn only their classes

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"the model is {self.model!r}; choose {' or '.join(MODELS)}")
        check_ranges(self, _SETTING_RANGES)
        if self.no_alignment:
            self._check_nothing_aligns()

    def _check_nothing_aligns(self) -> None:
        aligning = {
            "a maximum shift": self.max_shift,
            "the mirror search": self.mirror,
            "centering": self.centering,
            "a number of angles": self.angles,
            "a number of shift rings": self.shift_rings,
            "the polar model": self.model == "polar",
        }
        for name, is_asked_for in aligning.items():
            if is_asked_for:
                raise InputError(
                    f"without alignment the poses stay as they are, but {name} would change them; "
                    "leave out one of the two"
                )

    @property
    def keeps_order(self) -> bool:
        """Whether the result has the given Model's classes in their order, empty ones too."""
        return self.align_only or self.keep_numbers

    @property
    def keeps_frames(self) -> bool:
        """Whether no class may be moved or turned, since earlier poses are to stay true."""
        return self.no_alignment or self.keep_numbers

    def check_poses(self, particles: Particles) -> None:
        """Raise InputError if poses are to be kept that the particles do not have."""
        if self.no_alignment and particles.psi is None:
            raise InputError(
                "without alignment every particle needs an in-plane angle (_rlnAnglePsi); "
                "give the STAR file of a classification or a refinement, or let them be aligned"
            )

    def check_box(self, box: int, pixel_size: float) -> None:
        """Raise InputError unless these settings make sense for images of this size."""
        side = box * pixel_size
        where = f"the box of {side:.0f} Å ({box} pixels of {pixel_size:g} Å)"
        if self.diameter is not None and self.diameter > side:
            raise InputError(
                f"the diameter of {self.diameter:g} Å is larger than {where}; "
                "give a smaller one or extract with a larger box"
            )
        if self.diameter is not None and self.diameter < 4 * pixel_size:
            raise InputError(
                f"the diameter of {self.diameter:g} Å is under 4 pixels of {where}; give it in Å"
            )
        if self.max_shift is not None and self.max_shift > side / 2:
            raise InputError(
                f"the maximum shift of {self.max_shift:g} Å leaves {where}; "
                f"give at most {side / 2:.0f} Å"
            )
