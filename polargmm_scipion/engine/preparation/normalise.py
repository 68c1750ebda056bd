"""Bring raw images to a flat background of unit variance."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import pixel_positions
from ..operators.kernels.images import normalise
from ..results import Rejection

BACKGROUND_RADIUS = 0.44  # of the box


class Normaliser:
    """Removes each image's offset, ramp, gain and hot pixels."""

    def __init__(self, box: int) -> None:
        position = pixel_positions(box).ravel() / box
        background = np.abs(position) > BACKGROUND_RADIUS
        planes = np.stack([np.ones(box * box), position.real, position.imag])
        arrays = planes, np.linalg.pinv(planes * background).T, background / background.sum()
        self._arrays = [np.ascontiguousarray(array, np.float32) for array in arrays]

    def __call__(self, raw: np.ndarray, keep_ramp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return float32 images and a Rejection code for each. Rejected images become zero.

        `keep_ramp` marks images whose slope is left alone.
        """
        images = np.array(raw, np.float32, order="C")
        variances = normalise(images, keep_ramp, *self._arrays)
        rejection = np.where(variances > 0, Rejection.NONE, Rejection.CONSTANT).astype(np.int8)
        rejection[np.isnan(variances)] = Rejection.NOT_FINITE
        return images, rejection
