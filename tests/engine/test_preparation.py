import numpy as np
import pytest
from scipy import fft

from polargmm_scipion.engine import Particles, center
from polargmm_scipion.engine.operators.fourier import FourierDisc, pixel_positions, soft_disc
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


@pytest.mark.parametrize("masked", [False, True])
def test_the_noise_spectrum_of_a_large_box_is_right_in_its_finest_rings(masked):
    box = 200
    k = np.hypot(fft.fftfreq(box)[:, None], fft.rfftfreq(box))
    white = fft.rfft2(np.random.default_rng(0).standard_normal((40, box, box), np.float32))
    images = fft.irfft2(white * np.exp(-3 * k))
    if masked:
        images *= soft_disc(np.abs(pixel_positions(box)), 85, 5)
    prepare = Preparation(Particles(images, 1.0), 100, Pool())
    ratios = prepare.noise[0] / np.exp(-6 * prepare.disc.ring_frequencies)
    assert len(prepare.repairs) == masked
    # A window spreads the last rings' power past the Nyquist frequency.
    np.testing.assert_allclose(ratios[30:-3], np.median(ratios), rtol=0.1)


def test_a_noisier_micrograph_of_a_large_box_is_whitened_in_its_finest_rings():
    box = 200
    micrographs = np.arange(48) // 12
    k = np.hypot(fft.fftfreq(box)[:, None], fft.rfftfreq(box))
    white = fft.rfft2(np.random.default_rng(0).standard_normal((48, box, box), np.float32))
    white[micrographs == 0] *= np.hypot(1, 16 * np.exp(-((k / 0.1) ** 2)))
    prepare = Preparation(Particles(fft.irfft2(white), 1.0, micrographs=micrographs), 100, Pool())
    batch = prepare(np.arange(48), prepare.disc)
    powers = prepare.disc.ring_means(np.abs(batch.spectra) ** 2) / batch.weights / 2
    np.testing.assert_allclose(powers[micrographs == 0, 64:].mean(), 1, atol=0.1)
    np.testing.assert_allclose(powers[micrographs != 0, 64:].mean(), 1, atol=0.1)


DISC = FourierDisc(32, 1.0)


class CountedImages:
    def __init__(self, images):
        self.images = images
        self.shape = images.shape
        self.read = 0

    def __getitem__(self, rows):
        self.read += len(rows)
        return self.images[rows]


def noise_with_ice(ice):
    """White noise, and coarse noise with an amplitude of `ice` (n,) in each image."""
    k = np.hypot(fft.fftfreq(32)[:, None], fft.rfftfreq(32))
    white = fft.rfft2(np.random.default_rng(0).standard_normal((len(ice), 32, 32), np.float32))
    return fft.irfft2(white * np.hypot(1, ice[:, None, None] * np.exp(-((k / 0.2) ** 2))))


def prepared(images, micrographs, threads=1):
    """Return the batch of all images, and how many of them the survey read."""
    counted = CountedImages(images)
    prepare = Preparation(Particles(counted, 1.0, micrographs=micrographs), 16, Pool(threads))
    surveyed = counted.read
    return prepare(np.arange(len(images)), DISC), surveyed


# With 8 picks each, no two of the survey's images share a micrograph.
@pytest.mark.parametrize("picks, remaining", [(200, 1.35), (8, 1.55)])
def test_noisier_micrographs_are_whitened_like_the_others(picks, remaining):
    micrographs = np.arange(4800) // picks
    thick = np.random.default_rng(1).permutation(4800 // picks)[micrographs] % 3 == 0
    images = noise_with_ice(3.0 * thick)

    def worst_ratio(batch):
        powers = DISC.ring_means(np.abs(batch.spectra) ** 2) / batch.weights
        ratios = powers[thick].mean(axis=0) / powers[~thick].mean(axis=0)
        return max(ratios.max(), 1 / ratios.min())

    unnamed, surveyed = prepared(images, None)
    named, read = prepared(images, micrographs)
    assert worst_ratio(unnamed) > 5
    assert worst_ratio(named) < remaining
    assert read - surveyed <= len(images) / 8 + 200
    threaded, _ = prepared(images, micrographs, threads=3)
    np.testing.assert_array_equal(threaded.spectra, named.spectra)


@pytest.mark.parametrize("picks", [1, 100, 1200])
def test_picks_that_differ_within_their_micrographs_change_nothing(picks):
    images = noise_with_ice(np.random.default_rng(1).choice([0, 3.0], 1200))
    unnamed, surveyed = prepared(images, None)
    named, read = prepared(images, np.arange(1200) // picks)
    np.testing.assert_array_equal(named.spectra, unnamed.spectra)
    assert read == surveyed


@pytest.mark.parametrize("dark", [False, True])
def test_em_centering_finds_dark_and_white_particles(dark):
    simulation = simulated(max_shift=40, views=1, dark=dark, count=100)
    origins = center(simulation.particles, diameter=DIAMETER, max_shift=45)
    before, after = (np.linalg.norm(simulation.origins - o, axis=1).mean() for o in (0, origins))
    assert before > 3
    assert after < 1
