"""What is believed of a particle before its image is seen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

WALL = 600.0  # log-probability lost by a shift of twice the limit


class Priors(NamedTuple):
    """The priors on shift (x + iy, Å) and contrast. EM learns all but `shift_limit`."""

    shift_limit: float
    shift_mean: complex  # the offset that all picks share
    shift_variance: float  # along each axis
    contrast_variance: float  # of a particle's gain, around 1

    def log_shift_density(self, shifts: np.ndarray) -> np.ndarray:
        """Return it up to a constant. The wall at the limit is finite, so a search can return."""
        distance = np.abs(shifts - self.shift_mean).astype(np.float32)
        beyond = np.maximum(distance / (self.shift_limit or 1) - 1, 0)
        return -(distance**2) / (2 * self.shift_variance) - WALL * beyond**2

    def shift_divergence(self, shifts: np.ndarray, variances: np.ndarray) -> np.ndarray | float:
        """Return the Kullback-Leibler divergence of normal posteriors from the shift prior."""
        if not self.shift_limit:
            return 0.0
        narrowing = variances / self.shift_variance
        return narrowing - np.log(narrowing) - 1 - self.log_shift_density(shifts)

    def log_ratio(self, product: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """Return log E[exp(gain product - gain² energy / 2)] over the gain."""
        spread = 1 + self.contrast_variance * energy
        out = self.contrast_variance / 2 * product
        out += 1
        out *= product
        out -= (energy + spread * np.log(spread)) / 2
        out /= spread
        return out

    def gain(self, product: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """Return the posterior mean gain."""
        variance = self.contrast_variance
        return ((1 + variance * product) / (1 + variance * energy)).clip(0.2, 3)
