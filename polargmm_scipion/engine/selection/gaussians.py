"""Gaussian random images, whose statistics are the same at every angle.

In a steerable basis such a covariance is block diagonal (Zhao and Singer 2013), so a few dozen
images are enough to learn it. What it has beyond white noise passes through each image's CTF.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.basis import SteerableBasis
from ..operators.fourier import power


class Spread(NamedTuple):
    """The density of some images along its principal axes, (images, axes)."""

    means: np.ndarray
    variances: np.ndarray


class Gaussian:
    """A density over the coefficients of whitened images."""

    def __init__(
        self, basis: SteerableBasis, images: np.ndarray, transfers: np.ndarray, shares: np.ndarray
    ) -> None:
        """Fit it to (n, functions) images that count with their `shares`.

        `transfers` (n, rings) is each one's squared CTF over the noise. Where images are few, the
        density stays near white noise.
        """
        self._basis = basis
        shares = shares.astype(np.float32)
        # The largest block of the covariance needs as many images as it has rows.
        prior = np.float32(np.diff(basis.order_bounds).max())
        total = shares.sum() + prior
        mean = (shares @ images.real / total * (basis.orders == 0)).astype(np.float32)
        centred = images - mean
        scatter = basis.covariance(centred * shares[:, None], centred)
        variances, self._axes = basis.eigenvectors((scatter + prior * np.eye(len(basis))) / total)
        self._mean = mean @ self._axes
        self._floor = variances.clip(max=1)
        self._excess = (variances - 1).clip(min=0)
        rings = (np.square(self._axes.T @ basis.profiles) @ basis.disc.into_rings).T
        typical = (shares @ transfers + 1e-6) / (shares.sum() + 1e-6)
        self._gains = rings / (typical @ rings)

    def spread(self, transfers: np.ndarray) -> Spread:
        gains = transfers @ self._gains
        return Spread(self._mean * np.sqrt(gains), self._floor + self._excess * gains)

    def log_ratio(self, images: np.ndarray, transfers: np.ndarray) -> np.ndarray:
        """Return each image's log-likelihood against white noise of variance 1."""
        means, variances = self.spread(transfers)
        squares = power(images) - power(self.to_axes(images) - means) / variances
        return (squares.sum(axis=1) - np.log(variances) @ self._basis.dimensions) / 2

    def to_axes(self, images: np.ndarray) -> np.ndarray:
        return self._basis.mix(images, self._axes)

    def from_axes(self, coordinates: np.ndarray) -> np.ndarray:
        return self._basis.mix(coordinates, self._axes.T.copy())
