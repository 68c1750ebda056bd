"""The verdict on a class follows from what its members are."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine import Model, Particles
from polargmm_scipion.engine.selection import reasons
from polargmm_scipion.engine.selection.molecules import find_objects
from polargmm_scipion.engine.selection.scorer import Kind, particle_scores
from polargmm_scipion.engine.selection.verdicts import examine, pronounce

from .sets import posed, run, simulated
from .test_molecules import PIXEL, beads, evidence_of, project, views


def judged(*images, members=(), **options):
    """All picks show their view, but for the last classes' `members`: shares by kind."""
    evidence = evidence_of(*images, **options)
    shares = [{Kind.VIEW: 1}] * (len(evidence.sizes) - len(members)) + list(members)
    chances = np.array([[own.get(kind, 0.0) for kind in Kind] for own in shares])[evidence.labels]
    objects = find_objects(evidence, evidence.has_signal)
    findings = examine(evidence, objects, evidence.labels, chances)
    found = pronounce(findings, evidence.labels, particle_scores(chances))

    np.testing.assert_array_equal(found.selected, found.verdicts != "junk")
    np.testing.assert_array_equal(found.selected, found.molecules > 0)
    np.testing.assert_array_equal(found.verdicts == "keep", found.scores >= 0.75)
    np.testing.assert_array_equal(found.verdicts == "keep", found.reasons == reasons.MATCHES)
    particles = np.bincount(found.molecules, evidence.sizes)[1:]
    assert particles.all() and np.all(np.diff(particles) <= 0)
    return found


@pytest.mark.parametrize(
    ("members", "score", "verdict", "reason"),
    [
        ({Kind.VIEW: 0.9, Kind.EMPTY: 0.1}, 0.9, "keep", reasons.MATCHES),
        ({Kind.VIEW: 0.6, Kind.EMPTY: 0.4}, 0.6, "unsure", reasons.MIXED),
        ({Kind.VIEW: 0.4, Kind.AGGREGATE: 0.6}, 0.5, "unsure", reasons.MIXED),
        ({Kind.UNSEEN_VIEW: 0.8, Kind.SMOOTH: 0.2}, 0.64, "unsure", reasons.BLURRED),
        ({Kind.VIEW: 0.3, Kind.BROKEN: 0.7}, 0.3, "junk", reasons.FRAGMENT),
        ({Kind.VIEW: 0.1, Kind.AGGREGATE: 0.9}, 0.1, "junk", reasons.SHAPELESS),
        ({Kind.SHAPELESS: 1}, 0, "junk", reasons.SHAPELESS),
    ],
)
def test_a_class_scores_its_share_of_particles_and_is_named_after_the_rest(
    members, score, verdict, reason
):
    found = judged(views("protein", 6), members=[members])
    assert (found.scores[5], found.verdicts[5], found.reasons[5]) == (score, verdict, reason)


def test_ice_and_empty_picks_are_named():
    images = views("protein", 5), views("ice", 1), 0 * views("ice", 1)
    found = judged(*images, members=[{Kind.RIVAL: 1}, {Kind.EMPTY: 1}])
    assert found.reasons[5:].tolist() == [reasons.FEATURELESS, reasons.NO_SIGNAL]


def test_a_class_without_signal_stays_if_its_members_could_be_particles():
    images = views("protein", 6)
    found = judged(images, 0 * images[:1], members=[{Kind.UNSEEN_VIEW: 1}])
    assert (found.verdicts[6], found.reasons[6]) == ("unsure", reasons.PICKED)
    assert found.molecules.tolist() == [1] * 7


@pytest.mark.parametrize(("size", "molecule"), [(200, 2), (30, 1)])
def test_the_only_view_of_another_molecule_is_unsure_and_needs_members_to_count(size, molecule):
    found = judged(views("protein", 8), views("small", 1), sizes=[100] * 8 + [size], strength=1000)
    assert (found.verdicts[8], found.reasons[8]) == ("unsure", reasons.UNMATCHED)
    assert found.molecules.tolist() == [1] * 8 + [molecule]


