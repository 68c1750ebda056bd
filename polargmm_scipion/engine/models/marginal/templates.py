"""What the E-step needs to know of class averages, beyond their coefficients."""

from __future__ import annotations

import numpy as np

from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from .priors import Priors


class Profiles:
    """How each average's energy is spread over frequencies and directions.

    That is nearly the same whichever fold is left out, so it is worked out once in an iteration.
    """

    def __init__(self, basis: SteerableBasis, averages: np.ndarray, mean_weights: np.ndarray):
        self.basis, disc = basis, basis.disc
        self._weights = disc.spread(mean_weights)
        self._waves = (2 * np.pi * disc.frequencies).astype(np.complex64)
        shares = power(basis.synthesise(averages)) + np.float32(1e-20)
        total = shares @ self._weights
        shares /= total[:, None]
        self.ring_shares = disc.ring_sums(shares)
        # Below 1 for a basis that is cut short of its functions' reach.
        self.energy_scale = np.where(total > 1e-12, total / (power(averages).sum(1) + 1e-20), 1)
        # The curvature in shift, for unit energy, maps d to round * d + oval * conj(d).
        self.round = shares @ (self._weights * power(self._waves) / 2)
        self.oval = shares @ (self._weights * self._waves**2 / 2)

    def slopes(self, averages: np.ndarray) -> np.ndarray:
        """Return the derivatives along x and y, (averages, 2, real dimensions)."""
        spectra = self.basis.synthesise(averages)[:, None]
        waves = 1j * self._weights * np.stack([self._waves.real, self._waves.imag])
        slopes = self.basis.expand((spectra * waves).reshape(2 * len(averages), -1))
        return slopes.view(np.float32).reshape(len(averages), 2, -1)


class Templates:
    """The averages that one fold is scored against, in one basis."""

    def __init__(self, profiles: Profiles, coefficients: np.ndarray, priors: Priors, climbs: bool):
        self.basis, self.coefficients = profiles.basis, coefficients
        self._profiles, self._priors = profiles, priors
        energies = power(coefficients).sum(axis=1) * profiles.energy_scale
        self._ring_power = profiles.ring_shares * energies[:, None]
        if climbs and priors.shift_limit:
            self._slopes = profiles.slopes(coefficients)

    def energies(self, weights: np.ndarray) -> np.ndarray:
        """Return <h² / v, |A|²> for each template and particle, (templates, n)."""
        return self._ring_power @ weights[:, : self.basis.disc.rings].T

    def shift_variances(self, which: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """Return the posterior variance of a shift along each axis, in Å²."""
        round_, oval = self._curvature(which, energies)
        return 1 / np.sqrt(round_**2 - power(oval))

    def climb(
        self,
        which: np.ndarray,
        energies: np.ndarray,
        images: np.ndarray,
        angles: np.ndarray,
        shifts: np.ndarray,
    ) -> np.ndarray:
        """Return the shifts after a Gauss-Newton step. `images` are expanded at `shifts`."""
        priors, turn = self._priors, np.exp(1j * angles)
        turned = self.basis.rotate(images, angles).view(np.float32)
        slope = np.einsum("pdj,pj->pd", self._slopes[which], turned).view(np.complex64)[:, 0]
        slope = slope - (shifts - priors.shift_mean) * turn / priors.shift_variance
        round_, oval = self._curvature(which, energies)
        step = (round_ * slope - oval * slope.conj()) / (round_**2 - power(oval))
        return shifts + step / turn

    def _curvature(self, which: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        round_ = energies * self._profiles.round[which] + 1 / self._priors.shift_variance
        return round_, energies * self._profiles.oval[which]
