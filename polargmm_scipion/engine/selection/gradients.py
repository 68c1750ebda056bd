"""Small images of each class's gradient, on which all comparisons are made.

The gradient does not see the level of the background, which the CTF leaves uncertain, and it
weighs detail against outline. No class is filtered by its own FRC: that would dim the small ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.fourier import pixel_positions
from .evidence import ClassEvidence
from .sampling import FINEST_CYCLES, mask


class Gradients(NamedTuple):
    """Masked images, as lists of pixels. Lengths are in diameters."""

    positions: np.ndarray  # (pixels,) x + iy
    signal: np.ndarray  # (classes, 2, pixels) along x and y, of the whole average
    noise: np.ndarray  # likewise of the half sets' difference, scaled to the average's noise


def class_gradients(evidence: ClassEvidence) -> Gradients:
    reach = 1.3 * FINEST_CYCLES / evidence.diameter  # where the filter has died away
    disc = evidence.disc.within(reach)
    cycles = (disc.frequencies * evidence.diameter).astype(np.complex64)
    gains = np.exp(-((np.abs(cycles) / FINEST_CYCLES) ** 4))
    average, difference = (s[:, : len(disc)] * gains for s in (evidence.averages, evidence.noise))

    box = 2 * int(np.ceil(reach * disc.side)) + 2  # also if the input's own pixels are coarser
    positions = pixel_positions(box) * disc.side / box / evidence.diameter
    inside = mask(positions) > 0
    soft = mask(positions[inside])

    def pixels(spectra: np.ndarray) -> np.ndarray:
        return disc.images(spectra, box)[:, inside]

    def gradient(spectra: np.ndarray) -> np.ndarray:
        return np.stack([pixels(1j * k * spectra) * soft for k in (cycles.real, cycles.imag)], 1)

    return Gradients(positions[inside], gradient(average), gradient(difference))
