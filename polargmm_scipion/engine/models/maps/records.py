"""What a reconstruction starts from, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....errors import InputError
from ...inputs import Particles, Settings
from ...operators.fourier import soft_disc
from ...operators.slices import CUBE_SIDE, lengths, resampled
from ...operators.symmetry import GROUP_NAMES, point_group
from ...results import Classification

FEWEST_PARTICLES = 200  # about one for each direction in the last band of a start
FILAMENTS = "these are segments of filaments; give them to a helical reconstruction"
AUTO = "auto"  # in place of a symmetry or a number of states, it has the particles choose
MOST_STATES = 6  # a limit on time, for each state has a refinement of its own


def check_map_options(symmetry: str, states: int | str) -> tuple[str, int | str]:
    """Return both in their standard spelling, such as ("D7", 2), or raise InputError."""
    symmetry = symmetry.strip()
    if symmetry.lower() == AUTO:
        symmetry = AUTO
    else:
        try:
            point_group(symmetry)
        except InputError:
            raise InputError(
                f"the symmetry is {symmetry!r}; give {GROUP_NAMES}, or {AUTO} to have it found"
            ) from None
        symmetry = symmetry.upper()

    choices: dict[str, int | str] = {str(count): count for count in range(1, MOST_STATES + 1)}
    choices[AUTO] = AUTO
    count = choices.get(str(states).strip().lower())
    if count is None:
        raise InputError(f"the number of states is {states!r}; give 1 to {MOST_STATES}, or {AUTO}")
    return symmetry, count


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

    def check(self, diameter: float | None) -> None:
        """Raise InputError unless it is a map that could hold a molecule of this diameter in Å."""
        volume = self.volume
        if volume.ndim != 3 or not 0 < np.ptp(volume) < np.inf:
            raise InputError("the reference is no 3D map, or is blank or not finite; give another")
        side = max(volume.shape) * self.voxel_size
        if not (diameter or 0) / 2 < side < np.inf:
            raise InputError(
                f"the reference spans {side:g} Å, which cannot hold the molecule; "
                "check its pixel size"
            )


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
    """The result of `reconstruct`. Maps are indexed [z, y, x], and the molecule is bright.

    The maps span the particles' box, on RELION's grey scale. They have the particles' pixel size,
    unless they come from the archive of a large box, or from release 0.3.
    """

    volume: np.ndarray  # both halves under their Wiener filter, in a soft spherical mask
    half_maps: np.ndarray  # (2, size, size, size), unfiltered and unmasked
    voxel_size: float  # Å
    fsc: np.ndarray  # of the halves in that mask; shell i is at i / (size * voxel_size) 1/Å
    resolution: float  # Å; two of the particles' pixels if `at_nyquist`, and inf without signal
    band_limit: float  # Å; the finest detail that the poses were fitted to
    diameter: float  # Å
    symmetry: str
    reliable: bool
    reason: str
    #: What the map gains on left-out particles over a round reference, over what the classes gain.
    explained: float
    agreement: float  # correlation of the two best starts
    scf: float  # the sampling compensation factor SCF*, as its authors' program gives it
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
    at_nyquist: bool = False  # the FSC never falls, so the resolution is that or better
    centre: np.ndarray | None = None  # x, y and z of the mask in Å; None for the middle
    #: SCF* on the shell that a first map reaches, which decides the `tilt`. None in release 0.3.
    coarse_scf: float | None = None

    @property
    def each_state(self) -> States:
        """The `states`, or the only map as one."""
        return self.states or States(
            volumes=self.volume[None],
            half_maps=self.half_maps[None],
            fsc=self.fsc[None],
            resolution=np.array([self.resolution]),
            symmetries=np.array([self.symmetry]),
            supported=True,
        )

    def resampled(self, volume: np.ndarray, box: int, voxel_size: float) -> np.ndarray:
        """Return one of the maps on another grid, fading out at the edge of its own."""
        places = (np.arange(box) - box // 2) * voxel_size
        side = len(volume) * self.voxel_size
        edge = side * (1 - 2 / CUBE_SIDE)  # half within the map's ball, and half beyond
        mask = soft_disc(lengths(places, places), side / 2 - edge, edge)
        return resampled(volume, side, places, cycles=side / (2 * voxel_size)) * mask
