"""Charts on a matplotlib figure. Margins are fixed and no legend is laid out, as both are slow."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Iterable

import numpy as np

from .chart import INK, Chart, Dots, Label, Lines, Mark, Shapes
from .mosaic import grey, scale_length

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_POINTS = 72  # in an inch
_LETTER, _LINE = 0.075, 0.18  # inches, of small print


def draw(figure: Figure | SubFigure, chart: Chart, left: float = 0) -> None:
    """`left` is the share of the figure's width that stays free."""
    inches = np.divide(figure.bbox.size, figure.dpi)
    width, height = np.maximum(inches, 2)
    x = left + 0.02
    figure.text(x, 1 - 0.25 / height, chart.title, weight="bold")
    if chart.notice:
        figure.text((1 + left) / 2, 0.5, chart.notice, color=INK, ha="center", va="center")
        return
    note = textwrap.wrap(chart.note, int((0.96 - left) * width / _LETTER))
    figure.text(x, 0.08 / height, "\n".join(note), color=INK, size=9, va="bottom")
    for words, colour in chart.key:
        figure.text(x, 1 - 0.44 / height, words, color=colour, size=9)
        x += (_LETTER * len(words) + 0.14) / width
    if chart.has_axes:
        bottom = min((0.55 + _LINE * len(note)) / height, 0.5)
        across, up = max(1 - left - 1.6 / width, 0.05), max(1 - bottom - 0.55 / height, 0.05)
        axes = figure.add_axes((left + 0.9 / width, bottom, across, up))
        axes.spines[["top", "right"]].set_visible(False)
        for drawn, axis in ((axes.xaxis, chart.x), (axes.yaxis, chart.y)):
            ticks = axis.ticks or {}
            drawn.set_ticks(list(ticks), list(ticks.values()))
            drawn.set_label_text(axis.label)
    else:
        axes = figure.add_axes((0.01, 0.01, 0.98, 0.98 - 0.5 / height), aspect="equal")
        axes.set_axis_off()
    for order, mark in enumerate(chart.marks):
        _add(axes, chart, mark, order, _POINTS * inches)
    axes.set(xlim=(chart.x.low, chart.x.high), ylim=(chart.y.low, chart.y.high))


def draw_image(
    figure: Figure, span: tuple[float, float], levels: np.ndarray, field: float, title: str
) -> None:
    """Show grey levels with a scale bar. `span` is the left edge and the width, as shares."""
    axes = figure.add_axes((span[0], 0.03, span[1], 0.89))
    axes.imshow(
        levels, "gray", vmin=0, vmax=255, extent=(0, field, 0, field), interpolation="bicubic"
    )
    axes.set_axis_off()
    axes.set_title(title, size=10, weight="bold", loc="left", parse_math=False)
    length, margin = scale_length(field / 2), 0.04 * field
    axes.plot([margin, margin + length], [margin, margin], "white", lw=3, solid_capstyle="butt")
    axes.text(margin, 1.5 * margin, f"{length:g} Å", color="white", size=9)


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
