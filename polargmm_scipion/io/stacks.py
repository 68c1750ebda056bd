"""Particle images that lie in any number of stack files, of any accepted format."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Callable, Iterator, Sequence, Union

import numpy as np
from numpy.typing import ArrayLike

from ..engine.inputs import MAX_BOX, MIN_BOX
from ..errors import InputError
from . import xmipp
from .mrc import MrcStack, open_mrc

Stack = Union[MrcStack, xmipp.XmippStack]

FORMATS = ("mrcs", "mrc", "map", "st", *xmipp.FORMATS)


def open_images(paths: Sequence[str | Path], indices: ArrayLike) -> StackImages:
    """Return the images at `indices[i]` (from 0) of `paths[i]`, having checked every file."""
    numbers: dict[str, int] = {}
    files = [numbers.setdefault(os.fspath(path), len(numbers)) for path in paths]
    stacks = [open_stack(name) for name in numbers]
    return StackImages(stacks, np.array(files), np.array(indices)).of_one_box()


def split_format(name: str) -> tuple[str, str]:
    """Split `stack.mrc:mrcs` into the file and its format, which is otherwise its extension."""
    file, _, format = name.rpartition(":")
    if file and format in FORMATS:
        return file, format
    return name, os.path.splitext(name)[1][1:].lower()


def marked_as_stack(name: str) -> str:
    """RELION takes a .mrc file for a volume unless its name says otherwise."""
    return f"{name}:mrcs" if name.endswith(".mrc") else name


def open_stack(name: str) -> Stack:
    file, format = split_format(name)
    path = Path(file)
    try:
        if format in xmipp.FORMATS:
            path.open("rb").close()
            stack: Stack = xmipp.open_xmipp(path, format)
        else:
            stack = open_mrc(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its rights") from None
    _, rows, columns = stack.shape
    if rows != columns:
        raise InputError(
            f"{path}: images of {columns} x {rows} pixels are not square; "
            "give particles extracted with a square box"
        )
    if not MIN_BOX <= rows <= MAX_BOX:
        raise InputError(f"{path}: the box is {rows} pixels; extract at {MIN_BOX} to {MAX_BOX}")
    return stack


def is_replaced(stack: Stack) -> bool:
    """Tell whether its file now begins with another image, or lays its images out otherwise."""
    now = open_stack(f"{stack.path}:{getattr(stack, 'format', 'mrcs')}")
    if now.shape[1:] != stack.shape[1:]:
        return True
    return replace(now, shape=stack.shape, pixel_size=stack.pixel_size) != stack


class StackImages:
    """The engine's `Images` on disk. It holds no file open, so threads need no lock."""

    def __init__(self, stacks: list[Stack], files: np.ndarray, indices: np.ndarray) -> None:
        """Image i is number `indices[i]`, from 0, of `stacks[files[i]]`."""
        if not len(files):
            raise InputError("there are no particles; give at least one")
        if len(files) != len(indices):
            raise ValueError(f"there are {len(files)} paths but {len(indices)} indices")
        self.stacks, self.files, self.indices = stacks, files, indices
        self.shape = (len(files), *stacks[0].shape[1:])
        #: Called from any thread with the rows of each read, and their images in the file's type.
        self.on_read: Callable[[np.ndarray, np.ndarray], None] | None = None
        self._rows = np.arange(len(files))
        self._check_indices()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray | slice | int) -> np.ndarray:
        """Return float32 images. They must have one box."""
        wanted = np.atleast_1d(self._rows[rows])
        first = self.stacks[self.files[wanted[0]] if len(wanted) else 0]
        parts = list(self.by_stack(wanted))
        if len(parts) == 1 and np.all(np.diff(parts[0][1]) > 0):  # the usual case needs no copy
            images = self._read(first, wanted).astype(np.float32, copy=False)
        else:
            images = np.empty((len(wanted), *first.shape[1:]), np.float32)
            for stack, places in parts:
                images[places] = self._read(stack, wanted[places])
        return images[0] if isinstance(rows, (int, np.integer)) else images

    def _read(self, stack: Stack, rows: np.ndarray) -> np.ndarray:
        stored = stack.read(self.indices[rows])
        if self.on_read:
            self.on_read(rows, stored)
        return stored

    def by_stack(self, rows: np.ndarray) -> Iterator[tuple[Stack, np.ndarray]]:
        """Yield each stack that holds some of `rows`, with their places in `rows` in file order."""
        files = self.files[rows]
        order = np.lexsort((self.indices[rows], files))
        numbers, starts = np.unique(files[order], return_index=True)
        for number, places in zip(numbers, np.split(order, starts[1:])):
            yield self.stacks[number], places

    @property
    def boxes(self) -> np.ndarray:
        """Each image's side. `shape` has that of the first stack."""
        return np.array([stack.shape[1] for stack in self.stacks])[self.files]

    def of_one_box(self) -> StackImages:
        """Return these images, unless their boxes differ."""
        first = self.stacks[0]
        for stack in self.stacks:
            if stack.shape[1] != first.shape[1]:
                raise InputError(
                    f"{first.path} has a box of {first.shape[1]} pixels and {stack.path} one of "
                    f"{stack.shape[1]}; extract them with one box or classify them apart"
                )
        return self

    def _check_indices(self) -> None:
        counts = np.array([stack.shape[0] for stack in self.stacks])[self.files]
        outside = np.flatnonzero((self.indices < 0) | (self.indices >= counts))
        if len(outside):
            row = outside[0]
            raise InputError(
                f"{self.stacks[self.files[row]].path} holds images 1 to {counts[row]:,} but "
                f"particle {row + 1:,} asks for image {self.indices[row] + 1:,}; "
                "use the stack that these particles were extracted into"
            )
