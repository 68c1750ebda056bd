"""Each fast transform against a dense, closed-form or image-space reference."""

import numpy as np
import pytest
from scipy import special

from polargmm_scipion.engine import Ctf
from polargmm_scipion.engine.operators.basis import fourier_bessel
from polargmm_scipion.engine.operators.fourier import FourierDisc, pixel_positions
from polargmm_scipion.engine.operators.grids import angle_grid, ring_grid
from polargmm_scipion.engine.operators.scoring import Correlator, angle_table, peaks
from polargmm_scipion.engine.operators.translation import CachedTranslation, translate

PIXEL = 2.0
RADIUS = 36.0
BAND = 1 / 7
each_box = pytest.mark.parametrize("box", [48, 45])
each_seed = pytest.mark.parametrize("seed", range(3))


def blobs(box, seed, angle=0.0, shift=0j, mirror=False, blur=0.0):
    """Gaussians that are moved, turned and blurred exactly, since their centres are."""
    rng = np.random.default_rng(seed)
    centres = 14 * np.sqrt(rng.random(6)) * np.exp(2j * np.pi * rng.random(6))
    centres = (centres + shift) * np.exp(1j * angle)
    centres = -centres.conj() if mirror else centres
    distances = np.abs(PIXEL * pixel_positions(box)[..., None] - centres)
    variance = 16 + blur
    return (np.exp(-(distances**2) / (2 * variance)) @ rng.uniform(8, 16, 6) / variance)[None]


def make_basis(box):
    disc = FourierDisc(box, PIXEL)
    ones = np.ones(disc.rings, np.float32)
    return fourier_bessel(disc, RADIUS, BAND).whitened(ones), ones


def encode(basis, images):
    return basis.expand(basis.disc.transform(images))


def assert_close(found, expected, tolerance=0.01):
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


@each_box
def test_spectra_are_the_direct_fourier_sum(box):
    disc = FourierDisc(box, PIXEL, 9)
    image = np.random.default_rng(0).normal(size=(box, box))
    phases = (disc.frequencies.conj()[:, None] * PIXEL * pixel_positions(box).ravel()).real
    direct = np.exp(-2j * np.pi * phases) @ image.ravel() * 2**0.5 / box
    assert_close(disc.transform(image[None])[0], direct, 1e-5)


@each_box
@each_seed
def test_spectra_keep_the_image_and_its_norm(box, seed):
    disc = FourierDisc(box, PIXEL)
    image = blobs(box, seed)
    spectrum = disc.transform(image)
    image = image - image.mean()
    assert_close(disc.images(spectrum), image, 1e-4)
    assert np.linalg.norm(spectrum) == pytest.approx(np.linalg.norm(image), 1e-4)


@each_box
def test_coefficients_are_inner_products_with_bessel_functions(box):
    basis = fourier_bessel(FourierDisc(box, PIXEL), RADIUS, BAND)
    image = blobs(box, 1)
    position = PIXEL * pixel_positions(box) / RADIUS
    dense = np.empty(len(basis), complex)
    for order, rows in zip(basis.distinct_orders, basis.order_slices):
        roots = special.jn_zeros(order, rows.stop - rows.start)[:, None, None]
        modes = special.jv(order, roots * np.abs(position)) * (np.abs(position) < 1)
        modes /= np.sqrt(np.pi / (2 if order else 1)) * np.abs(special.jv(order + 1, roots))
        modes = modes * np.exp(1j * order * np.angle(position)) * PIXEL / RADIUS
        dense[rows] = np.sum(modes * (image - image.mean()), axis=(1, 2))
    assert_close(encode(basis, image)[0], dense)


@each_box
@each_seed
def test_a_basis_holds_turns_and_mirrors_an_image(box, seed):
    basis, _ = make_basis(box)
    angle = np.random.default_rng(seed).uniform(-7, 7)
    image = blobs(box, seed)
    z = encode(basis, image)
    assert_close(basis.disc.images(basis.synthesise(z)), image - image.mean())
    assert_close(basis.rotate(z, np.array([angle])), encode(basis, blobs(box, seed, angle)))
    assert_close(basis.mirror(z), encode(basis, blobs(box, seed, mirror=True)))


