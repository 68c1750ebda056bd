"""Measures of shape, on images whose answers are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from polargmm_scipion.engine import shapes
from polargmm_scipion.engine.operators.basis import fourier_bessel
from polargmm_scipion.engine.operators.fourier import FourierDisc, pixel_positions
from polargmm_scipion.engine.operators.statistics import significance_threshold
from polargmm_scipion.engine.shapes.moments import long_axes

DISC = FourierDisc(64, 4.0)
POSITIONS = pixel_positions(DISC.box) * DISC.pixel_size
RADIUS = 90


def gaussian(centre=0, length=15, width=15, angle=0):
    own = (POSITIONS - centre) * np.exp(-1j * angle)
    return np.exp(-0.5 * ((own.real / length) ** 2 + (own.imag / width) ** 2))


def spectra(*images):
    return DISC.transform(np.stack(images))


def test_the_centre_of_mass_is_where_the_blob_was_put():
    centres = [0, 20 - 12j, -7 + 25j]
    found = shapes.centres_of_mass(DISC, spectra(*map(gaussian, centres)), RADIUS)
    assert_allclose(found, centres, atol=0.5)


def test_a_blank_image_is_centred_and_round():
    blank = spectra(np.zeros(POSITIONS.shape))
    assert shapes.centres_of_mass(DISC, blank, RADIUS) == 0
    assert long_axes(DISC, blank, RADIUS) == 0


def test_the_ellipticity_of_a_gaussian_follows_from_its_blurred_widths():
    blur = 2 * RADIUS / (shapes.OUTLINE_CYCLES * np.pi)  # the low-pass filter's standard deviation
    long, short = np.square([30, 12]) + blur**2
    found = long_axes(DISC, spectra(gaussian(10j, 30, 12, 0.6)), RADIUS)
    assert_allclose(found, (long - short) / (long + short) * np.exp(1.2j), atol=0.02)


def test_a_rotational_correlation_is_a_sum_of_cosines():
    rng = np.random.default_rng(0)
    orders = np.array([0, 1, 1, 2, 5])
    phases = rng.uniform(0, 7, (5, len(orders)))
    angles = np.array([0, 0.3, 2, -1])
    unit = np.exp(1j * phases)
    found = shapes.rotational_correlations(orders, unit[:2], 3 * unit[2:], angles)
    apart = phases[:2, None] - phases[2:] + orders * angles[:, None, None, None]
    assert_allclose(found, 3 * np.cos(apart).sum(axis=-1), atol=1e-4)


def test_copies_of_one_view_stand_upright_and_alike():
    angles = np.array([0.3, 2.0, 4.4])
    clubs = [gaussian(0, 30, 10, a) + gaussian(30 * np.exp(1j * a), 10, 10) for a in angles]
    basis = fourier_bessel(DISC, RADIUS, 1 / 20)
    turns = shapes.upright_turns(basis, basis.expand(spectra(*clubs)), np.array([1, 3, 2]), RADIUS)
    heads = np.exp(1j * (angles + turns))
    assert_allclose(heads.real, 0, atol=0.02)
    assert_allclose(heads, heads[0], atol=0.02)


def test_a_tube_gives_its_tilt():
    angles = [-1.2, 0, 0.5]
    tubes = spectra(*(gaussian(0, 60, 8, angle) for angle in angles))
    assert_allclose(shapes.tilts(DISC, tubes, 200), angles, atol=0.01)


def test_a_tubes_mask_holds_it_and_leaves_out_the_solvent():
    mask = shapes.tube_masks(DISC, spectra(gaussian(0, np.inf, 15)), 200, DISC.box)[0, :, 0]
    distance = np.abs(POSITIONS[:, 0].imag)
    assert (mask[distance <= 36] == 1).all()
    assert (mask[distance >= 60] == 0).all()


@pytest.mark.parametrize("radius, start, end", [(10, 10, 13), (35, 35, 43), (70, 42, 50)])
def test_a_soft_mask_ends_inside_the_box(radius, start, end):
    distance = np.array([0, start, (start + end) / 2, end, 70])
    assert_allclose(shapes.soft_mask(distance, radius, 100), [1, 1, 0.5, 0, 0], atol=1e-6)


def test_the_solvent_of_each_image_becomes_zero():
    images = gaussian() + np.array([3, -1])[:, None, None]
    found = shapes.subtract_solvent(images, np.abs(POSITIONS) > RADIUS)
    assert_allclose(found, [gaussian()] * 2, atol=1e-5)


def test_rays_read_a_plane_exactly():
    radii, rays = shapes.ray_profiles(POSITIONS.real + 2 * POSITIONS.imag, DISC.side, RADIUS)
    angles = 2 * np.pi * np.arange(shapes.RAYS) / shapes.RAYS
    assert_allclose(rays, np.outer(np.cos(angles) + 2 * np.sin(angles), radii), atol=1e-6)


def test_the_enclosing_circle_follows_the_contour_and_leaves_out_a_neighbour():
    image = gaussian(0, 30, 15) + gaussian(100j, 10, 10)
    expected = 2 * 30 * np.sqrt(-2 * np.log(shapes.CONTOUR))
    assert shapes.enclosing_diameter(image, DISC.side, 50) == pytest.approx(expected, rel=0.04)


def test_the_low_pass_is_two_deviations_out_at_its_cutoff():
    assert shapes.low_pass(DISC, 8 / DISC.side)[7] == pytest.approx(np.exp(-2))


def test_the_threshold_shares_the_false_alarms_between_the_trials():
    assert significance_threshold(2, 0.05) == pytest.approx(1.96, abs=0.001)
