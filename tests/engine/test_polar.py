"""The fast polar model against a plain transcription of the paper's equations."""

import numpy as np
import pytest
from scipy import stats

from polargmm_scipion.engine.models.polar.density import (
    PolarDensity,
    PolarParameters,
    mixture_around,
    updated,
)
from polargmm_scipion.engine.operators.scoring import angle_table
from polargmm_scipion.engine.parallel.pool import Pool

from .sets import figures, run, simulated
from .test_operators import make_basis

BASIS = make_basis(48)[0].take(np.arange(0, 120, 11))
TURNING = BASIS.orders > 0


def wrap(angle):
    return np.angle(np.exp(1j * angle))


def random_mixture(rng, classes=3):
    shape = classes, len(BASIS)
    radii = rng.uniform(20, 40, shape)
    phases = rng.uniform(-np.pi, np.pi, shape) * TURNING
    radius_deviations = rng.uniform(1, 3, shape)
    phase_deviations = rng.uniform(0.05, 0.15, shape)
    return PolarParameters(
        proportions=rng.dirichlet(np.ones(classes)),
        radius_means=radii,
        radius_deviations=radius_deviations,
        phase_means=phases,
        phase_deviations=phase_deviations,
    )


def draw(mixture, labels, rng):
    radii = rng.normal(mixture.radius_means[labels], mixture.radius_deviations[labels])
    phases = rng.normal(mixture.phase_means[labels], mixture.phase_deviations[labels]) * TURNING
    return (radii * np.exp(1j * phases)).astype(np.complex64)


def printed_log_density(mixture, z, label, phase_term):
    total = np.log(mixture.proportions[label])
    for j, value in enumerate(z):
        mu_r, sigma_r, mu_phi, sigma_phi = (column[label, j] for column in mixture[1:])
        total += stats.norm.logpdf(abs(value), mu_r, sigma_r)
        if TURNING[j]:
            total += phase_term(wrap(np.angle(value) - mu_phi), sigma_phi)
    return total


@pytest.mark.parametrize("seed", range(3))
def test_fast_scores_equal_the_equations_at_every_angle(seed):
    rng = np.random.default_rng(seed)
    mixture = random_mixture(rng)
    angles = np.array([0.0, 0.7, 4.0])
    z = draw(mixture, np.arange(3), rng)
    fixed, series = PolarDensity(BASIS, mixture).terms(z)
    fast = fixed + (angle_table(BASIS, angles) @ series).reshape(3, 3, 3)

    def von_mises(difference, sigma):
        return stats.vonmises.logpdf(difference, sigma**-2)

    for (a, label, n), score in np.ndenumerate(fast):
        turned = z[n] * np.exp(1j * angles[a] * BASIS.orders)
        assert score == pytest.approx(
            printed_log_density(mixture, turned, label, von_mises), rel=1e-4, abs=0.01
        )
    # Where a class has its weight, the von Mises form is the printed normal.
    for n in range(3):
        printed = printed_log_density(mixture, z[n], n, lambda d, s: stats.norm.logpdf(d, 0, s))
        assert PolarDensity(BASIS, mixture)(z)[n, n] == pytest.approx(printed, abs=0.15)


def test_the_updates_are_the_printed_ones():
    rng = np.random.default_rng(0)
    old = random_mixture(rng)
    z = draw(old, rng.integers(3, size=60), rng)
    shares = rng.dirichlet([0.3] * 3, 60)
    new = updated(old, BASIS, z, shares, Pool())
    r = np.abs(z)
    phi = np.angle(z)
    for label, w in enumerate(shares.T):
        mu_r = np.average(r, 0, w)
        mu_phi = np.arctan2(np.average(np.sin(phi), 0, w), np.average(np.cos(phi), 0, w))
        sigma_r = np.sqrt(np.average((r - mu_r) ** 2, 0, w))
        sigma_phi = np.sqrt(np.average(wrap(phi - mu_phi) ** 2, 0, w))
        assert new.proportions[label] == pytest.approx(w.mean(), 1e-3)
        for found, expected in zip(new[1:], (mu_r, sigma_r, mu_phi, sigma_phi)):
            np.testing.assert_allclose(found[label, TURNING], expected[TURNING], atol=1e-3)


def test_a_coefficient_of_frequency_zero_keeps_its_sign():
    centres = np.zeros((2, len(BASIS)), np.complex64)
    centres[:, ~TURNING] = [[5], [-5]]
    scores = PolarDensity(BASIS, mixture_around(BASIS, centres, np.ones(len(BASIS))))(centres)
    assert scores.argmax(axis=1).tolist() == [0, 1]


@pytest.mark.parametrize("centering", [True, False])
def test_the_polar_model_finds_the_views_of_the_papers_kind_of_set(centering):
    simulation = simulated(dark=True, snr=1.0)
    found = figures(simulation, run(simulation.particles, model="polar", centering=centering))
    assert found["acc"] > 0.97
    assert found["ae2"] < 0.1
    assert found["te2"] < 0.8
