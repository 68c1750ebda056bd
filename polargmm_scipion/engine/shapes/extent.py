"""How far the density of an image reaches."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import FourierDisc
from .masks import pixel_radii

#: The share of the peak density at which a particle's outline is drawn. The estimate of the
#: diameter is calibrated for this level.
CONTOUR = 0.2
FOOT = CONTOUR / 2  # what is fainter counts as a ripple of the solvent
#: The share of the peak that bounds a silhouette or a tube. At the CONTOUR,
#: the mask of one class of real tobacco mosaic virus opens to the whole width.
SILHOUETTE = 0.25
RAYS = 36  # at the rim they are 0.09 diameters apart, which is finer than an outline's detail
PROFILE_STEPS = 100  # along a ray, so that an extent is read to a hundredth


def fine_images(disc: FourierDisc, spectra: np.ndarray) -> np.ndarray:
    """Return (n, box, box) images with a pixel for each step of a profile, to measure on."""
    return disc.images(spectra, max(4 * disc.rings, 2 * PROFILE_STEPS))


def ray_profiles(image: np.ndarray, side: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return radii (steps,) up to `reach`, and the image's values (RAYS, steps) at them.

    The mean of the rays is the radial profile. Lengths have the unit of the image's `side`.
    """
    from scipy import ndimage

    box = len(image)
    radii = np.linspace(0, reach, PROFILE_STEPS, endpoint=False)
    angles = np.linspace(0, 2 * np.pi, RAYS, endpoint=False)
    directions = [np.sin(angles), np.cos(angles)]
    pixels = np.multiply.outer(directions, radii * box / side) + box // 2
    return radii, ndimage.map_coordinates(image, pixels, order=1, mode="nearest")


def enclosing_diameter(image: np.ndarray, side: float, core_radius: float) -> float:
    """Return the diameter of the centred circle that holds a white particle on a zero solvent.

    The particle is every piece above the CONTOUR that is twice as dense somewhere in the core.
    """
    from scipy import ndimage

    distance = pixel_radii(len(image), side)
    core = distance < core_radius
    peak = image[core].max()
    contour = CONTOUR * peak
    pieces, _ = ndimage.label(image >= contour)
    dense = image >= min(2 * contour, peak)
    particle = np.isin(pieces, pieces[core & dense])
    return 2 * distance[particle].max()
