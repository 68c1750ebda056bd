"""The paper's search grids (its section on random grid alignment)."""

from __future__ import annotations

import numpy as np


def ring_grid(radius: float, rings: int) -> np.ndarray:
    """Return evenly spread shifts (x + iy) out to `radius`: the paper's rings, and zero first."""
    points = [np.zeros(1, complex)]
    if radius <= 0:
        return points[0]
    for ring in range(1, rings + 1):
        # As many points as fit with chords no shorter than the step between rings.
        count = int(np.pi / np.arcsin(0.5 / ring) + 1e-9)
        points.append(radius * ring / rings * np.exp(2j * np.pi * np.arange(count) / count))
    return np.concatenate(points)


def angle_grid(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return evenly spaced angles in radians, from a random start."""
    return rng.uniform(0, 2 * np.pi) + 2 * np.pi * np.arange(count) / count
