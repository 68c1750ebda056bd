"""The Fourier ring correlation of a class's half sets, and the filter and resolution it gives."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import FourierDisc, power
from ..results import FRC_THRESHOLD
from ..shapes import envelope

SMALLEST_SHARE = 0.05  # the filter damps a ring but never empties it; a judgement
#: What the search of classes and poses finds in noise. With it, the resolutions of simulated
#: classes with an evidence of 15 to 150 are honest.
SEARCH_NATS = 4.0


def ring_correlation(disc: FourierDisc, halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the FRC (rings,) of two spectra (2, len(disc)), and its numerator."""
    even, odd = halves
    cross = disc.ring_sums((even * odd.conj()).real)
    even_power, odd_power = disc.ring_sums(power(halves))
    return cross / (np.sqrt(even_power * odd_power) + 1e-30), cross


def smoothed(frc: np.ndarray, disc: FourierDisc, diameter: float) -> np.ndarray:
    """Average each ring with its neighbours; within 1 / diameter they are not independent."""
    apart = (disc.ring_frequencies[:, None] - disc.ring_frequencies) * diameter
    window = np.exp(-0.5 * apart**2)
    window /= window.sum(axis=0)
    return (frc @ window).astype(np.float32)


def discounted_correlation(
    disc: FourierDisc, halves: np.ndarray, weights: np.ndarray, evidence: float
) -> np.ndarray:
    """Return the FRC (rings,) without the signal that both halves owe to one reference.

    Only the part of their product that changes when the average is turned guides the search for an
    angle, and only that part can be found in noise. The signal-to-noise ratio, FRC / (1 - FRC), is
    multiplied by the share that is genuine.
    """
    frc, cross = ring_correlation(disc, halves)
    even, odd = halves.real
    round_part = np.maximum(disc.ring_means(even) * disc.ring_sums(odd), 0)
    turning = np.maximum(cross - round_part, 0)
    cross = cross.clip(0) + 1e-30
    guiding_nats = max(evidence, 0) * (turning @ weights + 1e-30) / (cross @ weights)
    spurious = turning / cross * SEARCH_NATS / (guiding_nats + SEARCH_NATS)
    return (1 - spurious) * frc / (1 - spurious * frc.clip(0, 1) + 1e-9)


def wiener_filter(frc: np.ndarray) -> np.ndarray:
    """Return the share of signal (rings,) in the whole average, made monotonic against ringing.

    The whole has twice a half's signal-to-noise ratio, so that share is 2 FRC / (1 + FRC).
    """
    frc = frc.clip(0, 1)
    return np.maximum(envelope(2 * frc / (1 + frc)), SMALLEST_SHARE)


def crossing_ring(frc: np.ndarray, weights: np.ndarray) -> float:
    """Return the ring, with a fraction, where the curve falls below the threshold for good.

    That is where its summed lead over the threshold is greatest. A ring near a zero of the CTF has
    little say, so a dip there is passed if the curve recovers.
    """
    lead = frc - FRC_THRESHOLD
    say = (weights / envelope(weights)) ** 4
    last = np.cumsum(lead * say).argmax()
    ring = last + 1
    if lead[last] < 0:
        return 1
    if ring == len(frc):
        return float(ring)
    drop = max(lead[last] - lead[ring], lead[last], 1e-9)
    return float(ring + lead[last] / drop)
