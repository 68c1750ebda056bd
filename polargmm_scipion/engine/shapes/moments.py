"""The centre of mass and the long axis of class averages, from their image moments."""

from __future__ import annotations

import numpy as np

from ..columns import TINY
from ..operators.fourier import FourierDisc, pixel_positions, power
from .extent import FOOT, SILHOUETTE
from .filters import OUTLINE_CYCLES, low_pass
from .masks import subtract_solvent


def centres_of_mass(disc: FourierDisc, spectra: np.ndarray, radius: float) -> np.ndarray:
    """Return the centres (n,), as x + iy in Å, of (n, len(disc)) spectra of white particles.

    What lies beyond `radius` (Å) gives the level of the solvent.
    """
    densities, positions = _densities(disc, spectra, radius)
    mass = np.maximum(densities - FOOT, 0)
    return _shares(mass) @ positions


def long_axes(disc: FourierDisc, spectra: np.ndarray, radius: float) -> np.ndarray:
    """Return the complex ellipticity (n,) of each silhouette, <z²> / <|z|²> about its centre.

    Its angle is twice the long axis's. Its modulus is (a² - b²) / (a² + b²) for semi-axes a and b.
    """
    densities, positions = _densities(disc, spectra, radius)
    silhouettes = _shares(np.clip(densities - SILHOUETTE, 0, FOOT))
    centres = silhouettes @ positions
    squares = silhouettes @ positions**2 - centres**2
    spreads = silhouettes @ power(positions) - power(centres)
    return squares / (spreads + TINY)


def _densities(
    disc: FourierDisc, spectra: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return blurred images (n, pixels) from solvent 0 to peak 1, and their pixels' x + iy in Å."""
    cutoff = OUTLINE_CYCLES / (2 * radius)
    disc = disc.within(cutoff)
    box = 4 * disc.rings + 4
    positions = pixel_positions(box) * disc.side / box
    blurred = spectra[:, : len(disc)] * disc.spread(low_pass(disc, cutoff))
    images = subtract_solvent(disc.images(blurred, box), np.abs(positions) >= radius)
    images = images.reshape(len(spectra), box * box)
    # Among close neighbours, most of a hollow particle lies below the mean level.
    sunken = images.max(axis=1) < -images.min(axis=1)
    images[sunken] = np.abs(images[sunken])
    peaks = images.max(axis=1, keepdims=True)
    return images / (peaks + TINY), positions.ravel()


def _shares(mass: np.ndarray) -> np.ndarray:
    return mass / (mass.sum(axis=1, keepdims=True) + TINY)
