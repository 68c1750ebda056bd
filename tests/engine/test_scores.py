"""The particle score, on picks whose nature is known."""

from functools import lru_cache

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from polargmm_scipion.engine import Classified, Particles
from polargmm_scipion.engine.operators.basis import fourier_bessel
from polargmm_scipion.engine.operators.fourier import FourierDisc
from polargmm_scipion.engine.selection.forecast import best_cut, forecast
from polargmm_scipion.engine.selection.gaussians import Gaussian, Moments, estimate

from .sets import run, simulated
from .test_specimens import POSITIONS, blob, noisy


@lru_cache(maxsize=None)
def judged(junk, kinds="empty,ice,carbon,broken,lump", **recipe):
    recipe = {"count": 1500, "views": 6, "snr": 0.15, "ctf": True, **recipe}
    simulation = simulated(junk=junk, junk_kinds=kinds, **recipe)
    return simulation, run(simulation.particles, 14)


def test_the_gaussians_density_is_that_of_a_dense_covariance():
    rng = np.random.default_rng(0)
    basis = fourier_bessel(FourierDisc(32, 1.0), 10, 0.15)
    mixing = np.eye(len(basis)) + 0.4 * (basis.orders[:, None] == basis.orders)
    real, imag = rng.normal(size=(2, 20_000, len(basis))) @ mixing
    images = (real + 1j * imag * (basis.orders > 0)).astype(np.complex64)
    transfers = np.ones((50, basis.disc.rings), np.float32)
    moments = estimate(basis, images, np.ones(20_000), Moments.of_noise(basis))
    found = Gaussian(basis, moments, transfers[0]).log_ratio(images[:50], transfers)

    def dense(values, used):
        covariance = (mixing @ mixing)[np.ix_(used, used)]
        own = stats.multivariate_normal(cov=covariance).logpdf(values[:50, used])
        return own - stats.norm.logpdf(values[:50, used]).sum(axis=1)

    expected = dense(real, basis.orders >= 0) + dense(imag, basis.orders > 0)
    np.testing.assert_allclose(found, expected, atol=1.5, rtol=0.05)


def test_a_covariance_leaves_its_prior_only_where_the_images_demand_it():
    rng = np.random.default_rng(0)
    basis = fourier_bessel(FourierDisc(32, 1.0), 10, 0.25)
    real, imag = rng.normal(size=(2, 150, len(basis)))
    images = (real + 1j * imag * (basis.orders > 0)).astype(np.complex64)
    images[:, -1] *= 2
    found = estimate(basis, images, np.ones(150), Moments.of_noise(basis)).covariance
    plain = basis.covariance(images, images) / 150
    errors = [np.linalg.norm((each - np.eye(len(basis)))[:-1, :-1]) for each in (found, plain)]
    assert errors[0] < errors[1] / 3 and found[-1, -1] == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("purity", [0.3, 0.6, 0.95])
def test_the_cut_gives_the_best_map_and_the_forecast_comes_true(purity):
    rng = np.random.default_rng(0)
    scores = rng.beta(2 * purity, 2 - 2 * purity, 100_000)
    real = rng.random(len(scores)) < scores

    def signal_to_noise(cut):
        return np.sum(real[scores >= cut]) ** 2 / np.sum(scores >= cut)

    cut = best_cut(scores)
    kept = scores >= cut
    assert signal_to_noise(cut) > 0.998 * max(map(signal_to_noise, np.linspace(0, 0.9, 46)))
    assert cut == pytest.approx(real[kept].mean() / 2, abs=0.01)
    told = forecast(scores, kept)
    truth = 1 - kept[real].mean(), 1 - real[kept].mean()
    assert (told.lost, told.junk) == pytest.approx(truth, abs=0.01)
    assert told.lost_range[0] < told.lost < told.lost_range[1]
    assert told.junk_range[0] < told.junk < told.junk_range[1]


