"""Curves, bars and histograms of a result."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..engine import Classification
from ..engine.results import FRC_THRESHOLD
from ..engine.selection.views import group_views
from ..findings import DIRECTIONS, ONE_VIEW, counted, of_molecule, views_by_molecule
from .chart import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    Axis,
    Chart,
    Dots,
    Label,
    Lines,
    Mark,
    Shapes,
    Thumbnail,
    bars,
    class_colours,
    class_key,
    padded,
    staircase,
)
from .figure import draw
from .shown import class_resolution, field_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 31  # odd, so that no shift has a bin of its own
_FEWEST_PLACES = 8  # for views' bars, so that a few are not stretched wide
_NUMBERED_VIEWS = 20  # with more, only some bars have their number
_PICTURED_VIEWS = 60  # with more, the averages would be too small to tell apart


def plot_views(figure: Figure, result: Classification) -> None:
    charts = views_charts(result)
    panels = figure.subfigures(len(charts), squeeze=False)
    for panel, chart in zip(panels.flat, charts):
        draw(panel, chart)


def plot_frc(figure: Figure, result: Classification) -> None:
    draw(figure, frc_chart(result))


def plot_sizes(figure: Figure, result: Classification) -> None:
    draw(figure, sizes_chart(result))


def plot_convergence(figure: Figure, result: Classification) -> None:
    draw(figure, convergence_chart(result))


def plot_shifts(figure: Figure, result: Classification) -> None:
    draw(figure, shifts_chart(result))


def plot_confidence(figure: Figure, result: Classification) -> None:
    draw(figure, confidence_chart(result))


def plot_spectrum(figure: Figure, result: Classification) -> None:
    draw(figure, spectrum_chart(result))


def frc_chart(result: Classification) -> Chart:
    """Agreement between each class's half sets; a dot marks the resolution."""
    classes, frame, curves = result.classes, frc_frame(result), frc_curves(result)
    colours = class_colours(classes.sizes)
    others = [label for label in np.flatnonzero(classes.sizes) if label not in colours]
    marks = [Lines(curves[others], GREY, 0.6), *frame.marks]
    for label, colour in colours.items():
        marks += [Lines(curves[[label]], colour), Dots(resolution_point(result, label), colour)]
    note = "A dot marks a class's resolution. The largest classes are in colour."
    return replace(frame, marks=marks, key=class_key(colours, bool(others)), note=note)


def frc_frame(result: Classification) -> Chart:
    """The axes for FRC curves, and the threshold at which a resolution is read."""
    last = _frequencies(result)[-1]
    ticks = {tick: f"{1 / tick:.1f}" for tick in last * np.arange(1, 5) / 4}
    threshold = np.array([[0, last]]) + 1j * FRC_THRESHOLD
    return Chart(
        "Fourier ring correlation of half sets",
        Axis(0, last, "Resolution (Å)", ticks),
        Axis(-0.2, 1.03, "FRC", {0: "0", 0.5: "0.5", 1: "1"}),
        [
            Lines(threshold, INK, 0.8, dashed=True),
            Label(1.015 * last + 1j * FRC_THRESHOLD, f"{FRC_THRESHOLD:.2f}"),
        ],
    )


def frc_curves(result: Classification) -> np.ndarray:
    """Return (classes, rings) points within the axes of `frc_frame`."""
    return _frequencies(result) + 1j * result.classes.frc[:, 1:].clip(-0.2, 1)


def resolution_point(result: Classification, label: int) -> np.ndarray:
    """Return the point of a class's FRC curve at its resolution, or no point if it claims none."""
    limit = 1 / class_resolution(result)[label]
    height = np.interp(limit, _frequencies(result), result.classes.frc[label, 1:])
    return np.array([limit + 1j * height] if limit > 0 else [], complex)


def sizes_chart(result: Classification) -> Chart:
    """Particles in each class, kept or not."""
    sizes, kept = result.classes.sizes, result.classes.selected
    outlines = bars(np.arange(1, len(sizes) + 1), sizes)
    return Chart(
        "Class sizes",
        Axis.spanning(0.4, len(sizes) + 0.6, "Class", whole=True),
        Axis.counting(sizes.max(), "Particles"),
        [Shapes(outlines[kept], GREEN), Shapes(outlines[~kept], f"{GREY}30", GREY)],
        [("recommended (solid)", GREEN), ("junk (hollow)", GREY)],
    )


