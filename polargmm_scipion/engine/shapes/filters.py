"""Filters with one factor for each Fourier ring."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import FourierDisc

#: Cycles across the diameter that draw a particle's outline: 25 Å for one of 200 Å. A convention.
OUTLINE_CYCLES = 8
#: Of the mean weight. It is a tenth of CTF² at zero frequency for an amplitude contrast of 0.1, so
#: it acts mainly at the CTF's zeros.
WIENER_RIDGE = 0.002


def low_pass(disc: FourierDisc, cutoff: float) -> np.ndarray:
    """Return the (rings,) Gaussian that is two standard deviations out at `cutoff` (1/Å)."""
    return np.exp(-2 * (disc.ring_frequencies / cutoff) ** 2, dtype=np.float32)


def padded_weights(weights: np.ndarray) -> np.ndarray:
    """Return the denominator of a Wiener filter, for (..., rings) weights that go as CTF².

    Where the CTF passes next to nothing, dividing by it would only blow up noise.
    """
    return weights + WIENER_RIDGE * weights.mean(axis=-1, keepdims=True) + 1e-12


def envelope(curve: np.ndarray) -> np.ndarray:
    """Return the highest value of a curve at each place or beyond."""
    return np.maximum.accumulate(curve[::-1])[::-1]
