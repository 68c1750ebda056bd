"""What makes two jobs the same: their metadata, options and pixels, but no path, time or release.

A change to what is digested here orphans users' runs, unless released.py keeps the old way.
"""

from __future__ import annotations

import hashlib
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, Iterator, Mapping

import numpy as np

from ..errors import InputError
from ..io import ParticleSet
from ..io.columns import as_codes, without
from ..io.outputs import HAS_SIGNAL
from ..io.stacks import StackImages, reopened

_PATHS = ("rlnImageName", "rlnMicrographName")
_BLOCK_PIXELS = 2**20
_MOST_READERS = 8


class Fingerprint:
    """The marks that a job leaves in its checkpoints and its run.json, and their comparison."""

    def __init__(self, source: ParticleSet, parameters: Mapping[str, Any], threads: int) -> None:
        self._images = images = source.located.images
        self.job = job_digest(source, parameters)
        self.names = digest([source.table.get(label) for label in _PATHS])
        self._seen = [_status(stack.path) for stack in images.stacks]
        self._stamps = digest(stamps(images), images.files, images.indices)
        self._readers = min(threads, _MOST_READERS)
        self._pixels = _PixelDigest(images, self._readers)

    def has_images_of(self, marks: Mapping[str, Any]) -> bool:
        """Tell whether the marks are of these images. Reads them only if their files differ."""
        if marks.get("stamps") == self._stamps:
            self._pixels.value = self._pixels.value or marks.get("pixels", "")
            return True
        return bool(marks.get("pixels")) and marks["pixels"] == self._pixels.wait()

    def start(self) -> None:
        """Digest the pixels in the background, while the fit leaves the disk idle."""
        self._pixels.start()

    def marks(self, wait: bool = False) -> dict[str, str]:
        """Unless told to wait for the pixels' digest, leave it empty while it is unfinished.

        Whatever gets the marks was computed from the images, so they must not have changed.
        """
        self._check_stacks()
        pixels = self._pixels.wait() if wait else self._pixels.value
        return {"fingerprint": self.job, "stamps": self._stamps, "pixels": pixels}

    def close(self) -> None:
        self._pixels.cancel()

    def _check_stacks(self) -> None:
        """A viewer may touch a stack, so one that has other times is judged by its pixels."""
        images = self._images
        now = [_status(stack.path) for stack in images.stacks]
        if now == self._seen:
            return
        touched = [stack for stack, a, b in zip(images.stacks, now, self._seen) if a != b]
        replaced = [stack for stack in touched if reopened(stack).signature != stack.signature]
        if replaced or self._pixels.wait() != _PixelDigest(images, self._readers).wait():
            raise InputError(
                f"{(replaced or touched)[0].path} changed during the run; restore it and add "
                "--resume, or start again with --overwrite"
            )
        self._seen, self._stamps = now, digest(stamps(images), images.files, images.indices)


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


def _stamp(path: Path) -> tuple[Path, int, int, int]:
    return (path.resolve(), *_status(path))


def _status(path: Path) -> tuple[int, int, int]:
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


class _PixelDigest:
    """A digest of every pixel of the images in use. Headers and other images play no part."""

    def __init__(self, images: StackImages, readers: int) -> None:
        self.value = ""
        self._images, self._readers = images, readers
        self._cancelled = threading.Event()
        self._thread = threading.Thread(target=self._try, daemon=True)

    def start(self) -> None:
        if not self.value:
            self._thread.start()

    def wait(self) -> str:
        if self._thread.is_alive():
            self._thread.join()
        if not self.value:
            self._cancelled.clear()
            self._compute()
        return self.value

    def cancel(self) -> None:
        self._cancelled.set()
        if self._thread.is_alive():
            self._thread.join()

    def _try(self) -> None:
        try:
            self._compute()
        except Exception:  # `wait` meets the same error, where it can be reported
            return

    def _compute(self) -> None:
        files, indices = self._images.files, self._images.indices
        order = np.lexsort((indices, files))  # as they lie on the disk
        blocks = []
        for rows in np.split(order, np.flatnonzero(np.diff(files[order])) + 1):
            size = max(1, _BLOCK_PIXELS // self._images.stacks[files[rows[0]]].shape[1] ** 2)
            blocks += [rows[start : start + size] for start in range(0, len(rows), size)]
        checksums = np.zeros(len(order), np.uint32)

        def read(share: list[np.ndarray]) -> None:
            for rows in share:
                if self._cancelled.is_set():
                    return
                block = self._images.stacks[files[rows[0]]].read(indices[rows])
                checksums[rows] = [zlib.crc32(image.data) for image in block]

        with ThreadPoolExecutor(self._readers) as readers:
            try:
                list(readers.map(read, [blocks[i :: self._readers] for i in range(self._readers)]))
            except BaseException:
                self._cancelled.set()
                raise
        if not self._cancelled.is_set():
            self.value = digest(checksums)
