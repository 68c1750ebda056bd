"""Whether to believe a map. It must pass every test, for each lets some kind of wrong map pass.

A gain is a left-out particle's log-likelihood, less that under the classes' round average.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..columns import TINY
from ..models.maps.records import AUTO, MapTests
from ..operators.statistics import significance_threshold, standard_error

#: The classes also fit junk, and the left-out particles helped to align their members. So right
#: maps of simulated specimens fell short by up to this share of their gain, plus these nats.
CLASS_ALLOWANCE = 0.2
CLASS_ADVANTAGE = 0.6
LEAST_EXPLAINED = 1 / 3  # however faint the classes are
#: Of the gain of a map without symmetry, which can show a view in several ways. Wrong groups lost
#: 4% on real proteasomes, which are nearly round about their axis, and a quarter elsewhere.
SYMMETRY_ALLOWANCE = 0.03
CORE_ALLOWANCE = 0.1  # likewise if there are several states; simulated ones cost up to 7%
LEAST_AGREEMENT = 0.9  # correlation at which two starts are the same map
#: Correlation with a reference, over all shells. Its start had the first third of them.
REFERENCE_LIKENESS = 0.7
#: A wrong map of real proteasomes had 0.15. Whole regions of its spectrum were guessed.
LEAST_SCF = 0.3


class Confirmation(NamedTuple):
    """How a map agrees with what it does not descend from."""

    agreement: float = 0.0  # with the best map of another start
    likeness: float = 0.0  # with the reference, mostly in detail that no start was given

    @property
    def holds(self) -> bool:
        return self.agreement >= LEAST_AGREEMENT or self.likeness >= REFERENCE_LIKENESS


class Outcome(NamedTuple):
    """Of one test."""

    passed: bool
    finding: str  # a clause for the user


def explained(gains: np.ndarray, class_gains: np.ndarray) -> float:
    """Return what a map gains, over what the classes gain."""
    return float(gains.sum() / max(class_gains.sum(), 1))


def needed_share(class_gains: np.ndarray) -> float:
    """Return what a right map has `explained` at least."""
    advantage = CLASS_ADVANTAGE / max(class_gains.mean(), TINY)
    return max(1 - CLASS_ALLOWANCE - advantage, LEAST_EXPLAINED)


def does_as_well(gains: np.ndarray, rival_gains: np.ndarray, allowance: float) -> bool:
    """Tell whether a map is within a share of its rival's gain, and one standard error."""
    shortfalls = rival_gains - gains
    return shortfalls.mean() <= allowance * abs(rival_gains.mean()) + standard_error(shortfalls)


def classes_show_views(class_gains: np.ndarray) -> Outcome:
    significance = class_gains.mean() / (standard_error(class_gains) + TINY)
    if significance >= significance_threshold(trials=1):
        return Outcome(True, "the 2D classes show more than a round blur")
    return Outcome(False, "the 2D classes show no more than a round blur, so no view can be told")


def symmetry_holds(
    symmetry: str, gains: np.ndarray, plain_gains: np.ndarray, has_states: bool
) -> Outcome:
    """`plain_gains` are those of the best map without symmetry."""
    if does_as_well(gains, plain_gains, CORE_ALLOWANCE if has_states else SYMMETRY_ALLOWANCE):
        return Outcome(True, f"left-out particles fit it about as well with {symmetry} as without")
    margin = f"by {np.mean(plain_gains - gains):.2f} nats each"
    return Outcome(False, f"left-out particles fit it better without {symmetry}, {margin}")


def map_explains_particles(share: float, class_gains: np.ndarray) -> Outcome:
    percent = math.floor(100 * max(share, 0))
    needed = needed_share(class_gains)
    finding = f"it explains left-out particles {percent}% as well as the 2D classes do"
    if share >= needed:
        return Outcome(True, finding)
    return Outcome(False, f"{finding}, and a right map reaches {math.ceil(100 * needed)}%")


def directions_suffice(scf: float) -> Outcome:
    if scf >= LEAST_SCF:
        return Outcome(True, "the particles were placed in enough directions to fix a 3D shape")
    return Outcome(False, "the particles were placed in too few directions to fix a 3D shape")


def map_is_confirmed(confirmation: Confirmation) -> Outcome:
    agreement, likeness = (
        f"(correlation {math.floor(100 * each) / 100:.2f})" for each in confirmation
    )
    if confirmation.likeness >= REFERENCE_LIKENESS:
        return Outcome(True, f"it has the reference's detail, which it was not given {likeness}")
    if confirmation.holds:
        return Outcome(True, f"independent starts agree {agreement}")
    return Outcome(False, f"independent starts gave different maps {agreement}")


class MapVerdict(NamedTuple):
    """Its fields are those of `Reconstruction`."""

    reliable: bool
    reason: str
    remedy: str
    tests: MapTests


def verdict(outcomes: list[Outcome], symmetry: str) -> MapVerdict:
    """The reason is the first failure, or else the second and the last finding.

    `symmetry` is what was asked for.
    """
    passed, findings = map(np.array, zip(*outcomes))
    tests = MapTests(passed, findings)
    if passed.all():
        return MapVerdict(True, f"{findings[1]}, and {findings[-1]}", "", tests)
    return MapVerdict(False, str(findings[passed.argmin()]), _remedy(symmetry), tests)


def _remedy(symmetry: str) -> str:
    more = "more particles, other views or a reference map may help."
    if symmetry == AUTO:
        return f"No symmetry gave a map that holds, so {more}"
    if symmetry == "C1":
        return (
            "Rings, barrels and shells seldom come out without their symmetry, so try the symmetry "
            f"{AUTO}. Otherwise {more}"
        )
    return f"The symmetry may not be {symmetry}, so try the symmetry {AUTO}. Otherwise {more}"
