"""Each compiled kernel against plain NumPy."""

import numpy as np
import pytest
from scipy import ndimage, special, stats

from polargmm_scipion.engine.ctf import Ctf
from polargmm_scipion.engine.estep.levels import Detail
from polargmm_scipion.engine.operators import packing
from polargmm_scipion.engine.operators.basis import fourier_bessel
from polargmm_scipion.engine.operators.fourier import FourierDisc, pixel_positions, power
from polargmm_scipion.engine.operators.grids import ring_grid
from polargmm_scipion.engine.operators.kernels.images import add_turned, whiten
from polargmm_scipion.engine.operators.kernels.likelihood import (
    CELL,
    FREEDOM,
    NEAR,
    PAIR,
    RISK,
    WIDE,
    Priors,
    lowest_contender,
)
from polargmm_scipion.engine.operators.kernels.residuals import stretch
from polargmm_scipion.engine.operators.kernels.screen import screen
from polargmm_scipion.engine.operators.kernels.simd import LANES
from polargmm_scipion.engine.operators.kernels.steerable import mix_radially, ring_powers
from polargmm_scipion.engine.operators.kernels.weigh import CLIMB, PRUNE, WEIGH, accumulate, weigh
from polargmm_scipion.engine.operators.packing import floats, moved_images, pack_angles, transformed
from polargmm_scipion.engine.parallel.pool import SERIAL
from polargmm_scipion.engine.preparation.normalise import Normaliser

from .test_operators import assert_close, blobs, each_box, each_seed, encode, make_basis

COUNT = 37  # more than one tile, and a part of one
CLASSES = 3
PRIORS = Priors(shift_limit=30.0, shift_mean=0.5 - 1j, shift_variance=9.0, contrast_variance=0.04)
each_prior = pytest.mark.parametrize("deviation", [None, 0.1])


class Problem:
    """Noisy images of a few templates, each with ring weights of its own."""

    def __init__(self, seed, deviation=None, noise=1.0, angles=64):
        self.basis, ones = make_basis(48)
        rng = np.random.default_rng(seed)
        basis = self.basis
        self.rng = rng
        self.averages = encode(basis, np.concatenate([blobs(48, n) for n in range(CLASSES)]))
        self.labels = np.arange(COUNT) % CLASSES
        self.turns = rng.uniform(-3, 3, COUNT)
        self.shifts = rng.normal(0, 1.5, (COUNT, 2)) @ [1, 1j]
        poses = zip(self.labels, -self.turns, -self.shifts * np.exp(1j * self.turns))
        images = np.concatenate([blobs(48, *pose) for pose in poses])
        self.spectra = basis.disc.transform(images + noise * rng.normal(size=images.shape))
        self.weights = 1 + noise * rng.uniform(-0.3, 0.3, (COUNT, len(ones))).astype(np.float32)
        self.log_shares = np.log([0.5, 0.3, 0.2], dtype=np.float32)
        grid = pack_angles(basis.packed, angles, deviation)
        level = Detail(basis, None, grid, self.averages, ones, SERIAL)
        self.level = level.level(self.averages, self.log_shares)
        self.ring_powers = turning_ring_powers(basis, self.averages)
        self.data = floats(self.spectra), self.weights
        t = grid.values.astype(float)
        self.angles = np.r_[t, -t, np.pi + t, np.pi - t]
        self.log_prior = np.tile(-0.5 * (t / (deviation or np.inf)) ** 2, 4)

    def turned(self, row, shift, frame, variance=0):
        """Return one image's coefficients at every angle."""
        disc = self.basis.disc
        blur = np.exp(-2 * np.pi**2 * variance * power(disc.frequencies))
        z = self.basis.expand(self.spectra[row] * disc.ramps(np.array([shift])) * blur)
        return self.basis.rotate(z, frame + self.angles)

    def weigh(self, pairs, tasks, priors=PRIORS, classes=CLASSES):
        passes = np.array([(0, task) for task in tasks])
        growths = np.array([2.0])
        return weigh(*self.data, pairs, (self.level,) * 2, passes, growths, priors, classes, True)

    def energies(self, row):
        return self.ring_powers @ self.weights[row, : self.basis.disc.rings]


def starting_pairs(rows, shifts, frames, reach=NEAR):
    pairs = np.zeros(len(rows), PAIR)
    pairs["reach"] = reach
    pairs["row"] = rows
    pairs["x"] = shifts.real
    pairs["y"] = shifts.imag
    pairs["frame"] = frames
    return pairs


