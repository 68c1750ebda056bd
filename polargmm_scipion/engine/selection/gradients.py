"""Small images of each class's gradient, on which all comparisons are made.

The gradient does not see the level of the background, which the CTF leaves uncertain, and it
weighs detail against outline. No class is filtered by its own FRC: that would dim the small ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.fourier import pixel_positions, soft_disc
from .evidence import ClassEvidence

BAND = 9.0  # cycles across the diameter; past it, views blur and noise takes over
MASK_RADIUS, MASK_EDGE = 0.47, 0.15  # diameters


class Gradients(NamedTuple):
    """Masked images, as lists of pixels. Lengths are in diameters."""

    positions: np.ndarray  # (pixels,) x + iy
    signal: np.ndarray  # (classes, 2, pixels) along x and y, of the whole average
    noise: np.ndarray  # likewise of the half sets' difference, scaled to the average's noise
    density_power: np.ndarray  # (classes,) of the average itself, on the gradient's scale


def class_gradients(evidence: ClassEvidence) -> Gradients:
    reach = 1.3 * BAND / evidence.diameter  # where the filter has died away
    disc = evidence.disc.within(reach)
    cycles = (disc.frequencies * evidence.diameter).astype(np.complex64)
    weights = disc.spread(evidence.weights) + np.float32(1e-12)
    shares = weights / weights.sum(axis=1, keepdims=True)
    halves = evidence.halves[..., : len(disc)] * np.exp(-((np.abs(cycles) / BAND) ** 4))
    average = (halves * shares).sum(axis=1)
    difference = (halves[:, 0] - halves[:, 1]) * np.sqrt(shares.prod(axis=1))

    box = 2 * int(np.ceil(reach * disc.side)) + 2  # also if the input's own pixels are coarser
    positions = pixel_positions(box) * disc.side / box / evidence.diameter
    mask = soft_disc(np.abs(positions), MASK_RADIUS, MASK_EDGE)
    inside = mask > 0
    mask = mask[inside]

    def pixels(spectra: np.ndarray) -> np.ndarray:
        return disc.images(spectra, box)[:, inside]

    def gradient(spectra: np.ndarray) -> np.ndarray:
        return np.stack([pixels(1j * k * spectra) * mask for k in (cycles.real, cycles.imag)], 1)

    density, rim = pixels(average), mask * (1 - mask) + 1e-6
    density -= (density @ rim / rim.sum())[:, None]
    power = np.square(density * mask).sum(axis=1)
    return Gradients(positions[inside], gradient(average), gradient(difference), power)
