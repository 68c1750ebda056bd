"""The M-step of 2D classes, their splits and merges, and their bands."""

import numpy as np
import pytest

from polargmm_scipion.engine.models.classes.bands import band_limits
from polargmm_scipion.engine.models.classes.folds import FoldSums, WienerFilter
from polargmm_scipion.engine.models.classes.moves import choose_moves, nearest_classes
from polargmm_scipion.engine.operators.fourier import power
from polargmm_scipion.engine.preparation.sample import FOLDS

from .test_operators import blobs, encode, make_basis


def noisy_sums(basis, truth, members, rng):
    """Statistics of aligned particles with unit noise, `members` of each class in each fold."""
    noise = rng.standard_normal((FOLDS, len(truth), 2 * len(basis)), np.float32).view(np.complex64)
    noise.imag[..., basis.orders == 0] = 0
    counts = np.full((FOLDS, len(truth)), members, np.float32)
    weights = counts[..., None].repeat(basis.disc.rings, axis=2)
    return FoldSums(members * truth + members**0.5 * noise, weights, counts)


def test_each_class_keeps_what_its_own_half_sets_agree_on():
    basis, _ = make_basis(48)
    truth = encode(basis, np.concatenate([blobs(48, seed) for seed in range(6)]))
    truth[5] = 0
    sums, folds = noisy_sums(basis, truth, 4, np.random.default_rng(0)), np.ones(FOLDS, bool)
    plain, filtered = sums.means(basis, folds)[0], WienerFilter(basis, sums)(sums, folds)
    before, after = (power(estimate - truth).sum(axis=1) for estimate in (plain, filtered))
    assert np.all(after[:5] < 0.5 * before[:5])
    assert after[5] < 0.7 * after[:5].min()


def test_noise_gains_next_to_nothing_from_the_filter_that_it_helped_to_estimate():
    """A fold's images enter its averages through the filter alone."""
    basis, rng, products = make_basis(48)[0], np.random.default_rng(0), []
    for _ in range(5):
        sums = noisy_sums(basis, np.zeros((8, len(basis)), np.complex64), 4, rng)
        wiener, own = WienerFilter(basis, sums), sums.images[3].conj()
        averages = wiener(sums, np.arange(FOLDS) != 3), wiener(sums, np.ones(FOLDS, bool))
        products.append([(each * own).real.sum() / (8 * 4) for each in averages])
    left_out, included = np.mean(products, axis=0)  # nats for each particle
    assert abs(left_out) < 0.3 * included


def test_moves_trade_the_cheapest_class_for_the_best_split_but_spare_its_twin():
    gains, costs = np.array([900.0, 5, 5, 800]), np.array([9e3, 10, 12, 9e3])
    parents, dissolved = choose_moves(gains, costs, np.array([3, 2, 1, 0]), target=4)
    assert (parents.tolist(), dissolved.tolist()) == ([0], [1])


def test_empty_classes_all_go_before_one_that_has_members():
    flows, costs = np.zeros((6, 6), int), np.array([0, 0, 0, 9e3, 9e3, 9e3])
    flows[[3, 4, 5], [4, 5, 3]] = 30
    dissolved = choose_moves(np.full(6, -np.inf), costs, nearest_classes(flows), target=3)[1]
    assert dissolved.tolist() == [0, 1, 2]


@pytest.mark.parametrize("seed", range(20))
def test_moves_never_end_above_the_target_or_touch_a_class_twice(seed):
    rng = np.random.default_rng(seed)
    classes, target = rng.integers(1, 12, 2)
    gains, costs = rng.exponential(size=(2, classes))
    parents, dissolved = choose_moves(gains, costs, rng.integers(classes, size=classes), target)
    assert classes + len(parents) - len(dissolved) == min(target, 2 * classes)
    assert len({*parents, *dissolved}) == len(parents) + len(dissolved)


@pytest.mark.parametrize("diameter", [40, 130, 300, 700])
def test_the_bands_reach_the_finest_whatever_the_diameter(diameter):
    limits = np.array(band_limits(diameter, 6.0))
    assert limits[-1] == pytest.approx(6) and np.all(np.diff(limits) < 0)
    assert np.all(limits[1:-1] / limits[2:] <= 1.6001)