def turning_ring_powers(basis, z):
    turned = (basis.rotate(z, angle) for angle in np.linspace(0, 2 * np.pi, 128, endpoint=False))
    return np.mean([basis.disc.ring_sums(power(basis.synthesise(t))) for t in turned], axis=0)


def over_contrast(product, energy):
    """Integrate the likelihood ratio over the gain, by quadrature."""
    gains = np.linspace(-1, 3, 801)[:, None]
    log_prior = special.log_softmax(-((gains - 1) ** 2) / (2 * PRIORS.contrast_variance))
    return special.logsumexp(log_prior + gains * product - gains**2 * energy / 2, axis=0)


def log_shift_density(shift):
    student = stats.multivariate_t([0, 0], PRIORS.shift_variance * np.eye(2), df=FREEDOM)
    distances = np.multiply.outer(abs(shift - PRIORS.shift_mean), [1, 0])
    return np.reshape(student.logpdf(distances) - student.logpdf([0, 0]), np.shape(shift))


@each_seed
@each_prior
def test_the_screen_finds_the_best_template_and_shift_of_a_dense_search(seed, deviation):
    p = Problem(seed, deviation)
    points = ring_grid(2, 1)
    starts = starting_pairs(np.arange(COUNT), p.shifts + 1, p.turns + 0.05)
    grids = np.tile([0, len(points)], (4, 1))
    found = screen(*p.data, starts, grids, points, p.level, p.level, PRIORS, 1)
    assert found["row"].tolist() == list(range(COUNT))
    for row, pair in enumerate(found):
        shifts = p.shifts[row] + 1 + points * np.exp(-1j * pair["frame"])
        scores = []
        for shift in shifts:
            products = (p.turned(row, shift, pair["frame"]) @ p.averages.conj().T).real
            peaks = (products + p.log_prior[:, None]).max(axis=0)
            scores.append(over_contrast(peaks, p.energies(row)) + log_shift_density(shift))
        scores = np.array(scores)
        place = np.abs(shifts - complex(pair["x"], pair["y"])).argmin()
        own = scores[place, pair["template"]]
        assert own + p.log_shares[pair["template"]] > (scores + p.log_shares).max() - 0.02
        assert pair["margin"] == pytest.approx(own - scores[:, pair["rival"]].max(), abs=0.05)


@each_seed
def test_a_wide_search_leaves_only_the_outlines_likely_cells_to_the_screen(seed):
    p = Problem(seed)
    points = ring_grid(12, 3)
    other = Problem(seed + 1).level
    outline = other._replace(templates=type(other.templates)(*(c[:1] for c in other.templates)))
    reach = np.where(np.arange(COUNT) % 4, WIDE, NEAR)
    grids = np.tile([0, 1], (4, 1))
    grids[WIDE] = 0, len(points)
    starts = starting_pairs(np.arange(COUNT), np.zeros(COUNT), 0.3, reach)
    found = screen(*p.data, starts, grids, points, outline, p.level, PRIORS, 1)
    assert found["reach"].tolist() == np.where(reach == WIDE, CELL, NEAR).tolist()
    for row, pair in enumerate(found):
        shifts = points[: grids[reach[row], 1]] * np.exp(-0.3j)
        peaks = [(p.turned(row, s, 0.3) @ p.averages.conj().T).real.max(axis=0) for s in shifts]
        scores = np.array([over_contrast(peak, p.energies(row)) for peak in peaks]) + p.log_shares
        scores += log_shift_density(shifts)[..., None]
        cells = np.argsort(-scores[:, 0])[:2]
        cells = cells[scores[cells, 0] >= lowest_contender(scores[:, 0].max())]
        place = np.abs(shifts - complex(pair["x"], pair["y"])).argmin()
        assert scores[place, pair["template"]] == pytest.approx(scores[cells].max(), abs=0.05)


