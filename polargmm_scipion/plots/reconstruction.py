"""Plots of a 3D map, shared by its report and its Scipion viewer."""

from __future__ import annotations

import math
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from ..engine import Reconstruction
from ..engine.models.maps.halves import FSC_THRESHOLD
from ..engine.operators.symmetry import closeness, directions_of, hemisphere, point_group
from ..engine.validation.coverage import COARSE_RADIUS, SCF_RADIUS, SIDE_VIEWS_SCF
from ..findings import percent
from .chart import BLUE, GREY, INK, ORANGE, Axis, Chart, Dots, Label, Lines, Mark
from .figure import draw
from .sections import GAIN, LOSS, SLICES, sections, state_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FSC_REACH = 2  # times the frequency of the resolution; further out the curve is only noise
CELLS = 700  # on the hemisphere of directions
COUNTED_VIEWS = 20_000  # at most; about 30 for each cell
SMOOTHING = np.radians(5)  # about the distance between cells
#: The least density of views that each colour stands for, over that of even views, and its name.
DENSITIES = (
    (0.0, ORANGE, "under 0.1×"),
    (0.1, "#b4cfec", "0.1 to 0.5×"),
    (0.5, "#6fa2d8", "0.5 to 2×"),
    (2.0, BLUE, "2 to 5×"),
    (5.0, "#14305c", "over 5×"),
)
#: Dark enough for the words of a key on white.
STATE_COLOURS = BLUE, "#b3540a", "#1d7a47", "#7d4fb5", "#b82f66", "#0f7683"


def plot_map(figure: Figure, result: Reconstruction) -> None:
    verdict = "Reliable" if result.reliable else "Not reliable"
    if result.reliable and result.blend:
        verdict += ", as a blend of states"
    figure.suptitle(f"{verdict}: {result.reason}.", size=10, wrap=True)
    states, _ = sections(result)
    largest = states[0]
    grid = figure.add_gridspec(2, SLICES * 3, left=0.01, right=0.99, height_ratios=(2.4, 1))
    for row, images in enumerate([largest.projections, largest.slices]):
        width = grid.ncols // len(images)
        for place, (caption, image) in enumerate(images.items()):
            axes = figure.add_subplot(grid[row, place * width : (place + 1) * width])
            _show(axes, image)
            axes.set_title(caption, size=9)


def plot_states(figure: Figure, result: Reconstruction) -> None:
    """A column of projections for each state, and one for each difference."""
    title = "States and their differences"
    if result.states is None:
        draw(figure, Chart(title, notice="This run made one map, so there is nothing to compare."))
        return
    states, differences = sections(result)
    headings = [
        f"{state.title}\n{percent(share, 1)}" for state, share in zip(states, state_shares(result))
    ]
    headings += [difference.title.replace(" −", "\n−") for difference in differences]
    margins = {"left": 0.05, "right": 0.99, "bottom": 0.02, "top": 0.83}
    grid = figure.add_gridspec(3, len(headings), wspace=0.04, hspace=0.04, **margins)
    for column, shown in enumerate(states + differences):
        for row, (caption, image) in enumerate(shown.projections.items()):
            axes = figure.add_subplot(grid[row, column])
            _show(axes, image)
            if row == 0:
                axes.set_title(headings[column], size=9)
            if column == 0:
                axes.set_ylabel(caption, size=9)
    figure.text(0.02, 0.96, title, weight="bold")
    figure.text(0.02, 0.925, "blue: more than in state 1", color=GAIN, size=9)
    figure.text(0.30, 0.925, "orange: less", color=LOSS, size=9)


def plot_fsc(figure: Figure, result: Reconstruction) -> None:
    draw(figure, fsc_chart(result))


def plot_directions(figure: Figure, result: Reconstruction) -> None:
    draw(figure, directions_chart(result))


PLOTS = {
    "Projections and slices": plot_map,
    "States and their differences": plot_states,
    "Fourier shell correlation": plot_fsc,
    "Directions of view": plot_directions,
}


def state_shares(result: Reconstruction) -> np.ndarray:
    """Return each state's share of the selected particles."""
    poses = result.particles
    if result.states is None or poses.states is None:
        return np.ones(1)
    sizes = np.bincount(poses.states[poses.selected], minlength=len(result.states.volumes))
    return sizes / max(sizes.sum(), 1)


def deciding_scf(result: Reconstruction) -> float:
    """Return the SCF* that the advice on tilting goes by, rounded down to two decimals."""
    scf = result.scf if result.coarse_scf is None else result.coarse_scf  # release 0.3 has one
    return math.floor(round(100 * scf, 6)) / 100


