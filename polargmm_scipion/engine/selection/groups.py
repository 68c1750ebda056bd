"""Group classes by their common lines.

How well the views of a molecule agree depends on the specimen: to 0.003 for a rigid one at a high
SNR, to 0.08 for a faint protein in nanodiscs of many sizes. So each group learns its own spread.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.statistics import weighted_quantile
from .common_lines import CommonLines

REFERENCES = 24  # classes that stand for a group, so that the cost is linear in the classes
#: In spreads. A mismatch is a sum of squares over a dozen numbers, and such a sum passes this
#: multiple of its median 5 times in 1,000.
ALLOWED_SPREADS = 2.5
#: The mismatches of two equal lines whose contrasts differ by 15%, as the thickness of the ice
#: makes them do in any set, and by a factor of 1.7, beyond which they are not one object's.
SPREADS = 0.01, 0.12


class Group(NamedTuple):
    """Classes that agree with each other, or one that agrees with none."""

    members: np.ndarray
    references: np.ndarray  # some of the members
    spread: float  # a typical member's mismatch with the others

    @property
    def limit(self) -> float:
        return ALLOWED_SPREADS * self.spread


def find_groups(lines: CommonLines, candidates: np.ndarray, votes: np.ndarray) -> list[Group]:
    """Deal the `candidates` into groups. `votes` is every class's weight in them."""
    groups: list[Group] = []
    left = candidates[np.argsort(-votes[candidates], kind="stable")]
    while len(left) > 1 and len(groups) < REFERENCES // 3:
        places = np.linspace(0, len(left) - 1, min(REFERENCES, len(left))).round().astype(int)
        core = _core(lines, left[places], votes)
        # Leftovers that agree no better among themselves than with a molecule are not another one.
        apart = [np.median(lines.mismatch(core.members, other.references)) for other in groups]
        if len(core.members) < 2 or min(apart, default=np.inf) < core.limit:
            break
        joins = mismatch_with(lines, left, core.members, votes) <= core.limit
        joins |= np.isin(left, core.members)
        groups.append(core._replace(members=left[joins]))
        left = left[~joins]
    return groups + [Group(one, one, SPREADS[0]) for one in left[:, None]]


def mismatch_with(
    lines: CommonLines, classes: np.ndarray, references: np.ndarray, votes: np.ndarray
) -> np.ndarray:
    """Return each class's median mismatch with the references other than itself; 0 if none is."""
    others = votes[references] * (classes[:, None] != references)
    return weighted_quantile(lines.mismatch(classes, references), others, 0.5)


def _core(lines: CommonLines, classes: np.ndarray, votes: np.ndarray) -> Group:
    """Return the group that has the most votes among a few classes."""
    mismatch = lines.mismatch(classes, classes)
    own = votes[classes]
    greatest = SPREADS[len(classes) > 3]  # among fewer, any mismatch would pass for the spread

    def spread_of(values: np.ndarray, weights: np.ndarray) -> float:
        return float(np.clip(weighted_quantile(values, weights, 0.5), SPREADS[0], greatest))

    # In a mixture of up to three molecules, the nearest quarter of the others are a class's own.
    spread = spread_of(weighted_quantile(mismatch, own * (1 - np.eye(len(own))), 0.25), own)
    near = mismatch <= ALLOWED_SPREADS * spread
    inside = near[np.argmax(near @ own * (near.sum(axis=1) > 1))]
    for _ in range(5):  # settles in two or three
        if inside.sum() < 2:
            break
        typical = mismatch_with(lines, classes, classes[inside], votes)
        spread = spread_of(typical[inside], own[inside])
        inside = typical <= ALLOWED_SPREADS * spread
    return Group(classes[inside], classes[inside], spread)
