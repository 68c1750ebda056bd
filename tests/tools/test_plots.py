import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

from polargmm_scipion import plots
from polargmm_scipion.engine import Particles
from polargmm_scipion.engine.results import Assignments
from polargmm_scipion.errors import InputError
from polargmm_scipion.plots.components import polar_bands
from polargmm_scipion.plots.gallery import gallery_mosaic
from polargmm_scipion.plots.members import aligned_members, sample_members
from polargmm_scipion.plots.mosaic import Tile, grey, tile_picture
from polargmm_scipion.plots.spectra import power_spectrum
from polargmm_scipion.report import write_gallery

from .results import correlation, ideal_result, make

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error:.*(identical|Glyph):UserWarning"
)


@pytest.fixture(scope="module")
def simulation():
    return make(count=200, views=12, rarest=0.2, ctf=True, max_shift=20, junk=0.1)


@pytest.fixture(scope="module")
def result(simulation):
    return ideal_result(simulation)


def drawn(plot, *arguments, inches=(8, 6)):
    figure = Figure(inches)
    returned = plot(figure, *arguments)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return figure, np.asarray(canvas.buffer_rgba())[..., :3], returned


@pytest.mark.parametrize("order", plots.ORDERS)
def test_a_click_finds_the_class_drawn_there(order):
    rng = np.random.default_rng(1)
    # Each average shows its own index, as the number of its white rows.
    averages = (np.arange(32)[:, None] < 2 * np.arange(1, 13)[:, None, None]) * np.ones(32)
    sizes, scores, resolution = (rng.permutation(12) + 1.0 for _ in range(3))
    resolution[resolution.argmax()] = np.inf
    verdicts, molecules = np.tile(["junk", "keep", "unsure"], 4), np.tile([0, 2, 1, 1], 3)
    judged = {"verdicts": verdicts, "molecules": molecules}
    gallery = plots.Gallery(averages, sizes, 2.0, resolution, scores / 12, **judged)
    figure, pixels, class_at = drawn(plots.plot_gallery, gallery, order)

    grid = np.indices(pixels.shape[:2])[::-1, 1::4, 1::4].reshape(2, -1).T
    to_data = figure.axes[0].transData.inverted()
    points = to_data.transform(grid * [1, -1] + [0, len(pixels)])
    found = np.array([class_at(x, y) for x, y in points])
    seen = [index for index in dict.fromkeys(found) if index is not None]
    rank = {"number": np.arange(12), "size": -sizes, "grade": -scores, "resolution": resolution}
    rank.update(verdict=np.tile([2, 1, 0], 4), molecule=np.tile([3, 2, 1, 1], 3))
    assert seen == np.argsort(rank[order], kind="stable").tolist()
    white = (pixels[grid[:, 1], grid[:, 0]] > 250).all(axis=1)
    assert (np.diff([white[found == index].sum() for index in range(12)]) > 0).all()
    assert class_at(None, None) is class_at(-5, 100) is class_at(100, 3) is None


def test_an_unknown_order_is_refused(result):
    with pytest.raises(InputError, match="choose one of"):
        plots.plot_gallery(Figure(), plots.Gallery.of(result), "beauty")


def test_captions_hold_whatever_is_known():
    preview = plots.Gallery(np.zeros((2, 8, 8)), np.array([1234.2, 0]), 2.0)
    assert gallery_mosaic(preview, "grade").tiles[0].caption == [("#1", "1,234")]
    known = {"resolution": [7.26, np.inf], "scores": [0.875, 0], "kept": [1, 0], "numbers": [4, 9]}
    first, second = gallery_mosaic(replace(preview, **known)).tiles
    assert first.caption == [("#4", "1,234"), ("7.3 Å", "0.87")]
    assert second.caption == [("#9", "0"), ("–", "0.00")]
    assert (first.framed, second.framed) == (True, False)

    judged = {"verdicts": ["keep", "unsure"], "reasons": ["fine", "faint"], "molecules": [1, 2]}
    mosaic = gallery_mosaic(replace(preview, **judged))
    assert [tile.note for tile in mosaic.tiles] == ["molecule 1", "molecule 2; faint"]
    note = np.asarray(tile_picture(mosaic.tiles[1], 96))[-24:]
    assert (note[..., 0] > 200).sum() > 30


