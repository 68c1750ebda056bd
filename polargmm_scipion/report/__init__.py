"""A job's pictures: the gallery as a PNG file, and the page on which a user chooses classes.

Python gathers the figures and images, and the page's scripts draw them, so no job loads matplotlib.
"""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from ..engine import Classification, Particles
from ..engine.parallel.pool import SERIAL, Pool
from ..io.atomic import replacing
from ..plots.gallery import Gallery, gallery_mosaic
from .data import page_data
from .page import page, run_name

__all__ = ["set_scipion_ids", "write_gallery", "write_report"]


def write_gallery(path: str | Path, result: Classification) -> None:
    """Write the labelled class averages as a PNG file."""
    side = int(np.clip(800 / math.sqrt(len(result.classes.sizes)), 96, 128))
    picture = gallery_mosaic(Gallery.of(result)).picture(side)
    picture.save(path, "png", compress_level=1)


def write_report(
    path: str | Path,
    result: Classification,
    particles: Particles,
    title: str | None = None,
    gallery: str | Path | None = None,
    *,
    run: str | Path | None = None,
    source: str | Path | None = None,
    micrographs: np.ndarray | None = None,
    pool: Pool = SERIAL,
) -> None:
    """Write the page, as one file that needs no other.

    `run` is the folder that its command selects from, by default the page's own, and gives the
    default title. `source` is the input file, and `micrographs` names each particle's.
    `gallery` is ignored: the page draws its own.
    """
    folder = Path(Path(path).parent if run is None else run).resolve()
    data = page_data(result, particles, folder, source, micrographs, pool)
    text = page(result, data, run_name(folder) if title is None else title, source)
    # A file name need not be valid Unicode.
    Path(path).write_text(text, encoding="utf-8", errors="replace")


def set_scipion_ids(path: Path, ids: np.ndarray) -> None:
    """Tell a written page the id that each of its classes has in Scipion."""
    listed = "" if np.array_equal(ids, 1 + np.arange(len(ids))) else ",".join(map(str, ids))
    before = path.read_bytes()
    after = re.sub(rb'(?<=<code id="ids" data-scipion=")[\d,]*', listed.encode(), before, count=1)
    if after != before:
        with replacing(path) as file:
            file.write(after)
