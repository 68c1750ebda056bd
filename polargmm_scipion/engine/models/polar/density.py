"""The paper's mixture density and its printed updates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.scoring import Correlator
from ...parallel.pool import Pool

SMALLEST_DEVIATION = 0.5  # of a coefficient, in noise deviations


class Mixture(NamedTuple):
    """The paper's parameters; all but the first are (classes, functions).

    At angular frequency 0 a coefficient is real: its radius keeps the sign, and it has no phase.
    """

    proportions: np.ndarray
    radius_means: np.ndarray
    radius_deviations: np.ndarray
    phase_means: np.ndarray
    phase_deviations: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return self.radius_means * np.exp(1j * self.phase_means)


def radii(basis: SteerableBasis, coefficients: np.ndarray) -> np.ndarray:
    return np.where(basis.orders > 0, np.sqrt(power(coefficients)), coefficients.real)


def wrapped(angles: np.ndarray) -> np.ndarray:
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))


class Density:
    """log(proportion * f_c) for all classes and angles, by matrix products.

    The printed phase term, d² / 2 sigma², becomes (1 - cos d) / sigma². The two agree where the
    density has its weight, and the second is an inner product that the scoring kernel can turn.
    """

    def __init__(self, basis: SteerableBasis, mixture: Mixture) -> None:
        self._basis, turning = basis, basis.orders > 0
        precision = mixture.radius_deviations**-2
        kappa = turning * mixture.phase_deviations**-2
        self._correlate = Correlator(basis, kappa * np.exp(1j * mixture.phase_means))
        self._radial = np.hstack([precision * mixture.radius_means, -precision / 2]).astype("f4")
        constants = np.log(precision / (2 * np.pi)) / 2 - precision * mixture.radius_means**2 / 2
        constants -= turning * (kappa + np.log(2 * np.pi * special.i0e(kappa)))
        self._constants = (constants.sum(axis=1) + np.log(mixture.proportions)).astype("f4")

    def terms(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the part that no angle changes (classes, n), and the rest as a Fourier series."""
        r = radii(self._basis, coefficients)
        fixed = self._radial @ np.hstack([r, r * r]).T + self._constants[:, None]
        return fixed, self._correlate(coefficients * (1 / (np.abs(r) + 1e-12)))

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Return (n, classes) for images as they lie."""
        fixed, series = self.terms(coefficients)
        return (fixed + series[::2].sum(axis=0).reshape(fixed.shape)).T


def mixture_around(basis: SteerableBasis, centres: np.ndarray, deviations: np.ndarray) -> Mixture:
    """Return equal classes at `centres`, as round as polar coordinates allow."""
    r = radii(basis, centres).astype(float)
    return Mixture(
        np.full(len(r), 1 / len(r)),
        r,
        np.broadcast_to(deviations, r.shape),
        np.angle(centres) * (basis.orders > 0),
        np.minimum(deviations / (np.abs(r) + 1e-6), np.pi / 3**0.5),  # that of an even spread
    )


def updated(
    old: Mixture, basis: SteerableBasis, aligned: np.ndarray, shares: np.ndarray, pool: Pool
) -> Mixture:
    """Apply the printed updates to (n, classes) `shares`. A class without members stays put."""
    r, phases = radii(basis, aligned), np.angle(aligned) * (basis.orders > 0)
    values = np.stack([np.ones_like(r), r, r * r, np.cos(phases), np.sin(phases)])
    sums = pool.sum(shares.T.astype(float) @ values)
    mass = sums[0] + 1e-12
    radius, square, cos, sin = sums[1:] / mass
    phase = np.arctan2(sin, cos)

    rows, labels = np.nonzero(shares > 1e-6)
    spread = np.zeros_like(phase)
    squares = wrapped(phases[rows] - phase[labels]) ** 2
    np.add.at(spread, labels, shares[rows, labels, None] * squares)
    smallest_angle = SMALLEST_DEVIATION / np.maximum(np.abs(radius), 1)
    new = (
        radius,
        np.sqrt(np.maximum(square - radius**2, SMALLEST_DEVIATION**2)),
        phase,
        np.maximum(np.sqrt(pool.sum(spread) / mass), smallest_angle),
    )
    sizes = mass[:, 0] + 1e-3
    return Mixture(sizes / sizes.sum(), *(np.where(mass >= 1, a, b) for a, b in zip(new, old[1:])))
