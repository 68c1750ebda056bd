"""A run whose assumptions the images contradict cannot be sure of any class."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..results import Classification
from .reasons import IN_DOUBT
from .verdicts import HIGHEST_UNSURE


def doubted(result: Classification, sentences: list[str]) -> Classification:
    """Add to the result's doubts. If it has any, its `keep` classes become `unsure`."""
    doubts = np.array([*sentences, *(() if result.doubts is None else result.doubts)], str)
    classes = result.classes
    if len(doubts):
        sure = classes.verdicts == "keep"
        classes = replace(
            classes,
            scores=np.minimum(classes.scores, HIGHEST_UNSURE),
            verdicts=np.where(sure, "unsure", classes.verdicts),
            reasons=np.where(sure, IN_DOUBT, classes.reasons),
        )
    return replace(result, classes=classes, doubts=doubts)