@each_seed
@each_prior
def test_weighing_sums_over_angles_and_averages_the_turned_image(seed, deviation):
    p = Problem(seed, deviation)
    pairs = starting_pairs(np.arange(COUNT), p.shifts, p.turns + 0.05)
    pairs["template"] = p.rng.integers(CLASSES, size=COUNT)
    aligned = p.weigh(pairs, [WEIGH])[2].view(np.complex64)
    slopes = p.basis.slopes(p.basis.synthesise(p.averages), np.ones(p.basis.disc.rings))
    for row, pair in enumerate(pairs):
        # The grid of angles has a point on the pair's angle.
        apart = np.angle(np.exp(1j * (pair["angle"] - pair["frame"] - p.angles)))
        frame = pair["frame"] + apart[np.abs(apart).argmin()]
        if np.sort(np.abs(apart))[1] - np.abs(apart).min() < 1e-4:
            continue  # half way between two points, either could have been moved
        turned = p.turned(row, p.shifts[row], frame, pair["variance"])
        products = (turned @ p.averages[pair["template"]].conj()).real + p.log_prior
        energy = p.energies(row)[pair["template"]]
        peak = products.max()
        gain = np.clip((1 / 0.04 + peak) / (1 / 0.04 + energy), 0.2, 3)
        offset = p.shifts[row] - PRIORS.shift_mean
        precision = (FREEDOM + 2) / (abs(offset) ** 2 + FREEDOM * PRIORS.shift_variance)
        ratio = over_contrast(peak, energy)[0] + log_shift_density(p.shifts[row])
        ratio += special.logsumexp(gain * (products - peak)) - special.logsumexp(p.log_prior)
        ratio += np.log(pair["variance"] / PRIORS.shift_variance) + 1 - pair["variance"] * precision

        best = np.abs(apart).argmin()
        own = slopes[pair["template"]]
        into_class = np.exp(1j * pair["angle"])
        step = (complex(pair["x"], pair["y"]) - p.shifts[row]) * into_class
        pull = offset * into_class * precision
        gradient = (own.conj() @ turned[best]).real @ [1, 1j] - pull
        ratio += (gradient * step.conjugate()).real / 2
        assert (pair["energy"], pair["gain"]) == pytest.approx((energy, gain), rel=1e-3)
        assert pair["ratio"] == pytest.approx(ratio, abs=0.05)
        moved = turned[best] - [step.real, step.imag] @ own
        mean = special.softmax(gain * products) @ p.basis.rotate(moved, p.angles - p.angles[best])
        assert_close(aligned[row], mean, 0.02)


@each_seed
def test_a_final_step_foresees_the_ratio_at_the_best_shift(seed):
    p = Problem(seed, noise=0)
    ratios = []
    for error in (0, 0.6):
        pairs = starting_pairs(np.arange(COUNT), p.shifts + error, 0.3)
        pairs["template"] = p.labels
        p.weigh(pairs, [WEIGH], PRIORS._replace(shift_variance=1e4))
        ratios.append(pairs["ratio"])
    best = [p.turned(r, p.shifts[r] + 0.6, p.turns[r] - p.angles[0])[0] for r in range(COUNT)]
    lost = np.real((p.averages[p.labels] - best) * p.averages[p.labels].conj()).sum(axis=1)
    assert np.abs(ratios[0] - ratios[1]).mean() < 0.2 * lost.mean()


@each_seed
def test_climbing_finds_the_pose_between_grid_points(seed):
    p = Problem(seed, noise=0)
    flat = PRIORS._replace(shift_variance=1e4)
    pairs = starting_pairs(np.arange(COUNT), p.shifts + 1.5j, 0.3)
    pairs["template"] = p.labels
    p.weigh(pairs, [CLIMB] * 8, flat)
    assert np.abs(pairs["x"] + 1j * pairs["y"] - p.shifts).max() < 0.05
    assert np.abs(np.angle(np.exp(1j * (pairs["angle"] - p.turns)))).max() < 0.005


def all_pairs(p):
    rows, templates = np.divmod(np.arange(COUNT * CLASSES), CLASSES)
    pairs = starting_pairs(rows, p.shifts[rows], 0.3)
    pairs["template"] = templates
    return pairs


@each_seed
def test_pruning_keeps_the_probable_pairs_and_their_rival(seed):
    p = Problem(seed)
    p.data = p.data[0] * 0.5, p.data[1] * 0.5  # faint, so that classes compete
    pairs, best, _ = p.weigh(all_pairs(p), [WEIGH])
    winners = pairs[best].repeat(CLASSES)
    probable = pairs["share"] >= RISK * winners["share"]
    kept = p.weigh(all_pairs(p), [PRUNE])[0]
    assert COUNT < len(kept) < len(pairs)
    for name in ("row", "template", "ratio"):
        np.testing.assert_array_equal(kept[name], pairs[name][probable])
    np.testing.assert_array_equal(kept["rival"], winners["rival"][probable])
    np.testing.assert_array_equal(kept["margin"], 2 * winners["margin"][probable])