@pytest.mark.parametrize(("size", "numbers"), [(20, (1, 2)), (600, (2, 1))])
def test_sharp_classes_that_agree_are_a_molecule_and_the_largest_is_first(size, numbers):
    images = views("protein", 8), views("barrel", 3)
    found = judged(*images, sizes=[100] * 8 + [size] * 3, strength=300)
    assert found.molecules.tolist() == np.repeat(numbers, [8, 3]).tolist()


def test_lumps_are_no_molecule_however_well_their_averages_agree():
    found = judged(views("protein", 6), views("barrel", 5), members=[{Kind.SHAPELESS: 1}] * 5)
    assert found.molecules.tolist() == [1] * 6 + [0] * 5


@pytest.mark.parametrize(("strength", "reason"), [(5, reasons.PICKED), (15, reasons.MATCHES)])
def test_classes_that_a_picker_could_have_made_of_noise_are_unsure(strength, reason):
    assert set(judged(views("protein", 8), sizes=600, strength=strength).reasons) == {reason}


def test_a_handful_of_particles_is_kept_but_is_unsure():
    found = judged(views("protein", 10), sizes=[100] * 6 + [9, 5, 3, 2], strength=300)
    assert found.verdicts.tolist() == ["keep"] * 6 + ["unsure"] * 4
    assert set(found.reasons[6:]) == {reasons.TOO_FEW}


def test_a_single_class_and_a_set_of_blobs_are_unsure():
    assert set(judged(views("protein", 1), strength=100).reasons) == {reasons.ALONE}
    assert set(judged(views("ice", 3), strength=100).reasons) == {reasons.SMOOTH}


@pytest.mark.parametrize("seed", range(2))
def test_a_run_keeps_the_rare_views_of_a_ball_in_their_one_blurred_class(seed):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-75, 75, (500, 3))
    ball = beads(centres[np.linalg.norm(centres, axis=1) < 75], 6).astype(np.float32)
    common = project(ball, Rotation.from_rotvec(rng.normal(0, 0.05, (500, 3))))
    rare = project(ball, Rotation.random(150, seed))
    start = Model(np.stack([common.mean(axis=0), rare.mean(axis=0)]), PIXEL)
    images = np.array([posed(image, rng.uniform(0, 7)) for image in (*common, *rare)])
    particles = Particles(images + rng.normal(0, 8, images.shape), PIXEL)
    result = run(particles, None, start, max_shift=10, align_only=True)
    assert result.kept[500:].mean() > 0.9 and result.classes.molecules.max() == 1


def test_a_run_takes_particles_in_stain_of_two_depths_for_one_molecule():
    rng = np.random.default_rng(0)
    clean = views("protein", 4)[rng.integers(4, size=600)]
    clean[400:] = 0.55 * ndimage.gaussian_filter(clean[400:], (0, 0.5, 0.5))
    images = np.array([posed(image, rng.uniform(0, 7)) for image in clean])
    result = run(Particles(images + rng.normal(0, 5, images.shape), PIXEL), 8, max_shift=10)
    assert result.kept[400:].mean() > 0.97 and result.classes.molecules.max() == 1


def test_a_run_keeps_both_species_and_drops_the_ice():
    rng = np.random.default_rng(0)
    kinds = np.repeat([0, 1, 2], [300, 200, 150])
    clean = np.concatenate(
        [views(name, 2)[rng.integers(2, size=n)] for name, n in (("protein", 300), ("small", 200))]
        + [views("ice", 150)]
    )
    images = np.array([posed(image, rng.uniform(0, 7)) for image in clean])
    result = run(Particles(images + rng.normal(0, 3, images.shape), PIXEL), 7, max_shift=10)
    molecules = result.classes.molecules[result.particles.labels]
    assert np.mean(molecules == np.array([1, 2, 0])[kinds]) > 0.97


def test_aligning_to_a_reference_that_nothing_fits_leaves_it_out():
    simulation = simulated(snr=1.0)
    good = run(simulation.particles, iterations=8).classes.averages
    start = Model(np.concatenate([good, -good[:1]]), simulation.pixel_size)
    classes = run(simulation.particles, None, start, align_only=True).classes
    assert classes.verdicts.tolist() == ["keep", "keep", "keep", "junk"]
