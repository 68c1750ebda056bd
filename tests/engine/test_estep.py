"""The E-step, against sums that are written out in full."""

from contextlib import closing

import numpy as np
import pytest
from scipy import special, stats

from polargmm_scipion.engine.estep.plan import Plan, References, SearchOptions
from polargmm_scipion.engine.estep.posteriors import Matches, Posteriors
from polargmm_scipion.engine.estep.priors import broad_priors, with_fitted_shifts
from polargmm_scipion.engine.estep.search import Search, e_step
from polargmm_scipion.engine.operators.fourier import power
from polargmm_scipion.engine.operators.kernels.likelihood import FREEDOM, STAY, Priors
from polargmm_scipion.engine.parallel.pool import SERIAL, Pool
from polargmm_scipion.engine.preparation.whitening import Batch

from .test_operators import blobs, encode, make_basis

PRIORS = Priors(20.0, 0j, 9.0, 1e-8)


def references_of(basis, averages, weights, mirror=False):
    shares = np.ones(len(averages))
    plan = Plan(basis, averages, shares, weights, SearchOptions(72, mirror), SERIAL)
    return References(plan, averages, shares)


def dense_evidence(basis, spectrum, averages):
    """Sum the likelihood ratio over classes, and over fine grids of angles and shifts."""
    steps = np.arange(-6, 6.01, 0.25)
    grid = (steps + 1j * steps[:, None]).ravel()
    student = stats.multivariate_t([0, 0], PRIORS.shift_variance * np.eye(2), df=FREEDOM)
    log_prior = student.logpdf(np.column_stack([grid.real, grid.imag])) + np.log(0.25**2)
    templates = np.concatenate([basis.rotate(a, np.radians(np.arange(360))) for a in averages])
    products = (basis.expand(spectrum * basis.disc.ramps(grid)) @ templates.conj().T).real
    joint = products - power(templates).sum(axis=1) / 2 + log_prior[:, None]
    return special.logsumexp(joint) - np.log(len(templates))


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

    batch = Batch(spectra, np.tile(ones, (8, 1)), np.zeros(8))
    search = Search(
        np.arange(8), references_of(basis, averages, ones), PRIORS, frames=0.3, polish=True
    )
    found = Posteriors.blank(8)
    e_step(batch, [search], found)

    dense = [dense_evidence(basis, spectrum, averages) for spectrum in spectra]
    np.testing.assert_allclose(found.evidence, dense, atol=1)
    assert found.labels.tolist() == [0, 1] * 4
    assert np.abs(found.shifts - shifts).max() < 1.5
    assert np.abs(np.angle(np.exp(1j * (found.angles - angles)))).max() < 0.2


@pytest.mark.parametrize("order", [2, 3, 1000])
def test_a_symmetric_or_round_reference_finds_its_shift_and_earns_its_due(order):
    """Its angles are equally good, but pull the shift in directions that cancel."""
    basis, ones = make_basis(48)
    rng = np.random.default_rng(0)
    average = 4 * encode(basis, blobs(48, 1)) * (basis.orders % order == 0)
    shifts = 1.5 * np.exp(2j * np.pi * rng.random(8))
    turned = basis.rotate(average, rng.uniform(0, 6, 8))
    batch = Batch.of(turned, basis, ones)
    batch.spectra[:] *= basis.disc.ramps(-shifts)
    found = Posteriors.blank(8)
    e_step(
        batch,
        [Search(np.arange(8), references_of(basis, average, ones), PRIORS, reach=STAY)],
        found,
    )
    assert np.abs(found.shifts - shifts).max() < 0.4
    dense = [dense_evidence(basis, spectrum, average) for spectrum in batch.spectra]
    np.testing.assert_allclose(found.evidence, dense, atol=1)


def turned_copies(count, mirror):
    """Return a basis, its weights, three strong averages, and noise-free copies in any pose."""
    basis, ones = make_basis(48)
    rng = np.random.default_rng(0)
    averages = 4 * encode(basis, np.concatenate([blobs(48, seed) for seed in (1, 2, 3)]))
    images = basis.rotate(averages[np.arange(count) % 3], rng.uniform(0, 6, count))
    if mirror:
        images[::2] = basis.mirror(images[::2])
    return basis, ones, averages, Batch.of(images, basis, ones)


