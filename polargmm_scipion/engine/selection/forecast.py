"""Where to cut the particle scores, and what that cut is expected to get wrong."""

from __future__ import annotations

import numpy as np

from ..results import KEPT_SCORE, Forecast
from .evidence import PICKING_GAIN

#: By this factor the odds of all scores may be off together, as the shares of the kinds are.
ODDS_ERROR = 3.0


def best_cut(scores: np.ndarray) -> float:
    """Return the score from which a pick helps a map, to two decimals.

    If junk acts as noise, a map's signal-to-noise ratio goes as particles² / picks. At its
    greatest, the last pick scores half the mean of those before it.
    """
    ranked = np.sort(scores.astype(float))[::-1]
    particles = np.cumsum(ranked)
    picks = np.arange(len(ranked)) + 1
    best = np.argmax(particles**2 / picks)
    return round(particles[best] / picks[best] / 2, 2) or KEPT_SCORE


def forecast(scores: np.ndarray, kept: np.ndarray) -> Forecast | None:
    """Take the scores of distinct picks at their word. Return None if none is `kept`."""
    if not kept.any():
        return None

    def errors(odds: float) -> tuple[float, float]:
        chances = odds * scores / (odds * scores + (1 - scores))
        lost = chances[~kept].sum(dtype=float) / chances.sum(dtype=float)
        return float(lost), float(1 - chances[kept].mean(dtype=float))

    lost, junk = errors(1)
    least_lost, most_junk = errors(1 / ODDS_ERROR)
    most_lost, least_junk = errors(ODDS_ERROR)
    return Forecast(
        lost=lost,
        junk=junk,
        lost_range=(min(least_lost, lost), max(most_lost, lost)),
        junk_range=(least_junk, most_junk),
    )


def faintness_doubts(evidence: np.ndarray) -> list[str]:
    """Return a warning if most of the kept picks, which earn this `evidence`, might be noise."""
    if not len(evidence) or np.median(evidence) >= PICKING_GAIN:
        return []
    return [
        "The particles are too faint to sort well, so all picks that could be one are kept. More "
        "particles, thinner ice or more defocus would help, and so may a 3D map. Most picks hold "
        "no more signal than a picker could have found in noise, which averages to its template: "
        "trust only features that the template did not have."
    ]
