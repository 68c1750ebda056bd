"""The class averages, with their figures."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..engine import Classification
from ..errors import InputError
from .mosaic import Locator, Mosaic, Tile
from .shown import resolution_text, shown_contrast, shown_resolution, shown_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ORDERS = ("number", "size", "grade", "resolution", "verdict", "molecule")


@dataclass(frozen=True)
class Gallery:
    """Class averages and whatever is known of them; every array has an entry for each class."""

    averages: np.ndarray
    sizes: np.ndarray
    pixel_size: float  # Å
    resolution: np.ndarray | None = None  # Å; inf for none
    scores: np.ndarray | None = None  # the classes' grades
    kept: np.ndarray | None = None  # bool; these classes are framed
    numbers: np.ndarray | None = None  # by default 1, 2, 3, ...
    verdicts: np.ndarray | None = None  # keep, unsure or junk
    reasons: np.ndarray | None = None
    molecules: np.ndarray | None = None  # from 1; 0 for junk

    @classmethod
    def of(cls, result: Classification) -> Gallery:
        c, pixel_size = result.classes, result.average_pixel_size
        figures = c.averages, c.distinct_sizes, pixel_size, c.resolution, c.scores, c.selected
        return cls(*figures, verdicts=c.verdicts, reasons=c.reasons, molecules=c.molecules)


def plot_gallery(figure: Figure, gallery: Gallery, order: str = "number") -> Locator:
    """Fill the figure with the averages, best first by one of ORDERS.

    Returns a function that takes a mouse event's xdata and ydata to a class's index, or to None.
    """
    return gallery_mosaic(gallery, order).show(figure)


def gallery_mosaic(gallery: Gallery, order: str = "number") -> Mosaic:
    field, ranking = gallery.averages.shape[-1] * gallery.pixel_size, _ranking(gallery, order)
    if gallery.resolution is not None:
        gallery = replace(gallery, resolution=shown_resolution(gallery.resolution, field))
    if gallery.scores is not None:
        gallery = replace(gallery, scores=shown_scores(gallery.scores))
    contrast = shown_contrast(gallery.averages, gallery.resolution)
    tiles = [_tile(gallery, index, contrast[index]) for index in ranking.tolist()]
    return Mosaic(tiles, _heading(gallery), field)


def _ranking(gallery: Gallery, order: str) -> np.ndarray:
    if order not in ORDERS:
        raise InputError(f"the order is {order!r}; choose one of {', '.join(ORDERS)}")
    figures = gallery.sizes, gallery.scores, gallery.resolution, gallery.verdicts, gallery.molecules
    values = dict(zip(ORDERS, (gallery.numbers, *figures)))[order]
    if values is None:
        return np.arange(len(gallery.sizes))
    if order == "verdict":  # the doubtful first, as they need the eye
        keys = np.array([("unsure", "keep", "junk").index(verdict) for verdict in values])
    elif order == "molecule":  # junk last
        keys = np.where(np.asarray(values) > 0, values, np.inf)
    else:
        keys = np.asarray(values, float) * (-1 if order in ("size", "grade") else 1)
    return np.argsort(keys, kind="stable")


def _tile(gallery: Gallery, index: int, contrast: float) -> Tile:
    number = index + 1 if gallery.numbers is None else gallery.numbers[index]
    resolution = "" if gallery.resolution is None else resolution_text(gallery.resolution[index])
    grade = "" if gallery.scores is None else f"{gallery.scores[index]:.2f}"
    caption = [(f"#{number}", f"{gallery.sizes[index]:,.0f}")]
    if resolution or grade:
        caption.append((resolution, grade))
    kept = None if gallery.kept is None else bool(gallery.kept[index])
    verdict = "" if gallery.verdicts is None else str(gallery.verdicts[index])
    notes = []
    if gallery.molecules is not None and gallery.molecules[index] and np.max(gallery.molecules) > 1:
        notes.append(f"molecule {gallery.molecules[index]}")
    if gallery.reasons is not None and verdict != "keep":
        notes.append(gallery.reasons[index])
    return Tile(gallery.averages[index], caption, kept, index, verdict, "; ".join(notes), contrast)


def _heading(gallery: Gallery) -> list[str]:
    sizes = np.asarray(gallery.sizes)
    totals = f"{len(sizes):,} class{'es' * (len(sizes) != 1)}, {sizes.sum():,.0f} particles."
    if gallery.kept is not None:
        kept = sizes[np.asarray(gallery.kept, bool)]
        totals += f" Recommended, framed and ticked: {len(kept):,}, which hold {kept.sum():,.0f}."
    figures = {"resolution": gallery.resolution, "grade": gallery.scores}
    known = [name for name, values in figures.items() if values is not None]
    key = f"Under each average: {', '.join(['number', 'particles', *known])}."
    return [totals, key if gallery.verdicts is None else f"{key} Marks: ? unsure, ✕ junk."]