@each_seed
def test_shares_are_the_posterior_and_add_up_to_the_class_sums(seed):
    p = Problem(seed)
    rng = np.random.default_rng(seed)
    p.data = p.data[0] * 0.03, p.data[1] * 0.03
    pairs, best, _ = p.weigh(all_pairs(p), [WEIGH], classes=2)  # the third mirrors the first
    joint = pairs["ratio"].reshape(COUNT, CLASSES) + p.log_shares
    best = pairs[best]
    shares = special.softmax(joint, axis=1)
    np.testing.assert_allclose(pairs["share"], shares.ravel(), rtol=1e-4)
    np.testing.assert_allclose(best["evidence"], special.logsumexp(joint, axis=1), atol=1e-4)
    assert best["template"].tolist() == joint.argmax(axis=1).tolist()
    same = np.arange(CLASSES) % 2 == best["template"][:, None] % 2
    np.testing.assert_allclose(best["confidence"], (shares * same).sum(axis=1), 1e-4)

    aligned = rng.standard_normal((len(pairs), 6), "f4")
    weights = rng.random((COUNT, 3), "f4")
    sums, weight_sums, counts = (np.zeros(shape, np.float32) for shape in [(2, 6), (2, 3), 2])
    entries = pairs["row"], pairs["template"] % 2, pairs["share"], pairs["gain"]
    accumulate(*entries, aligned, weights, sums, weight_sums, counts)
    members = (pairs["template"] % 2 == [[0], [1]]) * shares.ravel()
    assert_close(sums, members * pairs["gain"] @ aligned, 1e-4)
    assert_close(weight_sums, members * pairs["gain"] ** 2 @ weights[pairs["row"]], 1e-4)
    assert_close(counts, members.sum(axis=1), 1e-4)


def test_ring_powers_are_those_of_the_turning_spectrum():
    basis = make_basis(48)[0]
    rng = np.random.default_rng(0)
    z = rng.standard_normal((COUNT, 2 * len(basis)), np.float32).view(np.complex64)
    z.imag[:, basis.orders == 0] = 0
    expected = turning_ring_powers(basis, z)
    assert_close(ring_powers(floats(z), basis.order_bounds, basis.ring_overlaps), expected, 0.01)


def test_stretching_multiplies_each_axis_by_the_scatter_matrix_of_its_rows():
    rng = np.random.default_rng(0)
    bounds = np.array([2, 20, 20, COUNT])
    residuals = rng.standard_normal((COUNT, 21), np.float32)
    halves = rng.integers(2, size=COUNT)
    axes = rng.standard_normal((CLASSES, 3, 21), np.float32)
    found = stretch(residuals, halves, bounds, axes)
    for k, which in np.ndindex(CLASSES, 3):
        rows = [r for r in range(*bounds[k : k + 2]) if which in (halves[r], 2)]
        expected = residuals[rows].T @ residuals[rows] @ axes[k, which]
        np.testing.assert_allclose(found[k, which], expected, atol=1e-3)


def test_radial_mixing_is_a_block_diagonal_product():
    basis = make_basis(48)[0]
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((len(basis),) * 2, np.float32)
    z = rng.standard_normal((COUNT, 2 * len(basis)), np.float32)
    expected = z.view(np.complex64) @ (matrix * (basis.orders[:, None] == basis.orders))
    assert_close(mix_radially(z, basis.order_bounds, matrix).view(np.complex64), expected, 1e-5)


@each_box
def test_normalising_removes_the_plane_that_fits_the_rim(box):
    images = np.random.default_rng(0).normal(5, 3, (3, box, box))
    position = pixel_positions(box)
    rim = np.abs(position / box) > 0.44
    planes = np.stack([np.ones((box, box)), position.real, position.imag], axis=2)
    for image, found in zip(images, Normaliser(box)(images, np.zeros(3, bool))[0]):
        flat = image - planes @ np.linalg.lstsq(planes[rim], image[rim], rcond=None)[0]
        assert_close(found, flat / flat[rim].std(), 1e-5)


@each_box
def test_whitening_applies_what_is_left_of_the_ctf(box):
    disc = FourierDisc(box, 2.0, 15)
    rng = np.random.default_rng(0)
    images = rng.normal(size=(3, box, box))
    precision = rng.random((3, disc.rings), np.float32)
    ctf = Ctf([9000, 21000, 35000], [9500, 20000, 35100], [10, 70, -40], phase_shift=[0, 30, 90])
    ctfs = ctf.evaluate(disc.frequencies.real, disc.frequencies.imag)
    y = disc.transform(images)
    spectra = y.copy()
    weights = np.empty_like(precision)
    ends = np.cumsum(disc.ring_sizes)
    terms = packing.padded_phase_terms(disc)
    whiten(spectra, ends, ctf.phase_factors(), terms, np.arange(3), precision, weights)
    left = np.stack([ctfs[0], np.abs(ctfs[1]), np.ones(len(disc))])
    assert_close(spectra, y * left * disc.spread(precision), 3e-5)
    assert_close(weights, disc.ring_means(ctfs**2) * precision, 3e-5)


