"""How far each particle's shift is searched."""

from __future__ import annotations

import numpy as np

from ...operators.kernels.likelihood import NEAR, RISK, WIDE
from ...preparation.sample import FOLDS, Sample
from ..base import Matches
from .priors import Priors

USUAL_LIMIT = 1 / 6  # of the diameter


def doubtful(sample: Sample, matches: Matches) -> np.ndarray:
    """Mark the half of the particles that fit worse. One that was not found would be among them."""
    typical = np.median(sample.gather(matches.evidence)[sample.gather(sample.usable)])
    return sample.usable & (matches.evidence <= typical)


def reaches(sample: Sample, priors: Priors, done: int) -> np.ndarray:
    """Return each particle's reach after `done` iterations.

    Classes are centred alike, so a shift that suits one is near the best for the others. Particles
    take turns to be searched everywhere, less often the more that costs.
    """
    if done < 2 or not priors.shift_limit:
        return np.full(len(sample), WIDE)
    period = round(4 * max(priors.shift_limit / (USUAL_LIMIT * sample.diameter), 1))
    return np.where((sample.places // FOLDS + done) % period, NEAR, WIDE)


def needed_limit(sample: Sample, near: Matches, far: Matches, priors: Priors, tried: int) -> float:
    """Return a limit that takes in the particles which a further search has found elsewhere.

    `far` has that search's matches, which stand for `tried` particles. If only a few were found,
    the limit stays.
    """
    found = (far.labels >= 0) & (far.evidence - near.evidence > -np.log(RISK))
    lengths = np.sort(sample.gather(np.abs(far.shifts - priors.shift_mean) * found))[::-1]
    few = min(int(RISK / 4 * tried) + 2, len(lengths) - 1)
    if lengths[few] <= priors.shift_limit:
        return priors.shift_limit
    return min(1.2 * float(lengths[few // 2]), sample.diameter / 2)
