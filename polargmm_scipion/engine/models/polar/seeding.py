"""Greedy k-means++ for images of unknown pose."""

from __future__ import annotations

import numpy as np

from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.grids import angle_grid
from ...operators.scoring import Correlator, angle_table, peaks

TRIALS, ANGLES = 4, 60


def distinct_images(
    basis: SteerableBasis, shifted: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Pick images that differ at every pose. `shifted` is (n, shifts, functions), zero first."""
    images, flat = shifted[:, 0], shifted.reshape(-1, len(basis))
    energies = power(shifted).sum(axis=2).max(axis=1)
    table = angle_table(basis, angle_grid(ANGLES, rng))

    chosen, distances = [], np.full(len(images), 1e12)
    for _ in range(count):
        # Noise alone sets even twins apart, so the odds count from the nearest distances.
        odds = np.maximum(distances - np.quantile(distances, 0.05), 1e-6) ** 2
        trials = rng.choice(len(images), TRIALS, p=odds / odds.sum())
        products = peaks(table, Correlator(basis, images[trials])(flat))
        products = products.reshape(TRIALS, len(images), -1).max(axis=2)
        apart = power(images[trials]).sum(axis=1)[:, None] + energies - 2 * products
        apart = np.minimum(apart, distances)
        best = apart.sum(axis=1).argmin()
        chosen.append(trials[best])
        distances = apart[best]
    return images[chosen]
