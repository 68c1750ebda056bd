"""Ids for the classes of a fit that began afresh, so that a class that continues keeps its own."""

from __future__ import annotations

import numpy as np


def continued_ids(
    old_labels: np.ndarray, old_ids: np.ndarray, labels: np.ndarray, count: int
) -> np.ndarray:
    """Return an id for each of `count` classes, given the same particles' old and new labels.

    An old class continues in the one that takes most of its members, if that takes more from no
    other. The rest get ids that have never been used.
    """
    both = (old_labels >= 0) & (labels >= 0)
    shared = np.zeros((len(old_ids), count), int)
    np.add.at(shared, (old_labels[both], labels[both]), 1)
    sources = shared.argmax(axis=0)
    continues = (shared.argmax(axis=1)[sources] == np.arange(count)) & shared.any(axis=0)
    return np.where(continues, old_ids[sources], old_ids.max() + np.cumsum(~continues))
