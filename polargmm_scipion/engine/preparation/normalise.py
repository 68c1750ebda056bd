"""Bring raw images to a flat background of unit variance."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import pixel_positions
from ..operators.kernels.images import normalise
from ..results import Rejection

BACKGROUND_RADIUS = 0.44  # of the box; it clears most particles, and leaves 39% of the pixels
HOT_PIXEL = 6.0  # standard deviations of the whole image; noise passes it once in 10⁹ pixels
UNDIMMED = 0.9  # where a measured mask is above this, it differs from 1 only by its own noise


class Normaliser:
    """Removes each image's offset, ramp, gain and hot pixels."""

    def __init__(self, box: int, mask: np.ndarray | None = None) -> None:
        """`mask` (box, box) is one that the images already bear."""
        position = pixel_positions(box)
        distance = np.abs(position)
        self._masked = mask is not None
        self._hot = HOT_PIXEL**2
        if mask is None:
            rim = distance > BACKGROUND_RADIUS * box
        else:
            whole = mask > UNDIMMED
            rim = whole & (distance >= np.median(distance[whole]))
            self._hot /= float(np.mean(mask**2))
        count = rim.sum()
        self._rim = (rim / count).astype(np.float32)
        # The normal equations of a plane through the rim's pixels.
        planes = np.stack([np.ones(count), position[rim].real, position[rim].imag])
        self._solver = np.linalg.pinv(planes @ planes.T / count)

    def __call__(self, raw: np.ndarray, keep_ramp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (n, box, box) float32 images and their Rejection codes; rejected ones are zero.

        `keep_ramp` marks images whose slope is left alone. So is that of masked images, since
        taking it away would tilt their blank corners. A `raw` array of float32 that owns its
        pixels, as one does that was just read, is overwritten.
        """
        images = np.require(np.asarray(raw), np.float32, ["C", "W", "O"])
        variances = np.empty(len(images), np.float32)
        keep_ramp = keep_ramp | self._masked
        normalise(images, keep_ramp, self._rim, self._solver, self._hot, variances)
        rejection = np.where(variances > 0, Rejection.NONE, Rejection.CONSTANT).astype(np.int8)
        rejection[np.isnan(variances)] = Rejection.NOT_FINITE
        return images, rejection
