"""The last pass of a reconstruction: half maps of all selected particles, out to Nyquist.

A pick's half set is known before it is read, and its state only afterwards. So the half sets are
read one after the other, each pick once, into a grid for each state.
"""

from __future__ import annotations

from typing import Callable, Iterator, NamedTuple, Protocol, Sequence

import numpy as np

from ..checkpoints import Checkpointer, prefixed
from ..columns import State, take, thinned
from ..models.maps.filtering import CoarseMap, FinalMap, join_halves, spherical_mask
from ..models.maps.gridding import FourierGrid, GriddedMap, Slices
from ..models.maps.motion import Motion
from ..models.maps.own_halves import OwnHalfPoses
from ..models.maps.refinement import RefinedMap
from ..passes import run_pass
from ..preparation.whitening import Batch, Preparation

GAIN_IMAGES = 64  # whose median gain stands for the set's; it is exact if all were normalised
#: A refinement weighs all of a particle's likely poses, and this pass takes only the best. On three
#: simulated sets, that was worth 1.1 to 1.6 times as many particles near the band limit.
WORTH_OF_POSTERIORS = 1.3

#: Takes rows of the set, their prepared images, and the shifts that roughly centre those.
#: Returns (n, 3) Euler angles, and shifts in Å.
PoseFinder = Callable[[np.ndarray, Batch, np.ndarray], "tuple[np.ndarray, np.ndarray]"]


