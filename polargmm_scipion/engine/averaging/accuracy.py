"""How well a particle can be aligned to each class."""

from __future__ import annotations

import numpy as np

from ..operators.basis import SteerableBasis
from ..operators.fourier import power


def accuracies(
    basis: SteerableBasis, spectra: np.ndarray, mean_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Cramér-Rao bounds on a typical member's angle (degrees) and shift (Å)."""
    disc = basis.disc
    averages = basis.expand(spectra, mean_weights)
    turning = power(averages) @ basis.orders**2
    weights = disc.spread(mean_weights) * power(2 * np.pi * disc.frequencies) / 2
    moving = power(basis.synthesise(averages)) @ weights
    angle, shift = 1 / np.sqrt(turning + 1e-20), 1 / np.sqrt(moving + 1e-20)
    return np.degrees(angle).clip(max=180), shift.clip(max=disc.side / 2)
