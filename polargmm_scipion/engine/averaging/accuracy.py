"""How well a particle can be aligned to each class."""

from __future__ import annotations

import numpy as np

from ..operators.basis import SteerableBasis
from ..operators.fourier import power


def accuracies(
    basis: SteerableBasis, spectra: np.ndarray, mean_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Cramér-Rao bounds (classes,) on a typical member's angle (degrees) and shift (Å).

    In white noise, a parameter's Fisher information is the power of the image's derivative by it.
    A turn brings down the factor m, and a shift along one axis 2π k / √2 on average.
    """
    disc = basis.disc
    averages = basis.expand(spectra, mean_weights)
    turn_information = power(averages) @ basis.orders**2
    slopes = disc.spread(mean_weights) * power(2 * np.pi * disc.frequencies) / 2
    shift_information = power(basis.synthesise(averages)) @ slopes
    angles = _bound(turn_information, np.pi)
    return np.degrees(angles), _bound(shift_information, disc.side / 2)


def _bound(information: np.ndarray, greatest: float) -> np.ndarray:
    return np.minimum(1 / np.sqrt(information + 1e-20), greatest)
