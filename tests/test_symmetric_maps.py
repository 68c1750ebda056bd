"""Maps under each kind of point group, through the public interface and against the truth."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine import Runtime, Settings, classify, reconstruct
from polargmm_scipion.simulate import Recipe, simulate

PIXEL_SIZE = 8.0  # Å
LOBE_VARIANCE = 1.0  # voxels squared


class Specimen(NamedTuple):
    """A molecule of Gaussian lobes that is unlike its mirror image, so that each pose is fixed."""

    box: int
    lobes: list  # x, y and z of one subunit's, in voxels and in scipy's setting of the group
    normaliser: str  # the turns that keep the group's axes, and so give an equally right map
    setting: Rotation  # from scipy's setting to RELION's


#: RELION's T has a threefold axis along z, and a twofold one in the yz plane.
T_SETTING = Rotation.align_vectors(
    [[0, 0, 1], [0, np.sqrt(2 / 3), np.sqrt(1 / 3)]], [np.ones(3) / np.sqrt(3), [0, 0, 1]]
)[0]
SPECIMENS = {
    "D3": Specimen(
        box=20,
        lobes=[[-5.2, -1.6, 1.6], [2.8, -2.0, 2.0], [0.8, 2.4, -0.8]],
        normaliser="D6",
        setting=Rotation.identity(),
    ),
    "T": Specimen(
        box=24,
        lobes=[[-6.5, -3.0, 1.0], [4.0, -2.0, -1.0]],
        normaliser="O",
        setting=T_SETTING,
    ),
    "O": Specimen(
        box=24,
        lobes=[[-6.5, 3.5, 1.5], [-2.5, 1.5, 4.0]],
        normaliser="O",
        setting=Rotation.identity(),
    ),
    "I": Specimen(
        box=32,
        lobes=[[10.0, 4.0, -3.0], [-6.0, -4.5, 0.0]],
        normaliser="I",
        setting=Rotation.from_euler("z", 90, degrees=True),
    ),
}


def molecule(name, frame):
    """Return the specimen's volume, with its lobes moved by the matrix `frame`."""
    specimen = SPECIMENS[name]
    turns = frame @ Rotation.create_group(name).as_matrix()
    centres = np.concatenate([specimen.lobes @ turn.T for turn in turns])
    z, y, x = np.indices((specimen.box,) * 3) - specimen.box // 2
    points = np.stack([x, y, z], axis=-1)
    squares = (np.square(points - centre).sum(axis=-1) for centre in centres)
    return sum(np.exp(-square / (2 * LOBE_VARIANCE)) for square in squares)


def mapped(name, seed):
    """Return the map of an askew specimen, and the true poses in scipy's setting."""
    askew = Rotation.random(None, seed).as_matrix()
    recipe = Recipe(count=260, views=0, snr=2.0, max_shift=10.0, seed=seed)
    simulation = simulate(molecule(name, askew), PIXEL_SIZE, recipe)
    settings = Settings(classes=6, diameter=simulation.diameter, seed=seed)
    classes = classify(simulation.particles, settings, runtime=Runtime(threads=1))
    result = reconstruct(
        simulation.particles, classes, symmetry=name, seed=seed, runtime=Runtime(threads=1)
    )
    return result, askew.T @ simulation.rotations


def right_frames(name):
    """Return each matrix that takes the specimen to a right map, in either hand."""
    specimen = SPECIMENS[name]
    turns = (specimen.setting * Rotation.create_group(specimen.normaliser)).as_matrix()
    return [*turns, *-turns]


def pose_errors(name, true, result, frame):
    """Return the degrees from each true pose to the one found, up to the group's own turns."""
    found = frame.T @ Rotation.from_euler("ZYZ", result.particles.angles).as_matrix()
    found[:, :, 2] *= np.linalg.det(frame)  # a projection does not show which way the beam ran
    turns = Rotation.create_group(name).as_matrix()
    traces = np.einsum("gij,nji->ng", turns, true @ found.swapaxes(1, 2))
    return np.degrees(np.arccos(np.clip((traces.max(axis=1) - 1) / 2, -1, 1)))


def without_shells(volume):
    """Take away each shell's mean, which any hollow ball of the right size would match."""
    radii = np.linalg.norm(np.indices(volume.shape) - len(volume) // 2, axis=0)
    shells = np.unique(radii.ravel(), return_inverse=True)[1]
    return volume.ravel() - (np.bincount(shells, volume.ravel()) / np.bincount(shells))[shells]


def compared(name, true, result):
    """Return the poses' errors and the map's correlation, in the frame that suits the poses."""
    frame = min(right_frames(name), key=lambda f: np.median(pose_errors(name, true, result, f)))
    volume = result.resampled(result.volume, SPECIMENS[name].box, PIXEL_SIZE)
    correlation = np.corrcoef(without_shells(volume), without_shells(molecule(name, frame)))[0, 1]
    return pose_errors(name, true, result, frame), correlation


@pytest.mark.parametrize("name", SPECIMENS)
def test_a_map_has_the_true_poses_and_the_true_shape(name):
    result, true = mapped(name, seed=0)
    errors, correlation = compared(name, true, result)
    assert result.reliable and result.symmetry == name
    assert np.quantile(errors, 0.8) < 10  # chance gives about 36° under I, and more otherwise
    assert correlation > 0.8
