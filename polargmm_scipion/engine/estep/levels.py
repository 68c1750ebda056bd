"""References as the kernels want them, at one level of detail."""

from __future__ import annotations

import numpy as np

from ..columns import TINY
from ..operators.basis import SteerableBasis
from ..operators.fourier import power
from ..operators.kernels.likelihood import Level, Templates
from ..operators.kernels.steerable import Angles, ring_powers
from ..operators.packing import floats, tiles
from ..parallel.pool import Pool

#: An angular order with less than this share of the main order's norm within a band is left out.
#: It only saves time, as such an order holds next to nothing there.
NEGLIGIBLE_ORDER = 0.002
#: Of the energy that changes when a reference is turned: what a screen's components hold.
SCREENED_ENERGY = 0.95
#: That a screen has in any case. The first averages are noise, and tell little of what matters.
#: Without this, the map of a faint four-fold molecule had a shape of 0.84 in place of 0.97.
FEWEST_COMPONENTS = 24


class Components:
    """The strongest steerable principal components of some references, within a band."""

    basis: SteerableBasis
    #: (functions, components) takes coefficients of the references' own basis to this one.
    projection: np.ndarray
    #: The `typical_energy` in the whole band, and in these components.
    band_energy: float
    energy: float

    def __init__(
        self, whole: SteerableBasis, references: np.ndarray, mean_weights: np.ndarray, band: float
    ) -> None:
        """`references` is (references, functions) in `whole`, and `band` is in 1/Å."""
        functions, basis, references = _low_passed(whole, references, mean_weights, band)
        shares = _even_shares(_turning_energies(basis, references))
        covariance = basis.covariance(references * shares[:, None], references)
        values, vectors = basis.eigenvectors(covariance)

        ranking = np.argsort(-values * basis.dimensions, kind="stable")
        turning = 2 * values.clip(0) * (basis.orders > 0)
        held = np.cumsum(turning[ranking])
        count = max(np.searchsorted(held, SCREENED_ENERGY * held[-1]) + 1, FEWEST_COMPONENTS)
        chosen = np.sort(ranking[:count])
        self.band_energy = float(held[-1])
        self.energy = float(turning[chosen].sum())
        vectors = vectors[:, chosen]
        self.basis = SteerableBasis(basis.disc, basis.orders[chosen], vectors.T @ basis.profiles)
        self.projection = np.zeros((len(whole), len(chosen)), np.float32)
        self.projection[functions] = vectors


def typical_energy(basis: SteerableBasis, references: np.ndarray) -> float:
    """Return what changes when a typical one of (references, functions) is turned."""
    energies = _turning_energies(basis, references)
    return float(_even_shares(energies) @ energies)


def _turning_energies(basis: SteerableBasis, references: np.ndarray) -> np.ndarray:
    return power(references) @ (basis.orders > 0)


def _even_shares(energies: np.ndarray) -> np.ndarray:
    """Let a reference with strong features count no more than a typical one.

    Otherwise a few classes of junk would hide the faint features of a round particle.
    """
    shares = 1 / (energies + np.median(energies) + TINY)
    return shares / shares.sum()


def _low_passed(
    basis: SteerableBasis, references: np.ndarray, mean_weights: np.ndarray, band: float
) -> tuple[np.ndarray, SteerableBasis, np.ndarray]:
    """Return the functions that reach into a band, their basis there, and the references in it."""
    disc = basis.disc.within(band)
    if disc.rings == basis.disc.rings:
        return np.arange(len(basis)), basis, references
    inside = basis.ring_power[:, : disc.rings] @ mean_weights[: disc.rings]
    by_order = np.bincount(basis.order_index, inside)[basis.order_index]
    functions = np.flatnonzero(by_order >= NEGLIGIBLE_ORDER * by_order.max())
    basis = basis.take(functions, disc)
    references = basis.mix(references[:, functions], basis.overlaps(basis, mean_weights))
    return functions, basis, references


class Detail:
    """A basis to try poses in, and how each reference changes there with a shift.

    That is nearly the same whichever fold is left out, so it serves a whole iteration. A particle's
    own noise does not bias it either, for an image is orthogonal to its derivatives.
    """

    def __init__(
        self,
        basis: SteerableBasis,
        projection: np.ndarray | None,
        angles: Angles,
        references: np.ndarray,
        mean_weights: np.ndarray,
        pool: Pool,
    ) -> None:
        """`projection` takes (references, functions) to `basis`; None if they are in it already."""
        self.basis = basis
        self._projection = projection
        self._angles = angles
        references = self.project(references)
        self._duals = floats(references / (power(references).sum(axis=1, keepdims=True) + TINY))
        weights = basis.disc.spread(mean_weights)
        waves = (2 * np.pi * basis.disc.frequencies).astype(np.complex64)
        moments = np.column_stack([power(waves), floats(waves[:, None] ** 2)])

        def derivatives(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            spectra = basis.synthesise(some)
            shares = power(spectra) * weights + TINY
            curvature = shares @ moments / (2 * shares.sum(axis=1, keepdims=True))
            return floats(basis.slopes(spectra, mean_weights)).reshape(len(some), -1), curvature

        slopes, curvatures = zip(*pool.map(derivatives, tiles(references)))
        self._slopes = np.concatenate(slopes)
        self._curvature = np.concatenate(curvatures)
        self._overlaps = basis.ring_overlaps

    def project(self, references: np.ndarray) -> np.ndarray:
        if self._projection is None:
            return references
        real, imag = np.array([references.real, references.imag], np.float32) @ self._projection
        return real + 1j * imag

    def level(self, references: np.ndarray, log_shares: np.ndarray) -> Level:
        """Return the kernels' arguments for references that are close to those first given."""
        coefficients = floats(self.project(references))
        # Without its fold, a class of a few particles may be far weaker, and so must its slopes.
        strengths = np.einsum("kj,kj->k", coefficients, self._duals)
        templates = Templates(
            coefficients=coefficients,
            slopes=self._slopes * strengths[:, None],
            ring_power=ring_powers(coefficients, self.basis.order_bounds, self._overlaps),
            curvature=self._curvature,
            log_shares=log_shares,
        )
        return Level(self.basis.packed, self._angles, templates)
