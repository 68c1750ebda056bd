"""The scale of class scores, and the reasons that go with them."""

from __future__ import annotations

from typing import NamedTuple

SELECTED = 0.5  # the score from which a class is unsure
KEEP = 0.75  # and that from which it is kept
DOUBTFUL = 0.6  # the highest score of a class that cannot be judged

MATCHES = "matches other views"
FILAMENT = "a continuous filament"
LOOSE = "matches other views only loosely"
BLURRED = "several views, blurred together"
SMOOTH = "matches other views, but shows little detail"
TOO_FEW = "too few particles to judge"
PICKED = "no stronger than picked noise"
ALONE = "no other view to compare with"
UNMATCHED = "matches no other view"
SHAPELESS = "no fixed shape, like an aggregate"
FRAGMENT = "only a fragment of the molecule"
COPY = "a faint copy of other views"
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
    """Return the score of a test that is passed by this factor: selected from 1, kept from 1.3."""
    return 1 - 1 / (1 + float(margin) ** 4)
