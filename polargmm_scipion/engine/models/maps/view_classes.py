"""2D classes for particles that come with 3D poses: each holds one cell of directions of view."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from ...operators.symmetry import facing, hemisphere
from .records import Classified

#: Cells on a hemisphere, from 36° across to 6°. Poses that keep to one asymmetric unit, or to a few
#: views, fill only some of them.
CELL_COUNTS = 16 * 2 ** np.arange(6)
COUNTED_PARTICLES = 6000  # of the good ones, for a first map is made from no more
#: Of those, in the cell of a typical one, at most. A 2D classification has about as many.
CELL_MEMBERS = 150


def view_classes(angles: np.ndarray, good: np.ndarray) -> Classified:
    """Return the classes of particles with these (particles, 3) Euler angles.

    A particle's 2D pose lays it on its cell's projection, so `euler_angles` nearly undoes this.
    """
    axes = Rotation.from_euler("ZYZ", angles).as_matrix()  # each pose's transpose
    directions = axes[:, :, 2]
    cells = _cells(directions[good])
    labels, mirrored = _nearest(directions, cells)
    behind = np.where(mirrored[:, None], [-1, 1, -1], 1)[..., None] * facing(cells)[labels]
    turns = behind @ axes  # about z, but for the small tilt from the cell's middle
    return Classified(
        labels=np.unique(labels, return_inverse=True)[1],
        psi=np.arctan2(turns[:, 1, 0] - turns[:, 0, 1], turns[:, 0, 0] + turns[:, 1, 1]),
        origins=None,
        mirrored=mirrored,
        good=good,
    )


def _cells(directions: np.ndarray) -> np.ndarray:
    """Return the middles of the widest cells that are not crowded by these directions."""
    counted = np.random.default_rng(0).permutation(directions)[:COUNTED_PARTICLES]
    for count in CELL_COUNTS:
        cells = hemisphere(count)
        labels, _ = _nearest(counted, cells)
        crowded = np.bincount(labels)[labels] > CELL_MEMBERS
        if 2 * crowded.sum() <= len(counted):
            break
    return cells


def _nearest(directions: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each direction's cell, and whether it sees that from behind."""
    _, nearest = cKDTree(np.concatenate([cells, -cells])).query(directions)
    return nearest % len(cells), nearest >= len(cells)
