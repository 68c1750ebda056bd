"""Recognise a mask that an earlier program laid over the images.

Noise is equally strong everywhere in a box. Where it fades to nothing, the images were masked, and
its amplitude is the mask.
"""

from __future__ import annotations

import numpy as np

from .reading import TAPER

BLANK = 1e-3  # of the grain's power in the middle; no detector leaves so little in the corners
#: Noise has a kurtosis of 3. An image without any has blank corners too, but its grain is uneven.
GREATEST_KURTOSIS = 4.0
SMOOTHING = 0.7  # pixels; it steadies the map of the variance, and hardly widens a mask's edge
#: A pixel counts as unmasked if its variance has this share of nearly the highest in the box.
UNMASKED = 0.1
NEARLY_HIGHEST = 0.99  # a quantile, so that hot pixels do not count


def blank_corners(images: np.ndarray) -> np.ndarray:
    """Tell for each of (n, box, box) images whether all its corners are free of noise."""
    box = images.shape[1]
    size = max(int(TAPER * box), 2)
    ends = slice(size), slice(-size, None)
    middle = slice(box // 2 - size, box // 2 + size)

    def strength(rows: slice, columns: slice) -> np.ndarray:
        return _grain_power(images[:, rows, columns]).mean(axis=(1, 2))

    corners = np.max([strength(rows, columns) for rows in ends for columns in ends], axis=0)
    return corners < BLANK * strength(middle, middle)


def find_mask(images: np.ndarray) -> np.ndarray | None:
    """Return the mask (box, box) of images with blank corners; None if they hold no noise."""
    from scipy import ndimage

    squares = _grain_power(images)
    variance = ndimage.gaussian_filter(squares.mean(axis=0), SMOOTHING)
    lit = variance > UNMASKED * np.quantile(variance, NEARLY_HIGHEST)
    level = np.median(variance[lit])
    inside = squares[:, variance >= level]
    kurtosis = np.square(inside).mean(axis=1) / (np.square(inside.mean(axis=1)) + 1e-30)
    if np.median(kurtosis) > GREATEST_KURTOSIS:
        return None
    # The grain lies between the pixels.
    variance = ndimage.uniform_filter(np.pad(variance, (0, 1), "edge"), 2)
    return np.sqrt(np.clip(variance / level, 0, 1)).astype(np.float32)


def mask_radius(mask: np.ndarray) -> float:
    """Return, in pixels, the radius of the disc that lets as much noise through."""
    return float(np.sqrt(np.sum(mask**2) / np.pi))


def _grain_power(images: np.ndarray) -> np.ndarray:
    """Return the square of the finest detail, to which neither a ramp nor a particle adds much."""
    return np.diff(np.diff(images, axis=1), axis=2) ** 2
