"""Particles that lie on a crystal support, or in a raft of their own kind."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from polargmm_scipion.engine import Ctf, Particles
from polargmm_scipion.engine.operators.fourier import pixel_positions
from polargmm_scipion.engine.parallel.pool import Pool
from polargmm_scipion.engine.preparation.whitening import Preparation
from polargmm_scipion.findings import warnings

from .sets import DIAMETER, correlation, run, simulated

BOX = 48
SHELL = 120  # Å across
PIXEL = 4.5  # Å, of the raft


def turned_positions(count, pixel_size, box=BOX):
    """Return x + iy in Å, as (count, box, box), at another angle in each image."""
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, 1, 1))
    return pixel_positions(box) * pixel_size * np.exp(1j * angles)


def crystal(particles, spacing):
    """Return a square lattice of unit variance for each image, at any angle and position."""
    offsets = np.random.default_rng(1).random((len(particles), 1, 1, 2)) @ [1, 1j]
    positions = turned_positions(len(particles), particles.pixel_size, particles.box)
    cells = positions / spacing + offsets
    orders = [order * turn for order in (1, 1 + 1j, 2, 2 + 1j, 3) for turn in (1, 1j)]
    waves = sum(np.cos(2 * np.pi * (cells * order).real) for order in orders)
    return waves / waves.std()


def on_crystal(particles, spacing):
    support = 0.7 * particles.images.std() * crystal(particles, spacing)
    return replace(particles, images=particles.images + support)


@pytest.mark.parametrize("spacing", [40, 58, 82])
def test_a_crystal_support_is_named_and_taken_out(spacing):
    plain = simulated(BOX, ctf=True, snr=0.1).particles
    prepare = Preparation(on_crystal(plain, spacing), DIAMETER, Pool())
    (repair,) = prepare.repairs
    assert "lattice" in repair and f"spacing of {spacing} Å" in repair
    images, _ = prepare.read(np.arange(len(plain)))
    assert abs(correlation(images, crystal(plain, spacing))) < 0.1
    assert correlation(images, plain.images) > 0.95

    alone, _ = prepare.read(np.array([7]))
    np.testing.assert_array_equal(alone[0], images[7])


def test_a_crystal_support_is_taken_out_of_a_large_box():
    plain = Particles(np.random.default_rng(2).normal(size=(32, 192, 192)), 1.5)
    prepare = Preparation(on_crystal(plain, 58), DIAMETER, Pool())
    (repair,) = prepare.repairs
    images, _ = prepare.read(np.arange(len(plain)))
    assert "lattice" in repair
    assert correlation(images, plain.images) > 0.95


def test_filaments_keep_their_lattice():
    particles = on_crystal(simulated(BOX, ctf=True, snr=0.1).particles, 58)
    assert not Preparation(particles, DIAMETER, Pool(), filaments=True).repairs


def test_layer_lines_are_no_lattice():
    positions = turned_positions(64, PIXEL)
    tubes = (np.abs(positions.imag) < 60) * (1 + np.cos(2 * np.pi * positions.real / 23))
    noise = np.random.default_rng(1).normal(size=tubes.shape)
    assert not Preparation(Particles(tubes + noise, PIXEL), 120, Pool()).repairs


def test_a_particle_without_noise_is_no_lattice():
    particles = simulated(24, count=64, snr=np.inf, views=1).particles
    assert not Preparation(particles, DIAMETER / 2, Pool()).repairs


def raft(polarity, count=96):
    """Return hollow shells that each touch six others, under a CTF and noise."""
    rng = np.random.default_rng(2)
    positions = turned_positions(count, PIXEL, 2 * BOX)
    density = np.zeros(positions.shape)
    for centre in np.r_[0, 1.03 * SHELL * np.exp(1j * np.pi / 3 * np.arange(6))]:
        squares = np.abs(positions - centre) ** 2
        density += np.sqrt(np.maximum((SHELL / 2) ** 2 - squares, 0))
        density -= np.sqrt(np.maximum((SHELL / 3) ** 2 - squares, 0))
    defocus = rng.uniform(8000, 25000, count)
    ctf = Ctf(defocus, defocus)
    k = fft.fftfreq(2 * BOX, PIXEL)
    images = fft.ifft2(fft.fft2(density) * ctf.evaluate(k, k[:, None])).real
    images = images[:, BOX // 2 : -BOX // 2, BOX // 2 : -BOX // 2]
    images = images + 2 * images.std() * rng.normal(size=images.shape)
    return Particles(polarity * images, PIXEL, ctf)


@pytest.mark.parametrize("polarity", [1, -1])
def test_a_raft_keeps_its_contrast_at_any_diameter_and_is_no_support(polarity):
    particles = raft(polarity)
    for diameter in SHELL * np.linspace(0.9, 1.6, 8):
        prepare = Preparation(particles, diameter, Pool())
        assert prepare.polarity == polarity and not prepare.repairs


@pytest.mark.parametrize("polarity", [1, -1])
def test_a_raft_is_called_dark_only_if_it_is_and_never_too_wide(polarity):
    found = " ".join(warnings(run(raft(polarity), 2, diameter=1.15 * SHELL, iterations=6)))
    assert ("dark" in found) == (polarity < 0) and "reach past" not in found


def test_the_hole_of_a_thin_ring_in_a_tight_box_is_no_dark_particle():
    ring = np.exp(-(((np.abs(pixel_positions(BOX)) - 16) / 2) ** 2))
    images = ring + np.random.default_rng(0).normal(size=(96, BOX, BOX))
    assert Preparation(Particles(images, 1.0), BOX / 1.3, Pool()).polarity == 1
