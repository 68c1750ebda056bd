"""The page's images as data URLs, within a budget that keeps 200 classes under 10 MB."""

from __future__ import annotations

import base64
import io
from typing import Any, Iterator

import numpy as np
from PIL import Image

from ..engine import Classification, Particles
from ..plots.members import aligned_members, sample_members
from ..plots.mosaic import grey, grey_levels
from ..plots.spectra import power_spectrum

#: Bytes for all classes together, before base64 adds a third.
AVERAGES_BUDGET, SPECTRA_BUDGET, MEMBERS_BUDGET = 3_800_000, 1_300_000, 1_000_000
SHARERS = 800  # classes; past this many the page grows, as the images would be useless otherwise
LARGEST, SMALL = 400, 96  # pixels
SPECTRUM_SIDE = 160  # pixels, unless the box needs more
MEMBERS, FEWEST_MEMBERS, ALL_MEMBERS = 8, 3, 4000  # for a class, and read from disk in all
BATCH_PIXELS = 2**22  # of particles in memory at once


def class_pictures(
    result: Classification, particles: Particles, reach: float
) -> dict[str, list[Any]]:
    """Return each class's average, its background grey, its spectrum and a strip of its members."""
    averages = result.classes.averages
    sharers = min(len(averages), SHARERS)
    columns: dict[str, list[Any]] = {"average": [], "background": [], "spectrum": [], "members": []}
    for average, strip in zip(averages, _member_strips(result, particles)):
        picture, spectrum = _grey(average), _grey(power_spectrum(average, reach, SPECTRUM_SIDE))
        columns["average"].append(_url(picture, AVERAGES_BUDGET // sharers, lossless=True))
        columns["background"].append(round(float(np.median(np.asarray(picture))) / 255, 2))
        columns["spectrum"].append(_url(spectrum, SPECTRA_BUDGET // sharers))
        columns["members"].append(strip and _url(strip, MEMBERS_BUDGET // sharers))
    return columns


def small_picture(image: np.ndarray) -> str:
    return _url(grey(image, min(len(image), SMALL)), SMALL**2)


def _grey(image: np.ndarray) -> Image.Image:
    return grey(image, min(len(image), LARGEST))


def _member_strips(result: Classification, particles: Particles) -> Iterator[Image.Image | None]:
    count = len(result.classes.sizes)
    wanted = int(np.clip(ALL_MEMBERS // count, FEWEST_MEMBERS, MEMBERS))
    samples = sample_members(result, wanted)
    step = max(BATCH_PIXELS // (wanted * particles.box**2), 1)
    for start in range(0, count, step):
        batch = samples[start : start + step]
        rows = np.concatenate(batch)
        images = iter(aligned_members(result, particles, rows) if len(rows) else ())
        for sample in batch:
            tiles = [grey_levels(next(images)) for _ in sample]
            yield Image.fromarray(np.hstack(tiles)) if tiles else None


def _url(picture: Image.Image, budget: int, lossless: bool = False) -> str:
    """Encode a picture in `budget` bytes: without loss if that is wanted and sure to fit."""
    kind = "png" if lossless and picture.width * picture.height <= budget else "jpeg"
    scale, data = 1.0, _encoded(picture, kind)
    while kind == "jpeg" and len(data) > budget:
        scale *= 0.95 * (budget / len(data)) ** 0.5
        size = round(picture.width * scale), round(picture.height * scale)
        data = _encoded(picture.resize(size, Image.Resampling.LANCZOS), kind)
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _encoded(picture: Image.Image, kind: str) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, kind, quality=88, compress_level=1)
    return buffer.getvalue()
