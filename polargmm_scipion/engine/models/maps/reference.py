"""A map that the user gives: as a start, and as the frame of the result."""

from __future__ import annotations

import numpy as np
from scipy import linalg, ndimage

from ...operators.slices import Cube, resampled
from ...shapes import CONTOUR
from .motion import Motion
from .placing import Placing
from .records import ReferenceMap

#: A reference is in RELION's setting if its axes are this near: in radians, and in its radii. That
#: is a few times the error of a superposition.
AXIS_TOLERANCE = 0.12


class CentredReference:
    """The reference on a cube's voxels: bright, with the solvent at zero and its mass centred."""

    def __init__(self, reference: ReferenceMap, cube: Cube) -> None:
        reference.check(2 * cube.radius)
        self.cube = cube
        voxel = cube.side / cube.size
        volume = _cubic(_without_solvent(reference.volume))
        side = len(volume) * reference.voxel_size
        reach = round(side / voxel / 2) + cube.size // 2
        places = np.arange(-reach, reach + 1) * voxel
        coarse = resampled(volume, side, places, cycles=side / (2 * voxel))
        coarse *= np.sign(np.sum(coarse.astype(float) ** 3))  # the molecule is the long tail
        mass = (coarse - CONTOUR * coarse.max()).clip(0)
        middle = np.rint(ndimage.center_of_mass(mass)).astype(int)
        window = tuple(slice(each - cube.size // 2, each + cube.size // 2) for each in middle)
        self.volume = coarse[window] * cube.inside
        self._offset = places[middle[::-1]]  # of the cube's middle in the reference, in Å

    def motion(self, placing: Placing, group: np.ndarray) -> tuple[Motion, bool]:
        """Return what takes a map to the reference's frame, given its `placing` on `volume`.

        Also tell whether the map's `group` is in RELION's setting there, which is then made exact.
        """
        turn = placing.turn
        translation = self._offset - turn @ placing.centre
        on_axis = group.mean(axis=0) @ translation
        nearest, error = _nearest_members(turn @ group @ turn.T, group)
        off_axis = float(np.linalg.norm(translation - on_axis)) / self.cube.radius
        if max(error, off_axis) > AXIS_TOLERANCE:
            return Motion(translation, turn), False
        exact, _ = linalg.polar(np.mean(nearest.swapaxes(1, 2) @ turn @ group, axis=0))
        return Motion(on_axis, exact), True


def in_other_hand(motion: Motion, group: np.ndarray) -> Motion:
    """Follow a motion by reversing z, or all axes if that would take a group off its setting."""
    mirror = np.diag([1.0, 1, -1])
    if _nearest_members(mirror @ group @ mirror, group)[1] > AXIS_TOLERANCE:
        mirror = -np.eye(3)
    return Motion(mirror @ motion.translation, mirror @ motion.matrix)


def _nearest_members(turns: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the group's nearest rotation to each, and half the largest angle between two such.

    An axis that is tilted by some angle puts its half turn off by twice that.
    """
    cosines = (np.einsum("aij,bij->ab", turns, group) - 1) / 2
    return group[cosines.argmax(axis=1)], np.arccos(cosines.max(axis=1).min().clip(-1, 1)) / 2


def _without_solvent(volume: np.ndarray) -> np.ndarray:
    faces = [volume.take([0, -1], axis).ravel() for axis in range(3)]
    return (volume - np.median(np.concatenate(faces))).astype(np.float32)


def _cubic(volume: np.ndarray) -> np.ndarray:
    """Pad a map to a cube, about its origin."""
    size = max(volume.shape)
    before = size // 2 - np.array(volume.shape) // 2
    return np.pad(volume, np.column_stack([before, size - before - volume.shape]))
