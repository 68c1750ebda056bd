"""Read the map that a reconstruction starts from."""

from __future__ import annotations

import os
import warnings
import zlib
from pathlib import Path

import mrcfile
import numpy as np

from ..engine import ReferenceMap
from ..errors import InputError
from .resampling import SAME_SIZE


def read_reference_map(
    path: Path, pixel_size: float | None = None, index: int | None = None
) -> ReferenceMap:
    """Read an MRC or CCP4 map, plain or gzipped. `pixel_size` (Å) overrides the header's.

    `index`, from 0, chooses a map if the file has several.
    """
    if pixel_size is not None and not 0 < pixel_size < np.inf:
        raise InputError(f"--reference-pixel-size is {pixel_size:g} Å; give a positive one")
    header, data = _read(path)
    if data.ndim > 3 and index is not None and index < len(data):
        data = data[index]
    volume = _in_zyx_order(path, header, checked_volume(path, data))
    voxel_size = pixel_size or _voxel_size(path, header, volume.shape)
    return ReferenceMap(np.ascontiguousarray(volume), voxel_size)


def checked_volume(path: Path, data: np.ndarray) -> np.ndarray:
    """Return a file's data as float32, or raise InputError if it cannot be a reference."""
    if data.ndim < 3 or min(data.shape) == 1 or path.suffix.lower() == ".mrcs":
        raise InputError(f"{path} holds 2D images; give a 3D map as the reference")
    if data.ndim > 3 or np.iscomplexobj(data):
        raise InputError(f"{path} holds several maps or a spectrum; give one real 3D map")
    volume = np.asarray(data, np.float32)
    if not np.isfinite(volume).all():
        raise InputError(f"{path} has voxels that are NaN or infinite; set them to 0")
    if volume.min() == volume.max():
        raise InputError(f"{path} is blank, as all its voxels are equal; give another map")
    return volume


def _read(path: Path) -> tuple[np.recarray, np.ndarray]:
    """Old programs leave out the format's marks, so only a file without its data is refused."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with mrcfile.open(os.fspath(path), permissive=True) as file:
                header, data = file.header, file.data
    except OSError as error:
        if error.strerror:
            raise InputError(f"{path}: {error.strerror}; check the reference's path") from None
        data = None
    except (ValueError, ArithmeticError, EOFError, MemoryError, zlib.error):
        data = None
    if data is None or not data.size:
        raise InputError(f"{path} is no MRC map, or is truncated or damaged; give a whole one")
    return header, data


def _in_zyx_order(path: Path, header: np.recarray, data: np.ndarray) -> np.ndarray:
    """The header says along which of x (1), y (2) and z (3) the sections, rows and columns run."""
    axes = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    if not any(axes):  # never filled in
        return data
    if sorted(axes) != [1, 2, 3]:
        raise InputError(f"{path} has a damaged axis order in its header; save the map again")
    return data.transpose([axes.index(axis) for axis in (3, 2, 1)])


def _voxel_size(path: Path, header: np.recarray, shape: tuple[int, ...]) -> float:
    sizes = [
        float(header["cella"][axis]) / (int(header[f"m{axis}"]) or length)
        for axis, length in zip("zyx", shape)
    ]
    if not all(0 < size < np.inf for size in sizes):
        raise InputError(f"{path} states no pixel size; give it with --reference-pixel-size")
    if max(sizes) > min(sizes) * (1 + SAME_SIZE):
        z, y, x = sizes
        raise InputError(
            f"{path} states voxels of {x:g} x {y:g} x {z:g} Å; resample it to cubic ones, or "
            "give their true size with --reference-pixel-size"
        )
    return sizes[-1]
