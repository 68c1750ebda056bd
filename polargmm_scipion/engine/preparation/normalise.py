"""Bring raw images to a flat background of unit variance."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import pixel_positions
from ..results import Rejection

BACKGROUND_RADIUS = 0.44  # of the box
HOT_PIXEL = 6.0  # standard deviations of the whole image
REPAIR_ROUNDS = 4  # the hottest pixels hide cooler ones by inflating the deviation


class Normaliser:
    """Removes each image's offset, ramp, gain and hot pixels."""

    def __init__(self, box: int) -> None:
        position = pixel_positions(box).ravel() / box
        background = np.abs(position) > BACKGROUND_RADIUS
        planes = np.stack([np.ones(box * box), position.real, position.imag])
        self._box = box
        self._planes = planes.astype(np.float32)
        self._plane_fit = np.linalg.pinv(planes * background).astype(np.float32)
        self._background = (background / background.sum()).astype(np.float32)

    def __call__(self, raw: np.ndarray, keep_ramp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return float32 images and a Rejection code for each. Rejected images become zero.

        `keep_ramp` marks images whose slope is left alone.
        """
        pixels = np.array(raw, np.float32).reshape(len(raw), -1)
        low, high = pixels.min(axis=1), pixels.max(axis=1)
        rejection = np.where(low == high, Rejection.CONSTANT, Rejection.NONE).astype(np.int8)
        rejection[~(np.isfinite(low) & np.isfinite(high))] = Rejection.NOT_FINITE
        bad = rejection > 0
        pixels[bad] = 0
        # An exact power of two keeps the squares of any gain within float32.
        pixels *= np.ldexp(np.float32(1), -np.frexp(np.maximum(-low, high))[1].clip(-99))[:, None]

        flat = self._flatten(pixels, keep_ramp)
        squares = np.square(flat)
        for _ in range(REPAIR_ROUNDS):
            limit = HOT_PIXEL**2 * squares.mean(axis=1)
            rows = np.flatnonzero(squares.max(axis=1) > limit)
            if not len(rows):
                break
            pixels[rows] = self._repair(pixels[rows], squares[rows] > limit[rows, None])
            flat[rows] = self._flatten(pixels[rows], keep_ramp[rows])
            squares[rows] = np.square(flat[rows])

        # The floor serves images whose corners were masked off, or that have no noise.
        variance = np.maximum(squares @ self._background, squares.mean(axis=1) / 16)
        rejection[~bad & (variance < 1e-30)] = Rejection.CONSTANT
        flat *= np.where(rejection > 0, 0, 1 / np.sqrt(variance + 1e-30))[:, None]
        return flat.reshape(len(raw), self._box, self._box), rejection

    def _flatten(self, pixels: np.ndarray, keep_ramp: np.ndarray) -> np.ndarray:
        planes = pixels @ self._plane_fit
        planes[keep_ramp, 1:] = 0
        return pixels - planes @ self._planes

    def _repair(self, pixels: np.ndarray, hot: np.ndarray) -> np.ndarray:
        """Replace the marked pixels by the median of their 3 x 3 neighbourhoods."""
        images = pixels.reshape(-1, self._box, self._box)
        n, y, x = (index[:, None] for index in np.nonzero(hot.reshape(images.shape)))
        dy, dx = np.mgrid[-1:2, -1:2].reshape(2, -1)
        pixels[hot] = np.median(images[n, (y + dy) % self._box, (x + dx) % self._box], axis=1)
        return pixels