def fsc_chart(result: Reconstruction) -> Chart:
    """The FSC of each state, with the threshold and the band limit."""
    states = result.each_state
    frequencies = np.arange(1, len(result.fsc)) / (len(result.volume) * result.voxel_size)
    limit = 1 / result.band_limit
    shown = frequencies <= FSC_REACH * max(limit, 1 / states.resolution.min())
    frequencies = frequencies[shown]
    curves = states.fsc[:, 1:][:, shown]
    highest = max(frequencies[-1], limit)
    ticks = {value: f"{1 / value:.1f}" for value in np.linspace(0, highest, 6)[1:]}
    x = Axis(0, 1.02 * highest, "Resolution (Å)", ticks)
    y = Axis.spanning(min(curves.min(), 0), 1.02, "FSC")
    marks = [
        Lines([np.array([x.low, x.high]) + 1j * FSC_THRESHOLD], INK, 0.8, dashed=True),
        Lines([limit + 1j * np.array([y.low, y.high])], INK, 0.8),
    ]
    key = []
    for state, (curve, colour) in enumerate(zip(curves, cycle(STATE_COLOURS))):
        marks.append(Lines([frequencies + 1j * curve], colour, 1.8))
        if result.states is not None:
            key.append((state_title(state), colour))
    key.append((f"dashed: {FSC_THRESHOLD}", INK))
    key.append((f"upright: band limit, {result.band_limit:.1f} Å", INK))
    note = (
        "Particles were aligned on detail up to the band limit. The halves share their start, so "
        "they agree on a wrong map too: the FSC counts only if the map is reliable."
    )
    return Chart("Fourier shell correlation of the half maps", x, y, marks, key, note=note)


def directions_chart(result: Reconstruction) -> Chart:
    """The density of the selected particles' views, on Lambert's equal-area map of a hemisphere."""
    cells = hemisphere(CELLS)
    points = (cells[:, 0] + 1j * cells[:, 1]) / np.sqrt(1 + cells[:, 2])
    steps = np.digitize(_view_density(result, cells), [least for least, _, _ in DENSITIES]) - 1
    rim = 1.04 * np.exp(1j * np.linspace(0, 2 * np.pi, 90))
    marks: list[Mark] = [Lines([rim], GREY), Label(1.08, "x"), Label(1.14j, "y")]
    for step, (_, colour, name) in enumerate(DENSITIES):
        marks.append(Dots(points[steps == step], colour, 7))
        marks += _swatch(1.3 + 1j * (0.25 + 0.2 * step), colour, name)
    note = (
        "Half of the sphere, seen down z; opposite views count as one. Colours compare with "
        f"even views. {_scf_note(result)}"
    )
    if not result.on_axes:
        note += " The map is not on the symmetry's axes, so equivalent views are not drawn."
    if not result.reliable:
        note += " The map is not reliable, so these directions may be wrong."
    title = f"Directions of view (coarse SCF* {deciding_scf(result):.2f})"
    return Chart(title, Axis(-1.1, 2.2), Axis(-1.4, 1.25), marks, note=note)


def _scf_note(result: Reconstruction) -> str:
    note = f"Coarse SCF* is 1 for those, and {SIDE_VIEWS_SCF:.2f} for side views from all around."
    if result.coarse_scf is None:
        return note
    advises_tilt = result.reliable and result.tilt
    tilted = f", or {result.tilted_scf:.2f} with the tilt" if advises_tilt else ""
    return (
        f"{note} It is taken at a Fourier radius of {COARSE_RADIUS}. At the usual {SCF_RADIUS}, "
        f"where few particles lower it even in good maps, SCF* is {result.scf:.2f}{tilted}."
    )


def _view_density(result: Reconstruction, cells: np.ndarray) -> np.ndarray:
    """Return how often each cell's direction is seen, over how often even views would show it."""
    poses = result.particles
    seen = directions_of(poses.angles[poses.selected][:COUNTED_VIEWS])
    nearest = np.abs(seen.astype("f4") @ cells.T.astype("f4")).argmax(axis=1)
    counts = np.bincount(nearest, minlength=len(cells))
    group = point_group(result.symmetry if result.on_axes else "C1")
    near = closeness(cells, cells, group, SMOOTHING)
    return near @ counts / near.sum(axis=1) / counts.mean()


def _swatch(place: complex, colour: str, name: str) -> list[Mark]:
    """An entry of a key whose colours are too pale for words: a ringed dot, and words in ink."""
    centre = np.array([place])
    return [Dots(centre, INK, 10), Dots(centre, colour, 8.5), Label(place + 0.11, name)]


def _show(axes: Axes, levels: np.ndarray) -> None:
    axes.imshow(levels, "gray", vmin=0, vmax=255)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_color(GREY)
