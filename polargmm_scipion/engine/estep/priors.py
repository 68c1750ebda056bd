"""The priors on a particle's shift and contrast, and their M-steps."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import power
from ..operators.kernels.likelihood import FREEDOM, Priors
from .posteriors import Posteriors

#: Of the diameter: how far shifts are searched by default. It is a judgement of how well people and
#: programs pick, and a fit widens it if it is wrong.
USUAL_SHIFT_LIMIT = 1 / 6
#: Of the usual limit: how well 2D classes centre a particle, which is a 40th of the diameter. The
#: shifts' prior is never narrower, or no pick could move again.
LEAST_SHIFT_SCALE = 0.15
#: The standard deviation of the particles' contrast. Learning it gained nothing on the panel.
CONTRAST_DEVIATION = 0.1


def broad_priors(shift_limit: float, reach_along: float = 1.0) -> Priors:
    """Return priors under which shifts are as spread out as an even disc of them."""
    return Priors(
        shift_limit=float(shift_limit),
        shift_mean=0j,
        shift_variance=float(shift_limit / 2) ** 2 or 1.0,
        contrast_variance=CONTRAST_DEVIATION**2,
        reach_along=reach_along,
    )


def with_fitted_shifts(priors: Priors, found: Posteriors, least_variance: float = 0) -> Priors:
    """Take a step of EM for the centre and the scale of Student's distribution.

    See Liu and Rubin (1995), Statistica Sinica 5:19. The weights are divided by their sum and not
    by their number, which converges faster to the same scale (Kent, Tyler and Vardi 1994).
    """
    if not priors.shift_limit:
        return priors
    squares = power(found.shifts - priors.shift_mean) + 2 * found.shift_variances
    weights = 1 / (FREEDOM + squares / priors.shift_variance)
    mean = complex(np.average(found.shifts, weights=weights))
    variance = np.average(power(found.shifts - mean) / 2 + found.shift_variances, weights=weights)
    variance = min(max(variance, least_variance), priors.shift_limit**2)
    return priors._replace(shift_mean=mean, shift_variance=float(variance))


def over_contrasts(
    product: np.ndarray, energy: np.ndarray, mean: float, variance: float
) -> np.ndarray:
    """Return log E[exp(g product - g² energy / 2)] over a normal contrast g, as in equation 2."""
    spread = 1 + variance * energy
    exponent = mean * product + (variance * product**2 - mean**2 * energy) / 2
    return exponent / spread - np.log(spread) / 2
