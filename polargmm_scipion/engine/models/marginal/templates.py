"""Class averages as the kernels want them, at one level of detail."""

from __future__ import annotations

import numpy as np

from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.kernels.likelihood import Level, Templates
from ...operators.kernels.steerable import Angles, ring_powers
from ...operators.packing import floats, tiles
from ...parallel.pool import Pool

NEGLIGIBLE = 0.002  # of the norm that the main order has in a band; one with less is left out


class Components:
    """The steerable principal components of class averages within a band, strongest first."""

    def __init__(
        self, basis: SteerableBasis, averages: np.ndarray, mean_weights: np.ndarray, band: float
    ) -> None:
        """`band` is the highest frequency, in 1/Å."""
        disc, self._count, self._functions = (
            basis.disc.within(band),
            len(basis),
            np.arange(len(basis)),
        )
        if disc.rings < basis.disc.rings:
            inside = basis.ring_power[:, : disc.rings] @ mean_weights[: disc.rings]
            by_order = np.bincount(basis.order_index, inside)[basis.order_index]
            self._functions = np.flatnonzero(by_order >= NEGLIGIBLE * by_order.max())
            basis = basis.take(self._functions, disc)
            averages = averages[:, self._functions]
            averages = basis.mix(averages, basis.overlaps(basis, mean_weights))
        self._basis = basis
        # A bright class counts no more than a typical one, and a rare class no less.
        energies = power(averages).sum(axis=1, keepdims=True)
        shares = 1 / (energies + np.median(energies) + 1e-20)
        covariance = basis.covariance(averages * (shares / shares.sum()), averages)
        values, self._vectors = basis.eigenvectors(covariance)
        self._ranking = np.argsort(-values * basis.dimensions, kind="stable")
        #: Of a typical class, the energy in each component that changes when the class is turned.
        self.turning = (2 * values.clip(0) * (basis.orders > 0))[self._ranking]

    def strongest(self, count: int) -> tuple[SteerableBasis, np.ndarray]:
        """Return a basis of `count` components, and the matrix that takes averages to it."""
        chosen = np.sort(self._ranking[:count])
        vectors = self._vectors[:, chosen]
        orders, profiles = self._basis.orders[chosen], vectors.T @ self._basis.profiles
        matrix = np.zeros((self._count, len(chosen)), np.float32)
        matrix[self._functions] = vectors
        return SteerableBasis(self._basis.disc, orders, profiles), matrix


class Detail:
    """A basis to try poses in, and how each average changes there with a shift.

    That is nearly the same whichever fold is left out, so it serves a whole iteration. A particle's
    own noise does not bias it either, for an image is orthogonal to its derivatives.
    """

    def __init__(
        self,
        basis: SteerableBasis,
        projection: np.ndarray | None,
        angles: Angles,
        averages: np.ndarray,
        mean_weights: np.ndarray,
        pool: Pool,
    ) -> None:
        """`projection` takes averages to `basis`; it is None if they are in it already."""
        self.basis, self._projection, self._angles = basis, projection, angles
        averages, disc = self.project(averages), basis.disc
        self._duals = floats(averages / (power(averages).sum(axis=1, keepdims=True) + 1e-20))
        weights, waves = disc.spread(mean_weights), (2 * np.pi * disc.frequencies).astype("c8")
        moments = np.stack([power(waves), (waves**2).real, (waves**2).imag], axis=1)

        def derivatives(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            spectra = basis.synthesise(some)
            shares = power(spectra) * weights + np.float32(1e-20)
            curvature = shares @ moments / (2 * shares.sum(axis=1, keepdims=True))
            return floats(basis.slopes(spectra, mean_weights)), curvature

        found = zip(*pool.map(derivatives, tiles(averages)))
        self._slopes, self._curvature = map(np.concatenate, found)
        self._overlaps = basis.ring_overlaps

    def project(self, averages: np.ndarray) -> np.ndarray:
        if self._projection is None:
            return averages
        real, imag = np.stack([averages.real, averages.imag]).astype("f4") @ self._projection
        return real + 1j * imag

    def __call__(self, averages: np.ndarray, log_shares: np.ndarray) -> Level:
        """Return the kernels' arguments for one fold."""
        averages = floats(self.project(averages))
        # Without its fold, a class of a few particles may be far weaker, and so must its slopes.
        strengths = np.einsum("kj,kj->k", averages, self._duals)
        templates = Templates(
            averages,
            self._slopes.reshape(len(averages), -1) * strengths[:, None],
            ring_powers(averages, self.basis.order_bounds, self._overlaps),
            self._curvature,
            log_shares,
        )
        return Level(self.basis.packed, self._angles, templates)
