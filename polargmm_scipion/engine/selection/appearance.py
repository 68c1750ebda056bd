"""What one class looks like, in figures that do not depend on the size of what it shows.

Ice, carbon and empty micelles are objects too, and their views share lines like any molecule's.
These figures tell them from protein. The half sets' difference takes the noise out of each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..columns import TINY
from .gradients import Gradients
from .sampling import FINEST_CYCLES

#: The least structure of a protein. Ice has 0.05 to 0.4, and the views of proteins 0.5 to 3.
BLOB = 0.4
#: Of a molecule's contrast times its structure. Empty micelles and blurs of junk have up to 0.33.
LEAST_LIKENESS = 0.4


class Appearance(NamedTuple):
    """One entry for each class."""

    structure: np.ndarray  # texture and hollowness; 0 for a blob or an edge, about 1 for protein
    radius: np.ndarray  # root mean square, of the gradient around its centre
    contrast: np.ndarray  # typical squared gradient; goes with density, and not with thickness

    @property
    def is_blob(self) -> np.ndarray:
        """Whether it is solid and smooth, like ice."""
        return self.structure < BLOB

    def is_smoother_than(self, main: Appearance) -> np.ndarray:
        """Tell whether it is a blob, and the `main` molecule clearly less so."""
        return self.is_blob & (self.structure < main.structure / 2)

    def could_be_protein(self, main: Appearance) -> np.ndarray:
        """Tell whether it has enough of the contrast and the structure of the `main` molecule.

        All protein is of one density, but a smaller molecule loses contrast to the band limit.
        """
        density = self.contrast / main.contrast * (main.radius / self.radius).clip(min=1) ** 2
        structure = self.structure / main.structure.clip(max=1)
        return ~self.is_blob & (density.clip(max=1) * structure.clip(max=1) > LEAST_LIKENESS)


def appearance(gradients: Gradients) -> Appearance:
    supported = _supported(gradients)
    squares = np.square(supported.signal).sum(axis=1) + TINY
    shares = squares / squares.sum(axis=1, keepdims=True)
    places = gradients.positions - (shares @ gradients.positions)[:, None]
    structure = 10 * _texture(supported) + 2 * _hollowness(supported, places)
    radius = np.sqrt((shares * np.abs(places) ** 2).sum(axis=1))
    return Appearance(structure.clip(min=TINY), radius, contrasts(gradients))


def contrasts(gradients: Gradients) -> np.ndarray:
    """Return each class's mean squared gradient, taken where the gradient is."""
    squares = np.square(gradients.signal).sum(axis=1)
    agreed = squares - np.square(gradients.noise).sum(axis=1)
    return np.maximum((agreed * squares).sum(axis=1) / (squares.sum(axis=1) + TINY), TINY)


def _supported(gradients: Gradients) -> Gradients:
    """Fade out the solvent around each object, whose noise would pass for texture."""
    apart = np.abs(gradients.positions[:, None] - gradients.positions).astype(np.float32)
    blur = np.exp(-0.5 * np.minimum(apart * 1.4 * FINEST_CYCLES, 8) ** 2)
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
    x = gradients.positions.real
    y = gradients.positions.imag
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


def _hollowness(gradients: Gradients, places: np.ndarray) -> np.ndarray:
    """Return the share of the radial gradient's power in walls that rise around the centre."""
    outward = np.exp(1j * np.angle(places))
    slopes = gradients.signal[:, 0] + 1j * gradients.signal[:, 1]
    rise = (slopes * outward.conj()).real
    walls = np.square(rise.clip(0))
    # The walls of an edge face one way, and those of a membrane two.
    facing = [np.abs((walls * np.exp(1j * n * np.angle(slopes))).sum(axis=1)) for n in (1, 2)]
    return (walls.sum(axis=1) - np.maximum(*facing)) / (np.square(rise).sum(axis=1) + TINY)
