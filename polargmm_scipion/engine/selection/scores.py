"""The scale of scores, and the reasons that go with them."""

from __future__ import annotations

from typing import NamedTuple

SELECTED, SURE = 0.5, 0.75  # the scores from which a class is unsure, and kept
DOUBTFUL = 0.6  # the highest score of a class that cannot be judged

MATCHES = "matches other views"
FILAMENT = "a continuous filament"
LOOSE = "matches other views only loosely"
BLURRED = "several views, blurred together"
TOO_FEW = "too few particles to judge"
TOO_NOISY = "too noisy to judge"
ALONE = "no other view to compare with"
UNMATCHED = "matches no other view"
FEATURELESS = "featureless, like ice"
BROKEN = "fades along the axis"
EDGE = "an edge, like carbon"
WEAK = "much fainter than the molecule"
NO_SIGNAL = "no signal"
EMPTY = "no particles"


class Finding(NamedTuple):
    """What is made of one class."""

    score: float
    reason: str
    molecule: int = 0  # any label that its other classes share


def passing(margin: float) -> float:
    """Return the score of a test that is passed by this factor: selected from 1, sure from 1.3."""
    return 1 - 1 / (1 + float(margin) ** 4)
