"""Point groups in RELION's settings, and the directions of view that they leave distinct."""

from __future__ import annotations

import re
from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import InputError

MAX_ORDER = 60  # of the main axis; a limit on memory
_GOLDEN = (1 + 5**0.5) / 2
_X, _, _Z = np.eye(3)
#: Orders and axes of the rotations that generate each group. RELION's I is its I2.
_POLYHEDRA: dict[str, list] = {
    "T": [(3, _Z), (2, (0, 2**0.5, 1))],
    "O": [(4, _Z), (3, (1, 1, 1))],
    "I": [(2, _Z), (5, (1, 0, _GOLDEN)), (3, (0, 1, _GOLDEN**2))],
    "I1": [(2, _Z), (5, (0, 1, _GOLDEN)), (3, (1, 0, _GOLDEN**2))],
    "I3": [(5, _Z), (2, (-1, 0, _GOLDEN))],
    "I4": [(5, _Z), (2, (1, 0, _GOLDEN))],
}
_POLYHEDRA["I2"] = _POLYHEDRA["I"]
_POLYHEDRAL_SUBGROUPS = {
    "T": {"C1", "C2", "C3", "D2"},
    "O": {"C1", "C2", "C3", "C4", "D2", "D3", "D4", "T"},
    "I": {"C1", "C2", "C3", "C5", "D2", "D3", "D5", "T"},
}
GROUP_NAMES = f"Cn or Dn with n up to {MAX_ORDER}, T, O, I, or I1 to I4"
_OFF_AXIS = np.array([0.11, 0.07, 1])  # a direction that no group leaves in place


@lru_cache(maxsize=None)
def point_group(name: str) -> np.ndarray:
    """Return the (order, 3, 3) rotations of one of the `GROUP_NAMES`, the identity first."""
    axial = re.fullmatch(r"([CD])([1-9]\d?)", name.upper())
    generators = _POLYHEDRA.get(name.upper(), [])
    if axial and int(axial[2]) <= MAX_ORDER:
        generators = [(int(axial[2]), _Z)]
        if axial[1] == "D":
            generators.append((2, _X))
    if not generators:
        raise InputError(f"the symmetry is {name!r}; give {GROUP_NAMES}")
    turns = [
        2 * np.pi / order * np.divide(axis, np.linalg.norm(axis)) for order, axis in generators
    ]
    steps = Rotation.from_rotvec(turns).as_matrix()
    group = [np.eye(3)]
    for member in group:  # which grows until it is closed
        for product in steps @ member:
            if np.abs(np.array(group) - product).max(axis=(1, 2)).min() > 1e-6:
                group.append(product)
    rotations = np.array(group)
    rotations.flags.writeable = False  # all callers share them
    return rotations


def is_subgroup(smaller: str, larger: str) -> bool:
    """Tell whether a map with the `larger` symmetry has the other too, in some setting."""
    if smaller == larger or smaller[0] not in "CDT":
        return False
    if larger[0] not in "CD":
        return smaller in _POLYHEDRAL_SUBGROUPS[larger[0]]
    if smaller == "T" or (smaller[0], larger[0]) == ("D", "C"):
        return False
    return int(larger[1:]) % int(smaller[1:]) == 0 or (smaller, larger[0]) == ("C2", "D")


def hemisphere(count: int) -> np.ndarray:
    """Return unit vectors that are spread evenly over z > 0, along a Fibonacci spiral."""
    z = 1 - (np.arange(count) + 0.5) / count
    azimuth = 2 * np.pi / _GOLDEN * np.arange(count)
    across = np.sqrt(1 - z**2)
    return np.column_stack([across * np.cos(azimuth), across * np.sin(azimuth), z])


def distinct_directions(count: int, group: np.ndarray) -> np.ndarray:
    """Return those of a `hemisphere` that lie in one asymmetric unit.

    Opposite directions count as one, for their projections are mirror images.
    """
    directions = hemisphere(count)
    return directions[np.abs(directions @ (group @ _OFF_AXIS).T).argmax(axis=1) == 0]


def closeness(these: np.ndarray, those: np.ndarray, group: np.ndarray, width: float) -> np.ndarray:
    """Return a Gaussian of the angle between directions, summed over all equivalent ones."""
    terms = (np.exp((np.abs(these @ turn @ those.T) - 1) / width**2) for turn in group)
    return np.asarray(sum(terms))


def facing(directions: np.ndarray) -> np.ndarray:
    """Return the poses that look along `directions`, with a psi of 0."""
    x, y, z = directions.T
    angles = np.column_stack([np.arctan2(y, x), np.arccos(z.clip(-1, 1))])
    return Rotation.from_euler("ZY", angles).as_matrix().swapaxes(1, 2)


def euler_angles(poses: np.ndarray, psi: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    """Return RELION's rot, tilt and psi for particles that a 2D pose lays on these projections."""
    behind = np.where(mirrored[:, None], [-1, 1, -1], 1)[..., None] * poses
    turned = behind.swapaxes(1, 2) @ Rotation.from_rotvec(np.outer(psi, _Z)).as_matrix()
    return Rotation.from_matrix(turned).as_euler("ZYZ")


def directions_of(angles: np.ndarray) -> np.ndarray:
    """Return the directions of view of particles with these Euler angles."""
    return Rotation.from_euler("ZYZ", angles).apply(_Z)
