"""Splits and merges, which take EM out of the optima where two views share a class.

The idea is that of Ueda et al. (2000), Neural Computation 12:2109.
"""

from __future__ import annotations

import numpy as np

from ...estep.posteriors import Posteriors
from ...operators.basis import SteerableBasis
from ...preparation.sample import FOLDS, Sample
from .folds import FoldSums
from .splits import FEWEST_MEMBERS, MARGIN_CAP, Splits, class_totals, class_value

#: The classes that take the members adapt to them, so a merge costs less than it seems. Without
#: this, junk keeps classes that the views of faint apoferritin need.
MERGE_DISCOUNT = 0.5


def split_and_merge(
    sample: Sample,
    basis: SteerableBasis,
    sums: FoldSums,
    found: Posteriors,
    aligned: np.ndarray,
    splits: Splits,
    target: int,
    may_merge: bool = True,
) -> FoldSums:
    """Return the statistics of `target` classes. Renumber the labels of `found`.

    `aligned` is (len(sample), functions): each image in its class's frame. New classes come last.
    """
    classes = len(sums.sizes)
    costs = _merge_costs(sample, found, classes) if may_merge else np.full(classes, np.inf)
    nearest = nearest_classes(flows(sample, found, classes))
    parents, dissolved = choose_moves(splits.gains, costs, nearest, target)

    children = _children(sample, basis, found, aligned, splits.leaving, parents)
    # A parent keeps the rest, the stray shares of other classes' particles included.
    for whole, part in zip(sums, children):
        whole[:, parents] -= part
    sums = FoldSums(sums.images, sums.weights.clip(0), sums.counts.clip(0)).joined(children)

    kept = np.setdiff1d(np.arange(classes + len(parents)), dissolved)
    found.labels[:] = np.where(np.isin(found.labels, kept), np.searchsorted(kept, found.labels), -1)
    return sums.of_classes(kept)


def choose_moves(
    gains: np.ndarray, costs: np.ndarray, nearest: np.ndarray, target: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes to split and those to dissolve. The arrays are (classes,).

    First the number of classes goes toward `target`. Then moves are made in pairs for as long as a
    split brings more than a merge costs. A class takes part in one move at most, and is not
    dissolved together with its nearest class unless the target leaves no choice.
    """
    free = np.ones(len(gains), bool)
    protected = np.zeros(len(gains), bool)
    parents: list[int] = []
    dissolved: list[int] = []

    def dissolve(label: int) -> None:
        dissolved.append(label)
        free[label] = False
        protected[nearest[label]] = True
        protected[nearest == label] = True

    while len(gains) - len(dissolved) > target:
        unprotected = free & ~protected
        allowed = unprotected if unprotected.any() else free
        dissolve(int(np.where(allowed, costs, np.inf).argmin()))

    for parent in np.argsort(-gains, kind="stable"):
        if not free[parent] or gains[parent] == -np.inf:
            continue
        free[parent] = False
        if len(gains) + len(parents) - len(dissolved) >= target:
            prices = np.where(free & ~protected, costs, np.inf)
            if gains[parent] <= MERGE_DISCOUNT * prices.min():
                break
            dissolve(int(prices.argmin()))
        parents.append(parent)
    return np.array(parents, int), np.array(dissolved, int)


def flows(sample: Sample, found: Posteriors, classes: int) -> np.ndarray:
    """Count, as (classes, classes), the members of each whose runner-up is each of the others."""
    pairs = found.labels * classes + found.runners_up
    counts = np.bincount(pairs[sample.usable], minlength=classes**2)
    return sample.pool.sum(counts).reshape(classes, classes)


def nearest_classes(flows: np.ndarray) -> np.ndarray:
    """Return where most of each class's members would go. An empty class needs no other."""
    return np.where(flows.any(axis=1), flows.argmax(axis=1), np.arange(len(flows)))


def _merge_costs(sample: Sample, found: Posteriors, classes: int) -> np.ndarray:
    """Return the `class_value` that dissolving each class into the others would lose."""
    sizes = class_totals(sample, found.labels, classes)
    margins = class_totals(sample, found.labels, classes, found.margins.clip(0, 2 * MARGIN_CAP))
    return class_value(margins / sizes.clip(1), sizes) * (sizes >= FEWEST_MEMBERS)


def _children(
    sample: Sample,
    basis: SteerableBasis,
    found: Posteriors,
    aligned: np.ndarray,
    leaving: np.ndarray,
    parents: np.ndarray,
) -> FoldSums:
    """Return the statistics of the particles that are `leaving` each of the `parents`."""
    children = FoldSums.of_nothing(len(parents), basis)
    leaving = leaving & sample.counted & np.isin(found.labels, parents)
    for fold in range(FOLDS):
        rows = np.flatnonzero(leaving & (sample.folds == fold))
        children.fold(fold).add(
            labels=np.nonzero(found.labels[rows, None] == parents)[1],
            aligned=aligned[rows],
            weights=sample.weights,
            rows=rows,
            shares=found.confidence[rows],
            gains=found.gains[rows],
        )
    return children.over_ranks(sample.pool)
