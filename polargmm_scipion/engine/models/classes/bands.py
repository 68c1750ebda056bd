"""The band limits that a fit of 2D classes goes through, in Å."""

from __future__ import annotations

import math

import numpy as np

from ...estep.plan import LOCATING_CYCLES, SCREEN_CYCLES
from ...inputs import Settings
from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...preparation.sample import Sample

FINEST_BAND = 6.0  # Å; where helices are resolved, and so as much as a 2D class shows
MOST_CYCLES = 48  # across the diameter; time and memory grow with the fourth power of this
BAND_RATIO = 1.6  # from one band to the next, at most; that makes it 2.5 times the functions


def finest_band(sample: Sample, settings: Settings) -> float:
    possible = max(FINEST_BAND, sample.diameter / MOST_CYCLES, 1 / sample.highest_frequency)
    return settings.band_limit or possible


def band_limits(diameter: float, finest: float) -> list[float]:
    """Return the band of the outlines, that of the screen, and even steps down to the `finest`."""
    first = max(diameter / LOCATING_CYCLES, finest)
    second = max(diameter / SCREEN_CYCLES, finest)
    steps = math.ceil(math.log(second / finest, BAND_RATIO) - 1e-6)
    return sorted({first, *np.geomspace(second, finest, steps + 1).tolist()}, reverse=True)


def edge_signal(
    sample: Sample, basis: SteerableBasis, averages: np.ndarray, band_limit: float
) -> np.ndarray:
    """Return the nats that each of (classes, functions) `averages` earns at the band's edge.

    That is the last half step toward the limit, and its signal foretells the next band's.
    """
    edge = np.abs(basis.disc.frequencies) * band_limit * math.sqrt(BAND_RATIO) > 1
    return power(basis.synthesise(averages)) @ (edge * basis.disc.spread(sample.mean_weights)) / 2


def relative_cost(diameter: float, band_limit: float) -> float:
    """Return the time that a band takes, over that of the screen's band."""
    return (diameter / band_limit / SCREEN_CYCLES) ** 4
