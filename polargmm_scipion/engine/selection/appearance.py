"""What one class looks like, in figures that do not depend on the size of what it shows.

Ice, carbon and empty micelles are objects too, and their views share lines like any molecule's.
These figures tell them from protein. The half sets' difference takes the noise out of each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .evidence import ClassEvidence
from .gradients import Gradients

TINY = 1e-20
# What counts as a protein's structure in full. Its views have a texture of 0.05 to 0.3, and ice has
# about 0.01. A shell such as apoferritin has little texture, and a hollowness of 0.3.
FULL_TEXTURE, FULL_HOLLOWNESS, FULL_CONTINUITY = 0.1, 1.0, 0.4


class Appearance(NamedTuple):
    """One entry for each class."""

    structure: np.ndarray  # 0 for a solid blob or an edge, about 1 or more for protein
    frequency: np.ndarray  # root mean square, in cycles across the diameter
    contrast: np.ndarray  # typical squared gradient; goes with density, and not with thickness
    strength: np.ndarray  # a member's mean log-likelihood against pure noise


def appearance(evidence: ClassEvidence, gradients: Gradients) -> Appearance:
    """A filament may be smooth, so its structure is that it runs through the whole mask."""
    squares = np.square(gradients.signal).sum(axis=1)
    agreed = squares - np.square(gradients.noise).sum(axis=1)
    shares = squares / (squares.sum(axis=1, keepdims=True) + TINY)
    if evidence.filaments:
        structure = _continuity(gradients) / FULL_CONTINUITY
    else:
        hollowness = _hollowness(gradients, shares @ gradients.positions)
        structure = _texture(gradients) / FULL_TEXTURE + hollowness / FULL_HOLLOWNESS
    return Appearance(
        structure=np.maximum(structure, TINY),
        frequency=np.sqrt(np.maximum(agreed.sum(axis=1), TINY) / (gradients.density_power + TINY)),
        contrast=np.maximum((agreed * shares).sum(axis=1), TINY),
        strength=evidence.mean_log_ratios,
    )


def _texture(gradients: Gradients) -> np.ndarray:
    """Return how far each class is from being able to slide along itself.

    A projection of any layered ellipsoid, or of a straight edge, is constant along a flow
    v = A r + b. The texture is the least sum (v . gradient)² / sum |v|² |gradient|² of any such
    flow, which is an eigenvalue problem in its six coefficients.
    """
    x, y = gradients.positions.real, gradients.positions.imag
    terms = np.stack([np.ones(len(x)), x, y])

    def forms(images: np.ndarray) -> np.ndarray:
        changes = (images[:, :, None] * terms).reshape(len(images), 6, -1)
        change = changes @ changes.transpose(0, 2, 1)
        scale = np.zeros_like(change)
        scale[:, :3, :3] = scale[:, 3:, 3:] = change[:, :3, :3] + change[:, 3:, 3:]
        return np.stack([change, scale])

    total = forms(gradients.signal)
    agreed = total - forms(gradients.noise)
    ridge = 1e-6 * total[1, :, :1, :1] + TINY
    whiten = np.linalg.inv(np.linalg.cholesky(total[1] + ridge * np.eye(6)))
    vectors = np.linalg.eigh(whiten @ total[0] @ whiten.transpose(0, 2, 1))[1]
    flow = np.einsum("kji,kj->ki", whiten, vectors[..., 0])
    change, scale = np.einsum("ki,nkij,kj->nk", flow, agreed, flow)
    return np.clip(change / np.maximum(scale, TINY), 0, 0.5)


def _hollowness(gradients: Gradients, centres: np.ndarray) -> np.ndarray:
    """Return the share of the radial gradient's power where density rises away from the centre."""
    outward = np.exp(1j * np.angle(gradients.positions - centres[:, None]))
    rise = gradients.signal[:, 0] * outward.real + gradients.signal[:, 1] * outward.imag
    return np.square(rise.clip(0)).sum(axis=1) / (np.square(rise).sum(axis=1) + TINY)


def _continuity(gradients: Gradients) -> np.ndarray:
    """Return the strength of the weaker end of a horizontal filament over that of its middle."""
    windows = np.abs(gradients.positions.real[:, None] - [-0.4, 0.4, 0]) < 0.1
    across = np.square(gradients.signal[:, 1]) - np.square(gradients.noise[:, 1])
    strengths = np.maximum(across @ windows, TINY)
    return np.minimum(strengths[:, :2].min(axis=1) / strengths[:, 2], 1)
