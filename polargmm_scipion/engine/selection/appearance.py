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
FULL_TEXTURE = 0.1  # views of proteins have 0.05 to 0.3, apoferritin 0.03 and ice 0.01
BLOB = 0.4  # a structure; ice has 0.05 to 0.4, and the end view of a smooth rod as much
SHELL = 0.2  # a hollowness; empty micelles and apoferritin have 0.3
SUPPORT_BLUR = 0.08  # diameters


class Appearance(NamedTuple):
    """One entry for each class."""

    structure: np.ndarray  # texture and hollowness; 0 for a blob or an edge, about 1 for protein
    hollowness: np.ndarray  # 0 if the density only falls from the centre; 0.3 for a shell
    frequency: np.ndarray  # root mean square, in cycles across the diameter
    contrast: np.ndarray  # typical squared gradient; goes with density, and not with thickness
    strength: np.ndarray  # a member's mean log-likelihood against pure noise

    @property
    def is_blob(self) -> np.ndarray:
        """Whether it is solid and smooth, like ice."""
        return (self.structure < BLOB) & (self.hollowness < SHELL)


def appearance(evidence: ClassEvidence, gradients: Gradients) -> Appearance:
    power = (np.square(gradients.signal) - np.square(gradients.noise)).sum(axis=(1, 2))
    supported = _supported(gradients)
    hollowness = _hollowness(supported)
    return Appearance(
        structure=np.maximum(_texture(supported) / FULL_TEXTURE + hollowness, TINY),
        hollowness=hollowness,
        frequency=np.sqrt(np.maximum(power, TINY) / (gradients.density_power + TINY)),
        contrast=contrasts(gradients),
        strength=evidence.mean_log_ratios,
    )


def contrasts(gradients: Gradients) -> np.ndarray:
    """Return each class's mean squared gradient, taken where the gradient is."""
    squares = np.square(gradients.signal).sum(axis=1)
    agreed = squares - np.square(gradients.noise).sum(axis=1)
    return np.maximum((agreed * squares).sum(axis=1) / (squares.sum(axis=1) + TINY), TINY)


def _supported(gradients: Gradients) -> Gradients:
    """Fade out the solvent around each object, whose noise would pass for texture."""
    apart = np.abs(gradients.positions[:, None] - gradients.positions).astype(np.float32)
    blur = np.exp(-0.5 * np.minimum(apart / SUPPORT_BLUR, 8) ** 2)
    nearby = np.square(gradients.signal).sum(axis=1) @ (blur / blur.sum(axis=0))
    noise = np.square(gradients.noise).sum(axis=1).mean(axis=1, keepdims=True)
    support = (nearby / (nearby + 3 * noise + TINY))[:, None]
    return gradients._replace(signal=gradients.signal * support, noise=gradients.noise * support)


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


def _hollowness(gradients: Gradients) -> np.ndarray:
    """Return the share of the radial gradient's power in walls that rise around the centre."""
    squares = np.square(gradients.signal).sum(axis=1)
    centres = squares @ gradients.positions / (squares.sum(axis=1) + TINY)
    outward = np.exp(1j * np.angle(gradients.positions - centres[:, None]))
    slopes = gradients.signal[:, 0] + 1j * gradients.signal[:, 1]
    rise = (slopes * outward.conj()).real
    walls = np.square(rise.clip(0))
    one_sided = np.abs((walls * np.exp(1j * np.angle(slopes))).sum(axis=1))  # as at an edge
    return (walls.sum(axis=1) - one_sided) / (np.square(rise).sum(axis=1) + TINY)
