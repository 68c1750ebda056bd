"""Grouping classes into views, and thinning the commonest."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine.results import Classes, Classification
from polargmm_scipion.engine.selection import views
from polargmm_scipion.engine.selection.balance import balanced
from polargmm_scipion.engine.selection.views import correlations, group_views
from polargmm_scipion.errors import InputError
from polargmm_scipion.simulate import PHANTOM_FIELD, phantom
from polargmm_scipion.simulate.projector import Projector

from .sets import DIAMETER, posed, run, simulated

BOX = 48


def result_of(averages, sizes=None, frc=1.0, **fields):
    count = len(averages)
    sizes = np.full(count, 100) if sizes is None else np.array(sizes)
    ones = np.ones(count)
    curves = np.full((count, BOX // 2 + 1), frc)
    averages = np.array(averages, np.float32)
    classes = Classes(
        averages=averages,
        sizes=sizes,
        frc=curves,
        resolution=20 * ones,
        angular_accuracy=ones,
        shift_accuracy=ones,
        scores=ones,
        selected=ones > 0,
        **fields,
    )
    return Classification(
        particles=None,
        classes=classes,
        diagnostics=None,
        pixel_size=PHANTOM_FIELD / BOX,
        diameter=DIAMETER,
        max_shift=20,
        band_limit=20,
    )


def projections(*tilts):
    """Project the phantom after tilts about x and y, in degrees."""
    rotations = Rotation.from_euler("xy", tilts, degrees=True).as_matrix()
    return Projector(phantom(BOX), BOX).project(rotations, np.zeros((len(tilts), 2)))


def scrambled(images, seed=0):
    rng = np.random.default_rng(seed)
    return [posed(i, rng.uniform(0, 7), rng.uniform(-3, 3, 2), rng.random() < 0.5) for i in images]


@pytest.mark.parametrize("polarity", [1, -1])
def test_correlation_ignores_rotation_mirror_shift_and_gain(polarity):
    images = np.repeat(projections((0, 0), (90, 0), (0, 90)), 4, axis=0)
    gains = polarity * np.geomspace(1e-3, 1e3, 12)[:, None, None]
    found = correlations(result_of(gains * scrambled(images)))
    same = np.kron(np.eye(3), np.ones((4, 4))) > 0
    assert np.array_equal(found, found.T)
    assert found[same].min() > 0.98 and found.max() <= 1
    assert found[~same].max() < 0.85


def test_correlation_finds_a_shift_that_the_centre_of_mass_hides():
    image = projections((0, 0))[0]
    y, x = np.indices(image.shape) - BOX // 2
    haze = 0.3 * image.max() * np.exp(-((x - 14) ** 2 + y**2) / 200)
    assert correlations(result_of([image, image + haze]))[0, 1] > 0.95


def test_many_classes_still_find_their_like(monkeypatch):
    images = projections(*((tilt, 2 * tilt) for tilt in range(0, 80, 8)))
    result = result_of(scrambled(np.repeat(images, 2, axis=0)))
    whole = correlations(result)
    groups = group_views(result, np.ones(20, bool))
    monkeypatch.setattr(views, "SHIFTED_PAIRS", 60)
    quick = correlations(result)
    assert np.allclose(np.sort(quick)[:, -2], np.sort(whole)[:, -2], atol=1e-5)
    assert (whole - quick).min() > -1e-5 and (whole - quick).max() > 0.01
    assert np.array_equal(group_views(result, np.ones(20, bool)), groups)


def test_small_tilts_are_one_view_and_the_commonest_comes_first():
    tilts = (0, 0), (4, 0), (0, -4), (90, 0), (93, 2), (0, 90), (0, 0)
    result = result_of(scrambled(projections(*tilts)), [50, 50, 50, 100, 100, 120, 500])
    assert group_views(result, np.arange(7) < 6).tolist() == [2, 2, 2, 1, 1, 3, 0]


@pytest.mark.parametrize("seed", range(3))
def test_classes_from_every_direction_have_no_dominant_view(seed):
    rotations = Rotation.random(20, seed).as_matrix()
    images = Projector(phantom(BOX), BOX).project(rotations, np.zeros((20, 2)))
    assert np.bincount(group_views(result_of(images), np.ones(20, bool))).max() <= 6


def test_a_noisy_class_joins_its_view():
    images = projections((0, 0), (0, 0), (0, 0), (90, 0))
    images[2] += np.random.default_rng(0).normal(0, 1.7 * images.std(), (BOX, BOX))
    chosen = np.ones(4, bool)
    frc = np.array([1, 1, 0.6, 1])[:, None]
    assert group_views(result_of(images, frc=frc), chosen).tolist() == [1, 1, 1, 2]
    assert group_views(result_of(images), chosen)[2] != 1


def test_molecules_are_never_one_view():
    images = projections((0, 0), (0, 0), (0, 0))
    result = result_of(images, molecules=np.array([2, 1, 1]))
    assert group_views(result, np.ones(3, bool)).tolist() == [2, 1, 1]


@pytest.mark.filterwarnings("error")
def test_no_class_one_class_and_blank_classes():
    result = result_of([*projections((0, 0)), *np.zeros((2, BOX, BOX))], [10, 0, 0])
    assert group_views(result, np.zeros(3, bool)).tolist() == [0, 0, 0]
    assert group_views(result, np.arange(3) == 0).tolist() == [1, 0, 0]
    assert group_views(result, np.ones(3, bool)).tolist() == [1, 2, 3]
    assert np.array_equal(correlations(result), np.eye(3))


def test_a_shell_has_as_many_views_as_its_detail_shows():
    radii = np.hypot(*(np.indices((BOX, BOX)) - BOX // 2)) * PHANTOM_FIELD / BOX
    details = projections((0, 0), (2, 0), (90, 0), (0, 90))
    shells = details + 4 * details.max() * np.exp(-(((radii - 70) / 15) ** 2))
    result = result_of([posed(image, turn) for turn, image in enumerate(shells)])
    assert correlations(result).min() > 0.95
    assert group_views(result, np.ones(4, bool)).tolist() == [1, 1, 2, 3]


def test_a_class_without_signal_joins_no_view():
    result = result_of(projections((0, 0), (0, 0), (0, 0)))
    result.classes.resolution[0] = np.inf
    assert group_views(result, np.ones(3, bool)).tolist() == [2, 1, 1]


def test_balance_raises_a_rare_view_of_a_real_run():
    simulation = simulated(count=500, views=2, rarest=0.12, jitter=3)
    result = run(simulation.particles, classes=6)
    result = replace(result, classes=replace(result.classes, molecules=np.ones(6, int)))
    found = group_views(result, result.classes.sizes > 0)[result.particles.labels]
    stays = balanced(found, result.particles.confidence, 1)
    rare = simulation.views == 1
    assert stays[rare].mean() >= 0.95
    assert rare[stays].mean() >= 3 * rare.mean()


def kept_of(sizes, strength=1):
    labels = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    return np.bincount(labels[balanced(labels, np.ones(len(labels)), strength)])[1:].tolist()


@pytest.mark.parametrize(
    "sizes, kept",
    [
        ([1800, 200], [200, 200]),
        ([1200, 600, 200], [200, 200, 200]),
        ([900, 800, 700], [700, 700, 700]),
        ([900, 800, 700, 600, 5], [600, 600, 600, 600, 5]),
        ([1500, 500, 200, 15, 10], [200, 200, 200, 15, 10]),
        ([900, 700, 200, 150], [200, 200, 200, 150]),
        ([1990, 10], [390, 10]),
        ([70], [70]),
    ],
)
def test_full_balance_levels_views_but_not_down_to_a_tiny_one(sizes, kept):
    assert kept_of(sizes) == kept


@pytest.mark.parametrize("seed", range(10))
def test_more_balance_only_drops_more_and_the_least_confident_first(seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice(8, 600, p=rng.dirichlet(np.full(8, 0.5)))
    confidence = rng.random(600).round(1)
    before = labels > 0
    assert np.array_equal(balanced(labels, confidence, 0), before)
    for strength in (0.3, 0.7, 1):
        stays = balanced(labels, confidence, strength)
        assert not (stays & ~before).any()
        assert stays.sum() >= 0.2 * (labels > 0).sum()
        for view in np.unique(labels[~stays & (labels > 0)]):
            own = labels == view
            assert confidence[own & ~stays].max() <= confidence[own & stays].min()
            assert (own & stays).sum() == np.bincount(labels[stays]).max()
        before = stays


def test_equally_confident_particles_go_evenly_through_the_set():
    labels = np.repeat([1, 2], [1800, 200])
    thirds = balanced(labels, np.ones(2000), 1)[:1800].reshape(3, -1).sum(axis=1)
    assert thirds.min() > 45


@pytest.mark.parametrize("strength", [-0.1, 1.5, np.nan])
def test_a_balance_out_of_range_is_refused(strength):
    with pytest.raises(InputError, match="give 0"):
        balanced(np.ones(3, int), np.ones(3), strength)


def test_views_load_no_compiler_and_no_pipeline():
    selection = "polargmm_scipion.engine.selection"
    code = f"import sys, {selection}.views, {selection}.balance; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "polargmm_scipion.engine.jobs.classify"} & set(loaded)
