"""The steerable components, and the aligned particles on them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..engine import Classification
from .chart import (
    GREY,
    INK,
    Axis,
    Chart,
    Dots,
    Label,
    Lines,
    Mark,
    Shapes,
    class_colours,
    class_key,
)
from .figure import draw
from .mosaic import Mosaic, Tile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = 6
_DOTS = 600  # in each panel
_OUTLINED = 100  # classes; more bands would hide the particles
_PITCH = 2.3  # between panels, each of radius 1


def plot_eigenimages(figure: Figure, result: Classification) -> None:
    eigenimage_mosaic(result).show(figure)


def plot_coefficients(figure: Figure, result: Classification) -> None:
    width, height = figure.get_size_inches()
    draw(figure, coefficients_chart(result, _PANELS if width > 3 * height else _PANELS // 2))


def eigenimage_mosaic(result: Classification) -> Mosaic:
    """The real parts of the first steerable components."""
    fit = result.diagnostics
    tiles = [
        Tile(image, [(str(number), f"ω = {frequency}")])
        for number, (image, frequency) in enumerate(
            zip(fit.eigenimages, fit.angular_frequencies), 1
        )
    ]
    heading = ["Steerable eigenimages (real parts), with their angular frequency ω."]
    return Mosaic(tiles, heading)


def coefficients_chart(result: Classification, columns: int = _PANELS) -> Chart:
    """Aligned particles in the complex planes of a few components, with each class's polar band.

    A band spans one standard deviation of radius and of angle to either side of the class's mean.
    The bands of the largest classes are coloured, and the others outlined in grey beneath them.
    """
    title, fit = "Aligned coefficients and polar bands", result.diagnostics
    # Components of angular frequency 0 are real, so their planes would show only a line.
    shown = np.flatnonzero(fit.angular_frequencies[: fit.coefficients.shape[1]])[:_PANELS]
    if not (len(shown) and len(fit.coefficients)):
        return Chart(title, notice="No component changes with rotation.")
    rows, places = np.divmod(np.arange(len(shown)), columns)
    centres = _PITCH * (places - 1j * rows)
    points, labels = fit.coefficients[:, shown], fit.coefficient_labels
    points = points / np.maximum(np.quantile(abs(points), 0.99, axis=0), 1e-30)
    step = -(-len(points) // _DOTS)
    sizes = np.bincount(labels[labels >= 0])
    colours = class_colours(sizes)
    others = [label for label in np.flatnonzero(sizes > 1) if label not in colours][:_OUTLINED]

    def bands(label: int) -> np.ndarray:
        return polar_bands(points[labels == label]) + centres[:, None]

    crosses = centres[:, None, None] + np.array([[-1, 1], [-1j, 1j]])
    marks: list[Mark] = [
        Lines(crosses.reshape(-1, 2), GREY, 0.5),
        Dots((points + centres)[::step][abs(points[::step]) <= 1.1], INK, 1.5),
        Shapes([band for label in others for band in bands(label)], "none", GREY),
        *(Shapes(bands(label), f"{colour}20", colour) for label, colour in colours.items()),
    ]
    for centre, component in zip(centres, shown):
        words = f"{component + 1}: ω = {fit.angular_frequencies[component]}"
        marks.append(Label(centre - 1.05 + 1.04j, words))
    x, y = Axis(-1.15, centres.real.max() + 1.15), Axis(centres.imag.min() - 1.15, 1.15)
    return Chart(title, x, y, marks, class_key(colours, bool(others)))


def polar_bands(points: np.ndarray) -> np.ndarray:
    """Outline the band of each column of complex (particles, components), as (components, 48)."""
    radius, angle = abs(points), np.angle(points)
    mean_angle = np.angle(np.exp(1j * angle).sum(axis=0))
    deviations = (angle - mean_angle + np.pi) % (2 * np.pi) - np.pi
    spread = np.sqrt((deviations**2).mean(axis=0))
    arc = np.exp(1j * np.linspace(mean_angle - spread, mean_angle + spread, 24))
    outer = radius.mean(axis=0) + radius.std(axis=0)
    inner = np.maximum(radius.mean(axis=0) - radius.std(axis=0), 0)
    return np.concatenate([outer * arc, inner * arc[::-1]]).T
