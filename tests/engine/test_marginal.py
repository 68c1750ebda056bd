"""The parts of the default model."""

import numpy as np
import pytest
from scipy import special, stats

from polargmm_scipion.engine import Settings
from polargmm_scipion.engine.models.marginal.course import Course, Standing, band_limits
from polargmm_scipion.engine.models.marginal.expectation import References, Starts, expect
from polargmm_scipion.engine.models.marginal.folds import FoldSums, WienerFilter
from polargmm_scipion.engine.models.marginal.moves import choose_moves, nearest_classes
from polargmm_scipion.engine.models.marginal.plan import Plan
from polargmm_scipion.engine.operators.fourier import power
from polargmm_scipion.engine.operators.kernels.likelihood import FREEDOM, Priors
from polargmm_scipion.engine.parallel.pool import SERIAL
from polargmm_scipion.engine.preparation.sample import FOLDS
from polargmm_scipion.engine.preparation.whitening import Batch

from .test_operators import blobs, encode, make_basis


def test_the_e_step_matches_a_brute_force_sum_over_poses():
    (basis, ones), rng = make_basis(48), np.random.default_rng(0)
    averages = 2 * encode(basis, np.concatenate([blobs(48, seed) for seed in (1, 2)]))
    angles, shifts = rng.uniform(0, 6, 8), rng.normal(0, 1.5, (8, 2)) @ [1, 1j]
    images = np.concatenate(
        [
            2 * blobs(48, 1 + n % 2, -angles[n], -shifts[n] * np.exp(1j * angles[n]))
            for n in range(8)
        ]
    )
    spectra = basis.disc.transform(images + rng.normal(size=images.shape))

    shares, batch = np.array([0.5, 0.5]), Batch(spectra, np.tile(ones, (8, 1)), np.zeros(8))
    plan = Plan(basis, averages, shares, ones, 72, Settings(), SERIAL)
    references = References(plan, averages, shares)
    priors, starts = Priors(20.0, 0j, 9.0, 1e-8), Starts(np.arange(8), 0j, 0.3)
    found = expect(batch, references, priors, starts, steps=2).posteriors

    steps = np.arange(-6, 6.01, 0.25)
    grid, turns = (steps + 1j * steps[:, None]).ravel(), np.radians(np.arange(360))
    student = stats.multivariate_t([0, 0], 9 * np.eye(2), df=FREEDOM)
    log_prior = student.logpdf(np.column_stack([grid.real, grid.imag])) + np.log(0.25**2)
    templates = np.concatenate([basis.rotate(a, -turns) for a in averages])
    for n, spectrum in enumerate(spectra):
        products = (basis.expand(spectrum * basis.disc.ramps(grid)) @ templates.conj().T).real
        joint = products - power(templates).sum(axis=1) / 2 + log_prior[:, None] - np.log(720)
        assert found.evidence[n] == pytest.approx(special.logsumexp(joint), abs=1)
    assert found.labels.tolist() == [0, 1] * 4
    assert np.abs(found.shifts - shifts).max() < 1.5
    assert np.abs(np.angle(np.exp(1j * (found.angles - angles)))).max() < 0.2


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
        wiener, own = WienerFilter(basis, sums), sums.sums[3].conj()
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


def follow(course, rise, features=lambda done: 0.0):
    """Drive a course through three bands. Return the stage of each iteration, and the classes."""
    likelihoods, stages, stage, classes = [], [], 0, course.seeds
    while not course.done:
        stages.append(stage)
        likelihoods.append(sum(likelihoods[-1:]) + rise(len(likelihoods)))
        standing = Standing(likelihoods, 0.1, features(len(likelihoods)), stage, stage < 2)
        foreseen, step = course.may_move(len(likelihoods), stage), course.advance(standing)
        assert foreseen or not step.classes
        stage += step.finer
        classes = min(step.classes, 2 * classes) + step.births if step.classes else classes
    return stages, classes


@pytest.mark.parametrize("rise", [0.0, 1.0])
def test_a_set_number_of_iterations_is_kept_and_ends_with_the_classes_asked_for(rise):
    for iterations in range(1, 45):
        stages, classes = follow(Course(10, iterations, 3), lambda done: rise)
        assert (len(stages), classes) == (iterations, 10)
        assert iterations < 6 or stages[-1] == 2


def test_a_stage_lasts_while_the_likelihood_rises_by_more_than_its_error():
    easy, slow = Course(10, 0, 3), Course(10, 0, 3)
    quick, classes = follow(easy, lambda done: 0.09)
    stages, _ = follow(slow, lambda done: 0.11 if done < 20 else 0.0)
    assert easy.converged and slow.converged and classes == 10
    assert len(quick) < 20 and stages.count(0) >= 20


def test_a_likelihood_that_jitters_below_that_of_noise_ends_the_fit():
    course = Course(10, 0, 3)
    stages, _ = follow(course, lambda done: np.random.default_rng(done).normal() - 99 * (not done))
    assert course.converged is True and len(stages) < 20


def test_features_that_grow_keep_the_fit_going_on_a_flat_likelihood():
    course = Course(10, 0, 3)
    stages, _ = follow(course, lambda done: 0.0, lambda done: 0.1 * min(done, 40))
    assert course.converged and len(stages) > 40


def test_a_fit_that_never_stalls_meets_its_cap_and_has_not_converged():
    course = Course(10, 0, 3)
    stages, classes = follow(course, lambda done: np.float64(1))
    assert (len(stages), stages[-1], classes) == (course.limit, 2, 10)
    assert course.converged is False  # and not NumPy's, which run.json cannot hold


@pytest.mark.parametrize("diameter", [40, 130, 300, 700])
def test_the_bands_reach_the_finest_whatever_the_diameter(diameter):
    limits = np.array(band_limits(diameter, 6.0))
    assert limits[-1] == pytest.approx(6) and np.all(np.diff(limits) < 0)
    assert np.all(limits[1:-1] / limits[2:] <= 1.6001)
