"""3D maps: a reference from any of Scipion's volumes, and a reconstruction's states as its sets."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Sequence

import mrcfile
import numpy as np
from pwem.objects import Class3D, SetOfClasses3D, SetOfParticles, SetOfVolumes, Volume
from pyworkflow.object import Float, Pointer

from ..engine import Reconstruction, ReferenceMap
from ..errors import InputError
from ..io import maps, xmipp
from ..io.outputs import UNKNOWN
from ..io.reference_map import checked_volume, read_reference_map
from ..io.stacks import split_format
from .classes import RESOLUTION
from .publish import draft_of, release
from .sets import fill_classes, select
from .tables import SetTable

# On particles.
STATE = "_polargmm_state"  # from 1
STATE_PROBABILITY = "_polargmm_stateProbability"


def read_reference(volume: Volume) -> ReferenceMap:
    """Read a volume with its own sampling rate, whatever its file's header says."""
    voxel_size = volume.getSamplingRate() or 0.0
    if not 0 < voxel_size < np.inf:
        raise InputError("the reference has no sampling rate; import it again with one")
    file, format = split_format(volume.getFileName() or "")
    path = Path(file)
    index = max((volume.getIndex() or 0) - 1, 0)  # Scipion gives 0 to a file's only volume
    if format in xmipp.VOLUME_FORMATS:
        data = xmipp.read_volume(path, format, index)
        return ReferenceMap(checked_volume(path, data), voxel_size)
    return read_reference_map(path, voxel_size, index)


def export_reference(volume: Volume, path: Path) -> None:
    """Write a volume as the MRC file that the command line reads."""
    reference = read_reference(volume)
    mrcfile.write(
        os.fspath(path), reference.volume, overwrite=True, voxel_size=reference.voxel_size
    )


def new_volume(folder: Path, names: Sequence[str], pixel_size: float) -> Volume:
    """`names` are those of a map and of its halves."""
    whole, *halves = (str(folder / name) for name in names)
    volume = Volume(location=whole)
    volume.setSamplingRate(pixel_size)
    volume.setHalfMaps(halves)
    return volume


def state_volumes(result: Reconstruction, folder: Path, pixel_size: float) -> list[Volume]:
    """Return the volumes of the result in `folder`. Each has its state's number as its id."""
    volumes = []
    for state, files in enumerate(maps.state_files(result)):
        volume = new_volume(folder, (files.map, files.half1, files.half2), pixel_size)
        volume.setObjId(state + 1)
        volume.setClassId(state + 1)
        volume.setObjLabel(f"state {state + 1}")
        setattr(volume, RESOLUTION, Float(min(result.each_state.resolution[state], UNKNOWN)))
        volumes.append(volume)
    return volumes


def write_volumes(path: Path, volumes: Sequence[Volume]) -> SetOfVolumes:
    items = SetOfVolumes(filename=str(draft_of(path)))
    items.setSamplingRate(volumes[0].getSamplingRate())
    for volume in volumes:
        items.append(volume)
    items.write()
    return release(items, path)


def write_state_classes(path: Path, images: Pointer, volumes: Sequence[Volume]) -> SetOfClasses3D:
    """Return a class for each of the `state_volumes`, with the `images` that have its STATE."""
    particles: SetOfParticles = images.get()
    table = SetTable.of(particles)
    rows = table.read(STATE)
    states = rows.get(STATE, np.zeros(0, int))
    changes = {"_classId": states.tolist()}
    members = []
    for volume in volumes:
        item = Class3D(objId=volume.getObjId())
        item.copy(particles, copyId=False, ignoreAttrs=["_mapperPath", "_size", "_streamState"])
        item.setRepresentative(volume)
        own = select(table, rows["id"], states == volume.getObjId(), changes)
        if len(own.ids):  # Scipion cannot iterate over an empty class
            members.append((item, own))
    classes = SetOfClasses3D(filename=str(draft_of(path)))
    classes.setImages(images)
    fill_classes(classes, particles, members)
    return release(classes, path)
