"""The paper's mixture density and its printed updates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ...columns import TINY
from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.scoring import Correlator
from ...parallel.pool import Pool

#: Of a coefficient, in noise deviations. No class is truly narrower than the noise, so half of it
#: is a guard against a class that collapses onto a few members.
SMALLEST_DEVIATION = 0.5
NEGLIGIBLE_SHARE = 1e-6  # smaller ones are left out of the phases' spread, to save time
EVEN_PHASE_DEVIATION = np.pi / 3**0.5  # that of angles spread evenly over a turn


class PolarParameters(NamedTuple):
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
    """Return the moduli of (n, functions) coefficients, and the signed values at order 0."""
    return np.where(basis.orders > 0, np.sqrt(power(coefficients)), coefficients.real)


def phases(basis: SteerableBasis, coefficients: np.ndarray) -> np.ndarray:
    """Return the arguments of (n, functions) coefficients, and 0 at order 0."""
    return np.angle(coefficients) * (basis.orders > 0)


def wrapped(angles: np.ndarray) -> np.ndarray:
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))


class PolarDensity:
    """log(proportion * f_c) for all classes and angles, by matrix products.

    The printed phase term, d² / 2 sigma², becomes (1 - cos d) / sigma². The two agree where the
    density has its weight, and the second is an inner product that the scoring kernel can turn.
    The phase thus has von Mises's density, exp(kappa cos d) / (2 pi I_0(kappa)), with
    kappa = 1 / sigma². The radius is normal.
    """

    def __init__(self, basis: SteerableBasis, mixture: PolarParameters) -> None:
        self._basis = basis
        has_phase = basis.orders > 0
        precision = mixture.radius_deviations**-2
        kappa = np.where(has_phase, mixture.phase_deviations**-2, 0)
        self._correlate = Correlator(basis, kappa * np.exp(1j * mixture.phase_means))
        self._radial = np.hstack([precision * mixture.radius_means, -precision / 2]).astype("f4")
        constants = np.log(precision / (2 * np.pi)) / 2 - precision * mixture.radius_means**2 / 2
        constants -= np.where(has_phase, kappa + np.log(2 * np.pi * special.i0e(kappa)), 0)
        self._constants = (constants.sum(axis=1) + np.log(mixture.proportions)).astype("f4")

    def terms(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the part that no angle changes (classes, n), and the rest as a Fourier series."""
        r = radii(self._basis, coefficients)
        fixed = self._radial @ np.hstack([r, r * r]).T + self._constants[:, None]
        phasors = coefficients * (1 / (np.abs(r) + TINY))
        return fixed, self._correlate(phasors)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Return (n, classes) for images as they lie."""
        fixed, series = self.terms(coefficients)
        return (fixed + series[::2].sum(axis=0).reshape(fixed.shape)).T


def mixture_around(
    basis: SteerableBasis, centres: np.ndarray, deviations: np.ndarray
) -> PolarParameters:
    """Return equal classes at `centres`, as round as polar coordinates allow."""
    r = radii(basis, centres).astype(float)
    return PolarParameters(
        proportions=np.full(len(r), 1 / len(r)),
        radius_means=r,
        radius_deviations=np.broadcast_to(deviations, r.shape),
        phase_means=phases(basis, centres),
        phase_deviations=np.minimum(deviations / (np.abs(r) + TINY), EVEN_PHASE_DEVIATION),
    )


def updated(
    old: PolarParameters, basis: SteerableBasis, aligned: np.ndarray, shares: np.ndarray, pool: Pool
) -> PolarParameters:
    """Apply the printed updates to (n, classes) `shares`. A class without members stays put."""
    r = radii(basis, aligned)
    angles = phases(basis, aligned)
    values = np.stack([np.ones_like(r), r, r * r, np.cos(angles), np.sin(angles)])
    sums = pool.sum(shares.T.astype(float) @ values)
    mass = sums[0] + TINY
    radius, square, cos, sin = sums[1:] / mass
    phase = np.arctan2(sin, cos)

    rows, labels = np.nonzero(shares > NEGLIGIBLE_SHARE)
    spread = np.zeros_like(phase)
    squares = wrapped(angles[rows] - phase[labels]) ** 2
    np.add.at(spread, labels, shares[rows, labels, None] * squares)
    smallest_angle = SMALLEST_DEVIATION / np.maximum(np.abs(radius), 1)
    radius_deviation = np.sqrt(np.maximum(square - radius**2, SMALLEST_DEVIATION**2))
    phase_deviation = np.maximum(np.sqrt(pool.sum(spread) / mass), smallest_angle)
    sizes = mass[:, 0]
    has_members = mass >= 1
    return PolarParameters(
        proportions=sizes / sizes.sum(),
        radius_means=np.where(has_members, radius, old.radius_means),
        radius_deviations=np.where(has_members, radius_deviation, old.radius_deviations),
        phase_means=np.where(has_members, phase, old.phase_means),
        phase_deviations=np.where(has_members, phase_deviation, old.phase_deviations),
    )
