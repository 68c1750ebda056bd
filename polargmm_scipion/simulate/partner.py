"""A second state of any molecule: the same map with a partner bound to it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..errors import InputError
from .projector import CONTOUR

_PARTNER_RADIUS = 0.18  # of the molecule's diameter
_SEARCH_VOXELS = 64  # along each axis of the grid on which places are sought
_GAP = 0.6, 0.9  # partner radii from its centre to the molecule, at which the two touch


def with_partner(volume: np.ndarray, diameter: float, rng: np.random.Generator) -> np.ndarray:
    """Return the map of a molecule of `diameter` voxels with a partner at one place on it.

    The partner is a copy of the molecule's densest part, so it has the same grey scale and detail.
    """
    radius = max(_PARTNER_RADIUS * diameter, 1)
    reach = int(radius) + 1
    step = -(-len(volume) // _SEARCH_VOXELS)
    sparse = volume[::step, ::step, ::step]
    voxels = step * np.moveaxis(np.indices(sparse.shape), 0, -1)
    from_middle = np.linalg.norm(voxels - len(volume) // 2, axis=-1)
    in_box = from_middle + reach < len(volume) // 2
    gaps = step * ndimage.distance_transform_edt(sparse < CONTOUR * sparse.max()) / radius
    touching = in_box & (gaps >= _GAP[0]) & (gaps <= _GAP[1])
    if not touching.any():
        raise InputError(
            "the map has no room for the second state's partner; "
            "give one with more voxels or a wider margin"
        )
    # The nearer places widen the molecule least.
    nearer = touching & (from_middle <= np.median(from_middle[touching]))
    site = rng.choice(voxels[nearer])
    densest = voxels[in_box][ndimage.gaussian_filter(sparse, radius / step / 2)[in_box].argmax()]

    distances = np.linalg.norm(np.indices((2 * reach + 1,) * 3) - reach, axis=0)
    soft_ball = (radius + 0.5 - distances).clip(0, 1)
    bound = volume.copy()
    bound[_around(site, reach)] += soft_ball * volume[_around(densest, reach)]
    return bound


def _around(voxel: np.ndarray, reach: int) -> tuple[slice, ...]:
    return tuple(slice(index - reach, index + reach + 1) for index in voxel)
