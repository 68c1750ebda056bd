"""A CRC-32 of each image's pixels, taken from the reads that a job makes anyway."""

from __future__ import annotations

import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import Iterable

import numpy as np

from ..engine.parallel.pool import blocks
from ..engine.parallel.reads import READERS, block_size
from ..io.stacks import StackImages
from .ranks import Ranks

UNREAD = -1
#: Of an image that two reads found to differ. No CRC equals it, so its stack fails every check.
CHANGED = -2


class Checksums:
    """Notes each image as it is first read. Headers and images that are not in use play no part."""

    def __init__(self, images: StackImages, ranks: Ranks) -> None:
        self.values = np.full(len(images), UNREAD, np.int64)
        self._images = images
        self._ranks = ranks
        self._gathered = np.zeros(len(images), bool)
        self._lock = threading.Lock()
        images.on_read = self._note

    def gather(self) -> None:
        """Tell the leader what the other ranks have read since last time. All ranks call it."""
        rows = np.flatnonzero((self.values != UNREAD) & ~self._gathered)
        self._gathered[rows] = True
        for their_rows, values in self._ranks.gather((rows, self.values[rows])):
            self.merge(their_rows, values)

    def merge(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Take in the checksums of one reading, and mark those that contradict another's."""
        with self._lock:
            known = self.values[rows]
            agree = (known == UNREAD) | (known == values)
            self.values[rows] = np.where(agree, values, CHANGED)

    def read(self, rows: np.ndarray) -> None:
        """Read these images, in the order of their files, and merge what they are now."""
        images = self._images

        def read_block(block: np.ndarray) -> None:
            stack = images.stacks[images.files[block[0]]]
            self.merge(block, _crcs(stack.read(images.indices[block])))

        parts = []
        for stack, places in images.by_stack(rows):
            parts += blocks(rows[places], block_size(stack.shape[1]))
        with ThreadPoolExecutor(READERS) as readers:
            list(readers.map(read_block, parts))

    def of(self, rows: np.ndarray) -> np.ndarray:
        """Return the checksums of these images. Only those that nothing has read yet are read."""
        self.read(rows[self.values[rows] == UNREAD])
        return self.values[rows]

    def _note(self, rows: np.ndarray, images: np.ndarray) -> None:
        is_new = self.values[rows] == UNREAD
        self.merge(rows[is_new], _crcs(compress(images, is_new)))


def _crcs(images: Iterable[np.ndarray]) -> np.ndarray:
    """zlib releases the interpreter lock for an image of more than 5 kB."""
    return np.array([zlib.crc32(image.data) for image in images], np.int64)
