"""Charts on a matplotlib figure. Margins are fixed and no legend is laid out, as both are slow."""

from __future__ import annotations

from typing import TYPE_CHECKING, Iterable

import numpy as np

from .chart import INK, Chart, Dots, Label, Lines, Mark, Shapes
from .mosaic import grey

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 72  # in an inch


def draw(figure: Figure, chart: Chart) -> None:
    width, height = np.maximum(figure.get_size_inches(), 2)
    figure.text(0.02, 1 - 0.25 / height, chart.title, weight="bold")
    if chart.notice:
        figure.text(0.5, 0.5, chart.notice, color=INK, ha="center", va="center")
        return
    x = 0.02
    for words, colour in chart.key:
        figure.text(x, 1 - 0.44 / height, words, color=colour, size=9)
        x += (0.075 * len(words) + 0.14) / width
    if chart.has_axes:
        axes = figure.add_axes((0.9 / width, 0.55 / height, 1 - 1.6 / width, 1 - 1.1 / height))
        axes.spines[["top", "right"]].set_visible(False)
        for drawn, axis in ((axes.xaxis, chart.x), (axes.yaxis, chart.y)):
            ticks = axis.ticks or {}
            drawn.set_ticks(list(ticks), list(ticks.values()))
            drawn.set_label_text(axis.label)
    else:
        axes = figure.add_axes((0.01, 0.01, 0.98, 0.98 - 0.5 / height), aspect="equal")
        axes.set_axis_off()
    for order, mark in enumerate(chart.marks):
        _add(axes, chart, mark, order, _POINTS * figure.get_size_inches())
    axes.set(xlim=(chart.x.low, chart.x.high), ylim=(chart.y.low, chart.y.high))


def _add(axes: Axes, chart: Chart, mark: Mark, order: int, points: np.ndarray) -> None:
    """`points` is the size of the figure."""
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.offsetbox import AnnotationBbox, OffsetImage

    if isinstance(mark, Lines):
        style = "--" if mark.dashed else "-"
        lines = LineCollection(_xy(mark.paths), colors=mark.colour, lw=mark.width, ls=style)
        axes.add_collection(lines).set_zorder(order)
    elif isinstance(mark, Shapes):
        shapes = PolyCollection(_xy(mark.outlines), fc=mark.fill, ec=mark.edge, lw=0.7)
        axes.add_collection(shapes).set_zorder(order)
    elif isinstance(mark, Dots):
        x, y = mark.points.real, mark.points.imag
        axes.plot(x, y, "o", color=mark.colour, ms=mark.size, mew=0, clip_on=False, zorder=order)
    elif isinstance(mark, Label):
        place = mark.point.real, mark.point.imag
        axes.text(*place, mark.words, color=mark.colour, size=9, va="center", zorder=order)
    else:
        side = chart.thumbnail_side(mark, *axes.get_position().size * points)
        picture = OffsetImage(grey(mark.image, _POINTS).convert("RGB"), zoom=side / _POINTS)
        place = mark.point.real, mark.point.imag
        axes.add_artist(AnnotationBbox(picture, place, box_alignment=(0.5, 0), frameon=False))


def _xy(paths: Iterable[np.ndarray]) -> list[np.ndarray]:
    return [np.column_stack([path.real, path.imag]) for path in paths]
