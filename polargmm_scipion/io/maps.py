"""A reconstruction's files: their names, its maps as MRC files, and its archive."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import mrcfile
import numpy as np

from ..engine import Reconstruction
from ..engine.models.maps.filtering import difference_map, spherical_mask
from ..engine.operators.slices import resampled
from ..errors import InputError
from .archive import flatten, load_archive, rebuild, save_archive

ARCHIVE = "reconstruction.npz"
MAPS = "map.mrc", "half1.mrc", "half2.mrc"
FILES = (*MAPS, ARCHIVE)
#: Voxels across the archive's maps, at most. They serve pictures, and take 11 MB for each state.
STORED_BOX = 96


class StateFiles(NamedTuple):
    """The names of one state's files."""

    map: str
    half1: str
    half2: str
    particles: str
    difference: str = ""  # from the first state, which so has none

    @classmethod
    def numbered(cls, number: int) -> StateFiles:
        stem = f"state{number}"
        return cls(
            map=f"{stem}.mrc",
            half1=f"{stem}_half1.mrc",
            half2=f"{stem}_half2.mrc",
            particles=f"{stem}.star",
            difference=f"{stem}_difference.mrc" if number > 1 else "",
        )


def state_files(result: Reconstruction) -> list[StateFiles]:
    """Return each state's files. An only state has no numbered ones."""
    if result.states is None:
        return [StateFiles(*MAPS, "selected.star")]
    return [StateFiles.numbered(state + 1) for state in range(len(result.states.volumes))]


def state_names(count: int) -> list[str]:
    """Return the names of all numbered files in a result of so many states."""
    numbers = range(1, count + 1) if count > 1 else ()
    return [name for number in numbers for name in StateFiles.numbered(number) if name]


def write_maps(folder: Path, result: Reconstruction, box: int, pixel_size: float) -> None:
    """Write the maps in the particles' `box` and `pixel_size`, and the archive."""

    def write(name: str, volume: np.ndarray) -> None:
        if len(volume) != box or not np.isclose(result.voxel_size, pixel_size):
            volume = result.resampled(volume, box, pixel_size)
        with mrcfile.new(os.fspath(folder / name), overwrite=True) as file:
            file.set_data(np.asarray(volume, np.float32))
            file.voxel_size = pixel_size
            file.header.label[0] = f"PolarGMM; {_hand(result)}"

    for name, volume in zip(MAPS, (result.volume, *result.half_maps)):
        write(name, volume)
    if states := result.states:
        size = len(result.volume)
        mask = spherical_mask(size, result.voxel_size, result.diameter, result.centre)
        for state, files in enumerate(state_files(result)):
            halves = states.half_maps[state]
            write(files.map, states.volumes[state])
            write(files.half1, halves[0])
            write(files.half2, halves[1])
            if files.difference:
                poorer = np.minimum(states.fsc[state], states.fsc[0])
                write(files.difference, difference_map(halves, states.half_maps[0], poorer, mask))
    save_archive(folder / ARCHIVE, "reconstruction", flatten(_cropped(result)))


def load_reconstruction(path: str | Path) -> Reconstruction:
    """Read a reconstruction.npz. The maps of a large box have larger voxels than the MRC files."""
    return rebuild(Reconstruction, load_archive(path, "reconstruction"))


def load_uncropped(folder: Path, box: int, pixel_size: float) -> Reconstruction:
    """Read a run's result. If its archive has cropped maps, take them from the MRC files."""
    result = load_reconstruction(folder / ARCHIVE)
    if not len(result.volume) == STORED_BOX < box:
        return result
    names = state_files(result)
    volumes = np.empty((len(names), 3, box, box, box), np.float32)
    for files, three in zip(names, volumes):
        for name, volume in zip((files.map, files.half1, files.half2), three):
            with mrcfile.open(os.fspath(folder / name), permissive=True) as file:
                if np.shape(file.data) != volume.shape:
                    raise InputError(
                        f"{folder / name} is no longer the run's map; restore it, or start again "
                        "with --overwrite and without --resume"
                    )
                volume[...] = file.data
    return _with_maps(result, volumes[:, 0], volumes[:, 1:], pixel_size)


def _cropped(result: Reconstruction) -> Reconstruction:
    """The maps span the same field, so the FSC's shells stay where they are."""
    if len(result.volume) <= STORED_BOX:
        return result
    side = len(result.volume) * result.voxel_size
    voxel_size = side / STORED_BOX
    places = (np.arange(STORED_BOX) - (STORED_BOX // 2)) * voxel_size
    states = result.each_state
    volumes = resampled(states.volumes, side, places, STORED_BOX / 2)
    half_maps = resampled(states.half_maps, side, places, STORED_BOX / 2)
    return _with_maps(result, volumes, half_maps, voxel_size)


def _with_maps(
    result: Reconstruction, volumes: np.ndarray, half_maps: np.ndarray, voxel_size: float
) -> Reconstruction:
    """Both arrays have an entry for each state."""
    return replace(
        result,
        volume=volumes[0],
        half_maps=half_maps[0],
        voxel_size=voxel_size,
        states=result.states and replace(result.states, volumes=volumes, half_maps=half_maps),
    )


def _hand(result: Reconstruction) -> str:
    if not result.has_reference:
        return "the hand is arbitrary" + ", and was flipped" * result.flipped
    return f"the hand is {'opposite to ' * result.flipped}the reference's"
