"""The last pass of a reconstruction: half maps of all selected particles, out to Nyquist.

The half sets of all states are summed one after another. So each particle is read once, and only
one grid is in memory.
"""

from __future__ import annotations

from typing import Callable, Iterator, NamedTuple, Sequence

import numpy as np

from ..checkpoints import Checkpointer
from ..columns import State
from ..models.maps.filtering import CoarseMap, FinalMap, join_halves, spherical_mask
from ..models.maps.gridding import FourierGrid, Slices
from ..models.maps.motion import Motion
from ..models.maps.own_halves import OwnHalfPoses
from ..models.maps.refinement import RefinedMap
from ..passes import run_pass
from ..preparation.whitening import Batch, Preparation

GAIN_IMAGES = 64  # whose median gain stands for the set's; it is exact if all were normalised
#: A refinement weighs all of a particle's likely poses, and this pass takes only the best. On three
#: simulated sets, that was worth 1.1 to 1.6 times as many particles near the band limit.
WORTH_OF_POSTERIORS = 1.3

#: Takes rows of the set and their prepared images. Returns (n, 3) Euler angles, and shifts in Å.
PoseFinder = Callable[[np.ndarray, Batch], "tuple[np.ndarray, np.ndarray]"]


class StateMembers(NamedTuple):
    """What one state's map is made from. No particle is in two states."""

    rows: np.ndarray  # of the set
    group: np.ndarray  # (order, 3, 3) rotations about the middle of the box
    poses: PoseFinder
    #: In the frame of those poses. Within its band, its filtered map may stand in for the halves'.
    refinement: RefinedMap | None = None

    @classmethod
    def of(cls, refinement: RefinedMap, rows: np.ndarray, halves: np.ndarray) -> StateMembers:
        """Give each of the `rows` its pose on its own half of a finished refinement."""
        poses = OwnHalfPoses(refinement, rows, halves)
        return cls(rows, refinement.band.group, poses, refinement)


class FinalMaps(NamedTuple):
    """The same on every rank."""

    maps: list[FinalMap]  # one for each state, in the particles' box and pixel size
    angles: np.ndarray  # (particles, 3); 0 for a particle of no state
    shifts: np.ndarray  # (particles,) x + iy in Å, on top of the starting origins; likewise


def final_maps(
    prepare: Preparation,
    states: Sequence[StateMembers],
    halves: np.ndarray,
    checkpointer: Checkpointer,
    report: Callable[[float], None],
    motion: Motion | None = None,
) -> FinalMaps:
    """Make each state's maps, on RELION's grey scale. `halves` is 0 or 1 for each particle.

    A `motion` takes the maps to another frame, and the poses that are returned are in that frame.
    """
    motion = motion or Motion()
    box = prepare.particles.box
    pixel_size = prepare.particles.pixel_size
    members = np.concatenate([state.rows for state in states])
    gain = _image_gain(prepare, members)
    angles = np.zeros((len(halves), 3))
    shifts = np.zeros(len(halves), complex)
    maps = []
    done = 0

    def report_rows(count: float) -> None:
        report((done + count) / len(members))

    for number, state in enumerate(states):
        half_maps = np.empty((2, box, box, box), np.float32)
        sampling = []
        for half in (0, 1):
            rows = np.sort(state.rows[halves[state.rows] == half])
            half_set = state._replace(rows=rows)
            section = f"maps{number}half{half}"
            found = checkpointer.recall(section)
            if "volume" not in found:
                found = _half_map(prepare, half_set, motion, checkpointer, section, report_rows)
                found["volume"] *= gain
            half_maps[half] = found.pop("volume")
            checkpointer.note(section, {**found, "volume": half_maps[half]})
            sampling.append(found["sampling"])
            angles[rows] = found["angles"]
            shifts[rows] = found["shifts"]
            done += len(rows)
        mask = spherical_mask(box, pixel_size, prepare.diameter, motion.translation)
        coarse = _refined_map(prepare, state, motion)
        maps.append(join_halves(half_maps, sampling, mask, pixel_size, coarse))
    shifts[members] += motion.shifts(angles[members])
    return FinalMaps(maps, angles, shifts)


def _half_map(
    prepare: Preparation,
    members: StateMembers,
    motion: Motion,
    checkpointer: Checkpointer,
    section: str,
    report_rows: Callable[[float], None],
) -> State:
    """Return the moved `volume`, its `sampling`, the `angles`, and the unmoved `shifts`."""
    pool = prepare.pool
    grid = FourierGrid(prepare.disc, pool)
    count = len(members.rows)
    poses: State = {"angles": np.zeros((count, 3)), "shifts": np.zeros(count, complex)}

    def work(places: np.ndarray) -> Iterator[int]:
        def pose(some: np.ndarray, batch: Batch) -> Slices:
            own = places[some]
            angles, shifts = members.poses(members.rows[own], batch)
            angles = motion.angles(angles)
            poses["angles"][own] = angles
            poses["shifts"][own] = shifts
            return grid.slices(batch.spectra, batch.weights, angles, shifts)

        if pool.rank:  # the sums of earlier rounds count once, on rank 0
            grid.sums[...] = 0
        for slices in prepare.map(pose, members.rows[places], prepare.disc):
            grid.add(slices)
            yield len(slices.poses)
        if pool.size > 1:
            for plane in grid.sums:
                plane[...] = pool.sum(plane)

    def report(share: float) -> None:
        report_rows(share * count)

    run_pass(prepare, work, poses, {"sums": grid.sums}, checkpointer, section, report)
    checkpointer.note(section, {"sums": np.zeros(0, np.float32)})  # which frees them
    volume, sampling = grid.solve(motion.group(members.group), prepare.diameter)
    volume = motion.translated(volume, prepare.particles.pixel_size)
    return {**poses, "volume": volume, "sampling": sampling}


def _refined_map(prepare: Preparation, state: StateMembers, motion: Motion) -> CoarseMap | None:
    """Return the refinement's filtered map, unless the state has many more particles than it."""
    model = state.refinement
    if model is None or len(state.rows) > WORTH_OF_POSTERIORS * model.sample.count:
        return None
    box = prepare.particles.box
    pixel_size = prepare.particles.pixel_size
    places = (np.arange(box) - box // 2) * pixel_size
    volume = motion.turned(model.maps.cube, model.maps.joined(), places)
    return CoarseMap(motion.translated(volume, pixel_size), prepare.diameter / model.band.cycles)


def _image_gain(prepare: Preparation, rows: np.ndarray) -> np.float32:
    """Return the raw images' scale over the normalised ones', since RELION takes them raw."""
    rows = np.sort(rows)[:: -(-len(rows) // GAIN_IMAGES)]
    raw = np.asarray(prepare.particles.images[rows], np.float32)
    images, _ = prepare.read(rows, raw)
    images -= images.mean(axis=(1, 2), keepdims=True)
    products = np.sum(raw * images, axis=(1, 2), dtype=float)
    return np.float32(np.median(products / np.square(images).sum(axis=(1, 2))))
