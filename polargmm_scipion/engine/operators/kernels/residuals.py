"""The kernel that finds the main axes of many classes' residuals."""

from __future__ import annotations

import numpy as np

from .compiler import kernel


@kernel
def stretch(
    residuals: np.ndarray, halves: np.ndarray, bounds: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """Take one step of the power iteration: multiply axes by their residuals' scatter matrix.

    `residuals` is (rows, dimensions), and `halves` (rows,) is 0 or 1. Class k has the rows from
    bounds[k] to bounds[k + 1]. Its `axes` (classes, 3, dimensions) are those of half 0, of half 1
    and of all its rows. The result has their shape.
    """
    out = np.zeros(axes.shape, np.float32)
    for k in range(len(axes)):
        for row in range(bounds[k], bounds[k + 1]):
            values = residuals[row]
            half = halves[row]
            own = whole = np.float32(0)
            for i in range(len(values)):
                own += values[i] * axes[k, half, i]
                whole += values[i] * axes[k, 2, i]
            for i in range(len(values)):
                out[k, half, i] += own * values[i]
            for i in range(len(values)):
                out[k, 2, i] += whole * values[i]
    return out