@pytest.mark.parametrize("junk", [0, 0.3])
def test_a_faint_set_loses_nothing_by_its_selection_and_is_called_faint(junk):
    simulation, result = judged(junk, kinds="empty", snr=0.012)
    real = simulation.junk == 0
    error = 1 - result.kept[real].mean() + np.mean(~real[result.kept])
    assert error < np.mean(~real) + 0.02
    assert any("too faint to sort" in doubt for doubt in result.doubts)
    assert result.classes.molecules.max() == 1
    classified = Classified.of(result)
    assert np.array_equal(classified.good, result.kept)
    assert np.isfinite(result.classes.resolution[classified.labels[classified.starters]]).all()


def test_the_warning_of_picked_noise_follows_the_bulk_and_not_one_strong_class():
    noise = simulated(count=900, snr=0.006, junk=0.6, junk_kinds="noise")
    strong = simulated(count=100, views=1, seed=1)
    images = np.concatenate([noise.particles.images, strong.particles.images])
    result = run(Particles(images, noise.pixel_size), 6)
    assert np.median(result.particles.evidence[900:]) > 30 and result.kept[900:].mean() > 0.5
    assert any("template" in doubt for doubt in result.doubts)


def test_the_score_tells_particles_from_every_kind_of_junk():
    simulation, result = judged(0.3)
    found = result.particles
    real = simulation.junk == 0
    assert roc_auc_score(real, found.scores) > 0.98 and result.kept[real].mean() > 0.97
    kinds = [simulation.junk == kind for kind in np.unique(simulation.junk[~real])]
    assert all(roc_auc_score(real[real | own], found.scores[real | own]) > 0.9 for own in kinds)
    # Lumps score below particles, but whether they make the cut depends on the seed.
    empty, ice, carbon, broken, _ = (result.kept[own].mean() for own in kinds)
    assert max(empty, ice, carbon) < 0.25 and broken < 0.5
    assert np.array_equal(result.kept, found.scores >= np.float32(result.cut))
    assert result.classes.selected[found.labels[result.kept]].all()
    assert not len(result.doubts)
    assert result.forecast.lost == pytest.approx(1 - result.kept[real].mean(), abs=0.02)
    assert result.forecast.junk == pytest.approx(np.mean(~real[result.kept]), abs=0.08)
    for figure in (found.contrast, found.residual):
        assert np.median(figure[real]) == pytest.approx(1, abs=0.1)


def test_a_particle_does_not_pay_for_its_defocus_nor_a_view_for_being_rare():
    simulation, result = judged(0.3, rarest=0.04)
    real = simulation.junk == 0
    defocus = simulation.ctf.defocus_u
    assert result.kept[real & (defocus < np.quantile(defocus, 0.2))].mean() > 0.96
    assert result.kept[simulation.views == 5].mean() > 0.85


def test_a_set_without_junk_is_kept():
    assert judged(0)[1].kept.mean() > 0.99


@pytest.mark.parametrize("share", [0, 0.08])
def test_a_shell_with_a_piece_missing_is_dropped_and_one_with_a_neighbour_is_not(share):
    rng = np.random.default_rng(0)
    shell = np.exp(-np.square(np.abs(POSITIONS) - 8) / 6)
    kinds = np.where(rng.random(900) < share, 2, np.arange(900) % 2)
    references = [shell, shell + 0.7 * blob(15, 3), shell * (POSITIONS.real < 3)]
    kept = run(Particles(noisy(references, kinds, rng), 8.0), 1).kept
    assert kept[kinds < 2].mean() > 0.98 and kept[kinds == 2].sum() <= 0.1 * np.sum(kinds == 2)


def test_lumps_are_dropped_although_they_have_no_class_of_their_own():
    simulation = simulated(count=1000, views=4, snr=0.15, ctf=True, junk=0.08, junk_kinds="lump")
    real = simulation.junk == 0
    start = run(simulated(count=400, views=4, snr=1).particles, 4).model
    result = run(simulation.particles, None, start, align_only=True)
    assert result.classes.selected.all()
    assert result.kept[real].mean() > 0.98 and result.kept[~real].mean() < 0.25
