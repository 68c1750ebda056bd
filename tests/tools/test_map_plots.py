"""The plots of a 3D map."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from polargmm_scipion.io.maps import load_reconstruction
from polargmm_scipion.plots.chart import Dots
from polargmm_scipion.plots.reconstruction import PLOTS, directions_chart, fsc_chart
from polargmm_scipion.plots.sections import FIELD, SIDE, SLICES, sections

from . import maps

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error:.*Glyph:UserWarning")
RELEASED = Path(__file__).parents[1] / "released/0.3/map/reconstruction.npz"


def place_of_peak(image):
    """Return x and y in Å, with y upwards."""
    row, column = np.unravel_index(image.argmax(), image.shape)
    return np.array([column - SIDE / 2, SIDE / 2 - 1 - row]) * FIELD * maps.DIAMETER / SIDE


@pytest.mark.parametrize("plot", PLOTS.values())
@pytest.mark.parametrize("make", [maps.two_states, lambda: load_reconstruction(RELEASED)])
def test_each_plot_draws_new_and_released_results(plot, make):
    canvas = FigureCanvasAgg(Figure((9, 6), 50))
    plot(canvas.figure, make())
    canvas.draw()
    assert np.asarray(canvas.buffer_rgba()).std() > 5


def test_a_difference_is_blue_at_the_gain_and_orange_at_the_loss():
    _, (difference,) = sections(maps.two_states())
    red, _, blue = difference.projections["along z"].astype(int).transpose(2, 0, 1)
    assert place_of_peak(blue - red) == pytest.approx(maps.PARTNER[:2], abs=4)
    assert place_of_peak(red - blue) == pytest.approx(maps.SUBUNIT[:2], abs=4)


def test_pictures_are_framed_by_the_molecule_whatever_the_box():
    result = maps.reliable()
    (tight,), _ = sections(result)
    (loose,), _ = sections(replace(result, volume=np.pad(result.volume, 16)))
    change = tight.projections["along z"].astype(int) - loose.projections["along z"]
    assert np.abs(change).max() <= 2


def test_pictures_follow_a_molecule_that_a_reference_put_off_the_origin():
    result = maps.reliable()
    moved = np.roll(result.volume, (5, 0, -3), axis=(0, 1, 2))
    centre = np.array([-3, 0, 5]) * maps.VOXEL_SIZE
    (middle,), _ = sections(result)
    (aside,), _ = sections(replace(result, volume=moved, centre=centre))
    assert np.array_equal(middle.projections["along y"], aside.projections["along y"])
    heights = [int(caption.split()[2]) for caption in aside.slices]
    assert np.mean(heights) == pytest.approx(centre[2], abs=3)


def test_every_slice_of_a_flat_molecule_cuts_it():
    (state,), _ = sections(maps.reliable())
    assert len(state.slices) == SLICES
    assert min(image.max() for image in state.slices.values()) > 60


def test_an_empty_map_is_black():
    (state,), _ = sections(maps.doubted(volume=np.zeros((maps.BOX,) * 3, np.float32)))
    assert not np.any([*state.projections.values(), *state.slices.values()])


def test_the_fsc_chart_has_each_state_and_the_band_limit():
    result = maps.two_states()
    _, limit, *curves = [mark.paths[0] for mark in fsc_chart(result).marks]
    assert 1 / limit.real == pytest.approx(result.band_limit)
    assert np.allclose(np.imag(curves), result.states.fsc[:, 1:])
    assert 1 / curves[0][-1].real == pytest.approx(2 * maps.VOXEL_SIZE)


def test_the_fsc_chart_of_fine_pixels_ends_at_twice_the_resolutions_frequency():
    chart = fsc_chart(maps.reliable(fsc=np.linspace(1, 0, 200)))
    assert 1 / chart.x.high == pytest.approx(19.2 / 2, rel=0.05)


@pytest.mark.parametrize("on_axes", [True, False])
def test_views_are_repeated_only_about_axes_that_the_map_lies_on(on_axes):
    result = maps.reliable(symmetry="C2", on_axes=on_axes)
    one_view = np.tile([0, np.pi / 4, 0], (maps.PICKS, 1))
    chart = directions_chart(replace(result, particles=replace(result.particles, angles=one_view)))
    *_, densest = [mark for mark in chart.marks if isinstance(mark, Dots) and len(mark.points) > 1]
    assert (densest.points.real < 0).any() == on_axes
