"""Pictures of a 3D map, shared by its report and its Scipion viewer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..engine import Reconstruction
from ..engine.models.maps.halves import FSC_THRESHOLD
from ..engine.operators.symmetry import closeness, directions_of, hemisphere, point_group
from .chart import BLUE, GREY, INK, ORANGE, Axis, Chart, Dots, Label, Lines
from .figure import draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIDE = 96  # pixels
SLICES = 8
CELLS = 700  # on the hemisphere of directions
#: The least density of views that each colour stands for, over that of even views.
DENSITIES = {0: ORANGE, 0.1: "#c9ddf2", 0.5: "#84b1df", 2: BLUE, 5: "#14305c"}


def plot_map(figure: Figure, result: Reconstruction) -> None:
    verdict = "Reliable" if result.reliable else "Not reliable"
    figure.suptitle(f"{verdict}: {result.reason}.", size=10, wrap=True)
    grid = figure.add_gridspec(2, SLICES * 3, left=0.01, right=0.99, height_ratios=(2.4, 1))
    for row, images in enumerate(sections(result)):
        levels, width = np.array(list(images.values())), grid.ncols // len(images)
        for place, (caption, image) in enumerate(images.items()):
            axes = figure.add_subplot(grid[row, place * width : (place + 1) * width])
            axes.imshow(image, "gray", vmin=levels.min(), vmax=levels.max(), origin="lower")
            axes.set_axis_off()
            axes.set_title(caption, size=9)


def plot_fsc(figure: Figure, result: Reconstruction) -> None:
    draw(figure, fsc_chart(result))


def plot_directions(figure: Figure, result: Reconstruction) -> None:
    draw(figure, directions_chart(result))


PLOTS = {
    "Projections and slices": plot_map,
    "Fourier shell correlation": plot_fsc,
    "Directions of view": plot_directions,
}


def sections(result: Reconstruction) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the map's three projections, and slices across its thinnest extent, by caption."""
    voxel = result.voxel_size * len(result.volume) / SIDE
    volume = result.resampled(result.volume, SIDE, voxel)
    projections = {f"along {name}": volume.sum(axis) for axis, name in enumerate("zyx")}
    places = np.linspace(-0.3, 0.3, SLICES) * result.diameter
    slices = {f"z = {z:.0f} Å": volume[round(z / voxel) + SIDE // 2] for z in places}
    return projections, slices


def fsc_chart(result: Reconstruction) -> Chart:
    frequencies = np.arange(1, len(result.fsc)) / (len(result.volume) * result.voxel_size)
    ticks = {value: f"{1 / value:.1f}" for value in np.linspace(0, frequencies[-1], 6)[1:]}
    x = Axis(0, frequencies[-1], "Resolution (Å)", ticks)
    level = Lines(np.array([[0, x.high]]) + 1j * FSC_THRESHOLD, INK, 0.8, dashed=True)
    return Chart(
        "Fourier shell correlation of the half maps",
        x,
        Axis.spanning(min(result.fsc[1:].min(), 0), 1.02, "FSC"),
        [level, Lines([frequencies + 1j * result.fsc[1:]], BLUE, 1.8)],
        [(f"dashed: {FSC_THRESHOLD}", INK)],
        note="The halves share their start, so they agree on a wrong map too. "
        "The curve counts only if the map is reliable.",
    )


def directions_chart(result: Reconstruction) -> Chart:
    """The density of the selected particles' views, on Lambert's equal-area map of a hemisphere."""
    cells, group = hemisphere(CELLS), point_group(result.symmetry)
    seen = directions_of(result.particles.angles[result.particles.selected][:20_000])
    counts = np.bincount(np.abs(seen.astype("f4") @ cells.T.astype("f4")).argmax(1), None, CELLS)
    near = closeness(cells, cells, group, np.radians(5))
    density = near @ counts / near.sum(axis=1) / counts.mean()
    points = (cells[:, 0] + 1j * cells[:, 1]) / np.sqrt(1 + cells[:, 2])
    steps, colours = np.digitize(density, list(DENSITIES)) - 1, DENSITIES.values()
    dots = [Dots(points[steps == step], colour, 7) for step, colour in enumerate(colours)]
    rim = Lines([1.04 * np.exp(1j * np.linspace(0, 2 * np.pi, 90))], GREY)
    key = [(f"● {least:g}×" if least else "● hardly seen", c) for least, c in DENSITIES.items()]
    return Chart(
        f"Directions of view (SCF* {result.scf:.2f})",
        Axis(-1.1, 1.2),
        Axis(-1.1, 1.2),
        [rim, *dots, Label(1.08, "x"), Label(1.13j, "y")],
        key,
        note="Half of the sphere, seen down z; opposite views count as one. Colours compare with "
        "even views. SCF* is 1 for those, and 0.81 for side views from all around, which suffice.",
    )