@pytest.mark.parametrize("box, rings", [(16, 7), (45, 22), (48, 5), (50, 24), (64, 31), (100, 37)])
@pytest.mark.parametrize("by_fft", [False, True])
def test_transforms_by_sums_equal_the_fft_with_a_phase_ramp(box, rings, by_fft, monkeypatch):
    monkeypatch.setattr(packing, "FFT_RINGS", 0 if by_fft else 99)
    disc = FourierDisc(box, 2.0, rings)
    rng = np.random.default_rng(0)
    images = rng.normal(size=(3, box, box))
    shifts = np.array([3 - 2j, 0, -0.7j])
    gains = [1, -1, 2]
    spectra = disc.transform(images)
    moved = spectra * disc.ramps(shifts)
    assert_close(transformed(disc, images, gains, shifts), moved * np.c_[gains], 1e-5)
    wider = FourierDisc(box, 2.0).transform(images)
    assert_close(moved_images(disc, wider, shifts), disc.images(moved), 1e-5)


@each_box
def test_moving_a_spectrum_moves_the_image(box):
    disc = FourierDisc(box, 2.0)
    shifts = np.array([3 - 2j, -0.7j])
    images = np.concatenate([blobs(box, 0), blobs(box, 1)])
    expected = np.concatenate([blobs(box, 0, shift=shifts[0]), blobs(box, 1, shift=shifts[1])])
    assert_close(transformed(disc, images, shifts=shifts), disc.transform(expected), 1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_expanding_circle_by_circle_is_a_dense_product_and_synthesis_its_adjoint(seed):
    rng = np.random.default_rng(seed)
    whole = FourierDisc(48, 2.0)
    basis = fourier_bessel(whole, rng.uniform(20, 48), rng.uniform(0.02, 0.25))
    basis = basis.take(np.unique(rng.integers(len(basis), size=rng.integers(1, 2 * len(basis)))))
    disc = basis.disc
    orders = basis.orders[:, None]
    dense = basis.profiles[:, disc.circle] * np.exp(1j * orders * np.angle(disc.frequencies))
    dense *= np.sqrt(basis.dimensions)[:, None]
    spectra = rng.standard_normal((9, 2 * len(whole)), np.float32).view(np.complex64)
    rows = rng.integers(9, size=COUNT)
    shifts = rng.normal(0, 5, (COUNT, 2)) @ [1, 1j]
    weights = rng.random((COUNT, disc.rings))
    seen = spectra[rows, : len(disc)] * disc.spread(weights) * disc.ramps(shifts)
    expected = np.where(orders.T % 2, seen.imag @ dense.T, seen.real @ dense.T)
    assert_close(basis.expand(spectra, weights, shifts, rows), expected, 2e-3)
    back = (expected.conj()[:, :, None] * dense).real * np.where(orders % 2, 1j, 1)
    assert_close(basis.synthesise(expected, weights), back.sum(1) * disc.spread(weights), 2e-3)
    with pytest.raises(ValueError, match="or more values"):
        basis.expand(spectra[:, : len(disc) - 1])


@each_box
def test_turned_images_are_interpolated_and_added_to_their_slots(box):
    rng = np.random.default_rng(0)
    position = pixel_positions(box).ravel()
    points = position[np.abs(position) < (box - 1) // 2]
    points = points[len(points) % LANES :]
    images = rng.standard_normal((4, box, box), np.float32)
    angles = rng.random(4, np.float32) * 6
    mirrored = np.array([False, True, True, False])
    slots = np.array([1, 0, 1, 1])
    sums = np.zeros((2, len(points)), np.float32)
    expected = np.zeros((2, len(points)))
    add_turned(images, angles, mirrored, np.float32([points.real, points.imag]), slots, sums)
    for image, angle, flip, slot in zip(images, angles, mirrored, slots):
        source = (-points.conj() if flip else points) * np.exp(-1j * angle) + box // 2 * (1 + 1j)
        expected[slot] += ndimage.map_coordinates(image, [source.imag, source.real], order=1)
    assert_close(sums, expected, 1e-4)
