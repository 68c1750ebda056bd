"""Which classes are views of which molecule. They are made directly, with known noise."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine.operators.fourier import FourierDisc
from polargmm_scipion.engine.selection.appearance import appearance
from polargmm_scipion.engine.selection.common_lines import CommonLines
from polargmm_scipion.engine.selection.evidence import ClassEvidence
from polargmm_scipion.engine.selection.filaments import find_filaments
from polargmm_scipion.engine.selection.gradients import class_gradients
from polargmm_scipion.engine.selection.molecules import find_objects
from polargmm_scipion.simulate import PHANTOM_FIELD, phantom
from polargmm_scipion.simulate.projector import Projector

from .sets import DIAMETER, posed

BOX = 48
PIXEL = PHANTOM_FIELD / BOX
Z, Y, X = (np.indices((BOX,) * 3) - BOX // 2) * PIXEL
RADIUS = np.hypot(X, Y)


def soft(volume):
    return ndimage.gaussian_filter(np.asarray(volume, np.float32), 0.7)


def ellipsoid(a, b, c):
    return np.sqrt((X / a) ** 2 + (Y / b) ** 2 + (Z / c) ** 2)


def beads(centres, width):
    squares = [(X - x) ** 2 + (Y - y) ** 2 + (Z - z) ** 2 for x, y, z in centres]
    return np.exp(-np.array(squares) / (2 * width**2)).sum(axis=0)


@lru_cache(maxsize=None)
def volume(name):
    """Protein has a density of about 1."""
    rng = np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(phantom(BOX), 1)
    protein = phantom(BOX) / smooth[smooth > 0.3 * smooth.max()].mean()
    belt = ellipsoid(70, 70, 32)
    make = {
        "protein": lambda: protein,
        "small": lambda: ndimage.affine_transform(
            protein, 2.2 * np.eye(3), -1.2 * (BOX // 2), order=1
        ),
        "barrel": lambda: soft((abs(RADIUS - 40) < 16) * (abs(Z) < 75) * (1 + np.cos(Z / 6) / 2)),
        "rod": lambda: beads(np.c_[rng.normal(0, 6, (14, 2)), np.linspace(-75, 75, 14)], 9),
        "shell": lambda: (
            soft(abs(ellipsoid(1, 1, 1) - 55) < 12) * (1.2 + np.cos(X * Y * Z / 8000) / 2)
        ),
        "ice": lambda: soft(1.5 * (ellipsoid(45, 55, 70) < 1)),
        "carbon": lambda: soft(0.5 * (X > 0) * (ellipsoid(1, 1, 1) < 150)),
        "micelle": lambda: soft(np.select([belt < 0.68, belt < 1], [-0.25, 0.55])),
    }
    return make[name]().astype(np.float32)


def project(density, rotations):
    return Projector(density, BOX).project(rotations.as_matrix(), np.zeros((len(rotations), 2)))


def views(name, count, seed=0):
    return project(volume(name), Rotation.random(count, np.random.RandomState(seed)))


def tilted(name, *degrees):
    return project(volume(name), Rotation.from_euler("x", np.c_[list(degrees)], degrees=True))


def evidence_of(*images, sizes=100, strength=30, seed=0, filaments=False):
    """Make classes of noisy particles, such that one of the phantom earns `strength` nats."""
    rng = np.random.default_rng(seed)
    disc = FourierDisc(BOX, PIXEL)
    images = np.concatenate(images)
    sizes = np.broadcast_to(sizes, len(images))
    precision = np.minimum(0.1 + 40 * disc.ring_frequencies, 1) ** 2  # as after a CTF's first rise
    energy = np.abs(disc.transform(views("protein", 8))) ** 2 @ disc.spread(precision) / 2
    precision *= strength / energy.mean()
    spectra = disc.transform(images)
    weights = np.stack([sizes - sizes // 2, sizes // 2], axis=1)[..., None] * precision
    noise = rng.normal(size=(len(images), 2, len(disc), 2)) @ [1, 1j]
    deviations = disc.spread(weights + 1e-12) ** -0.5
    halves = (weights[..., :1] > 0) * (spectra[:, None] + noise * deviations)
    labels = np.repeat(np.arange(len(images)), sizes)
    means = (np.abs(spectra) ** 2 @ disc.spread(precision) / 2)[labels]
    log_ratios = rng.normal(means - 1, np.sqrt(2 * means + 1))
    weights = weights.astype(np.float32)
    return ClassEvidence(
        disc=disc,
        halves=halves.astype(np.complex64),
        weights=weights,
        labels=labels,
        log_ratios=log_ratios,
        decoys=rng.normal(-1, 1, 500),
        diameter=DIAMETER,
        filaments=filaments,
    )


def molecules_of(evidence):
    """Number the groups of views from 1 in their order here. Any other class gets 0."""
    find = find_filaments if evidence.filaments else find_objects
    found = find(evidence, evidence.has_signal)
    numbers = list(dict.fromkeys(found.groups[found.views]))
    return [numbers.index(group) + 1 if view else 0 for group, view in zip(*found[:2])]


def molecules(*images, **options):
    return molecules_of(evidence_of(*images, **options))


def mismatches(*images):
    everyone = np.arange(sum(map(len, images)))
    gradients = class_gradients(evidence_of(*images, sizes=2, strength=1e9))
    return CommonLines(gradients).mismatch(everyone, everyone)


def looks(*images, **options):
    return appearance(class_gradients(evidence_of(*images, **options)))


def test_projections_share_a_line_wherever_they_lie():
    images = views("protein", 6)
    images[:3] = [posed(images[0], 1, (1.5, -1)), posed(images[1], 4, mirrored=True), images[2] + 9]
    found = mismatches(images, views("barrel", 2))
    assert found[:6, :6].max() < 0.015
    assert found[:6, 6:].min() > 0.04


def test_the_mismatch_of_two_gaussians_has_a_closed_form_whatever_their_contrast():
    """Their slopes' lines are k exp(-2 (pi width k)²), and correlate as (2ab / (a² + b²))^1.5."""
    narrow, wide = (np.exp(-0.5 * (RADIUS[:1] / width) ** 2) for width in (12, 24))
    found = mismatches(narrow, wide, 0.3 * wide)
    assert found[0, 1:] == pytest.approx(1 - 0.8**1.5, rel=0.1)
    assert found[1, 2] < 1e-4


