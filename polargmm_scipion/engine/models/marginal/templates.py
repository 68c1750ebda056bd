"""Class averages as the kernels want them, at one level of detail."""

from __future__ import annotations

import numpy as np

from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.kernels.likelihood import Templates
from ...operators.kernels.steerable import Angles, Expansion, ring_powers
from ...operators.packing import floats


class Level:
    """Some functions of a basis, and how each average changes with a shift.

    That is nearly the same whichever fold is left out, so it serves a whole iteration. A particle's
    own noise does not bias it either, for an image is orthogonal to its derivatives.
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
        averages = averages[:, functions]
        disc, spectra = basis.disc, basis.synthesise(averages)
        self._duals = floats(averages / (power(averages).sum(axis=1, keepdims=True) + 1e-20))
        weights, waves = disc.spread(mean_weights), (2 * np.pi * disc.frequencies).astype("c8")
        self._slopes = floats(basis.slopes(averages, mean_weights))
        shares = power(spectra) * weights + np.float32(1e-20)
        moments = np.stack([power(waves), (waves**2).real, (waves**2).imag], axis=1)
        self._curvature = shares @ moments / (2 * shares.sum(axis=1, keepdims=True))

    def __call__(
        self, averages: np.ndarray, log_shares: np.ndarray
    ) -> tuple[Expansion, Angles, Templates]:
        """Return the kernels' arguments for one fold."""
        basis, averages = self._basis, averages[:, self._functions]
        # Without its fold, a class of a few particles may be far weaker, and so must its slopes.
        strengths = np.einsum("kj,kj->k", floats(averages), self._duals)
        templates = Templates(
            floats(averages),
            self._slopes.reshape(len(averages), -1) * strengths[:, None],
            ring_powers(floats(averages), basis.order_bounds, basis.ring_overlaps),
            self._curvature,
            log_shares,
        )
        return (*self._packed, templates)
