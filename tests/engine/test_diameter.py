"""The diameter that is estimated when none is given."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from polargmm_scipion.engine import Particles, Runtime, estimate_diameter
from polargmm_scipion.engine.parallel.pool import Pool
from polargmm_scipion.engine.preparation.whitening import Preparation

from .sets import simulated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def estimate(particles):
    return estimate_diameter(particles, Runtime(threads=1))


def noisy(images, snr, seed=0):
    return images + np.random.default_rng(seed).normal(0, images.std() / snr**0.5, images.shape)


def crowded(fill, polarity):
    """Return a simulation, and its particles with six touching neighbours each."""
    simulation = simulated(24, fill=fill, views=0, ctf=True, snr=np.inf, max_shift=15)
    alone, rng = simulation.particles.images, np.random.default_rng(0)
    images = alone.copy()
    for image in images:
        for angle in rng.uniform(0, 7) + np.arange(6) * np.pi / 3:
            reach = simulation.box * fill * rng.uniform(0.8, 1)
            step = reach * np.array([np.sin(angle), np.cos(angle)])
            image += ndimage.shift(rng.choice(alone), step.round(), order=0)
    return simulation, replace(simulation.particles, images=polarity * noisy(images, 0.3))


@pytest.mark.parametrize("polarity", [1, -1])
def test_a_generous_diameter_does_not_invert_crowded_particles(polarity):
    simulation, particles = crowded(0.5, polarity)
    for diameter in np.array([0.7, 1, 1.2, 1.4]) * simulation.diameter:
        assert Preparation(particles, diameter, Pool()).polarity == polarity


@pytest.mark.parametrize("fill, polarity", [(0.4, 1), (0.55, -1)])
def test_touching_neighbours_are_left_out(fill, polarity):
    simulation, particles = crowded(fill, polarity)
    found = estimate(particles)
    assert found.diameter == pytest.approx(simulation.diameter, rel=0.2)
    assert found.unsure == (fill < 0.5)  # the whole ring shows, and might be part of the particle


@pytest.mark.parametrize("hub", [0, 2])
def test_a_ring_is_not_taken_for_neighbours(hub):
    distance = np.hypot(*(np.indices((48, 48)) - 24))
    wheel = np.exp(-(((distance - 12) / 2.5) ** 2)) + hub * np.exp(-((distance / 3) ** 2))
    particles = Particles(noisy(np.tile(wheel, (200, 1, 1)), 0.2), 5)
    found = estimate(particles)
    assert Preparation(particles, found.diameter, Pool()).polarity == 1
    # The rim ends at 150 Å. The estimate allows for a fading edge, which a rim does not have.
    assert 150 <= found.diameter <= 190
    assert found.unsure == bool(hub)


def test_what_runs_out_of_the_box_is_unsure():
    y, x = np.indices((48, 48)) - 24
    angles = np.random.default_rng(0).uniform(0, np.pi, (200, 1, 1))
    tubes = np.exp(-(((x * np.sin(angles) + y * np.cos(angles)) / 4) ** 2))
    found = estimate(Particles(noisy(tubes, 0.2), 5))
    assert found.unsure and found.diameter >= 0.8 * 240


@pytest.mark.parametrize("count, box", [(1, 16), (3, 17), (300, 32)])
def test_noise_gives_a_usual_share_of_the_box_and_is_unsure(count, box):
    found = estimate(Particles(np.random.default_rng(0).normal(size=(count, box, box)), 5))
    assert found == (3 * box, True)