def test_two_hundred_classes_fit_a_window_unscaled():
    figures = np.ones(200)
    gallery = plots.Gallery(np.zeros((200, 8, 8)), figures, 2.0, figures, figures)
    figure, pixels, _ = drawn(plots.plot_gallery, gallery, inches=(12, 9))
    assert (figure.axes[0].images[0].get_array() == pixels).all()


def test_the_scale_bar_and_frames_are_true(result, tmp_path):
    write_gallery(tmp_path / "classes.png", result)
    pixels = np.asarray(Image.open(tmp_path / "classes.png")).astype(int)
    frames, count = ndimage.label(pixels[..., 1] - pixels[..., 0] > 100)
    assert count == result.classes.selected.sum()
    columns = ndimage.find_objects(frames)[0][1]
    side = columns.stop - columns.start - 4
    bar = ndimage.label(pixels[-12, :, 0] > 200)[0] == 1
    assert bar.sum() / side == pytest.approx(100 / (32 * result.pixel_size), abs=0.01)


@pytest.mark.parametrize("box, mirrored", [(32, False), (33, True), (81, False), (80, True)])
def test_members_land_on_their_average(box, mirrored):
    simulation = make(box=box, count=6, views=1, jitter=0, snr=np.inf, max_shift=30, ctf=box > 64)
    result = ideal_result(simulation)
    result.particles.mirrored[:] = mirrored
    members = aligned_members(result, simulation.particles, np.arange(6))
    still = Assignments(*np.zeros((2, 1)), np.zeros((1, 2)), *np.zeros((3, 1)))
    average = Particles(result.classes.averages, simulation.pixel_size)
    expected = aligned_members(replace(result, particles=still), average, np.arange(1))[0]
    if box <= 64:
        assert correlation(expected, average.images[0]) > 0.95
    if mirrored:
        expected = np.roll(expected[:, ::-1], 1 - len(expected) % 2, axis=1)
    assert min(correlation(member, expected) for member in members) > (0.8 if box > 64 else 0.99)


