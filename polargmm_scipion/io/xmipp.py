"""SPIDER and EMAN stacks and volumes, through the library behind Scipion's ImageHandler."""

from __future__ import annotations

import os
import re
import tempfile
import threading
import zlib
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Iterator

import numpy as np

from ..engine.inputs import MAX_BOX
from ..errors import InputError

FORMATS = ("stk", "spi", "xmp", "hdf", "hdf5", "h5")
VOLUME_FORMATS = ("vol", *FORMATS)

_LOCK = threading.Lock()  # the library is not thread-safe


@dataclass(frozen=True)
class XmippStack:
    path: Path
    format: str
    shape: tuple[int, int, int]  # images, rows, columns
    pixel_size: float = 0.0  # these formats have no place for one that programs agree on
    signature: int = 0  # a checksum of the first image

    def read(self, indices: np.ndarray) -> np.ndarray:
        images = np.empty((len(indices), *self.shape[1:]), np.float32)
        with _reading(self.path, self.format) as (library, name):
            image = library.Image()
            for row, index in enumerate(indices.tolist()):
                image.read(f"{index + 1}@{name}")
                data = image.getData()
                if data.shape != self.shape[1:]:
                    raise InputError(
                        f"{self.path}: image {index + 1} has shape {data.shape} and the first "
                        f"{self.shape[1:]}; extract all particles with one box"
                    )
                images[row] = data
        return images


def open_xmipp(path: Path, format: str) -> XmippStack:
    with _reading(path, format) as (library, name):
        columns, rows, depth, count = library.getImageSize(name)
    if depth != 1:
        raise InputError(f"{path} holds volumes of {depth} sections; give a stack of 2D images")
    stack = XmippStack(path, format, (count, rows, columns))
    if count and max(rows, columns) <= MAX_BOX:
        ends = stack.read(np.array([0, count - 1]))  # only its end shows that a file is whole
        return replace(stack, signature=zlib.crc32(ends[0].data))
    return stack


def read_volume(path: Path, format: str, index: int) -> np.ndarray:
    """Return the file's volume number `index`, from 0."""
    if not path.is_file():
        raise InputError(f"{path} is missing; check the reference's path")
    with _reading(path, format, "volume; import it again") as (library, name):
        *_, count = library.getImageSize(name)
        if index >= count:
            raise InputError(f"{path} has no volume {index + 1}; import it again")
        image = library.Image()
        image.read(f"{index + 1}@{name}" if count > 1 else name)
        return np.array(image.getData())


@contextmanager
def _reading(
    path: Path, format: str, wanted: str = "stack; copy or extract it again"
) -> Iterator[tuple[Any, str]]:
    """Yield the library and a name by which it can open the file, and translate its errors."""
    try:
        import xmippLib
    except ImportError:
        raise InputError(
            f"{path}: reading .{format} needs Scipion's pyxmipp3; install it or convert to .mrcs"
        ) from None
    try:
        with _LOCK, _muted_stderr(), _plain_name(path, format) as name:
            yield xmippLib, name
    except (xmippLib.XmippError, MemoryError):
        raise InputError(f"{path} is truncated or not a .{format} {wanted}") from None


@contextmanager
def _plain_name(path: Path, format: str) -> Iterator[str]:
    """The library reads @, :, # and % in a name as syntax, so such a file is given by a link."""
    if path.suffix == f".{format}" and re.fullmatch(r"[\w ./+-]+", str(path)):
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, f"stack.{format}")
        link.symlink_to(path.absolute())
        yield str(link)


@contextmanager
def _muted_stderr() -> Iterator[None]:
    """HDF5 prints pages of its own about a damaged file, where we have one line to say."""
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as void:
            os.dup2(void.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