def views_charts(result: Classification) -> list[Chart]:
    """Particles in each view, as a chart for each molecule."""
    title = "Particles in each view"
    views = class_views(result)
    if not views.any():
        return [Chart(title, notice="No recommended class has signal, so there are no views.")]
    charts = [
        _views_chart(title + of_molecule(result, molecule), result, views, numbers)
        for molecule, numbers in views_by_molecule(views, result.classes.molecules).items()
    ]
    if result.filaments:
        return [replace(chart, note="") for chart in charts]
    *others, last = charts
    return [*others, replace(last, note=f"{last.note} {DIRECTIONS}".strip())]


def _views_chart(
    title: str, result: Classification, views: np.ndarray, numbers: np.ndarray
) -> Chart:
    """A bar for each view in `numbers`. It is made of the view's classes, and bears the largest."""
    classes = result.classes
    outlines, shown, tops, pictures = [], [], [], []
    for place, view in enumerate(numbers, 1):
        labels = np.flatnonzero(views == view)
        labels = labels[np.argsort(-classes.distinct_sizes[labels], kind="stable")]
        levels = np.cumsum([0, *classes.distinct_sizes[labels]])
        outlines += list(bars(np.full(len(labels), place), levels[1:], levels[:-1]))
        shown += list(labels)
        tops.append(levels[-1])
        pictures.append(classes.averages[labels[0]])
    edge = "#ffffff" if len(shown) < 200 else "none"
    unsure = classes.verdicts[shown] == "unsure"
    marks: list[Mark] = [
        Shapes(np.array(outlines)[these], colour, edge)
        for these, colour in ((~unsure, BLUE), (unsure, ORANGE))
    ]
    pictured = len(tops) <= _PICTURED_VIEWS
    if pictured:
        places = np.arange(1, len(tops) + 1) + 1j * (np.array(tops) + 0.02 * max(tops))
        marks += [Thumbnail(place, picture, 0.84) for place, picture in zip(places, pictures)]
    y = Axis.counting(max(tops), "Particles", 1.45 if pictured else 1.05)
    key = [("recommended classes that have signal", BLUE)]
    if unsure.any():
        key.append(("unsure", ORANGE))
    note = f"There is only one view. {ONE_VIEW}" if len(numbers) == 1 else ""
    return Chart(title, _views_axis(numbers), y, marks, key, note=note)


def _views_axis(numbers: np.ndarray) -> Axis:
    """Bars stand at 1, 2, 3, ..., and are labelled with their views' numbers."""
    step = math.ceil(len(numbers) / _NUMBERED_VIEWS)
    ticks = {index + 1.0: str(numbers[index]) for index in range(0, len(numbers), step)}
    return Axis(0.4, max(len(numbers), _FEWEST_PLACES) + 0.6, "View", ticks)


def class_views(result: Classification) -> np.ndarray:
    """Return each class's view. They are found now if the result was stored without them."""
    classes = result.classes
    if classes.views is not None:
        return classes.views
    return group_views(result, classes.selected & np.isfinite(classes.resolution))


