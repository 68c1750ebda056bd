"""Ways to shift an image that is wanted as steerable coefficients. Shifts are x + iy in Å."""

from __future__ import annotations

import numpy as np

from .basis import SteerableBasis


def translate(
    source: SteerableBasis,
    target: SteerableBasis,
    coefficients: np.ndarray,
    shifts: np.ndarray,
    ring_weights: np.ndarray,
) -> np.ndarray:
    """The paper's vanilla operator: decode, move each image by its own shift, and encode.

    `coefficients` is (n, functions) and `shifts` (n,).
    The bases are orthonormal under `ring_weights`.
    """
    spectra = source.synthesise(coefficients)
    missing = len(target.disc) - len(source.disc)
    if missing > 0:
        spectra = np.pad(spectra, ((0, 0), (0, missing)))
    return target.expand(spectra, ring_weights, shifts)


class CachedTranslation:
    """The paper's cached operator: `translate` as one matrix for each shift of a grid."""

    def __init__(
        self,
        source: SteerableBasis,
        target: SteerableBasis,
        grid: np.ndarray,
        ring_weights: np.ndarray,
    ) -> None:
        units = np.eye(2 * len(source), dtype=np.float32).view(np.complex64)
        matrices = [
            translate(source, target, units, shift, ring_weights) for shift in grid[:, None]
        ]
        self._matrix = np.concatenate(matrices, axis=1).view(np.float32)
        self._shape = len(grid), len(target)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Return every image at every shift, (n, shifts, functions)."""
        shifted = coefficients.view(np.float32) @ self._matrix
        return shifted.view(np.complex64).reshape(len(coefficients), *self._shape)