def test_members_are_spread_over_their_class_and_are_no_duplicates(result):
    found = replace(result.particles, duplicate=np.arange(200) % 3 == 0)
    for label, rows in enumerate(sample_members(replace(result, particles=found), 6)):
        members = [row for row in range(200) if found.labels[row] == label and row % 3]
        assert len(set(rows)) == min(len(members), 6) and set(rows) <= set(members)
        assert rows[0] == members[0] and rows[-1] >= members[len(members) // 2]


def test_every_state_of_a_tile_shows_without_colour():
    def dark_strokes(framed, verdict):
        picture = tile_picture(Tile(1 - np.eye(64), [], framed, verdict=verdict), 64)
        return (np.asarray(picture.convert("L"))[2:-2, 2:-2] < 100).tobytes()

    states = list(itertools.product((True, False), ("keep", "unsure", "junk")))
    assert len({dark_strokes(*state) for state in states}) == len(states)


def test_contrast_stretches_the_greys_about_the_background():
    image = np.tile([0, 100, 100, 130, 255], (5, 1))
    assert np.asarray(grey(image, 5, 2))[0] == pytest.approx([0, 100, 100, 160, 255], abs=1)


@pytest.mark.parametrize("reach", [1, 0.5])
def test_a_layer_line_lies_at_the_repeat(reach):
    y, x = np.indices((96, 96)) - 48
    tube = np.exp(-((y / 10) ** 2)) + 0.3 * np.cos(2 * np.pi * x / 7.3) * (abs(y) < 12)
    spectrum = power_spectrum(tube, reach)
    frequencies = np.linspace(-reach / 2, reach / 2, len(spectrum))
    meridian = spectrum[len(spectrum) // 2] * (frequencies > 0.06)
    line = frequencies[meridian > 0.8 * meridian.max()]
    assert 1 / line.mean() == pytest.approx(7.3, abs=0.1)
    assert meridian.max() > 0.5 * spectrum.max()
    assert spectrum[:, (frequencies > 0.06) & (frequencies < 0.09)].max() < 0.2 * meridian.max()


def test_a_view_counts_its_classes_without_duplicates(result):
    views = np.array([1, 2, 1, 0, 0, 3, 1, 0, 0, 0, 2, 0])
    duplicates = result.classes.sizes // 3
    classes = replace(result.classes, views=views, molecules=np.sign(views), duplicates=duplicates)
    axes = drawn(plots.plot_views, replace(result, classes=classes))[0].axes[0]
    corners = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
    tops = [corners[np.rint(corners[:, 0]) == view, 1].max() for view in (1, 2, 3)]
    assert tops == [classes.distinct_sizes[views == view].sum() for view in (1, 2, 3)]


def test_each_molecule_has_a_panel_of_views(result):
    views = np.array([1, 2, 1, 0, 0, 3, 1, 0, 0, 0, 2, 0])
    classes = replace(result.classes, views=views, molecules=np.array([0, 1, 2, 1])[views])
    panels = drawn(plots.plot_views, replace(result, classes=classes))[0].axes
    ticks = [[label.get_text() for label in axes.get_xticklabels()] for axes in panels]
    assert ticks == [["1", "3"], ["2"]]


def test_charts_show_the_result(result):
    def paths(plot, collection):
        axes = drawn(plot, result)[0].axes[0]
        return axes, [path.vertices for path in axes.collections[collection].get_paths()]

    sizes, kept = result.classes.sizes, result.classes.selected
    for collection, shown in enumerate((kept, ~kept)):
        heights = [bar[:, 1].max() for bar in paths(plots.plot_sizes, collection)[1]]
        assert heights == sizes[shown].tolist()

    axes, (curve,) = paths(plots.plot_frc, 2)
    assert curve[-1, 0] == pytest.approx(1 / (2 * result.pixel_size))
    assert (curve[:, 1] == result.classes.frc[sizes.argmax(), 1:]).all()
    assert axes.get_xticklabels()[-1].get_text() == f"{2 * result.pixel_size:.1f}"

    x, y = paths(plots.plot_shifts, 0)[1][0].T
    assert 18 < x.max() <= 20
    assert abs(np.diff(x) @ y[1:]) / (np.ptp(x) / 31) == pytest.approx(180)  # no rejected particle

    axes, (curve,) = paths(plots.plot_spectrum, 1)
    assert 10 ** curve[:, 1] == pytest.approx(result.diagnostics.eigenvalues)
    ticks = [float(label.get_text()) for label in axes.get_yticklabels()]
    assert ticks == pytest.approx(10 ** axes.get_yticks())


def test_a_band_spans_one_deviation_across_the_cut():
    rng = np.random.default_rng(2)
    points = rng.normal(3, 0.5, 20_000) * np.exp(1j * rng.normal(np.pi, 0.2, 20_000))
    band = polar_bands(points[:, None])[0]
    assert (abs(band).min(), abs(band).max()) == pytest.approx((2.5, 3.5), abs=0.02)
    assert (np.angle(-band).min(), np.angle(-band).max()) == pytest.approx((-0.2, 0.2), abs=0.01)


@pytest.mark.parametrize("count, views", [(1, 1), (5, 9)])
def test_the_least_results_still_draw(count, views):
    simulation = make(16, count=count, views=views)
    result = ideal_result(simulation, iterations=0)
    result.classes.resolution[:] = np.inf
    result.classes.frc[:] = result.diagnostics.coefficients[:] = 0
    result.diagnostics.eigenvalues[:] = 1
    for plot in plots.PLOTS.values():
        assert drawn(plot, result, inches=(4, 3))[1].std() > 0
    for classes in ([0], range(views)):
        assert drawn(plots.plot_members, result, simulation.particles, classes)[1].std() > 0
        assert drawn(plots.plot_power_spectrum, result, classes)[1].std() > 0


def test_importing_loads_no_heavy_library():
    code = "import sys, polargmm_scipion.report, polargmm_scipion.evaluate; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "numba", "sklearn"}.intersection(loaded)
