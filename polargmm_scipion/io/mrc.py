"""MRC stacks. Reads are positioned, not mapped, so that images never count as our memory."""

from __future__ import annotations

import io
import os
import zlib
from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from ..errors import InputError
from ..findings import counted

_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}


def write_stack(path: str | Path, images: np.ndarray, pixel_size: float) -> None:
    """Write (images, box, box) as a float32 MRC stack with its pixel size in Å."""
    with mrcfile.new(os.fspath(path), overwrite=True) as stack:
        stack.set_data(np.asarray(images, np.float32))
        stack.set_image_stack()
        stack.voxel_size = pixel_size
        stack.header.label[0] = "PolarGMM"  # in place of the time, so that equal runs are equal


@dataclass(frozen=True)
class MrcStack:
    path: Path
    shape: tuple[int, int, int]  # images, rows, columns
    pixel_size: float  # Å, as the header claims; 0 for none
    dtype: np.dtype
    offset: int  # bytes before the first image
    signature: int = 0  # a checksum of the middle of the first image, which any other stack lacks

    def read(self, indices: np.ndarray) -> np.ndarray:
        """Return these images, in the file's type. The file is open only for this call."""
        images = np.empty((len(indices), *self.shape[1:]), self.dtype)
        breaks = np.flatnonzero(np.diff(indices) != 1) + 1
        runs = np.split(images, breaks)
        firsts = indices[np.r_[0, breaks]].tolist()
        offsets = [self.offset + first * images.strides[0] for first in firsts]
        # A buffer would have the disk's block size, which over a network is a megabyte or more.
        with open(self.path, "rb", buffering=0) as file:
            if hasattr(os, "posix_fadvise"):  # so that the later runs are fetched all at once
                for offset, run in zip(offsets[1:], runs[1:]):
                    os.posix_fadvise(file.fileno(), offset, run.nbytes, os.POSIX_FADV_WILLNEED)
            for offset, run in zip(offsets, runs):
                file.seek(offset)
                self._fill(run, file)
        return images

    def _fill(self, run: np.ndarray, file: io.RawIOBase) -> None:
        """One read may return fewer bytes than it was asked for."""
        room = run.view(np.uint8).data.cast("B")
        while room:
            count = file.readinto(room)
            if not count:
                raise InputError(f"{self.path} shrank during the run; restore it and run again")
            room = room[count:]


def open_mrc(path: Path) -> MrcStack:
    """Read the header and hold it against the file. Volumes count as stacks of their sections."""
    with open(path, "rb", buffering=io.DEFAULT_BUFFER_SIZE) as file:
        header = _header(path, file.read(HEADER_DTYPE.itemsize))
        shape = int(header["nz"]), int(header["ny"]), int(header["nx"])
        dtype = np.dtype(header.dtype["mode"].byteorder + _MODES[int(header["mode"])])
        offset = HEADER_DTYPE.itemsize + int(header["nsymbt"])
        needed = offset + shape[0] * shape[1] * shape[2] * dtype.itemsize
        size = os.fstat(file.fileno()).st_size
        if size < needed:
            raise InputError(
                f"{path} is truncated: its header claims {counted(shape[0], 'image')} of "
                f"{shape[2]} x {shape[1]} pixels ({needed:,} bytes) but it has {size:,} bytes; "
                "copy or extract it again"
            )
        file.seek(offset)
        if dtype == np.int8 and _is_unsigned(header, file.read(min(needed - offset, 1 << 18))):
            dtype = np.dtype(np.uint8)
        half = shape[1] * shape[2] * dtype.itemsize // 2
        file.seek(offset + half)
        signature = zlib.crc32(file.read(min(half, 4096)))
    pixel_size = float(header["cella"]["x"]) / (int(header["mx"]) or shape[2])
    pixel_size = pixel_size if 0 < pixel_size < np.inf else 0.0
    return MrcStack(path, shape, pixel_size, dtype, offset, signature)


def _header(path: Path, data: bytes) -> np.void:
    """Take the byte order in which the header makes sense, as old files have no machine stamp."""
    if len(data) < HEADER_DTYPE.itemsize:
        raise InputError(f"{path} is truncated: it has only {len(data)} bytes; copy it again")
    for order in "<>":
        header = np.frombuffer(data, HEADER_DTYPE.newbyteorder(order))[0]
        sides = int(header["nx"]), int(header["ny"])
        counts = int(header["nz"]), int(header["nsymbt"]), int(header["mode"])
        if min(sides) > 0 and min(counts) >= 0 and counts[2] < 256 and _fits(sides, counts[2]):
            if counts[2] not in _MODES:
                raise InputError(
                    f"{path} has MRC mode {counts[2]}; convert it to mode 0, 1, 2, 6 or 12"
                )
            return header
    raise InputError(f"{path} has no valid MRC header; give an MRC, SPIDER or EMAN HDF stack")


def _fits(sides: tuple[int, int], mode: int) -> bool:
    """Any mode but 0 settles the byte order. A side read in the wrong one is 65,536 or more."""
    return mode != 0 or max(sides) < 1 << 16


def _is_unsigned(header: np.void, sample: bytes) -> bool:
    """Programs disagree on mode 0's sign. Read wrongly, values wrap and their spread leaps."""
    if not sample or 127 < header["dmax"] <= 255:
        return True
    return bool(2 * np.frombuffer(sample, np.uint8).var() < np.frombuffer(sample, np.int8).var())
