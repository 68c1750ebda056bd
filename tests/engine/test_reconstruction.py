"""The 3D map: its parts against closed forms and RELION, and whole runs against the truth."""

import re
import subprocess
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine import Classified, Particles, Runtime, passes, reconstruct
from polargmm_scipion.engine.operators.fourier import FourierDisc
from polargmm_scipion.engine.operators.slices import Cube, Slicer
from polargmm_scipion.engine.operators.symmetry import directions_of, hemisphere, point_group
from polargmm_scipion.engine.preparation import map_sampler
from polargmm_scipion.engine.validation.coverage import coverage, sampling_factor
from polargmm_scipion.errors import InputError
from polargmm_scipion.io.archive import flatten
from polargmm_scipion.simulate import Recipe, simulate

from .sets import correlation, run, simulated
from .test_runtime import Shelf

C1 = point_group("C1")


@pytest.mark.parametrize("name", ["C3", "D2", "D7", "T", "O", "I", "I1", "I2", "i3", "I4"])
def test_point_groups_are_in_relions_setting(name, tmp_path):
    command = [
        "relion_refine",
        "--sym",
        name.upper(),
        "--print_symmetry_ops",
        "--i",
        "x",
        "--o",
        "x",
    ]
    text = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    blocks = re.findall(r"R\(\d+\)=((?:\s+-?\d[-\d.e]*){9})", text)
    theirs, ours = np.array([block.split() for block in blocks], float), point_group(name)
    assert len(theirs) == len(ours)
    assert np.abs(theirs[:, None] - ours.reshape(-1, 9)).max(axis=2).min(axis=0).max() < 1e-3


def test_slices_are_those_of_a_gaussian_and_back_projection_is_their_adjoint():
    rng, cube, disc = np.random.default_rng(0), Cube(50, 0.09), FourierDisc(32, 4.0, 10)
    centre, width, poses = np.array([14.0, -8, 11]), 7, Rotation.random(5, 1).as_matrix()
    volume = np.exp(-0.5 * np.square(cube.points - centre).sum(axis=-1) / width**2).astype("f4")
    slicer, k = Slicer(cube, disc, poses, C1), disc.frequencies
    phases = (poses @ centre)[:, :2] @ [k.real, k.imag]
    expected = np.exp(-2 * (np.pi * width * np.abs(k)) ** 2 - 2j * np.pi * phases)
    found = slicer.project(volume[None])
    scale = np.vdot(expected, found).real / np.vdot(expected, expected).real
    assert np.linalg.norm(found[0] / scale - expected) < 0.05 * np.linalg.norm(expected)
    spectra = rng.normal(size=(*found.shape, 2)).astype("f4").view(np.complex64)[..., 0]
    back = np.vdot(slicer.back_project(spectra), volume)
    assert back == pytest.approx(np.vdot(spectra, found).real, rel=1e-3)


def test_the_sampling_factor_has_its_known_values_and_a_tilt_mends_a_cone():
    even, turns = hemisphere(20_000), np.linspace(0, np.pi, 5000)
    sides = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    assert sampling_factor(even, C1) == pytest.approx(1, abs=0.02)
    assert sampling_factor(sides, C1) == pytest.approx(8 / np.pi**2, abs=0.03)
    assert coverage(even, C1)[1] == coverage(sides, C1)[1] == 0
    cone = even[even[:, 2] > np.cos(np.radians(30))]
    scf, tilt, tilted, _ = coverage(cone, C1)
    assert scf < 0.3 and tilt >= 40 and tilted > scf + 0.3
    assert coverage(cone, point_group("I"))[1] == 0


@pytest.mark.parametrize(
    "count, stretch, symmetry, theirs",
    [
        (300, [1, 1, 1], "C1", 0.729),
        (3000, [1, 1, 0.05], "C1", 0.777),
        (3000, [1, 1, 10], "C1", 0.210),
        (800, [6, 1, 2], "C1", 0.457),
        (800, [6, 1, 2], "C4", 0.753),
        (400, [1, 1, 6], "D7", 0.423),
        (240, [1, 1, 12], "O", 0.498),
    ],
)
def test_the_sampling_factor_is_that_of_its_authors_program(count, stretch, symmetry, theirs):
    """Their figures are from LyumkisLab's CommandLineSCF, with its defaults."""
    directions = np.random.RandomState(0).standard_normal((count, 3)) * stretch
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    assert sampling_factor(directions, point_group(symmetry)) == pytest.approx(theirs, abs=0.015)


