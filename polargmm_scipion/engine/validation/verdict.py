"""Whether to believe a map. It must pass every test, for each lets some kind of wrong map pass."""

from __future__ import annotations

from typing import NamedTuple

from ..operators.statistics import significance_threshold

#: Right maps explained 0.96 to 2 times as much as the classes; a six-fold proteasome 0.92 at most.
LEAST_EXPLAINED = 0.95
LEAST_AGREEMENT = 0.9  # correlation at which two starts are the same map
#: A wrong map of real proteasomes had 0.15. Whole regions of its spectrum were guessed.
LEAST_SCF = 0.3


class MapVerdict(NamedTuple):
    reliable: bool
    reason: str  # a clause for the user


def verdict(significance: float, explained: float, scf: float, agreement: float) -> MapVerdict:
    """`Baseline` has the first two figures, and `Reconstruction` explains the others."""
    share = f"it explains left-out particles {max(explained, 0):.0%} as well as the 2D classes do"
    correlation = f"(correlation {agreement:.2f})"
    if not significance >= significance_threshold(trials=1):
        failure = "the 2D classes show no more than a round blur, so no view can be told"
    elif not explained >= LEAST_EXPLAINED:
        failure = f"{share}, and a right map reaches {LEAST_EXPLAINED:.0%}"
    elif not scf >= LEAST_SCF:
        failure = "the particles were placed in too few directions to fix a 3D shape"
    elif not agreement >= LEAST_AGREEMENT:
        failure = f"independent starts gave different maps {correlation}"
    else:
        return MapVerdict(True, f"{share}, and independent starts agree {correlation}")
    return MapVerdict(False, failure)


def rivals_classes(g, c):
    return g.mean() >= 0.9 * c.mean() - 0.4
