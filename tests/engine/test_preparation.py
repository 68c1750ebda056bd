import numpy as np
import pytest
from scipy import fft

from polargmm_scipion.engine import Particles, center
from polargmm_scipion.engine.parallel.pool import Pool
from polargmm_scipion.engine.preparation.normalise import Normaliser
from polargmm_scipion.engine.preparation.whitening import Preparation
from polargmm_scipion.engine.results import Rejection

from .sets import DIAMETER, simulated


def normalised(images):
    return Normaliser(images.shape[1])(images, np.zeros(len(images), bool))


@pytest.mark.parametrize("gain, offset", [(1e-20, 0), (1, -50), (37, 1e4), (1e25, 0)])
def test_gain_offset_and_ramp_leave_no_trace(gain, offset):
    images = np.random.default_rng(0).normal(size=(4, 33, 33))
    y, x = np.indices((33, 33))
    found, rejection = normalised(gain * (images + 0.3 * x - 0.1 * y) + offset)
    assert not rejection.any()
    np.testing.assert_allclose(found, normalised(images)[0], atol=2e-3)
    np.testing.assert_allclose(found.std(axis=(1, 2)), 1, atol=0.1)


def test_hot_pixels_of_any_strength_are_repaired():
    images = np.random.default_rng(0).normal(size=(2, 40, 40))
    hot = images.copy()
    hot[:, [0, 20, 31], [0, 20, 7]] = 1e7, -3e3, 40
    error = normalised(hot)[0] - normalised(images)[0]
    assert np.abs(error).max() < 4
    assert error.std() < 0.1


def test_broken_images_are_named_and_zeroed():
    images = np.random.default_rng(0).normal(size=(4, 20, 20))
    images[1, 3, 3], images[2, 0, 0], images[3] = np.nan, np.inf, 7
    found, rejection = normalised(images)
    assert rejection.tolist() == [0, *[Rejection.NOT_FINITE] * 2, Rejection.CONSTANT]
    assert not found[1:].any()


def test_each_optics_group_gets_its_own_noise_spectrum():
    k = np.hypot(fft.fftfreq(48)[:, None], fft.rfftfreq(48))
    groups, decay = np.arange(400) % 2, np.array([0, 3])
    white = fft.rfft2(np.random.default_rng(0).normal(size=(400, 48, 48)))
    images = fft.irfft2(white * np.exp(-decay[groups, None, None] * k))
    noise = Preparation(Particles(images, 1.0, groups=groups + 7), 24, Pool()).noise
    slopes = np.polyfit(np.arange(5, 24) / 48, np.log(noise[:, 4:]).T, 1)[0]
    np.testing.assert_allclose(slopes, -2 * decay, atol=0.4)
    np.testing.assert_allclose(noise[0, 4:], 1, atol=0.15)


@pytest.mark.parametrize("dark", [False, True])
def test_em_centering_finds_dark_and_white_particles(dark):
    simulation = simulated(max_shift=40, views=1, dark=dark, count=100)
    origins = center(simulation.particles, diameter=DIAMETER, max_shift=45)
    before, after = (np.linalg.norm(simulation.origins - o, axis=1).mean() for o in (0, origins))
    assert before > 3
    assert after < 1
