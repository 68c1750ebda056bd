"""What makes two jobs the same: their metadata, options and pixels, but no path, time or release.

A change to what is digested here orphans users' runs, unless released.py keeps the old way.
"""

from __future__ import annotations

import hashlib
from dataclasses import fields, is_dataclass
from itertools import compress
from pathlib import Path
from typing import Any, Iterator, Mapping, Tuple

import numpy as np

from ..errors import InputError
from ..io import ParticleSet
from ..io.columns import as_codes, without
from ..io.outputs import HAS_SIGNAL
from ..io.stacks import StackImages, is_replaced
from .checksums import CHANGED, UNREAD, Checksums

_PATHS = ("rlnImageName", "rlnMicrographName")
_STACK_DIGITS = 16  # of the digests that are kept for each of thousands of stacks

_Status = Tuple[int, int, int]  # a file's size and its two times of change


class Fingerprint:
    """The marks that a job leaves in its checkpoints and its run.json, and their comparison.

    Both have `stamps`, a digest of all stacks' places and times. A checkpoint also has each stack's
    own stamp, and the `checksums` of the images that were read so far. A result has `pixels`, the
    digest of all checksums, and `stacks`, which gives the digest of each stack's by its stamp.
    """

    def __init__(
        self, source: ParticleSet, parameters: Mapping[str, Any], checksums: Checksums
    ) -> None:
        self.job = job_digest(source, parameters)
        self.names = digest([source.table.get(label) for label in _PATHS])
        self._images = images = source.located.images
        self._checksums = checksums
        self._rows = np.arange(len(images))
        #: The stacks in use, and the rows that each holds.
        self._stacks, self._members = zip(*images.by_stack(self._rows))
        self._take_stamps([_status(stack.path) for stack in self._stacks])

    def has_images_of(self, marks: Mapping[str, Any]) -> bool:
        """Tell whether the marks are of these images. Reads only stacks that were touched since."""
        if marks.get("stamps") == self.stamps:
            return True
        if "checksums" in marks:
            touched = ~np.isin(self._stack_stamps, marks["stack_stamps"])
            rows = self._rows_read(touched, marks["checksums"])
            return np.array_equal(self._checksums.of(rows), marks["checksums"][rows])
        stacks = marks.get("stacks")
        if stacks and set(self._stack_digests(stacks).values()) == set(stacks.values()):
            return True
        # The images may also have been dealt into other stacks, or the marks be of an old release.
        return bool(marks.get("pixels")) and marks["pixels"] == self._pixel_digest()

    def resume_from(self, marks: Mapping[str, Any]) -> None:
        """Vouch from now on for what a checkpoint's job had read. Old releases did not say what."""
        if "checksums" in marks:
            rows = np.flatnonzero(marks["checksums"] != UNREAD)
            self._checksums.merge(rows, marks["checksums"][rows])
        else:
            self._checksums.of(self._rows)

    def checkpoint_marks(self) -> dict[str, Any]:
        self.check_stacks()
        return {
            "stamps": self.stamps,
            "stack_stamps": np.array(self._stack_stamps),
            "checksums": self._checksums.values.copy(),
        }

    def result_marks(self) -> dict[str, Any]:
        """Reads the images that the job has not."""
        pixels = self._pixel_digest()
        self.check_stacks()
        return {"pixels": pixels, **self.renewed_stamps({})}

    def renewed_stamps(self, record: Mapping[str, Any]) -> dict[str, Any]:
        """Return the entries that spare a record of these images from being verified again."""
        return {"stamps": self.stamps, "stacks": self._stack_digests(record.get("stacks", {}))}

    def check_stacks(self) -> None:
        """Refuse to go on if an image has changed since it was read.

        A viewer may touch a stack, so one that has other times is judged by its pixels.
        """
        now = [_status(stack.path) for stack in self._stacks]
        touched = np.array([new != old for new, old in zip(now, self._seen)])
        for stack in compress(self._stacks, touched):
            if is_replaced(stack):
                raise _changed(stack.path)
        self._checksums.read(self._rows_read(touched, self._checksums.values))
        changed = self._images.files[self._checksums.values == CHANGED]
        if len(changed):
            raise _changed(self._images.stacks[changed[0]].path)
        if touched.any():
            self._take_stamps(now)

    def _take_stamps(self, statuses: list[_Status]) -> None:
        """A stack's stamp also says which of its images are which particles."""
        images = self._images
        self._seen = statuses
        stamped = [(stack.path.resolve(), *status) for stack, status in zip(self._stacks, statuses)]
        self.stamps = digest(stamped, images.files, images.indices)
        self._stack_stamps = [
            digest(stamp, rows, images.indices[rows])[:_STACK_DIGITS]
            for stamp, rows in zip(stamped, self._members)
        ]

    def _rows_read(self, stacks: np.ndarray, checksums: np.ndarray) -> np.ndarray:
        """Return the rows of the marked stacks that have a checksum."""
        is_member = np.zeros(len(checksums), bool)
        for rows in compress(self._members, stacks):
            is_member[rows] = True
        return np.flatnonzero(is_member & (checksums != UNREAD))

    def _stack_digests(self, known: Mapping[str, str]) -> dict[str, str]:
        """Return a digest of each stack's pixels by its stamp. Those `known` are not read."""
        return {
            stamp: known.get(stamp) or digest(rows, self._checksums.of(rows))[:_STACK_DIGITS]
            for stamp, rows in zip(self._stack_stamps, self._members)
        }

    def _pixel_digest(self) -> str:
        return digest(self._checksums.of(self._rows).astype(np.uint32))


def job_digest(source: ParticleSet, parameters: Mapping[str, Any]) -> str:
    """Digest the metadata and the options. HAS_SIGNAL follows from the classes, which count."""
    particles = source.particles
    table = without(source.table, *_PATHS, HAS_SIGNAL)
    if "rlnMicrographName" in source.table:
        table["rlnMicrographName"] = as_codes(source.table["rlnMicrographName"])
    used = particles.pixel_size, particles.ctf is not None, particles.origins is not None
    return digest(table, source.optics, used, sorted(parameters.items()))


def stamps(images: StackImages) -> list[tuple[Path, int, int, int]]:
    """Return each stack's place, size and times of change. While they last, so do its images."""
    return [_stamp(stack.path) for stack in images.stacks]


def digest(*values: Any) -> str:
    """Digest arrays and plain values, within any lists, dictionaries and dataclasses."""
    total = hashlib.sha256()
    for part in _parts(values):
        total.update(part)
    return total.hexdigest()


def _changed(path: Path) -> InputError:
    return InputError(
        f"{path} changed during the run; restore it and add --resume, "
        "or start again with --overwrite"
    )


def _stamp(path: Path) -> tuple[Path, int, int, int]:
    return (path.resolve(), *_status(path))


def _status(path: Path) -> _Status:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _parts(value: Any) -> Iterator[Any]:
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, (list, tuple)):
        yield f"{len(value)} items:".encode()
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape}:".encode()
        yield np.ascontiguousarray(value).data
    else:
        yield ascii(value).encode() + b";"
