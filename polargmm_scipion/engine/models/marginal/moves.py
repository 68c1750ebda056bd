"""Splits, merges and births, which take EM out of the optima where two views share a class."""

from __future__ import annotations

import numpy as np

from ...preparation.sample import FOLDS, Sample
from .course import Step
from .expectation import Posteriors
from .folds import FoldSums
from .splits import MARGIN_CAP, OUTLIERS, Splits, class_value

#: The class that takes the members adapts to them, so a merge costs less than it seems.
MERGE_DISCOUNT = 0.5


def split_and_merge(
    sample: Sample,
    stats: FoldSums,
    found: Posteriors,
    aligned: np.ndarray,
    splits: Splits,
    step: Step,
) -> FoldSums:
    """Return the statistics after a step's moves, and renumber the labels of `found`."""
    classes = len(stats.sizes)
    costs = _merge_costs(sample, found, classes)
    nearest = nearest_classes(flows(sample, found, classes))
    parents, dissolved = choose_moves(splits.gains, costs, nearest, step.classes)
    stats = _split(sample, stats, found, aligned, splits.leaving, parents)
    kept = np.setdiff1d(np.arange(classes + len(parents)), dissolved)
    survives = np.isin(found.labels, kept)
    found.labels[:] = np.where(survives, np.searchsorted(kept, found.labels), -1)
    born = _births(sample, aligned, splits.misfits, step.births, stats.weights.shape[2])
    born.counts[-1] = sample.count / classes / 2  # a fair prior until they have members
    return stats.take(kept).joined(born)


def choose_moves(
    gains: np.ndarray, costs: np.ndarray, nearest: np.ndarray, target: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes to split and those to dissolve.

    First the number of classes goes toward `target`. Then moves are made in pairs for as long as a
    split brings more than a merge costs. A class takes part in one move at most, and is not
    dissolved together with its nearest class unless the target leaves no choice.
    """
    free, protected = np.ones(len(gains), bool), np.zeros(len(gains), bool)
    parents: list[int] = []
    dissolved: list[int] = []

    def richest() -> tuple[int, float]:
        allowed = np.where(free, gains, -np.inf)
        return int(allowed.argmax()), allowed.max()

    def cheapest(among: np.ndarray) -> tuple[int, float]:
        allowed = np.where(among, costs, np.inf)
        return int(allowed.argmin()), allowed.min()

    def dissolve(label: int) -> None:
        dissolved.append(label)
        free[label], protected[nearest[label]], protected[nearest == label] = False, True, True

    while len(gains) - len(dissolved) > target:
        dissolve(cheapest(free & ~protected if (free & ~protected).any() else free)[0])
    while len(gains) + len(parents) < target and richest()[1] > -np.inf:
        parents.append(richest()[0])
        free[parents[-1]] = False
    while True:
        parent, gain = richest()
        free[parent] = False
        label, cost = cheapest(free & ~protected)
        if not gain > MERGE_DISCOUNT * cost:
            return np.array(parents, int), np.array(dissolved, int)
        parents.append(parent)
        dissolve(label)


def flows(sample: Sample, found: Posteriors, classes: int) -> np.ndarray:
    """Count for each class the members whose next best class is each of the others."""
    pairs = found.labels * classes + found.rivals
    counts = np.bincount(pairs[sample.usable], minlength=classes**2)
    return sample.pool.sum(counts).reshape(classes, classes)


def nearest_classes(flows: np.ndarray) -> np.ndarray:
    """Return where most of each class's members would go. An empty class needs no other."""
    return np.where(flows.any(axis=1), flows.argmax(axis=1), np.arange(len(flows)))


def _merge_costs(sample: Sample, found: Posteriors, classes: int) -> np.ndarray:
    """Return what dissolving each class into the others would cost."""
    labels, margins = found.labels[sample.usable], found.margins[sample.usable]
    sizes = sample.pool.sum(np.bincount(labels, minlength=classes))
    totals = sample.pool.sum(np.bincount(labels, margins.clip(0, 2 * MARGIN_CAP), classes))
    return class_value(totals / sizes.clip(1), sizes) * (sizes >= OUTLIERS)


def _split(
    sample: Sample,
    stats: FoldSums,
    found: Posteriors,
    aligned: np.ndarray,
    leaving: np.ndarray,
    parents: np.ndarray,
) -> FoldSums:
    """Return the statistics with one more class for each of `parents`, at the end."""
    children = FoldSums.empty(len(parents), stats.sums.shape[2], stats.weights.shape[2])
    for child, parent in enumerate(parents):
        rows = np.flatnonzero(leaving & sample.counted & (found.labels == parent))
        shares = (sample.folds[rows] == np.arange(FOLDS)[:, None]) * found.confidence[rows]
        gains, weights = found.gains[rows], sample.weights[rows, : stats.weights.shape[2]]
        children.sums[:, child] = shares * gains @ aligned[rows]
        children.weights[:, child] = shares * gains**2 @ weights
        children.counts[:, child] = shares.sum(axis=1)
    children = FoldSums(*map(sample.pool.sum, children))
    # The parent keeps the rest, the stray shares of other classes' particles included.
    for whole, part in zip(stats, children):
        whole[:, parents] -= part
    return FoldSums(stats.sums, stats.weights.clip(min=0), stats.counts.clip(min=0)).joined(
        children
    )


def _births(
    sample: Sample, aligned: np.ndarray, misfits: np.ndarray, count: int, rings: int
) -> FoldSums:
    """Return new classes of one particle each, from those that their own classes explain worst.

    A rare view is scattered over many classes, so no split finds it. The founders come from the
    last fold, whose statistics last until all other folds have had the chance to join them.
    """
    last = sample.gather(np.where(sample.folds == FOLDS - 1, misfits, 0))
    rows, places, count = sample.locate(np.argsort(-last)[: min(count, np.count_nonzero(last))])
    born = FoldSums.empty(count, aligned.shape[1], rings)
    born.sums[-1] = sample.pool.assemble(aligned[rows], places, count)
    born.weights[-1] = sample.pool.assemble(sample.weights[rows, :rings], places, count)
    return born
