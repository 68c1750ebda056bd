"""What a reconstruction starts from, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....errors import InputError
from ...inputs import Particles, Settings
from ...operators.fourier import soft_disc
from ...operators.slices import CUBE_SIDE, lengths, resampled
from ...results import Classification

FEWEST_PARTICLES = 200  # about one for each direction in the last band of a start
FILAMENTS = "these are segments of filaments; give them to a helical reconstruction"


@dataclass(frozen=True)
class Classified:
    """Each particle's 2D class and pose, from any program. The fields are as in `Assignments`."""

    labels: np.ndarray
    psi: np.ndarray
    origins: np.ndarray | None  # None if they are those of the `Particles`
    mirrored: np.ndarray
    good: np.ndarray  # bool; the particles to make the map from
    diameter: float | None = None  # Å; None has it estimated
    ids: np.ndarray | None = None  # each class's number for the user; by default from 1
    duplicate_distance: float | None = None  # Å; 0 for no check; None for the default
    has_signal: np.ndarray | None = None  # bool; its class has signal; None if that is not known

    @classmethod
    def of(cls, result: Classification, classes: np.ndarray | None = None) -> Classified:
        """`classes` marks those to use; by default, the selected ones of the largest molecule."""
        if result.filaments:
            raise InputError(FILAMENTS)
        found = result.particles
        own = result.classes.selected
        if classes is None:
            classes = own & (result.classes.molecules == 1)
        # A class that was chosen against the verdict is taken whole.
        good = found.among(classes, result.cut * own)
        return cls(
            labels=found.labels,
            psi=found.psi,
            origins=found.origins,
            mirrored=found.mirrored,
            good=good,
            diameter=result.diameter,
            duplicate_distance=result.duplicate_distance,
            has_signal=np.isfinite(result.classes.resolution)[found.labels],
        )

    @property
    def starters(self) -> np.ndarray:
        """Mark the good particles that a first map is made from: those whose class has signal.

        The others have no pose to start from, and a faint set's junk lies among them.
        """
        good = self.good & (self.labels >= 0)
        clear = good if self.has_signal is None else good & self.has_signal
        return clear if clear.sum() >= FEWEST_PARTICLES else good

    def check(self, particles: Particles, seed: int) -> None:
        """Raise InputError unless these are the particles' classes, and enough of them are good."""
        count = len(particles)
        Settings(diameter=self.diameter, seed=seed).check_box(particles.box, particles.pixel_size)
        if {len(self.labels), len(self.psi), len(self.mirrored), len(self.good)} != {count}:
            raise InputError(f"the classes are not those of these {count:,} particles; give theirs")
        if not self.good.any():
            raise InputError(
                "no particle is selected, so there is nothing to make a map of; "
                "look at the classes, and name the good ones if there are any"
            )
        if self.good.sum() < FEWEST_PARTICLES:
            raise InputError(
                f"only {self.good.sum()} particles are selected, and a map needs "
                f"{FEWEST_PARTICLES}; choose more classes, or pick more particles"
            )


@dataclass(frozen=True)
class ReferenceMap:
    """A map to start from. It may have any voxel size, grey scale and box."""

    volume: np.ndarray  # [z, y, x]; its origin is the voxel shape // 2
    voxel_size: float  # Å


@dataclass(frozen=True)
class Poses:
    """One entry for each input particle, in the input's order. A rejected one's pose is void."""

    angles: np.ndarray  # (particles, 3) RELION's rot, tilt and psi, in radians
    origins: np.ndarray  # (particles, 2) input pixels
    halves: np.ndarray  # 0 or 1
    scores: np.ndarray  # 0 to 1: that it is a whole particle of the map's molecule
    selected: np.ndarray  # bool
    duplicate: np.ndarray  # bool
    rejection: np.ndarray  # Rejection codes
    #: The most probable state, from 0, and its probability. None in a result of release 0.3.
    states: np.ndarray | None = None
    state_probabilities: np.ndarray | None = None


@dataclass(frozen=True)
class Matched:
    """The 2D classes, each beside the map's nearest projection. Release 0.3 has only the used."""

    ids: np.ndarray
    averages: np.ndarray  # (classes, side, side)
    projections: np.ndarray
    correlations: np.ndarray | None = None  # of each pair
    sizes: np.ndarray | None = None  # each class's members
    used: np.ndarray | None = None  # bool; the map started from some of them


@dataclass(frozen=True)
class Symmetries:
    """The point groups that were tried on left-out particles, the best first."""

    names: np.ndarray
    margins: np.ndarray  # nats a particle by which each falls short of the best
    errors: np.ndarray  # the standard errors of those


@dataclass(frozen=True)
class States:
    """Several maps in one frame, the largest first. Each entry is as in `Reconstruction`."""

    volumes: np.ndarray
    half_maps: np.ndarray
    fsc: np.ndarray
    resolution: np.ndarray
    symmetries: np.ndarray  # that of the whole, or C1 for a state that breaks it
    supported: bool  # by left-out particles; states that were asked for by number may not be


@dataclass(frozen=True)
class MapTests:
    """What the verdict rests on."""

    passed: np.ndarray  # bool
    findings: np.ndarray  # a clause for the user on each test


@dataclass(frozen=True)
class Reconstruction:
    """The result of `reconstruct`. Maps are indexed [z, y, x], and the molecule is bright."""

    volume: np.ndarray  # both halves under their Wiener filter
    half_maps: np.ndarray  # (2, size, size, size), unfiltered
    voxel_size: float  # Å
    fsc: np.ndarray  # shell i is at i / (size * voxel_size) 1/Å
    resolution: float  # Å; never finer than the band limit, and inf without signal
    band_limit: float  # Å
    diameter: float  # Å
    symmetry: str
    reliable: bool
    reason: str
    #: What the map gains on left-out particles over a round reference, over what the classes gain.
    explained: float
    agreement: float  # correlation of the two best starts
    scf: float  # the sampling compensation factor SCF*
    tilt: int  # degrees of stage tilt that would fill in missing directions; 0 if none is missing
    tilted_scf: float  # SCF* with that tilt
    particles: Poses
    classes: Matched
    #: Sentences on what was mended in the images, and on assumptions that they contradict.
    repairs: np.ndarray | None = None
    doubts: np.ndarray | None = None
    tests: MapTests | None = None
    remedy: str = ""  # sentences on what to try, if the map is not reliable
    symmetries: Symmetries | None = None
    symmetry_was_chosen: bool = False  # and not given
    likely_symmetry: str = ""  # a larger group than the given one, if the particles favour it
    states: States | None = None  # None for one state; else the fields above are the largest's
    blend: float = 0.0  # the share of the particles that are of a further state, but have no map
    has_reference: bool = False  # and so its frame and its hand
    flipped: bool = False  # the hand was reversed at the end
    on_axes: bool = True  # False if the reference's frame is not RELION's setting of the symmetry
    dark: bool = False  # the particles are, though the maps are bright

    def resampled(self, volume: np.ndarray, box: int, voxel_size: float) -> np.ndarray:
        """Return one of the maps on another grid, fading out at the edge of its own."""
        places = (np.arange(box) - box // 2) * voxel_size
        side = len(volume) * self.voxel_size
        edge = side * (1 - 2 / CUBE_SIDE)  # half within the map's ball, and half beyond
        mask = soft_disc(lengths(places, places), side / 2 - edge, edge)
        return resampled(volume, side, places) * mask