def test_ellipses_and_edges_have_no_structure_even_in_noise():
    edge = 8 * np.tanh((X[:1] + 0.4 * Y[:1]) / 10)
    assert looks(views("ice", 4), edge, sizes=40).is_blob.all()
    assert looks(views("protein", 6), sizes=40).structure.min() > 0.6


def test_contrast_follows_density_and_not_size():
    large, small, faint = (
        looks(images, sizes=4000).contrast.mean()
        for images in (views("protein", 8), views("small", 8), views("protein", 8) / 2)
    )
    assert faint / large == pytest.approx(0.25, rel=0.05)
    assert small / large > 0.2  # at a tenth of the mass and a fiftieth of the power


@pytest.mark.parametrize("name", ["barrel", "rod"])
def test_a_rare_round_view_belongs_to_its_molecule(name):
    images = tilted(name, 90, 88, 92, 86, 94, 0)
    assert molecules(images, sizes=[400] * 5 + [60], strength=100) == [1] * 6


@pytest.mark.parametrize("seed", range(3))
def test_junk_is_no_view_even_if_it_is_most_of_the_set(seed):
    junk = views("ice", 6, seed), views("carbon", 4, seed), np.zeros((3, BOX, BOX))
    found = molecules(views("protein", 5, seed), *junk, sizes=[100] * 5 + [300] * 13, seed=seed)
    assert found == [1] * 5 + [0] * 13


@pytest.mark.parametrize("seed", range(3))
def test_empty_micelles_are_no_molecule_although_they_agree(seed):
    full = project(volume("protein") + volume("micelle"), Rotation.random(8, seed))
    found = molecules(full, views("micelle", 4, seed), sizes=[100] * 8 + [400] * 4, strength=80)
    assert found == [1] * 8 + [0] * 4


@pytest.mark.parametrize("other", ["small", "barrel", "rod", "shell"])
@pytest.mark.parametrize("size", [60, 600])
def test_a_mixture_has_each_species(other, size):
    images = views("protein", 8), views(other, 3), views("carbon", 2)
    found = molecules(*images, sizes=[100] * 8 + [size] * 3 + [100] * 2, strength=300)
    assert found == [1] * 8 + [2] * 3 + [0] * 2


def test_three_species_are_told_apart():
    found = molecules(views("protein", 6), views("barrel", 5), views("small", 4), strength=300)
    assert found == [1] * 6 + [2] * 5 + [3] * 4


def test_the_only_view_of_another_molecule_is_a_view():
    assert molecules(views("protein", 8), views("small", 1), strength=1000) == [1] * 8 + [2]


@pytest.mark.parametrize("count", [1, 4])
def test_faint_blurs_of_the_molecule_are_no_second_molecule(count):
    blurs = 0.55 * ndimage.gaussian_filter(views("protein", count, 1), (0, 1.3, 1.3))
    found = molecules(views("protein", 10), blurs, sizes=[100] * 10 + [300] * count, strength=60)
    assert found[:10] == [1] * 10 and max(found) == 1


