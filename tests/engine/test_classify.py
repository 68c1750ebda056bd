"""Whole runs on simulated sets."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from polargmm_scipion.engine import Ctf, Model, Particles
from polargmm_scipion.errors import InputError

from .sets import correlation, figures, rebuilt, run, simulated


@pytest.mark.parametrize("box, ctf", [(40, True), (41, False)])
def test_views_poses_and_averages_are_right(box, ctf):
    simulation = simulated(box, ctf=ctf)
    result = run(simulation.particles)
    found, classes = figures(simulation, result), result.classes
    assert found["acc"] > 0.99
    assert found["ae2"] < 0.06
    assert found["te2"] < 0.35
    assert classes.sizes.tolist() == sorted(np.bincount(result.particles.labels), reverse=True)
    assert classes.selected.all()
    assert np.all(classes.resolution < 40)
    clean = simulation.clean(np.arange(300))
    for label, average in enumerate(classes.averages):
        assert correlation(average, rebuilt(clean, result, label)) > 0.97
    # The stated accuracy is one particle's, and AE-2 is that of a pair.
    stated = np.radians(classes.angular_accuracy.mean()) * 2**0.5
    assert 0.5 < found["ae2"] / stated < 2


def test_without_a_shift_search_nothing_is_shifted():
    simulation = simulated(max_shift=0)
    result = run(simulation.particles, max_shift=0)
    assert figures(simulation, result)["acc"] > 0.99
    assert not result.particles.origins.any()


@pytest.mark.parametrize("model, seed", [("marginal", 0), ("marginal", 1), ("polar", 0)])
def test_pure_noise_claims_no_resolution_and_is_not_selected(model, seed):
    noise = simulated(snr=0, ctf=bool(seed), seed=seed, count=400).particles
    classes = run(noise, 6, model=model).classes
    assert classes.sizes.sum() == 400
    assert np.isinf(classes.resolution).all()
    assert not classes.selected.any()


def test_junk_gathers_in_classes_that_are_not_selected():
    simulation = simulated(48, count=900, junk=0.3, snr=0.15, ctf=True)
    result = run(simulation.particles, 9)
    kept, real = result.classes.selected[result.particles.labels], simulation.views >= 0
    assert kept[real].mean() > 0.97
    assert real[kept].mean() > 0.9


def test_a_rare_view_gets_a_class_of_its_own():
    simulation = simulated(count=800, views=5, rarest=0.04)
    labels, rare = run(simulation.particles, 6).particles.labels, simulation.views == 4
    home = labels == np.bincount(labels[rare]).argmax()
    assert rare.mean() < 0.03
    assert (home & rare).sum() > 0.9 * max(home.sum(), rare.sum())


def test_classes_follow_the_view_and_not_the_contrast():
    simulation, rng = simulated(snr=np.inf, count=600), np.random.default_rng(0)
    clean = simulation.particles.images / simulation.particles.images.std()
    images = clean * rng.uniform(0.25, 0.8, (600, 1, 1)) + rng.normal(size=clean.shape)
    result = run(Particles(images, simulation.pixel_size), 6)
    assert figures(simulation, result)["h"] > 0.97
    assert result.classes.selected[result.particles.labels].mean() > 0.95


@pytest.mark.parametrize("max_shift", [25, 50])
def test_classes_are_recentred_when_all_picks_are_off_the_same_way(max_shift):
    simulation = simulated(max_shift=10)
    images = np.roll(simulation.particles.images, (3, -4), axis=(1, 2))
    result = run(Particles(images, simulation.pixel_size), max_shift=max_shift)
    offset = (result.particles.origins - simulation.origins).mean(axis=0)
    np.testing.assert_allclose(offset, [4, -3], atol=0.3)
    for average in result.classes.averages:
        np.testing.assert_allclose(ndimage.center_of_mass(average.clip(0)), 20, atol=0.7)


@pytest.mark.parametrize("model", ["marginal", "polar"])
def test_a_mirror_search_joins_the_two_hands_of_a_view(model):
    simulation = simulated(41, views=1, count=120, snr=1.0)
    flipped, images = np.arange(120) % 2 == 1, simulation.particles.images.copy()
    images[flipped] = images[flipped, :, ::-1]
    result = run(Particles(images, simulation.pixel_size), 1, mirror=True, model=model)
    assert len(set(result.particles.mirrored ^ flipped)) == 1
    assert correlation(result.classes.averages[0], rebuilt(images, result, 0)) > 0.97


@pytest.mark.parametrize("fill", [0.3, 0.7])
def test_the_diameter_is_estimated(fill):
    simulation = simulated(64, fill=fill, views=0, ctf=True, snr=0.1, max_shift=10)
    result = run(simulation.particles, diameter=None, max_shift=None, iterations=3)
    assert result.diameter == pytest.approx(simulation.diameter, rel=0.2)
    assert result.max_shift == pytest.approx(result.diameter / 6)


def test_particles_outside_the_fitted_sample_are_assigned_as_well():
    simulation = simulated(ctf=True)
    found = figures(simulation, run(simulation.particles, batch_size=120))
    assert found["acc"] > 0.99
    assert found["te2"] < 0.4


@pytest.mark.parametrize("model", ["marginal", "polar"])
def test_aligning_to_given_averages_keeps_their_order_and_frame(model):
    simulation = simulated(snr=1.0)
    first = run(simulation.particles, iterations=12)
    other = -300 * ndimage.zoom(
        first.classes.averages[::-1], (1, 2, 2), grid_mode=True, mode="grid-wrap"
    )
    start = Model(np.concatenate([other, 0 * other[:1]]), simulation.pixel_size / 2)
    again = run(simulation.particles, None, start, align_only=True, model=model)
    np.testing.assert_array_equal(again.particles.labels, 2 - first.particles.labels)
    assert again.classes.sizes[3] == 0
    turned = np.angle(np.exp(1j * (again.particles.psi - first.particles.psi)))
    assert np.quantile(np.abs(turned), 0.98) < 0.15


@pytest.mark.parametrize("model", ["marginal", "polar"])
@pytest.mark.parametrize("count, classes", [(1, 3), (1, None), (2, 1), (5, 20), (60, 100)])
def test_tiny_sets_end_sensibly(count, classes, model):
    particles = simulated(snr=1.0).particles
    result = run(replace(particles, images=particles.images[:count]), classes, model=model)
    sizes = result.classes.sizes
    assert sizes.tolist() == np.bincount(result.particles.labels).tolist()
    assert sizes.sum() == count and sizes.min() > 0 and len(sizes) <= (classes or 1)
    assert np.isfinite(result.classes.averages).all()
    assert np.isfinite(result.particles.origins).all()


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: Particles(np.zeros((3, 20, 24)), 1), "shape"),
        (lambda: Particles(np.zeros((3, 20, 20)), 1, Ctf([1e4] * 2, 1e4)), "defocus_u"),
        (lambda: Particles(np.zeros((3, 20, 20)), 1, origins=np.zeros(3)), "origins"),
        (lambda: Model(np.full((1, 20, 20), np.nan), 1), "NaN"),
        (lambda: run(Particles(np.zeros((3, 40, 40)), 7)), "no particle is usable"),
        (lambda: run(simulated().particles, diameter=400), "larger than the box"),
        (lambda: run(simulated().particles, align_only=True), "nothing to align to"),
        (lambda: run(simulated().particles, start=Model(np.zeros((2, 20, 20)), 9)), "blank"),
    ],
)
def test_bad_input_is_explained(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_the_engine_imports_nothing_from_scipion():
    code = "import sys; from polargmm_scipion.engine import classify; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "polargmm_scipion.engine.jobs.classify" in modules.split()
    assert not {"pwem", "pyworkflow"} & set(modules.split())