class Membership(Protocol):
    """Tells which picks go into which map. It may have to see a pick to tell."""

    columns: State  # what it learns by seeing them, with a row for each pick of the set

    def candidates(self) -> np.ndarray:
        """Mark the picks that must be read."""

    def __call__(self, rows: np.ndarray, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return each pick's state, or -1, and the shift that centres it. Threads share it."""

    def settle(self, rows: np.ndarray) -> np.ndarray:
        """Once all `rows` have been seen, mark those of them that are duplicates."""


class MapState(NamedTuple):
    """How the particles of one state are posed."""

    group: np.ndarray  # (order, 3, 3) rotations about the middle of the box
    poses: PoseFinder
    #: In the frame of those poses. Within its band, its filtered map may stand in for the halves'.
    refinement: RefinedMap | None = None

    @classmethod
    def of(cls, refinement: RefinedMap, candidates: np.ndarray, halves: np.ndarray) -> MapState:
        """Pose any of the marked `candidates` on its own half of a finished refinement."""
        poses = OwnHalfPoses(refinement, np.flatnonzero(candidates), halves)
        return cls(refinement.band.group, poses, refinement)


class FinalMaps(NamedTuple):
    """The same on every rank. The poses hold only for the particles that are in a map."""

    maps: list[FinalMap]  # one for each state, in the particles' box and pixel size
    angles: np.ndarray  # (particles, 3)
    shifts: np.ndarray  # (particles,) x + iy in Å, on top of the starting origins


def final_maps(
    prepare: Preparation,
    states: Sequence[MapState],
    membership: Membership,
    halves: np.ndarray,
    checkpointer: Checkpointer,
    report: Callable[[float], None],
    motion: Motion | None = None,
) -> FinalMaps:
    """Make each state's maps, on RELION's grey scale. `halves` is 0 or 1 for each particle.

    A `motion` takes the maps to another frame, and the poses that are returned are in that frame.
    """
    motion = motion or Motion()
    last_pass = _MapPass(prepare, states, membership, checkpointer, motion)
    last_pass.make_half_maps(0, halves, lambda share: report(share / 2))
    last_pass.make_half_maps(1, halves, lambda share: report((1 + share) / 2))

    pixel_size = prepare.particles.pixel_size
    mask = spherical_mask(prepare.particles.box, pixel_size, prepare.diameter, motion.translation)
    gain = _image_gain(prepare, np.flatnonzero(last_pass.labels >= 0))
    maps = []
    for label, state in enumerate(states):
        half_maps = last_pass.half_maps[label]
        half_maps *= gain
        coarse = _refined_map(prepare, state, np.count_nonzero(last_pass.labels == label), motion)
        maps.append(join_halves(half_maps, last_pass.sampling[label], mask, pixel_size, coarse))
    return FinalMaps(maps, last_pass.angles, last_pass.shifts + motion.shifts(last_pass.angles))


class _MapPass:
    """Every pick's state and pose, and each state's half maps. The same on every rank."""

    def __init__(
        self,
        prepare: Preparation,
        states: Sequence[MapState],
        membership: Membership,
        checkpointer: Checkpointer,
        motion: Motion,
    ) -> None:
        self._prepare = prepare
        self._states = states
        self._membership = membership
        self._checkpointer = checkpointer
        self._motion = motion
        count = len(prepare.particles)
        box = prepare.particles.box
        self.labels = np.full(count, -1, np.int8)  # -1 for a pick that is in no map
        self.angles = np.zeros((count, 3))  # under the motion
        self.shifts = np.zeros(count, complex)  # without it
        self.half_maps = [np.empty((2, box, box, box), np.float32) for _ in states]
        self.sampling: list[list[np.ndarray]] = [[] for _ in states]

    def make_half_maps(
        self, half: int, halves: np.ndarray, report: Callable[[float], None]
    ) -> None:
        prepare = self._prepare
        checkpointer = self._checkpointer
        rows = np.flatnonzero(self._membership.candidates() & (halves == half))
        solved = checkpointer.recall(f"solved{half}")
        grids = [] if solved else [FourierGrid(prepare.disc, prepare.pool) for _ in self._states]
        self._read(rows, grids, f"half{half}", report)

        duplicates = rows[self._membership.settle(rows) & (self.labels[rows] >= 0)]
        if grids and len(duplicates):
            list(self._add(prepare.pool.share(duplicates), grids, withdraw=True))
        self.labels[duplicates] = -1

        for label, grid in enumerate(grids):
            solved[f"volume{label}"], solved[f"sampling{label}"] = self._solve(grid, label)
        for label, half_maps in enumerate(self.half_maps):
            half_maps[half] = solved[f"volume{label}"]
            solved[f"volume{label}"] = half_maps[half]  # which frees the other copy
            self.sampling[label].append(solved[f"sampling{label}"])
        checkpointer.note(f"solved{half}", solved)

    def _read(
        self,
        rows: np.ndarray,
        grids: list[FourierGrid],
        section: str,
        report: Callable[[float], None],
    ) -> None:
        """Fill in these rows of all columns, and the `grids`. Go on from the checkpoint, if any."""
        whole: State = {
            "labels": self.labels,
            "angles": self.angles,
            "shifts": self.shifts,
            **prefixed("membership", self._membership.columns),
        }
        columns = {name: column[rows] for name, column in whole.items()}
        sums = {f"sums{label}": grid.sums for label, grid in enumerate(grids)}

        def work(places: np.ndarray) -> Iterator[int]:
            yield from self._add(rows[places], grids)
            for name, column in columns.items():
                column[places] = whole[name][rows[places]]

        run_pass(self._prepare, work, columns, sums, self._checkpointer, section, report)
        self._checkpointer.note(section, dict.fromkeys(sums, np.zeros(0)))  # which frees them
        for name, column in columns.items():
            whole[name][rows] = column

    def _add(
        self, rows: np.ndarray, grids: list[FourierGrid], withdraw: bool = False
    ) -> Iterator[int]:
        """Read and pose this rank's `rows`, and add every rank's. Yield each block's size.

        To `withdraw` particles takes them out again, in the poses that they went in with.
        """
        pool = self._prepare.pool

        def lay_out(places: np.ndarray, batch: Batch) -> tuple[int, dict[int, Slices]]:
            if not withdraw:
                self._pose(rows[places], batch)
            slices = {}
            for label, own, part in self._by_state(rows[places], batch):
                poses = self.angles[own], self.shifts[own]
                slices[label] = grids[label].slices(part.spectra, part.weights, *poses)
            return len(places), slices

        if pool.rank:  # the sums of earlier rounds count once, on rank 0
            for grid in grids:
                grid.sums[...] = 0
        for size, slices in self._prepare.map(lay_out, rows, self._prepare.disc):
            for label, own in slices.items():
                grids[label].add(own.negated() if withdraw else own)
            yield size
        if pool.size > 1:
            for grid in grids:
                for plane in grid.sums:
                    plane[...] = pool.sum(plane)

    def _pose(self, rows: np.ndarray, batch: Batch) -> None:
        self.labels[rows], self.shifts[rows] = self._membership(rows, batch)
        for label, own, part in self._by_state(rows, batch):
            angles, shifts = self._states[label].poses(own, part, self.shifts[own])
            self.angles[own] = self._motion.angles(angles)
            self.shifts[own] = shifts

    def _by_state(self, rows: np.ndarray, batch: Batch) -> Iterator[tuple[int, np.ndarray, Batch]]:
        """Yield each state that has members here, with their rows and images."""
        for label in range(len(self._states)):
            is_own = self.labels[rows] == label
            if is_own.any():
                yield label, rows[is_own], batch if is_own.all() else take(batch, is_own)

    def _solve(self, grid: FourierGrid, label: int) -> GriddedMap:
        prepare = self._prepare
        motion = self._motion
        volume, sampling = grid.solve(motion.group(self._states[label].group), prepare.diameter)
        return GriddedMap(motion.translated(volume, prepare.particles.pixel_size), sampling)


def _refined_map(
    prepare: Preparation, state: MapState, members: int, motion: Motion
) -> CoarseMap | None:
    """Return the refinement's filtered map, unless the state has many more particles than it."""
    model = state.refinement
    if model is None or members > WORTH_OF_POSTERIORS * model.sample.count:
        return None
    box = prepare.particles.box
    pixel_size = prepare.particles.pixel_size
    places = (np.arange(box) - box // 2) * pixel_size
    volume = motion.turned(model.maps.cube, model.maps.joined(), places)
    return CoarseMap(motion.translated(volume, pixel_size), prepare.diameter / model.band.cycles)


def _image_gain(prepare: Preparation, rows: np.ndarray) -> np.float32:
    """Return the raw images' scale over the normalised ones', since RELION takes them raw."""
    rows = thinned(rows, GAIN_IMAGES)
    raw = np.asarray(prepare.particles.images[rows], np.float32)
    images, _ = prepare.read(rows, raw.copy())
    images -= images.mean(axis=(1, 2), keepdims=True)
    products = np.sum(raw * images, axis=(1, 2), dtype=float)
    return np.float32(np.median(products / np.square(images).sum(axis=(1, 2))))
