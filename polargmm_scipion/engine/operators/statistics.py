"""Small statistics that several stages use."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> Any:
    """Return the least value that has `share` of the weight at or below it, along the last axis."""
    values, weights = np.broadcast_arrays(values, weights)
    order = np.argsort(values)
    cumulative = np.take_along_axis(weights, order, -1).cumsum(axis=-1)
    first = np.argmax(cumulative >= share * cumulative[..., -1:], axis=-1)[..., None]
    found = np.take_along_axis(values, np.take_along_axis(order, first, -1), -1)[..., 0]
    return found if found.ndim else float(found)


def robust_deviation(values: np.ndarray, centres: np.ndarray | None = None) -> float:
    """Return the standard deviation about `centres` or the median. Outliers do not count."""
    centres = np.median(values) if centres is None else centres
    return float(np.median(np.abs(values - centres)) / special.ndtri(0.75))
