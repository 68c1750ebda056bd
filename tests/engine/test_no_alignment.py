"""Classification at the poses that the particles come with."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest

from polargmm_scipion.engine import Model, Particles, Runtime, Settings
from polargmm_scipion.errors import InputError

from ..cli.sets import purity
from .sets import correlation, posed, rebuilt, run, simulated
from .test_runtime import Shelf, assert_same

COUNT = 300
BOUND = np.arange(COUNT) % 3 == 0


@lru_cache(maxsize=None)
def two_states():
    """One view, off centre and partly mirrored, with a partner on every third particle."""
    simulation = simulated(41, views=1, count=1, snr=np.inf)
    view = np.roll(simulation.particles.images[0], 2, axis=0)
    y, x = np.indices(view.shape) - 20
    partner = 0.7 * view.max() * np.exp(-((x - 9) ** 2 + (y - 3) ** 2) / 8)
    states = np.array([view, view + partner])

    rng = np.random.default_rng(0)
    psi = rng.uniform(-np.pi, np.pi, COUNT)
    shifts = rng.uniform(-2, 2, (COUNT, 2))
    mirrored = rng.random(COUNT) < 0.5
    images = []
    for bound, angle, shift, is_mirrored in zip(BOUND.astype(int), psi, shifts, mirrored):
        turned = posed(states[bound][:, :: -1 if is_mirrored else 1], -angle)
        images.append(posed(turned, 0, -shift))
    images = np.array(images) + rng.normal(0, 2 * view.std(), (COUNT, 41, 41))
    poses = {"psi": psi, "origins": shifts, "mirrored": mirrored}
    return Particles(images, simulation.pixel_size, **poses), states


def sort(particles, classes=2, start=None, **settings):
    return run(particles, classes, start, max_shift=None, no_alignment=True, **settings)


def test_states_are_sorted_in_the_frame_of_the_given_poses():
    particles, states = two_states()
    result = sort(particles, batch_size=200)  # the others are matched in the last pass
    found = result.particles
    assert np.mean(found.labels == BOUND) > 0.97
    for name in ("psi", "origins", "mirrored"):
        np.testing.assert_array_equal(getattr(found, name), getattr(particles, name))
    for label, average in enumerate(result.classes.averages):
        assert correlation(average, states[label]) > 0.95
        assert correlation(average, rebuilt(particles.images, result, label)) > 0.9
    assert result.kept.mean() > 0.95


def test_a_lone_class_keeps_its_features_through_every_band():
    simulation = simulated(48, views=1, snr=1.0, ctf=True)
    particles = replace(simulation.particles, psi=simulation.psi, origins=simulation.origins)
    likelihood = sort(particles, 1).diagnostics.log_likelihood
    assert np.all(likelihood > 0.97 * np.maximum.accumulate(likelihood))


def test_half_a_turn_is_another_class():
    particles, _ = two_states()
    upside_down = np.arange(COUNT) % 2
    result = sort(replace(particles, psi=particles.psi + np.pi * upside_down), iterations=6)
    assert purity(result.particles.labels, upside_down) > 0.99


def test_particles_are_assigned_to_given_references():
    particles, states = two_states()
    result = sort(particles, 2, Model(states[::-1], particles.pixel_size), align_only=True)
    assert np.mean(result.particles.labels != BOUND) > 0.97


def test_a_resumed_fit_gives_the_unbroken_result():
    particles, _ = two_states()
    shelf = Shelf()
    whole = sort(
        particles, iterations=4, runtime=Runtime(1, checkpoints=shelf, checkpoint_seconds=0)
    )
    resumed = sort(particles, iterations=4, runtime=Runtime(2, checkpoints=Shelf(shelf.states[1])))
    assert_same(resumed, whole)


def test_noise_at_random_poses_is_not_selected():
    noise = simulated(snr=0)
    assert not sort(replace(noise.particles, psi=noise.psi)).classes.selected.any()


@pytest.mark.parametrize(
    "option, words",
    [
        ({"max_shift": 5}, "maximum shift"),
        ({"mirror": True}, "mirror search"),
        ({"centering": True}, "centering"),
        ({"angles": 8}, "angles"),
        ({"shift_rings": 2}, "shift rings"),
        ({"model": "polar"}, "polar model"),
    ],
)
def test_an_option_that_aligns_is_refused(option, words):
    with pytest.raises(InputError, match=f"{words}.*leave out"):
        Settings(no_alignment=True, **{"max_shift": 0, "centering": False, **option})


def test_missing_and_broken_angles_are_refused():
    particles = simulated().particles
    with pytest.raises(InputError, match="needs an in-plane angle"):
        sort(particles)
    with pytest.raises(InputError, match="psi must be finite"):
        replace(particles, psi=np.full(len(particles), np.nan))
