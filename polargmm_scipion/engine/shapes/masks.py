"""The soft round mask of a particle, and the level of the solvent around it."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import pixel_positions, soft_disc

#: The width of a mask's edge, as a share of its radius and at most as one of the box. The claimed
#: resolutions were checked with these widths.
EDGE_OF_RADIUS = 0.3
EDGE_OF_BOX = 0.08
WIDEST_MASK = 1 - 2 * EDGE_OF_BOX  # the diameter whose edge ends at the rim, as a share of the box
#: A stated radius is rough. The particle's edge is taken to lie between these multiples of it.
INNER_EDGE = 0.8
OUTER_EDGE = 1.2


def pixel_radii(box: int, side: float) -> np.ndarray:
    """Return each pixel's distance (box, box) from the centre, in the unit of the box's `side`."""
    return np.abs(pixel_positions(box)) * (side / box)


def soft_mask(distance: np.ndarray, radius: float, side: float) -> np.ndarray:
    """Return 1 within `radius`, and beyond it a raised cosine that ends inside the box.

    A radius that leaves no room for that edge is reduced. All three arguments have one unit.
    """
    edge = min(EDGE_OF_RADIUS * radius, EDGE_OF_BOX * side)
    return soft_disc(distance, min(radius, WIDEST_MASK * side / 2), edge)


def subtract_solvent(images: np.ndarray, solvent: np.ndarray) -> np.ndarray:
    """Return (n, box, box) images less their means under `solvent`, a (box, box) mask or weight."""
    weights = np.divide(solvent, solvent.sum(), dtype=np.float32)
    levels = np.tensordot(images, weights)
    return images - levels[:, None, None]
