"""The last pass of a reconstruction, from true poses and against the true map."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine import Runtime, passes, reconstruct
from polargmm_scipion.engine.averaging.final_maps import MapState, final_maps
from polargmm_scipion.engine.checkpoints import Checkpointer
from polargmm_scipion.engine.jobs import reconstruct as job
from polargmm_scipion.engine.models.maps import gridding, own_halves
from polargmm_scipion.engine.models.maps.motion import Motion
from polargmm_scipion.engine.models.maps.view_classes import view_classes
from polargmm_scipion.engine.operators.slices import Cube
from polargmm_scipion.engine.operators.symmetry import directions_of, point_group
from polargmm_scipion.engine.parallel.pool import open_pool
from polargmm_scipion.engine.preparation.whitening import Preparation
from polargmm_scipion.simulate import Recipe, simulate

from .sets import correlation, posed, simulated
from .test_reconstruction import angle_errors
from .test_runtime import Shelf

PIXEL_SIZE = 8.0
DIAMETER = 170
C1 = point_group("C1")
LOBES = np.array([[5.0, 1, -2], [-3, 4, 1], [0, -4, 4], [-2, -1, -5]])  # x, y and z in voxels
ASKEW = Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix()


def molecule(lobes=LOBES, box=32, variance=1.5):
    z, y, x = np.indices((box,) * 3) - box // 2
    squares = np.square(np.stack([x, y, z], axis=-1)[..., None, :] - lobes).sum(axis=-1)
    return np.exp(-squares / (2 * variance)).sum(axis=-1).astype("f4")


def imaged(volume, **recipe):
    defaults = {"count": 400, "views": 0, "snr": 2.0, "max_shift": 12.0, "ctf": True}
    return simulate(volume, PIXEL_SIZE, Recipe(**{**defaults, **recipe}))


@lru_cache(maxsize=None)
def plain():
    return imaged(molecule())


def true_angles(simulation):
    return Rotation.from_matrix(simulation.rotations).as_euler("ZYZ")


class Known:
    """A membership whose states and duplicates are given."""

    def __init__(self, labels, duplicate):
        self.columns = {}
        self.labels = labels
        self.duplicate = duplicate

    def candidates(self):
        return self.labels >= 0

    def __call__(self, rows, batch):
        return self.labels[rows], np.zeros(len(rows))

    def settle(self, rows):
        return self.duplicate[rows]


def made(simulation, group=C1, runtime=None, motion=None, particles=None, labels=0, twice=False):
    runtime = runtime or Runtime(threads=1)
    angles = true_angles(simulation)
    shifts = simulation.origins @ [1, 1j] * PIXEL_SIZE
    every = np.arange(len(angles))
    known = Known(np.full(len(every), labels, int), np.full(len(every), twice))
    state = MapState(group, lambda rows, *_: (angles[rows], shifts[rows]))
    states = [state] * (known.labels.max() + 1)
    with open_pool(runtime) as pool:
        prepare = Preparation(particles or simulation.particles, DIAMETER, pool)
        checkpointer = Checkpointer(runtime, pool)
        return final_maps(prepare, states, known, every % 2, checkpointer, lambda _: None, motion)


@pytest.mark.parametrize("box, padded", [(32, True), (33, True), (32, False), (33, False)])
def test_a_map_is_the_true_one_on_the_scale_of_its_images(box, padded, monkeypatch):
    monkeypatch.setattr(gridding, "LARGEST_PADDED_BOX", box if padded else 0)
    group = ASKEW @ point_group("C3") @ ASKEW.T
    truth = molecule(np.concatenate(LOBES @ group), box)
    simulation = imaged(truth, snr=5.0, ctf=False, count=200)
    images = 7 * simulation.particles.images
    particles = replace(simulation.particles, images=images + 100)
    (found,) = made(simulation, group, particles=particles).maps
    clean = simulation.clean(np.arange(200))
    gain = np.polyfit(clean.ravel(), images.ravel(), 1)[0] * clean[0].sum() / truth.sum()
    for volume in (found.volume, found.half_maps.mean(axis=0)):
        assert correlation(volume, truth) > 0.97
        assert np.vdot(volume, truth) / np.vdot(truth, truth) == pytest.approx(gain, rel=0.1)
    assert found.half_maps[:, 0, 0].all() and not found.volume[0, 0].any()


def test_the_resolution_is_where_the_map_leaves_the_truth():
    truth = molecule(variance=2.0)
    (found,) = made(imaged(truth, snr=0.2)).maps
    steps = np.fft.fftfreq(32, 1 / 32)
    shells = np.linalg.norm(np.meshgrid(steps, steps, steps), axis=0).round()
    spectra = np.fft.fftn([found.volume, truth], axes=(1, 2, 3))
    parts = np.stack([spectra.real, spectra.imag], axis=-1)
    curve = [correlation(*parts[:, shells == shell]) for shell in range(1, 16)]
    reached = np.logical_and.accumulate(np.array(curve) > 0.5).sum()
    assert 32 * PIXEL_SIZE / found.resolution == pytest.approx(reached, abs=1.01)
    assert reached < 13 and not found.at_nyquist


def test_halves_that_always_agree_are_at_nyquist():
    (found,) = made(imaged(molecule(variance=0.4), ctf=False)).maps
    assert found.at_nyquist and found.resolution == 2 * PIXEL_SIZE


def test_each_state_has_its_own_particles():
    truths = molecule(), molecule(LOBES[:2])
    images = [imaged(truth).particles.images for truth in truths]
    second = np.arange(400) % 5 < 2
    particles = replace(plain().particles, images=np.where(second[:, None, None], *images[::-1]))
    for found, truth in zip(made(plain(), particles=particles, labels=second).maps, truths):
        assert correlation(found.volume, truth) > 0.95


def test_duplicates_that_were_added_leave_no_trace():
    twice = np.arange(400) % 7 == 0
    (withdrawn,) = made(plain(), twice=twice).maps
    (without,) = made(plain(), labels=np.where(twice, -1, 0)).maps
    tolerance = 1e-3 * without.half_maps.max()
    np.testing.assert_allclose(withdrawn.half_maps, without.half_maps, atol=tolerance)


def test_a_refinements_map_moves_as_its_particles_do():
    cube = Cube(120, 1 / 16)
    lobes = np.square(cube.points[..., None, :] / PIXEL_SIZE - LOBES).sum(axis=-1)
    motion = Motion(np.array([12.0, -20, 5]), -ASKEW)
    turned = motion.turned(cube, np.exp(-lobes / 3).sum(axis=-1), PIXEL_SIZE * np.arange(-16, 16))
    truth = molecule(LOBES @ -ASKEW.T + motion.translation / PIXEL_SIZE)
    np.testing.assert_allclose(motion.translated(turned, PIXEL_SIZE), truth, atol=0.01)


def test_a_motion_moves_the_map_and_its_poses_alike():
    motion = Motion(np.array([12.0, -20, 5]), -ASKEW)
    final = made(plain(), motion=motion)
    truth = molecule(LOBES @ -ASKEW.T + motion.translation / PIXEL_SIZE)
    assert correlation(final.maps[0].volume, truth) > 0.97
    shifts = final.shifts / PIXEL_SIZE
    moved = replace(
        imaged(truth),
        rotations=Rotation.from_euler("ZYZ", final.angles).as_matrix(),
        origins=np.column_stack([shifts.real, shifts.imag]),
    )
    assert correlation(moved.clean(np.arange(9)), plain().clean(np.arange(9))) > 0.99


def test_neither_threads_nor_a_resumption_change_a_bit(monkeypatch):
    monkeypatch.setattr(passes, "SHORTEST_ROUND", 120)
    monkeypatch.setattr(passes, "ROUND_PIXELS", 0)
    group = point_group("C3")
    shelf = Shelf()
    twice = np.arange(400) % 7 == 0
    whole = made(plain(), group, Runtime(1, checkpoints=shelf, checkpoint_seconds=0), twice=twice)
    assert len(shelf.states) == 4
    for state in shelf.states:
        resumed = made(plain(), group, Runtime(3, checkpoints=Shelf(state)), twice=twice)
        np.testing.assert_equal(resumed, whole)


def test_particles_beyond_the_refinement_are_posed_on_their_own_half(monkeypatch):
    """The refinement's second half map is turned half round, which its particles must follow."""
    monkeypatch.setattr(job, "LAST_REFINEMENT", job.LAST_REFINEMENT._replace(particles=200))
    monkeypatch.setattr("polargmm_scipion.engine.ab_initio.search.MOST_CANDIDATES", 3)
    simulation = simulated(24, count=400, views=0, snr=1.5, max_shift=0, dark=True)
    known = []

    class Turned(own_halves.OwnHalfPoses):
        def __init__(self, model, rows, halves):
            volume = model.estimate.filtered[1]
            volume[...] = np.roll(volume[::-1, ::-1], 1, axis=(0, 1))
            known.append(model.sample.all_rows)
            super().__init__(model, rows, halves)

    monkeypatch.setattr("polargmm_scipion.engine.averaging.final_maps.OwnHalfPoses", Turned)
    classes = replace(view_classes(true_angles(simulation), np.ones(400, bool)), diameter=190)
    result = reconstruct(simulation.particles, classes, runtime=Runtime(threads=1))
    assert result.dark and result.volume.max() > -2 * result.volume.min()
    found = result.particles
    turned = ~np.isin(np.arange(400), known[0]) & (found.halves == 1)
    directions = directions_of(found.angles) * np.where(turned[:, None], [1, -1, -1], 1)
    errors = angle_errors(simulation.rotations[found.selected, :, 2], directions[found.selected])
    assert (turned & found.selected).sum() > 70 and np.quantile(errors, 0.9) < 12


def test_3d_poses_make_classes_of_one_view_each():
    simulation = imaged(ndimage.gaussian_filter(molecule(), 1), count=6000, max_shift=0.0)
    classes = view_classes(true_angles(simulation), np.ones(6000, bool))
    assert 40 < np.median(np.bincount(classes.labels)) < 150
    for label in (0, 20, classes.labels.max()):
        rows = np.flatnonzero(classes.labels == label)[:30]
        poses = zip(simulation.clean(rows), classes.psi[rows], classes.mirrored[rows])
        images = [posed(image, psi, mirrored=mirrored) for image, psi, mirrored in poses]
        assert 0.2 < classes.mirrored[rows].mean() < 0.8
        assert min(correlation(image, np.mean(images, axis=0)) for image in images) > 0.95
