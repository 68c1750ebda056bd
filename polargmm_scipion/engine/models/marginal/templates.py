"""Class averages as the kernels want them, at one level of detail."""

from __future__ import annotations

import numpy as np

from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.kernels.likelihood import Templates
from ...operators.kernels.steerable import Angles, Expansion
from ...operators.packing import floats


class Level:
    """Some functions of a basis, and how each average's energy is spread over their frequencies.

    That spread is nearly the same whichever fold is left out, so it serves a whole iteration.
    """

    def __init__(
        self,
        basis: SteerableBasis,
        functions: np.ndarray,
        expansion: Expansion,
        angles: Angles,
        averages: np.ndarray,
        mean_weights: np.ndarray,
    ) -> None:
        """`basis` holds the `functions` of the basis that the averages are in."""
        self._basis, self._functions, self._packed = basis, functions, (expansion, angles)
        disc, averages = basis.disc, averages[:, functions]
        weights, waves = disc.spread(mean_weights), (2 * np.pi * disc.frequencies).astype("c8")
        self._derivatives = 1j * weights * np.stack([waves.real, waves.imag])
        shares = power(basis.synthesise(averages)) + np.float32(1e-20)
        total = shares @ weights
        shares /= total[:, None]
        # Below 1 for a basis that is cut short of its functions' reach.
        scale = np.where(total > 1e-12, total / (power(averages).sum(axis=1) + 1e-20), 1)
        self._ring_shares = disc.ring_sums(shares) * scale[:, None]
        moments = np.stack([power(waves), (waves**2).real, (waves**2).imag], axis=1)
        self._curvature = shares @ (moments * weights[:, None] / 2)

    def __call__(
        self, averages: np.ndarray, log_shares: np.ndarray, climbs: bool
    ) -> tuple[Expansion, Angles, Templates]:
        """Return the kernels' arguments for one fold. Only a search that `climbs` needs slopes."""
        averages = averages[:, self._functions]
        slopes = np.empty((len(averages), 0), np.complex64)
        if climbs:
            spectra = self._basis.synthesise(averages)[:, None] * self._derivatives
            slopes = self._basis.expand(spectra.reshape(2 * len(averages), -1))
        templates = Templates(
            floats(averages),
            floats(slopes.reshape(len(averages), -1)),
            self._ring_shares * power(averages).sum(axis=1, keepdims=True),
            self._curvature,
            log_shares,
        )
        return (*self._packed, templates)
