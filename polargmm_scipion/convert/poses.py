"""Between the engine's poses and the matrices that Scipion stores.

Scipion and Xmipp read a 2D matrix as r -> A r + t, so t = A origin. Scipion's RELION plugin reads
the same A but takes t for the origin itself. A is R(psi), with its first row negated for a mirror.
"""

from __future__ import annotations

import json
from enum import IntEnum
from typing import Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from ..engine.inputs import Images
from ..io import Table
from ..io.poses import MIRRORED

SAMPLE = 1000  # particles that `detect_convention` looks at
CYCLES = 8  # per box; a particle's outline, which is all that a mean of different views keeps
_POLE = 1e-7  # the sine of a tilt that a stored matrix cannot tell from 0


class Convention(IntEnum):
    """What the last column of a 2D matrix means. The values are the form's choices."""

    SCIPION = 0
    RELION = 1


def to_matrices(
    psi: np.ndarray, origins: np.ndarray, mirrored: np.ndarray, convention: Convention
) -> list[str]:
    """Return each pose as the text of a `Transform`. Angles are radians, origins pixels."""
    cos, sin, sign = np.cos(psi), np.sin(psi), np.where(mirrored, -1.0, 1.0)
    x, y = np.transpose(origins)
    if convention is Convention.SCIPION:
        x, y = sign * (cos * x - sin * y), sin * x + cos * y
    text = (
        "[[{:.9f}, {:.9f}, 0.0, {:.5f}], [{:.9f}, {:.9f}, 0.0, {:.5f}], "
        "[0.0, 0.0, {:.1f}, 0.0], [0.0, 0.0, 0.0, 1.0]]"
    )
    entries = np.column_stack([sign * cos, -sign * sin, x, sin, cos, y, sign])
    return [text.format(*row) for row in entries.tolist()]


def to_shift_matrices(origins: np.ndarray) -> list[str]:
    """Return poses without a rotation, which mean the same in both conventions."""
    none = np.zeros(len(origins))
    return to_matrices(none, origins, none.astype(bool), Convention.RELION)


def to_projection_matrices(angles: np.ndarray, origins: np.ndarray) -> list[str]:
    """Return the text of a `Transform` for each of RELION's (rot, tilt, psi), in radians."""
    matrices = np.tile(np.eye(4), (len(angles), 1, 1))
    matrices[:, :3, :3] = Rotation.from_euler("ZYZ", angles).as_matrix()
    matrices[:, :3, 3] = np.einsum("nij,nj->ni", matrices[:, :3, :2], origins)
    return list(map(json.dumps, matrices.round(9).tolist()))


def parse_matrices(texts: Iterable[str | None]) -> np.ndarray:
    """Return (n, 4, 4) matrices; a missing or broken one becomes the identity."""
    matrices = np.array([json.loads(text) if text else np.eye(4) for text in texts], dtype=float)
    matrices[~np.isfinite(matrices).all(axis=(1, 2))] = np.eye(4)
    return matrices


def origins_2d(matrices: np.ndarray, convention: Convention) -> np.ndarray:
    """Return the (n, 2) origins, in pixels, of a 2D alignment."""
    if convention is Convention.RELION:
        return matrices[:, :2, 3]
    return np.einsum("nij,ni->nj", matrices[:, :2, :2], matrices[:, :2, 3])


def origins_projection(matrices: np.ndarray) -> np.ndarray:
    """Return the (n, 2) origins of a projection alignment, on which all plugins agree."""
    return np.einsum("nij,ni->nj", matrices[:, :3, :2], matrices[:, :3, 3])


def angle_columns(matrices: np.ndarray, is_projection: bool) -> Table:
    """Return the STAR columns for the in-plane angles of (n, 4, 4) matrices, and for 2D mirrors."""
    in_plane = np.arctan2(matrices[:, 1, 0], matrices[:, 1, 1])
    if not is_projection:
        mirrored = np.linalg.det(matrices[:, :2, :2]) < 0
        return {"rlnAnglePsi": np.degrees(in_plane), MIRRORED: mirrored}
    # The third row begins with sin(tilt) (-cos psi, sin psi). At a pole, rot is taken to be 0.
    tilted = -matrices[:, 2, 0] + 1j * matrices[:, 2, 1]
    psi = np.where(np.abs(tilted) > _POLE, np.angle(tilted), in_plane)
    return {"rlnAnglePsi": np.degrees(psi)}


def detect_convention(matrices: np.ndarray, images: Images) -> Convention:
    """Return the convention whose origins give the particles the sharper mean.

    Nothing on a set records which plugin wrote its matrices, so the images decide. They are
    undecided only when the shifts are so small that the answer does not matter.
    """
    rows = np.unique(np.linspace(0, len(matrices) - 1, SAMPLE).astype(int))
    box = images.shape[1]
    k = np.arange(-CYCLES, CYCLES + 1) * (2 * np.pi / box)
    waves = np.exp(-1j * np.outer(k, np.arange(box)))
    means = np.zeros((len(Convention), len(k), len(k)), complex)
    for batch in np.array_split(rows, -(-len(rows) // 50)):
        pixels = np.array(images[batch], dtype=np.float64)
        pixels[~np.isfinite(pixels).all(axis=(1, 2))] = 0
        pixels -= pixels.mean(axis=(1, 2), keepdims=True)
        pixels /= np.maximum(pixels.std(axis=(1, 2), keepdims=True), 1e-30)
        spectra = waves @ pixels @ waves.T
        for convention in Convention:
            x, y = np.exp(-1j * origins_2d(matrices[batch], convention).T[..., None] * k)
            means[convention] += np.einsum("nyx,ny,nx->yx", spectra, y, x)
    return Convention(int(np.argmax((np.abs(means) ** 2).sum(axis=(1, 2)))))
