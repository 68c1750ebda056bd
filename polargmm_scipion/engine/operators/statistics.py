"""Small statistics that several stages use."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

FALSE_ALARMS = 1e-5  # the share of sound sets on which a check may fire; a choice of policy
NORMAL_MAD = special.ndtri(0.75)  # the median absolute deviation of a standard normal variable


def significance_threshold(trials: int, false_alarms: float = FALSE_ALARMS) -> float:
    """Return the standard deviations that noise passes `false_alarms` times in all the `trials`.

    This is Bonferroni's correction, for a one-sided test of normal values.
    """
    return -special.ndtri(false_alarms / trials)


def standard_error(values: np.ndarray) -> float:
    """Return that of the mean."""
    return float(values.std() / len(values) ** 0.5)


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> Any:
    """Return the least value that has `share` of the weight at or below it, along the last axis."""
    values, weights = np.broadcast_arrays(values, weights)
    order = np.argsort(values)
    cumulative = np.take_along_axis(weights, order, -1).cumsum(axis=-1)
    reached = cumulative >= share * cumulative[..., -1:]
    place = np.take_along_axis(order, reached.argmax(axis=-1)[..., None], -1)
    found = np.take_along_axis(values, place, -1)[..., 0]
    return found if found.ndim else float(found)


def robust_deviation(values: np.ndarray, centres: np.ndarray | None = None) -> float:
    """Return the standard deviation about `centres` or the median. Outliers do not count."""
    centres = np.median(values) if centres is None else centres
    return float(np.median(np.abs(values - centres)) / NORMAL_MAD)
