"""Which way a cryoSPARC file counts y, found by looking for its particles in a micrograph."""

from __future__ import annotations

from enum import Enum, auto
from pathlib import Path

import numpy as np

from ..errors import InputError
from .columns import decode
from .locate import Located
from .metadata import Metadata
from .mrc import MrcStack, open_mrc
from .resampling import interpolation, resampled

_PARTICLES, _BOX = 12, 16
_SAME_IMAGE = 0.5  # correlation; a box and its own cut share their noise, other pairs do not


class Orientation(Enum):
    PLAIN = auto()  # y counts the file's rows
    FLIPPED = auto()  # the particles were cut from the micrograph turned upside down
    FLIPPED_PLACE = auto()  # y counts from the last row, but the particles are upright


def measure_orientation(
    metadata: Metadata, located: Located, x: np.ndarray, y: np.ndarray, pixel_size: float
) -> Orientation | None:
    """Return None unless the first micrograph is there and fits.

    `x` and `y` are fractions. `pixel_size` is the micrograph's in Å, or 0 to take its header's.
    """
    if "rlnMicrographName" not in metadata or "rlnImagePixelSize" not in metadata:
        return None
    names = metadata.table["rlnMicrographName"]
    micrograph = _open(decode(names[0]), [*located.roots, *metadata.path.absolute().parents])
    if micrograph is None:
        return None
    rows = np.flatnonzero(names == names[0])[:_PARTICLES]
    stated = pixel_size or micrograph.pixel_size
    field = located.images.boxes[0] * metadata.numbers("rlnImagePixelSize")[0]
    if not (stated > 0 and _BOX <= field / stated <= min(micrograph.shape[1:])):
        return None
    pixels, side = micrograph.read(np.array([0]))[0], round(field / stated)
    scores: dict[Orientation, list[float]] = {orientation: [0.0] for orientation in Orientation}
    for row in rows:
        particle = _thumbnail(located.images[row])
        cuts = {
            Orientation.PLAIN: _cut(pixels, x[row], y[row], side),
            Orientation.FLIPPED: _cut(pixels[::-1], x[row], y[row], side),
            Orientation.FLIPPED_PLACE: _cut(pixels, x[row], 1 - y[row], side),
        }
        for orientation, cut in cuts.items():
            if cut.shape == (side, side):
                scores[orientation].append(abs(particle @ _thumbnail(cut)))
    counts = {key: sum(score > _SAME_IMAGE for score in values) for key, values in scores.items()}
    best = max(counts, key=counts.__getitem__)
    return best if 2 * counts[best] >= len(rows) else None


def _open(name: str, folders: list[Path]) -> MrcStack | None:
    for folder in folders:
        try:
            micrograph = open_mrc(folder / name)
        except (OSError, InputError):
            continue
        return micrograph if micrograph.shape[0] == 1 else None
    return None


def _cut(pixels: np.ndarray, x: float, y: float, side: int) -> np.ndarray:
    """Return the box about a point, or less than that where it leaves the micrograph."""
    if not (0 <= x <= 1 and 0 <= y <= 1):
        return pixels[:0]
    top, left = (round(share * size) - side // 2 for share, size in zip((y, x), pixels.shape))
    return pixels[max(top, 0) : top + side, max(left, 0) : left + side]


def _thumbnail(image: np.ndarray) -> np.ndarray:
    """Return a unit vector. Differences between rows drop the ramps that any two cuts share."""
    matrix = interpolation(len(image), len(image) / _BOX, _BOX)
    small = np.diff(resampled(image[None].astype(np.float32), matrix)[0], axis=0).ravel()
    return small / (np.linalg.norm(small) + 1e-30)
