"""The E-step for particles whose poses are given, so that only their references are unknown.

With nothing to search, one matrix product weighs every reference on all functions. A screen would
save no time, and could miss the small domain that tells two states apart.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..operators.kernels.likelihood import HIGHEST_GAIN, LOWEST_GAIN, PAIR, Templates
from ..operators.packing import floats
from .plan import CANDIDATES
from .priors import over_contrasts


def weigh_as_posed(
    images: np.ndarray, weights: np.ndarray, templates: Templates, contrast_variance: float
) -> np.ndarray:
    """Return (particles, candidates) PAIR records without rows or poses, the most probable first.

    `images` is (particles, functions), in the references' frame, and `weights` (particles, rings).
    """
    rings = templates.ring_power.shape[1]
    products = floats(images) @ templates.coefficients.T
    energies = weights[:, :rings] @ templates.ring_power.T
    ratios = over_contrasts(products, energies, 1, contrast_variance)
    gains = (1 + contrast_variance * products) / (1 + contrast_variance * energies)
    scores = ratios + templates.log_shares
    candidates = np.argsort(-scores, axis=1, kind="stable")[:, :CANDIDATES]

    def listed(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, candidates, axis=1)

    pairs = np.zeros(candidates.shape, PAIR)
    pairs["template"] = candidates
    pairs["energy"] = listed(energies)
    pairs["ratio"] = listed(ratios)
    pairs["gain"] = listed(gains).clip(LOWEST_GAIN, HIGHEST_GAIN)
    pairs["share"] = special.softmax(listed(scores), axis=1)

    best = pairs[:, 0]
    runner_up = pairs[:, :2][:, -1]  # a lone reference is its own
    best["confidence"] = best["share"]
    best["evidence"] = special.logsumexp(scores, axis=1)
    best["rival"] = runner_up["template"]
    best["margin"] = best["ratio"] - runner_up["ratio"]
    return pairs