def test_steerable_pca_equals_dense_pca_of_turned_and_mirrored_copies():
    basis, _ = make_basis(48)
    z = encode(basis, np.concatenate([blobs(48, seed) for seed in range(5)]))
    components, variances = basis.principal_components(basis.covariance(z, z) / len(z))
    turns = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    copies = [blobs(48, s, a, mirror=m) for s in range(5) for a in turns for m in (False, True)]
    copies = np.concatenate(copies).reshape(len(copies), -1)
    copies -= copies.mean(axis=1, keepdims=True)
    dense = np.linalg.eigvalsh(copies @ copies.T)[::-1] / len(copies)
    ours = np.sort(np.repeat(variances, components.dimensions.astype(int)))[::-1]
    np.testing.assert_allclose(ours[:20], dense[:20], rtol=0.02)


@each_box
@each_seed
def test_every_translation_operator_moves_the_image(box, seed):
    basis, ones = make_basis(box)
    grid = ring_grid(4 + seed, 2)
    spectrum = basis.disc.transform(blobs(box, seed))
    z = basis.expand(spectrum)
    expected = encode(basis, np.concatenate([blobs(box, seed, shift=shift) for shift in grid]))
    assert_close(translate(basis, basis, z.repeat(len(grid), 0), grid, ones), expected)
    assert_close(CachedTranslation(basis, basis, grid, ones)(z)[0], expected)


@each_seed
def test_the_correlator_gives_image_inner_products_at_every_angle(seed):
    basis = make_basis(48)[0]
    angles = angle_grid(12, np.random.default_rng(seed))
    templates = np.concatenate([blobs(48, 10 + n) for n in range(3)])
    images = encode(basis, np.concatenate([blobs(48, seed), blobs(48, seed + 1)]))
    series = Correlator(basis, encode(basis, templates))(images)
    turned = np.array([[blobs(48, seed + n, a)[0] for n in range(2)] for a in angles])
    dense = np.einsum("anyx,kyx->akn", turned, templates - templates.mean((1, 2), keepdims=True))
    table = angle_table(basis, angles)
    assert_close(table @ series, dense.reshape(12, -1))
    assert_close(peaks(table, series), dense.max(axis=0).ravel())


def test_the_ring_grid_is_the_papers_plus_zero():
    grid = ring_grid(15, 4)
    radii, counts = np.unique(np.abs(grid).round(6), return_counts=True)
    assert radii.tolist() == [0, 3.75, 7.5, 11.25, 15]
    assert counts.tolist() == [1, 6, 12, 18, 25]
    apart = np.abs(grid[:, None] - grid) + 99 * np.eye(len(grid))
    assert apart.min() == pytest.approx(3.75)
    assert ring_grid(0, 4).tolist() == [0]


def test_the_angle_grid_is_even_and_randomly_offset():
    first, second = (angle_grid(60, np.random.default_rng(seed)) for seed in (0, 1))
    np.testing.assert_allclose(np.diff(first), np.pi / 30)
    assert first[0] != second[0]


@each_seed
def test_the_ctf_follows_its_equation(seed):
    rng = np.random.default_rng(seed)
    u, v, angle, phase = rng.uniform([8e3, 8e3, 0, 0], [3e4, 3e4, 180, 120])
    kx, ky = rng.uniform(-0.15, 0.15, (2, 200))
    k2 = kx**2 + ky**2
    wavelength = 0.0250793  # Å, at 200 kV
    defocus = (u + v + (u - v) * np.cos(2 * (np.arctan2(ky, kx) - np.radians(angle)))) / 2
    chi = np.pi * wavelength * k2 * (defocus - 0.5 * 2e7 * wavelength**2 * k2) + np.radians(phase)
    expected = np.sqrt(1 - 0.07**2) * np.sin(chi) + 0.07 * np.cos(chi)
    found = Ctf(
        defocus_u=u,
        defocus_v=v,
        defocus_angle=angle,
        voltage=200,
        spherical_aberration=2.0,
        amplitude_contrast=0.07,
        phase_shift=phase,
    ).evaluate(kx, ky)[0]
    np.testing.assert_allclose(found, expected, atol=1e-3)
