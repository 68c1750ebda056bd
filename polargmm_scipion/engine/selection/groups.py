"""Group classes by their common lines.

How well the views of a molecule agree depends on the specimen: to 0.003 for a rigid one at a high
SNR, to 0.08 for a faint protein in nanodiscs of many sizes. So each group learns its own spread.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .common_lines import CommonLines

ANCHORS = 24  # classes that a group is looked for among
WITNESSES = 12  # of its members, which all other classes are then held against
MOST_GROUPS = 8
TOLERANCE = 2.5  # spreads; views of real beta-galactosidase reach 2, and its junk starts at 3
# The least spread leaves room for views in ice of different thickness, and still parts proteasome
# from beta-galactosidase. The greatest is that of TRPV1, with a margin.
LEAST_SPREAD, GREATEST_SPREAD = 0.015, 0.12
FEWEST_TO_LEARN = 4  # classes; among fewer, any mismatch would pass for the spread


class Group(NamedTuple):
    """Classes that agree with each other, or one that agrees with none."""

    members: np.ndarray
    witnesses: np.ndarray
    spread: float  # a typical member's mismatch with the others


def find_groups(lines: CommonLines, candidates: np.ndarray, weights: np.ndarray) -> list[Group]:
    """Deal the `candidates` into groups. `weights` is every class's say in them."""
    groups: list[Group] = []
    left = candidates[np.argsort(-weights[candidates], kind="stable")]
    while len(left) > 1 and len(groups) < MOST_GROUPS:
        core, spread = _core(lines, _spaced(left, ANCHORS), weights)
        witnesses, limit = _spaced(core, WITNESSES), TOLERANCE * spread
        # Leftovers that agree no better among themselves than with a molecule are not another one.
        apart = [np.median(lines.mismatch(witnesses, other.witnesses)) for other in groups]
        if len(core) < 2 or min(apart, default=np.inf) < limit:
            break
        joins = np.isin(left, core) | (mismatch_with(lines, left, witnesses, weights) <= limit)
        groups.append(Group(left[joins], witnesses, spread))
        left = left[~joins]
    return groups + [Group(one, one, LEAST_SPREAD) for one in left[:, None]]


def mismatch_with(
    lines: CommonLines, classes: np.ndarray, witnesses: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return each class's median mismatch with the witnesses other than itself; 0 if none is."""
    votes = weights[witnesses] * (classes[:, None] != witnesses)
    return _quantiles(lines.mismatch(classes, witnesses), votes, 0.5)


def _core(lines: CommonLines, anchors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the weightiest group among the anchors, and its spread."""
    mismatch, say = lines.mismatch(anchors, anchors), weights[anchors]
    greatest = GREATEST_SPREAD if len(anchors) >= FEWEST_TO_LEARN else LEAST_SPREAD

    def spread_of(values: np.ndarray, votes: np.ndarray) -> float:
        return float(np.clip(_quantiles(values[None], votes[None], 0.5)[0], LEAST_SPREAD, greatest))

    # In a mixture of up to three molecules, the nearest quarter of the others are a class's own.
    spread = spread_of(_quantiles(mismatch, say * (1 - np.eye(len(say))), 0.25), say)
    near = mismatch <= TOLERANCE * spread
    inside = near[np.argmax(near @ say * (near.sum(axis=1) > 1))]
    for _ in range(5):  # settles in two or three
        if inside.sum() < 2:
            break
        typical = mismatch_with(lines, anchors, anchors[inside], weights)
        spread = spread_of(typical[inside], say[inside])
        inside = typical <= TOLERANCE * spread
    return anchors[inside], spread


def _spaced(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)]


def _quantiles(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """Return for each row the least value that has `share` of the weight at or below it."""
    order = np.argsort(values, axis=1)
    cumulative = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    reached = np.argmax(cumulative >= share * cumulative[:, -1:], axis=1)
    return np.take_along_axis(values, order, axis=1)[np.arange(len(values)), reached]