def test_the_steps_between_even_directions_call_for_no_tilt():
    found = coverage(np.random.default_rng(0).choice(hemisphere(400), 6000), C1)
    assert found.scf < 0.7 and found.coarse_scf > 0.9 and found.tilt == 0


@pytest.fixture
def few_starts(monkeypatch):
    """A map that fails would go on to the most starts that are allowed."""
    monkeypatch.setattr("polargmm_scipion.engine.ab_initio.search.MOST_CANDIDATES", 4)
    monkeypatch.setattr("polargmm_scipion.engine.ab_initio.search.MOST_AUTO_CANDIDATES", 4)


@pytest.fixture
def short_ascents(monkeypatch):
    monkeypatch.setattr("polargmm_scipion.engine.models.maps.ascent.STEPS_IN_BAND", 1)


def cache_only(picks, monkeypatch):
    """Treat a small set as a large one, whose other picks are first seen in the last pass."""
    monkeypatch.setattr(map_sampler, "CACHED_PICKS", picks)
    monkeypatch.setattr(map_sampler, "RANDOM_PICKS", picks * 3 // 4)


@lru_cache(maxsize=None)
def classified():
    simulation = simulated(32, count=900, views=0, snr=0.7, ctf=True, junk=0.15)
    return simulation, run(simulation.particles, 16)


def mapped(particles, classes, threads=1, **options):
    return reconstruct(particles, classes, runtime=Runtime(threads=threads), **options)


def angle_errors(true, found):
    """Return degrees between directions, after the best rotation in the better hand."""
    errors = []
    for hand in (1, -1):
        turned = Rotation.align_vectors(true, hand * found)[0].apply(hand * found)
        errors.append(np.degrees(np.arccos((turned * true).sum(axis=1).clip(-1, 1))))
    return min(errors, key=np.median)


def origin_errors(simulation, origins, chosen):
    """Return pixels along each axis, after the best move of the map's centre."""
    axes = simulation.rotations[chosen, :, :2].swapaxes(1, 2).reshape(-1, 3)
    errors = (origins - simulation.origins)[chosen].ravel()
    return np.abs(errors - axes @ np.linalg.lstsq(axes, errors, rcond=None)[0])


def test_a_map_from_nothing_has_the_true_poses_leaves_junk_out_and_ignores_the_threads(monkeypatch):
    cache_only(600, monkeypatch)
    simulation, classes = classified()
    result, real = mapped(simulation.particles, classes, states="auto"), simulation.junk == 0
    found = result.particles
    assert result.reliable and result.tilt == 0 and result.resolution < 25
    errors = angle_errors(simulation.rotations[real, :, 2], directions_of(found.angles[real]))
    assert np.quantile(errors, 0.9) < 10
    assert np.quantile(origin_errors(simulation, found.origins, real), 0.9) < 0.3
    assert found.selected[real].mean() > 0.96 and found.selected[~real].mean() < 0.15
    assert result.states is None and not result.blend and not result.likely_symmetry
    assert abs(found.halves.mean() - 0.5) < 0.01
    again = mapped(simulation.particles, classes, threads=3)
    assert np.array_equal(again.volume, result.volume)


def test_a_given_symmetry_is_found_and_imposed_along_z(few_starts):
    rng, points = np.random.default_rng(0), np.moveaxis(np.indices((32,) * 3) - 16, 0, -1)
    lobes = rng.uniform(-6, 6, (5, 3))
    askew = Rotation.random(None, 1).apply(np.concatenate(lobes @ point_group("C4")))
    volume = np.exp(-np.square(points[..., None, :] - askew).sum(axis=-1) / 3).sum(axis=-1)
    simulation = simulate(volume.astype("f4"), 8.0, Recipe(count=600, views=0, snr=0.7))
    classes = run(simulation.particles, 12, diameter=simulation.diameter)
    result = mapped(simulation.particles, classes, symmetry="c4")
    inner = result.volume[1:, 1:, 1:]
    assert result.reliable and correlation(inner, np.rot90(inner, axes=(1, 2))) > 0.99
    axis = Rotation.random(None, 1).apply([0, 0, 1])[::-1]
    true, found = simulation.rotations[:, :, 2] @ axis, np.cos(result.particles.angles[:, 1])
    assert abs(np.corrcoef(true, found)[0, 1]) > 0.95

    # Two classes are so poor that a wrong map explains the particles about as well.
    poor = run(simulation.particles, 2, diameter=simulation.diameter)
    wrong = mapped(simulation.particles, poor, symmetry="D4")
    assert not wrong.reliable and "better without D4" in wrong.reason
    assert "auto" in wrong.remedy


@pytest.mark.parametrize("content", ["noise", "one view"])
def test_what_holds_no_shape_in_3d_is_not_reliable_and_keeps_its_selection(content, few_starts):
    particles = simulated(32, count=400, views=1).particles
    if content == "noise":
        particles = Particles(np.random.default_rng(0).normal(size=(400, 32, 32)), 9.0)
    found, good = run(particles, 4).particles, np.arange(400) > 9
    classes = Classified(found.labels, found.psi, None, found.mirrored, good, 190)
    result = mapped(particles, classes, symmetry="auto" if content == "noise" else "C1")
    assert result.symmetry == "C1"
    assert not result.reliable and np.array_equal(result.particles.selected, good)


def test_what_cannot_give_a_map_is_refused():
    simulation, classes = classified()
    start, rows = Classified.of(classes), np.arange(900)
    for given, words in [
        (replace(classes, filaments=True), "helical"),
        (replace(start, good=rows < 0), "no particle is selected"),
        (replace(start, good=rows < 50), "only 50 particles"),
        (replace(start, labels=rows[:5]), "not those of these 900"),
    ]:
        with pytest.raises(InputError, match=words):
            mapped(simulation.particles, given)
    with pytest.raises(InputError, match="give Cn or Dn"):
        mapped(simulation.particles, classes, symmetry="H3")


def test_a_map_resumes_from_any_of_its_stages_to_the_same_bits(
    few_starts, short_ascents, monkeypatch
):
    monkeypatch.setattr(passes, "SHORTEST_ROUND", 70)
    monkeypatch.setattr(passes, "ROUND_PIXELS", 0)
    cache_only(200, monkeypatch)
    # The set has one state, so the second that is asked for may be small.
    monkeypatch.setattr("polargmm_scipion.engine.selection.map_selection.FEWEST_IN_STATE", 10)
    particles = simulated(20, count=240, views=0, snr=0.7, ctf=True).particles
    classes = replace(Classified.of(run(particles, 4, iterations=4)), good=np.arange(240) > 9)

    def made(shelf):
        runtime = Runtime(1, checkpoints=shelf, checkpoint_seconds=0)
        return flatten(reconstruct(particles, classes, symmetry="C2", states=2, runtime=runtime))

    shelf = Shelf()
    whole = made(shelf)
    first_in_section = {list(state)[-1].partition(".")[0]: state for state in shelf.states[::-1]}
    sections = "candidate0", "candidate3", "firstC2", "last1", "half0", "half1"
    for state in [*(first_in_section[name] for name in sections), shelf.states[-1]]:
        resumed = Shelf(state)
        np.testing.assert_equal(made(resumed), whole)
        places = [index for index, each in enumerate(shelf.states) if each is state]
        assert len(resumed.states) == len(shelf.states) - places[0]  # nothing was done twice


def test_a_map_checks_the_images_as_a_classification_does(few_starts, short_ascents, monkeypatch):
    monkeypatch.setattr("polargmm_scipion.engine.run.thon_doubts", lambda *_: ["A doubt."])
    cache_only(160, monkeypatch)
    simulation = simulated(20, count=240, views=0, snr=0.7)
    rows = np.arange(240)
    rows[-20:] = np.arange(20)  # picked twice
    signs = np.where(rows % 2, -1, 1)
    particles = Particles(
        images=simulation.particles.images[rows] * signs[:, None, None],
        pixel_size=simulation.pixel_size,
        micrographs=np.zeros(240),
        coordinates=np.column_stack([100 * rows, 0 * rows]),
        coordinate_pixel_size=simulation.pixel_size,
        signs=signs,
    )
    for distance, duplicates in [(None, 20), (0, 0)]:
        classes = run(particles, 4, iterations=4, duplicate_distance=distance)
        result = mapped(particles, replace(Classified.of(classes), good=rows >= 0))
        assert result.particles.duplicate.sum() == pytest.approx(duplicates, abs=2)
        assert "dark particles" in result.repairs[0] and list(result.doubts) == ["A doubt."]