@pytest.mark.parametrize("seed", range(3))
def test_views_that_agree_badly_are_one_molecule(seed):
    """Each is bent, spread and scaled in its own way, as by flexing or in negative stain."""
    rng = np.random.default_rng(seed)
    images = views("protein", 14, seed)
    for image in images:
        bend = ndimage.gaussian_filter(rng.normal(size=(2, BOX, BOX)), (0, 6, 6))
        grid = (np.indices(image.shape) - BOX // 2) * rng.uniform(0.85, 1.1) + BOX // 2
        image[:] = ndimage.map_coordinates(image, grid + bend / bend.std()) * rng.uniform(0.75, 1.3)
    assert np.median(mismatches(images)) > 5 * np.median(mismatches(views("protein", 14, seed)))
    assert molecules(images, views("ice", 2), seed=seed) == [1] * 14 + [0] * 2


@pytest.mark.parametrize("depth", [0.4, 0.6, 1.8])
def test_stain_of_another_depth_shows_the_same_molecule(depth):
    images = views("protein", 14)
    assert molecules(images[:10], depth * images[10:], strength=200) == [1] * 14


def test_a_smooth_virus_is_told_from_ice():
    virus = soft((ellipsoid(1, 1, 1) < 50) + (abs(ellipsoid(1, 1, 1) - 68) < 14) * 0.9)
    found = molecules(project(virus, Rotation.random(8, 0)), 0.4 * views("ice", 3), strength=100)
    assert found == [1] * 8 + [0] * 3


@pytest.mark.parametrize("name", ["protein", "rod", "shell", "ice"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_classes_of_anything_are_views(name, count):
    assert molecules(views(name, count), strength=100) == [1] * count


@pytest.mark.parametrize("junk", ["ice", "carbon"])
def test_one_view_is_told_from_one_class_of_junk(junk):
    assert molecules(views("protein", 1), views(junk, 1)) == [1, 0]


def test_noise_and_empty_classes_have_no_signal():
    nothing = np.zeros((40, BOX, BOX))
    assert not evidence_of(nothing, sizes=np.arange(40)).beats_noise
    evidence = evidence_of(views("protein", 4), nothing, sizes=[100] * 4 + list(range(40)))
    assert evidence.has_signal.tolist() == [True] * 4 + [False] * 40


def test_signal_is_measured_from_what_the_decoys_earn_and_not_from_zero():
    evidence = evidence_of(views("protein", 4), np.zeros((1, BOX, BOX)), sizes=400)
    assert evidence.mean_log_ratios[4] < 0 and not evidence.has_signal[4]
    assert replace(evidence, decoys=evidence.decoys - 3).has_signal.all()


def test_the_order_and_scale_of_the_classes_do_not_matter():
    evidence = evidence_of(views("protein", 7), views("barrel", 3), views("ice", 2))
    order = np.r_[3, 8, 11, 0, 9, 1, 2, 10, 4, 7, 5, 6]
    halves = 1e3 * evidence.halves[order]
    labels = np.argsort(order)[evidence.labels]
    other = replace(evidence, halves=halves, weights=evidence.weights[order], labels=labels)
    assert molecules_of(other) == np.array(molecules_of(evidence))[order].tolist()


@pytest.mark.parametrize("diameter", [4 * PIXEL, 110, BOX * PIXEL])
def test_a_small_molecule_is_one_whatever_diameter_is_given(diameter):
    evidence = replace(evidence_of(views("small", 6), strength=1000), diameter=diameter)
    assert molecules_of(evidence) == [1] * 6


def test_many_classes_are_compared_with_a_few_and_a_rare_species_is_found(monkeypatch):
    pairs = []
    search = CommonLines._search

    def counting(self, one, others):
        pairs.append(len(others))
        return search(self, one, others)

    monkeypatch.setattr(CommonLines, "_search", counting)
    found = molecules(views("protein", 280), views("barrel", 4), views("carbon", 16), strength=100)
    assert found == [1] * 280 + [2] * 4 + [0] * 16
    assert sum(pairs) < 30 * 300


def filament(kind, turns):
    """Return horizontal segments, each turned about its axis."""
    x = X[0]
    y = Y[0]
    if kind == "tube":
        return [soft(abs(np.hypot(Y, Z) - 40) < 12).sum(axis=0) for _ in turns]
    pitch, rise = {"helix": (720, 27), "ribbon": (1400, 5)}[kind]
    along = np.arange(-170, 170, rise)[:, None, None]
    sides = (-1) ** np.arange(len(along))[:, None, None]
    across = [28 * sides * np.cos(2 * np.pi * along / pitch + turn) for turn in turns]
    return [
        rise / 2 * np.exp(-((x - along) ** 2 + (y - at) ** 2) / 300).sum(axis=0) for at in across
    ]


@pytest.mark.parametrize("kind", ["helix", "ribbon", "tube"])
def test_filaments_are_views_and_junk_among_them_is_not(kind):
    segments = filament(kind, np.linspace(0, np.pi, 8, endpoint=False))
    junk = views("ice", 2), tilted("carbon", 0).transpose(0, 2, 1), np.zeros((1, BOX, BOX))
    found = molecules(segments, views("protein", 1), *junk, filaments=True)
    assert found == [1] * 8 + [0] * 5
