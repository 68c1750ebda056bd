"""Whole runs in which the data must steer the fit: its length, band, shifts and final turns."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, optimize, stats

from polargmm_scipion.engine import Model, Particles

from .sets import correlation, figures, posed, rebuilt, run, simulated
from .test_specimens import POSITIONS, blob, clean_views, noisy


def studded_shell(rng, width):
    """A ring whose only features are fine studs."""
    places = 11 * np.sqrt(rng.random(60)) * np.exp(2j * np.pi * rng.random(60))
    studs = sum(sign * blob(place, width) for sign, place in zip([1, -1] * 30, places))
    studs -= ndimage.gaussian_filter(studs, 1.5)
    return np.exp(-0.5 * (np.abs(POSITIONS) - 9) ** 2 / 4), studs / studs.std()


def test_an_easy_set_stops_early_and_says_that_it_converged():
    result = run(simulated().particles)
    assert result.converged and len(result.diagnostics.log_likelihood) < 20
    assert result.diagnostics.band_limits[-1] == result.band_limit


def test_a_set_number_of_iterations_is_exact_and_too_few_do_not_converge():
    results = [run(simulated().particles, iterations=count) for count in (2, 31)]
    assert [len(each.diagnostics.log_likelihood) for each in results] == [2, 31]
    assert [each.converged for each in results] == [False, True]


def test_the_band_opens_for_fine_detail_although_half_the_picks_are_junk():
    rng = np.random.default_rng(0)
    _, studs = studded_shell(rng, 0.6)
    club = 2 * blob(-4, 2.5) + 1.5 * blob(5, 2)  # a round one gets the benefit of the doubt
    junk = 2 * (blob(4, 2.5) + blob(-3 + 4j, 2.5) + blob(-3 - 4j, 2.5))
    labels, psi = np.arange(800) % 2, rng.uniform(-np.pi, np.pi, 800)
    smooth = Particles(noisy([club, junk], labels, rng, psi), 3.0)
    detailed = replace(smooth, images=noisy([club + 0.3 * studs, junk], labels, rng, psi))
    coarse, fine = (run(each, 4, diameter=80, max_shift=6) for each in (smooth, detailed))
    assert fine.band_limit < 7 < coarse.band_limit


def test_a_faint_round_particle_is_fitted_until_its_features_have_grown():
    rng = np.random.default_rng(1)
    ring, studs = studded_shell(rng, 0.8)
    images = noisy([0.6 * ring + 0.09 * studs], np.zeros(1500, int), rng)
    result = run(Particles(images, 4.0), 3, diameter=110, max_shift=None)
    average = result.classes.averages[0]
    # The studs move the centre of mass, so the ring lies a little off the middle.
    fit = optimize.minimize(lambda at: -correlation(posed(average, 0, at), ring), [0.1, 0.1])
    angles = np.radians(np.arange(0, 360, 2))
    turned = np.array([posed(average, angle, fit.x) for angle in angles])
    assert result.converged and np.hypot(*fit.x) < 1
    assert max(correlation(each - turned.mean(axis=0), studs) for each in turned) > 0.75


def off_centre(share, pixels):
    """Return a set in which some picks are far off, and its true origins."""
    simulation, rng = simulated(56, fill=0.5, count=600, max_shift=5), np.random.default_rng(0)
    moves = pixels * np.exp(2j * np.pi * rng.random(600)) * (rng.random(600) < share)
    moves = np.rint([moves.real, moves.imag]).T.astype(int)
    pairs = zip(simulation.particles.images, moves)
    images = np.array([np.roll(image, move, axis=(1, 0)) for image, move in pairs])
    moved = replace(simulation, origins=simulation.origins - moves)
    return moved, Particles(images, simulation.pixel_size)


@pytest.mark.parametrize("share", [0, 0.25])
def test_the_default_search_widens_only_for_picks_that_lie_beyond_it(share):
    simulation, particles = off_centre(share, 10)
    result = run(particles, diameter=simulation.diameter, max_shift=None)
    errors = np.hypot(*(result.particles.origins - simulation.origins).T)
    assert (result.max_shift > 1.01 * simulation.diameter / 6) == bool(share)
    assert np.mean(errors < 2) > 0.97


def test_a_second_round_leaves_the_wrong_shifts_that_it_inherits():
    simulation, particles = off_centre(0.2, 9)
    first = run(particles, diameter=simulation.diameter, max_shift=15)
    again = replace(particles, origins=first.particles.origins)
    second = run(again, diameter=simulation.diameter, max_shift=None)
    right = [np.hypot(*(r.particles.origins - simulation.origins).T) < 2 for r in (first, second)]
    assert right[0].mean() < 0.85 and right[1].mean() > 0.97


def test_a_pick_between_two_particles_goes_to_one_of_them():
    rng = np.random.default_rng(0)
    particle = 2 * (blob(-2, 2) + blob(2 + 1j, 1.5) + 0.6 * blob(-3j, 1))
    pair = posed(particle, 0, (6.5, 0)) + posed(particle, 0, (-6.5, 0))
    between = np.arange(600) % 5 == 0
    images = noisy([particle, pair], between.astype(int), rng)
    result = run(Particles(images, 7.0), 3, diameter=7.0 * 15, max_shift=None)
    lengths = np.hypot(*result.particles.origins.T)
    assert np.mean(np.abs(lengths[between] - 6.5) < 2) > 0.9
    assert np.mean(lengths[~between] < 3) > 0.97


@pytest.mark.parametrize("model", ["marginal", "polar"])
def test_averages_stand_upright_and_alike_with_the_poses_to_match(model):
    rng = np.random.default_rng(0)
    club = 2 * (blob(-7, 3) + blob(0, 2) + blob(6, 1.5))
    images = noisy([club, club + 2 * blob(-7 + 4j, 1.5)], np.arange(400) % 2, rng)
    result = run(Particles(images, 7.0), 2, model=model)
    for label, average in enumerate(result.classes.averages):
        dense = POSITIONS[average > 0.3 * average.max()]
        axis = np.degrees(np.angle(((dense - dense.mean()) ** 2).sum())) / 2
        assert abs(axis) > 80
        assert correlation(average, rebuilt(images, result, label)) > 0.9
    heights = [POSITIONS.imag[each > 0.3 * each.max()] for each in result.classes.averages]
    assert stats.skew(heights[0]) * stats.skew(heights[1]) > 0.05  # the thick ends point one way


def test_true_references_that_differ_by_a_small_partner_split_a_mixture_evenly():
    (view,), pixel_size = clean_views(1)
    references = np.array([0.5 * view, 0.5 * view + 0.8 * blob(8, 1.3)])
    images = noisy(references, np.arange(2000) % 2, np.random.default_rng(0))
    start = Model(37 * references, pixel_size)
    labels = run(Particles(images, pixel_size), None, start, align_only=True).particles.labels
    assert labels.mean() == pytest.approx(0.5, abs=0.06)


def test_true_references_sort_a_partner_on_a_symmetric_core_as_well_as_can_be():
    half = 1.5 * (blob(4, 2) + blob(7 + 4j, 1.5) + blob(-2 + 6j, 1.3))
    core = half + posed(half, np.pi)
    partner = 0.9 * blob(-9 + 5j, 1.3)
    truth = np.arange(2000) % 2
    images = noisy([core, core + partner], truth, np.random.default_rng(0))
    start = Model(np.array([core, core + partner]), 7.0)
    labels = run(Particles(images, 7.0), None, start, align_only=True).particles.labels

    # Given its pose, a particle has the partner at one of two places, or at neither.
    strength = np.linalg.norm(partner)
    seen = np.random.default_rng(1).normal(size=(2000, 2)) + np.outer(truth, [strength, 0])
    best = np.mean((np.exp(strength * seen - strength**2 / 2).mean(axis=1) > 1) == truth)
    assert best < 0.85 and np.mean(labels == truth) > best - 0.04


@pytest.mark.parametrize("seed", range(3))
def test_the_polar_model_gives_each_of_many_views_a_class(seed):
    simulation = simulated(count=800, views=10, snr=0.6, max_shift=0, seed=seed)
    result = run(simulation.particles, 10, model="polar", max_shift=0, iterations=4)
    assert figures(simulation, result)["acc"] > 0.95
