"""Molecules of Gaussian lobes, whose symmetry and states are known."""

import numpy as np
from scipy.spatial.transform import Rotation

BOX = 24
VOXEL = 8.0  # Å
#: x, y and z in voxels. The subunit is unlike its mirror image, and has no axis of its own.
SUBUNIT = np.array([[-5.2, -1.6, 1.6], [2.8, -2.0, 2.6], [0.8, 3.4, -1.4]])
ASKEW = Rotation.random(None, 1)


def ring(symmetry):
    """Return the lobes of the subunit and its mates, by scipy's own point groups."""
    return np.concatenate([turn.apply(SUBUNIT) for turn in Rotation.create_group(symmetry)])


def density(lobes, box=BOX, zoom=1.0):
    """Return a [z, y, x] map, on voxels that are `zoom` times finer."""
    z, y, x = (np.indices((box,) * 3) - box // 2) / zoom
    points = np.stack([x, y, z], axis=-1)
    return sum(np.exp(-np.square(points - lobe).sum(axis=-1) / 2) for lobe in lobes).astype("f4")
