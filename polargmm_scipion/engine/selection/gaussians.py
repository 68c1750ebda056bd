"""Gaussian random images, whose statistics are the same at every angle.

In a steerable basis such a covariance is block diagonal (Zhao and Singer 2013), so a few dozen
images are enough to learn it. What it has beyond white noise passes through each image's CTF.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.basis import SteerableBasis
from ..operators.fourier import power


class Moments(NamedTuple):
    """Of whitened images under the set's mean CTF."""

    mean: np.ndarray  # (functions,)
    covariance: np.ndarray  # (functions, functions)

    @classmethod
    def of_noise(cls, basis: SteerableBasis) -> Moments:
        return cls(np.zeros(len(basis), np.float32), np.eye(len(basis), dtype=np.float32))

    @property
    def products(self) -> np.ndarray:
        """The (functions, functions) second moments about zero."""
        return self.covariance + np.outer(self.mean, self.mean)


class Spread(NamedTuple):
    """The density of some images along its principal axes, (images, axes)."""

    means: np.ndarray
    variances: np.ndarray


def estimate(
    basis: SteerableBasis, images: np.ndarray, shares: np.ndarray, prior: Moments
) -> Moments:
    """Return the moments of (n, functions) images that count with their `shares`.

    The covariance leaves that of the `prior` only along the axes where it differs by more than
    chance would make it (Marchenko and Pastur 1967). Otherwise a few hundred picks would seem to
    be a kind of their own, by the noise in their covariance alone.
    """
    shares = shares.astype(np.float32)
    count = shares.sum() + 1  # the prior counts as one image
    mean = (shares @ images.real + prior.mean) / count * (basis.orders == 0)
    centred = images - mean
    scatter = (basis.covariance(centred * shares[:, None], centred) + prior.covariance) / count

    variances, axes = basis.eigenvectors(prior.covariance)
    whitening = axes / np.sqrt(variances)
    ratios, turns = basis.eigenvectors(whitening.T @ scatter @ whitening)
    block_sizes = np.bincount(basis.orders)[basis.orders]
    chance = 4 * block_sizes / (count * basis.dimensions)  # the square of the widest log ratio
    logs = np.log(ratios.clip(1e-6))
    logs *= 1 - chance / np.maximum(np.square(logs), chance)
    factors = (axes * np.sqrt(variances)) @ turns * np.exp(logs / 2)
    return Moments(mean, factors @ factors.T)


class Gaussian:
    """A density over the coefficients of whitened images."""

    def __init__(self, basis: SteerableBasis, moments: Moments, mean_transfers: np.ndarray) -> None:
        """A transfer is a squared CTF over the noise, in each ring."""
        self._basis = basis
        variances, self._axes = basis.eigenvectors(moments.covariance)
        self._mean = moments.mean.astype(np.float32) @ self._axes
        self._floor = variances.clip(max=1)
        self._excess = (variances - 1).clip(min=0)
        rings = (np.square(self._axes.T @ basis.profiles) @ basis.disc.into_rings).T
        self._gains = (rings / (mean_transfers @ rings)).astype(np.float32)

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
