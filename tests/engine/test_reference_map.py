"""A map in the frame and hand of a reference, or in the other hand."""

from functools import lru_cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine import ReferenceMap, Runtime, reconstruct
from polargmm_scipion.engine.models.maps.motion import Motion
from polargmm_scipion.engine.models.maps.reference import in_other_hand
from polargmm_scipion.engine.operators.symmetry import point_group
from polargmm_scipion.errors import InputError
from polargmm_scipion.simulate import Recipe, simulate

from .molecules import ASKEW, VOXEL, density, ring
from .sets import correlation, run

MIRROR = np.diag([1, 1, -1])


@lru_cache(maxsize=None)
def trimers():
    simulation = simulate(density(ring("C3")), VOXEL, Recipe(count=300, views=0, snr=1.5))
    return simulation, run(simulation.particles, 8, diameter=simulation.diameter)


def mapped(reference, **options):
    simulation, classes = trimers()
    runtime = Runtime(threads=1)
    return reconstruct(
        simulation.particles,
        classes,
        symmetry="C3",
        runtime=runtime,
        reference=reference,
        **options,
    )


def test_a_map_takes_the_frame_and_hand_of_a_dark_askew_reference_with_other_voxels():
    frame, offset = ASKEW.as_matrix() @ MIRROR, np.array([1.5, -1.0, 0.5])
    lobes = ring("C3") @ frame.T + offset
    finer = 7 - 300 * density(lobes, box=45, zoom=1.5)[:, 2:-2]
    result = mapped(ReferenceMap(finer, VOXEL / 1.5))
    assert result.reliable and result.has_reference and not result.on_axes
    assert correlation(result.volume, density(lobes)) > 0.93

    # The symmetry's axis, and a point on it, must appear in each image where they truly are.
    simulation = trimers()[0]
    poses = Rotation.from_euler("ZYZ", result.particles.angles).inv()
    axes = poses.apply(frame[:, 2])[:, :2] - simulation.rotations[:, 2, :2]
    middles = poses.apply(offset)[:, :2] - result.particles.origins + simulation.origins
    assert np.median(np.linalg.norm(axes, axis=1)) < 0.12
    assert np.median(np.linalg.norm(middles, axis=1)) < 0.5


def test_a_reference_on_its_axes_keeps_them_and_the_hand_can_be_reversed():
    turned = Rotation.from_euler("z", 25, degrees=True).apply(ring("C3"))
    result = mapped(ReferenceMap(density(turned), VOXEL), flip_hand=True)
    assert result.on_axes and result.flipped and np.allclose(result.centre[:2], 0)
    assert correlation(result.volume, density(turned @ MIRROR)) > 0.93
    assert correlation(result.volume, density(turned)) < 0.7


def test_a_reference_of_another_molecule_leaves_no_trace_and_is_doubted():
    other = np.random.default_rng(0).uniform(-5, 5, (6, 3))
    result = mapped(ReferenceMap(density(other), VOXEL))
    assert result.reliable and "independent starts agree" in result.reason
    assert "not much like the reference" in result.doubts[-1]


@pytest.mark.parametrize("name", ["C1", "C5", "D3", "T", "O", "I", "I3"])
def test_the_other_hand_keeps_relions_setting(name):
    group = point_group(name)
    motion = in_other_hand(Motion(), group)
    assert np.linalg.det(motion.matrix) == pytest.approx(-1)
    apart = np.abs(motion.group(group)[:, None] - group).max(axis=(2, 3))
    assert apart.min(axis=1).max() < 1e-6


@pytest.mark.parametrize(
    "reference, words",
    [
        (ReferenceMap(np.eye(8), 30.0), "no 3D map"),
        (ReferenceMap(np.ones((8, 8, 8)), 30.0), "blank"),
        (ReferenceMap(density(ring("C3")), 1.0), "check its pixel size"),
    ],
)
def test_what_is_no_reference_is_refused(reference, words):
    with pytest.raises(InputError, match=words):
        mapped(reference)
