"""Images that break the model's assumptions are mended, or else the run says so."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from polargmm_scipion.engine import Ctf, Particles, Runtime, center
from polargmm_scipion.engine.operators.fourier import pixel_positions
from polargmm_scipion.engine.parallel.pool import Pool
from polargmm_scipion.engine.preparation.reading import Reader
from polargmm_scipion.engine.preparation.thon import thon_doubts
from polargmm_scipion.engine.preparation.whitening import Preparation

from .sets import DIAMETER, correlation, run, simulated

BOX = 48
RADIUS = np.abs(pixel_positions(BOX))
FREQUENCY = np.hypot(fft.fftfreq(BOX)[:, None], fft.rfftfreq(BOX))


def sound():
    return simulated(BOX, ctf=True, snr=0.1).particles


def whitened(particles):
    """Return the images as the likelihood sees them, and what was mended."""
    prepare = Preparation(particles, DIAMETER, Pool())
    disc = prepare.disc.cut(14)
    return disc.images(prepare(np.arange(len(particles)), disc).spectra), prepare.repairs


def masked(images):
    return images * np.clip((22 - RADIUS) / 3, 0, 1)


def filtered(images):
    return fft.irfft2(fft.rfft2(images) * np.exp(-np.square(FREQUENCY / 0.2)))


@pytest.mark.parametrize("spoil, word", [(masked, "masked"), (filtered, "filtered")])
def test_a_mask_or_a_filter_leaves_the_particle_as_the_likelihood_saw_it(spoil, word):
    expected, nothing = whitened(sound())
    found, (repair,) = whitened(replace(sound(), images=spoil(sound().images)))
    expected, found = expected[:, RADIUS < 15], found[:, RADIUS < 15]
    assert word in repair and not nothing
    assert correlation(found, expected) > 0.93


@pytest.mark.parametrize("spoil", [masked, filtered])
def test_spoilt_noise_is_no_stronger_than_the_model_expects(spoil):
    noise = np.random.default_rng(0).normal(size=(300, BOX, BOX))
    prepare = Preparation(Particles(spoil(noise), 6.0), DIAMETER, Pool())
    disc = prepare.disc.cut(14)
    batch = prepare(np.arange(300), disc)
    white = disc.images(batch.spectra / disc.spread(np.sqrt(batch.weights)))
    plain = disc.images(disc.transform(noise))
    assert white[:, RADIUS < 15].std() == pytest.approx(plain.std(), rel=0.1)


@pytest.mark.parametrize("stated", [False, True])
def test_dark_particles_among_bright_ones_are_inverted(stated):
    dark = np.arange(300) % 3 == 0
    signs, images = np.where(dark, -1, 1), sound().images
    groups = {"groups": dark.astype(int), "group_names": np.array([4, 9])}
    known = {"signs": signs} if stated else groups
    found, (repair,) = whitened(replace(sound(), images=images * signs[:, None, None], **known))
    assert repair.startswith("100 images" if stated else "The images of optics group 9")
    assert correlation(found, whitened(sound())[0]) > 0.98


def ice(defocus, seed, count=320, pixel_size=3.0, voltage=300):
    """Return images of a random layer under shot noise, with their true metadata."""
    rng = np.random.default_rng(seed)
    defocus = np.repeat(rng.uniform(*defocus, 16), count // 16)
    ctf, k = Ctf(defocus, defocus, voltage=voltage), fft.fftfreq(64, pixel_size)
    layer, shots = rng.normal(size=(2, count, 64, 64))
    images = fft.ifft2(fft.fft2(layer) * ctf.evaluate(k, k[:, None])).real + shots
    return Particles(images, pixel_size, ctf)


@pytest.mark.parametrize("factor", [0.25, 0.8, 2])
def test_thon_rings_give_the_true_pixel_size(factor):
    particles = replace(ice((8000, 25000), 0), pixel_size=3.0 * factor)
    (doubt,) = thon_doubts(Reader(particles), Pool())
    assert float(doubt.split("pixel size of ")[1].split()[0]) == pytest.approx(3.0, rel=0.02)
    assert "voltage" not in doubt


@pytest.mark.parametrize("true, stated", [(300, 200), (200, 300), (120, 300)])
def test_a_wrong_voltage_is_named_beside_the_pixel_size_that_would_fit(true, stated):
    particles = ice((8000, 25000), 0, voltage=true)
    particles = replace(particles, ctf=replace(particles.ctf, voltage=stated))
    (doubt,) = thon_doubts(Reader(particles), Pool())
    assert f"a voltage of {true} kV, and not {stated} kV" in doubt and "a pixel size of" in doubt


@pytest.mark.parametrize("method", ["classes", "em"])
def test_centring_warns_of_a_wrong_pixel_size(method):
    particles = replace(ice((8000, 25000), 0), pixel_size=6.0)
    lines = []
    runtime = Runtime(threads=1, notify=lines.append)
    center(particles, diameter=DIAMETER, max_shift=10, runtime=runtime, method=method)
    (warning,) = [line for line in lines if line.startswith("Warning")]
    assert "Thon rings" in warning and "a pixel size of" in warning


def test_thon_rings_contradict_the_defocus_of_other_micrographs():
    particles = replace(ice((8000, 25000), 0, 512), ctf=ice((8000, 25000), 1, 512).ctf)
    (doubt,) = thon_doubts(Reader(particles), Pool())
    assert "CTF" in doubt


@pytest.mark.parametrize("defocus", [(8000, 25000), (15000, 15100), (9000, 9000)])
def test_right_metadata_and_images_without_rings_pass(defocus):
    particles = ice(defocus, 2)
    noise = np.random.default_rng(0).normal(size=particles.images.shape)
    for each in (particles, replace(particles, images=noise)):
        assert not thon_doubts(Reader(each), Pool())


@pytest.mark.parametrize("width", [1.0, 4.0])
def test_the_ctf_on_a_smooth_particle_without_ice_is_not_taken_for_other_rings(width):
    particles, k = ice((8000, 25000), 0), fft.fftfreq(64, 3.0)
    shape = 30 * np.exp(-np.square((np.hypot(k, k[:, None]) * 192 - 2) / width))
    layer, shots = np.random.default_rng(1).normal(size=(2, *particles.images.shape))
    images = fft.ifft2(fft.fft2(layer) * shape * particles.ctf.evaluate(k, k[:, None])).real + shots
    assert not thon_doubts(Reader(replace(particles, images=images)), Pool())


def test_a_radius_given_as_the_diameter_is_named_and_no_class_is_sure():
    crowded = simulated(BOX, ctf=True, snr=0.1, fill=0.5, neighbours=6).particles
    right, wrong = run(crowded, iterations=8), run(sound(), diameter=110, iterations=8)
    assert not len(right.doubts) and "keep" in right.classes.verdicts
    assert "diameter of 110 Å" in wrong.doubts[0] and "keep" not in wrong.classes.verdicts