@pytest.mark.parametrize("mirror", [False, True])
def test_each_search_sums_its_own_counted_particles_whatever_the_threads(mirror):
    basis, ones, averages, batch = turned_copies(900, mirror)
    references = references_of(basis, averages, ones, mirror)
    searches = [Search(rows, references, PRIORS) for rows in np.split(np.arange(900), [300])]
    counted = np.arange(900) >= 30
    found = Posteriors.blank(900)
    aligned = np.zeros((900, len(basis)), np.complex64)
    sums = e_step(batch, searches, found, SERIAL, counted, aligned)
    for each, members in zip(sums, (90, 200)):
        np.testing.assert_allclose(each.counts, members, rtol=1e-3)
        assert power(each.images / members - averages).sum() < 0.01 * power(averages).sum()
    for images in (aligned, found.matches.align(basis, batch.spectra)):
        assert power(images - averages[np.arange(900) % 3]).sum() < 0.01 * power(images).sum()
    with closing(Pool(3)) as pool:
        np.testing.assert_equal(e_step(batch, searches, found, pool, counted), sums)


@pytest.mark.parametrize("mirror", [False, True])
def test_a_reference_alone_has_all_the_prior_probability(mirror):
    basis, ones, averages, batch = turned_copies(6, mirror)
    references = references_of(basis, averages, ones, mirror)
    among_all = Posteriors.blank(6)
    alone = Posteriors.blank(6)
    e_step(batch, [Search(np.arange(6), references, PRIORS)], among_all)
    e_step(batch, [Search(np.arange(6), references.alone(1), PRIORS)], alone)
    gained = alone.evidence - among_all.evidence
    np.testing.assert_allclose(gained[1::3], np.log(3), atol=0.2)
    assert (np.delete(gained, [1, 4]) < -5).all() and not alone.labels.any()


def test_poses_follow_a_reference_that_is_turned_and_moved():
    basis, _ = make_basis(48)
    spectra = basis.disc.transform(np.concatenate([blobs(48, 1)] * 2))
    matches = Matches.blank(2)._replace(labels=np.zeros(2, int), mirrored=np.array([False, True]))
    matches.angles[:] = 0.7, -2.0
    before = matches.align(basis, spectra)
    matches.turn(np.array([0.4]))
    matches.move(np.array([2 - 1j]))
    expected = basis.expand(basis.synthesise(basis.rotate(before, np.full(2, 0.4))), shifts=2 - 1j)
    assert power(matches.align(basis, spectra) - expected).sum() < 1e-3 * power(expected).sum()


def test_the_prior_on_shifts_converges_to_students_centre_and_scale():
    points = stats.multivariate_t([3, -2], 4 * np.eye(2), df=FREEDOM, seed=0).rvs(20_000)
    found = Posteriors.blank(len(points))._replace(shifts=points @ [1, 1j])
    priors = broad_priors(30)
    for _ in range(15):
        priors = with_fitted_shifts(priors, found)
    assert priors.shift_mean == pytest.approx(3 - 2j, abs=0.1)
    assert priors.shift_variance == pytest.approx(4, rel=0.05)


def test_the_evidence_can_count_references_beyond_the_shortlist():
    (basis, ones), rng = make_basis(48), np.random.default_rng(0)
    averages = 0.25 * encode(basis, np.concatenate([blobs(48, seed) for seed in range(60)]))
    spectra = basis.disc.transform(rng.normal(size=(40, 48, 48)))
    batch = Batch(spectra, np.tile(ones, (40, 1)), np.zeros(40))
    unmoved = Priors(0.0, 0j, 1.0, 1e-8)
    turned = np.concatenate([basis.rotate(a, np.radians(np.arange(0, 360, 4))) for a in averages])
    joint = (basis.expand(spectra) @ turned.conj().T).real - power(turned).sum(axis=1) / 2
    dense = special.logsumexp(joint, axis=1) - np.log(len(turned))

    def shortfall(sums_all):
        shares = np.ones(60)
        plan = Plan(basis, averages, shares, ones, SearchOptions(72, sums_all=sums_all), SERIAL)
        found = Posteriors.blank(40)
        e_step(batch, [Search(np.arange(40), References(plan, averages, shares), unmoved)], found)
        return np.mean(dense - found.evidence)

    assert abs(shortfall(sums_all=True)) < shortfall(sums_all=False) / 3