def convergence_chart(result: Classification) -> Chart:
    """The likelihood, and the share of particles that changed class, in each iteration.

    Likelihoods at different band limits cannot be compared, so no line joins them.
    """
    history = result.diagnostics
    count = len(history.log_likelihood)
    if not count:
        return Chart("Convergence", notice="The classes were given, so there were no iterations.")
    x = Axis.spanning(0.5, count + 0.5, "Iteration", whole=True)
    y = Axis.around(history.log_likelihood, "Mean log-likelihood")

    def level(share: np.ndarray | float) -> np.ndarray | float:
        """Shares span the chart's height, which spares a second axis."""
        return y.low + share * (y.high - y.low)

    bands = np.full(count, np.nan) if history.band_limits is None else history.band_limits
    openings = 1 + np.flatnonzero(np.diff(bands) < 0)
    marks: list[Mark] = [
        Lines(openings[:, None] + 0.5 + 1j * np.array([y.low, y.high]), GREY, 0.8, dashed=True)
    ]
    iterations = np.arange(1, count + 1)
    points = iterations + 1j * history.log_likelihood
    marks += [
        Lines([iterations + 1j * level(history.reassigned)], ORANGE, 0.5),
        Lines(np.split(points, openings), BLUE, 1.8),
        Dots(points, BLUE, 3.5),
    ]
    beside = x.high + 0.02 * count
    marks += [Label(complex(beside, level(share)), f"{share:.0%}", ORANGE) for share in (0, 0.5, 1)]
    key = [
        (f"likelihood, {history.log_likelihood[-1]:.2f} at the end", BLUE),
        (f"changed class, {history.reassigned[-1]:.0%} at the end", ORANGE),
    ]
    outcome = {True: "converged", False: "had not converged", None: "stopped"}[result.converged]
    note = (
        f"The fit {outcome} after {counted(count, 'iteration')}. The likelihood should level off. "
        "Many particles change class after each round of splits and merges, and some never stop "
        "changing between classes that look alike."
    )
    if len(openings):
        limits = ", ".join(f"{band:.1f}" for band in bands[[openings[0] - 1, *openings]])
        note += f" The likelihood jumps at a dashed line, where the band limit opens ({limits} Å)."
    return Chart("Convergence", x, y, marks, key, note=note)


def shifts_chart(result: Classification) -> Chart:
    """How far particles lie from the middle of their boxes."""
    shifts = result.particles.origins[result.particles.labels >= 0] * result.pixel_size
    most, largest = np.quantile(np.append(abs(shifts), 0), [0.9, 1])
    reach = max(min(2 * most, largest), result.pixel_size)
    series = {("x", BLUE): shifts[:, 0], ("y", ORANGE): shifts[:, 1]}
    chart = histograms("Shifts", Axis.spanning(-reach, reach, "Origin (Å)"), series)
    note = "How far the particles lie from the middle of their boxes."
    if beyond := np.count_nonzero((abs(shifts) > reach).any(axis=1)):
        note += f" Off the chart: {counted(beyond, 'particle')}."
    return replace(chart, note=note)


def confidence_chart(result: Classification) -> Chart:
    """How sure each assignment is."""
    confidence = result.particles.confidence[result.particles.labels >= 0].clip(0, 1)
    x = Axis.spanning(0, 1, "Probability of the assigned class")
    note = "It is low where several classes look alike, and is no measure of a particle's quality."
    return replace(histograms("Confidence", x, {("", BLUE): confidence}), note=note)


def spectrum_chart(result: Classification) -> Chart:
    """The variance along each steerable component, on a logarithmic scale."""
    heights = np.log10(np.maximum(result.diagnostics.eigenvalues, 1e-3))
    points = np.arange(1, len(heights) + 1) + 1j * heights
    low, high = padded(np.append(heights, 0))
    steps = (1, 2, 5) if high - low < 2 else (1,)
    values = np.outer(10.0 ** np.arange(np.floor(low), high + 1), steps).ravel()
    ticks = {np.log10(value): f"{value:g}" for value in values if low <= np.log10(value) <= high}
    x = Axis.spanning(0.5, len(points) + 0.5, "Component", whole=True)
    marks: list[Mark] = [
        Lines(np.array([[x.low, x.high]], complex), INK, 0.8, dashed=True),
        Lines([points], BLUE),
        *[Dots(points, BLUE, 3.5)] * (len(points) < 80),
    ]
    y = Axis(low, high, "Variance / noise variance", ticks)
    note = "Principal components of the images. Those well above the dashed line carry signal."
    return Chart(
        "Steerable spectrum", x, y, marks, [("dashed: the noise variance", INK)], note=note
    )


def _frequencies(result: Classification) -> np.ndarray:
    """Return those of the FRC's rings from the first, in 1/Å."""
    return np.arange(1, result.classes.frc.shape[1]) / field_of(result)


def histograms(title: str, x: Axis, series: dict[tuple[str, str], np.ndarray]) -> Chart:
    """`series` takes the words and colour of a key's entry to its values."""
    marks, most = [], 0
    for (_, colour), values in series.items():
        counts, edges = np.histogram(values, _BINS, (x.low, x.high))
        marks.append(Shapes([staircase(edges, counts)], f"{colour}40", colour))
        most = max(most, counts.max())
    return Chart(title, x, Axis.counting(most, "Particles"), marks, list(series))
