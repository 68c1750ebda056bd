"""The page's images as data URLs, within a budget that keeps 200 classes under 10 MB."""

from __future__ import annotations

import base64
import io
from typing import Any, Iterator

import numpy as np
from PIL import Image

from ..engine import Classification, Particles
from ..engine.parallel.pool import Pool
from ..plots.members import aligned_members, sample_members, spread_samples
from ..plots.mosaic import grey, grey_levels
from ..plots.particles import particle_steps
from ..plots.shown import SCORE_STEPS, class_resolution, shown_contrast
from ..plots.spectra import power_spectrum

#: Bytes for all classes together, before base64 adds a third.
AVERAGES_BUDGET, SPECTRA_BUDGET, MEMBERS_BUDGET = 3_800_000, 1_300_000, 1_000_000
SHARERS = 800  # classes; past this many the page grows, as the images would be useless otherwise
LARGEST, SMALL = 400, 96  # pixels
SPECTRUM_SIDE = 160  # pixels, unless the box needs more
MEMBERS, FEWEST_MEMBERS, ALL_MEMBERS = 8, 3, 4000  # for a class, and read from disk in all
SCORED, SCORED_BYTES = 2, 1500  # particles at each step of the score, and the size of each
BATCH_PIXELS = 2**22  # of particles in memory at once


def class_pictures(
    result: Classification, particles: Particles, reach: float, pool: Pool
) -> dict[str, list[Any]]:
    """Return each class's average, its background grey, its spectrum and a strip of its members."""
    averages = result.classes.averages
    sharers = min(len(averages), SHARERS)
    contrasts = shown_contrast(averages, class_resolution(result))
    wanted = int(np.clip(ALL_MEMBERS // len(averages), FEWEST_MEMBERS, MEMBERS))
    samples = sample_members(result, wanted)

    def pictures(label: int) -> tuple[str, float, str, str | None]:
        picture = _grey(averages[label], contrasts[label])
        spectrum = _grey(power_spectrum(averages[label], reach, SPECTRUM_SIDE))
        tiles = [grey_levels(image) for image in _aligned(result, particles, samples[label])]
        return (
            _url(picture, AVERAGES_BUDGET // sharers, lossless=True),
            round(float(np.median(np.asarray(picture))) / 255, 2),
            _url(spectrum, SPECTRA_BUDGET // sharers),
            _url(Image.fromarray(np.hstack(tiles)), MEMBERS_BUDGET // sharers) if tiles else None,
        )

    columns = map(list, zip(*pool.map(pictures, range(len(averages)))))
    return dict(zip(("average", "background", "spectrum", "members"), columns))


def scored_pictures(result: Classification, particles: Particles) -> list[dict[str, Any]]:
    """Return a few members of the recommended classes at each step of the score, lowest first."""
    found = result.particles
    if found.scores is None:
        return []
    rows = np.flatnonzero(found.among(result.classes.selected, 0))
    steps = particle_steps(found.scores)
    samples = spread_samples(steps[rows], SCORE_STEPS + 1, SCORED)
    rows = rows[np.concatenate(samples)]
    return [
        {
            "image": _url(_grey(image), SCORED_BYTES),
            "score": int(steps[row]) / SCORE_STEPS,
            "id": int(found.labels[row]) + 1,
        }
        for row, image in zip(rows, _aligned(result, particles, rows))
    ]


def small_picture(image: np.ndarray) -> str:
    return _url(grey(image, min(len(image), SMALL)), SMALL**2)


def _grey(image: np.ndarray, contrast: float = 1.0) -> Image.Image:
    return grey(image, min(len(image), LARGEST), contrast)


def _aligned(
    result: Classification, particles: Particles, rows: np.ndarray
) -> Iterator[np.ndarray]:
    step = max(BATCH_PIXELS // particles.box**2, 1)
    for start in range(0, len(rows), step):
        yield from aligned_members(result, particles, rows[start : start + step])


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
