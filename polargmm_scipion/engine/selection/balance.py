"""Thin the commonest views, so that they do not dominate a 3D map."""

from __future__ import annotations

import numpy as np

from ...errors import InputError

# Both are policy and not tuned: levelling down to a view of ten particles would leave nothing.
TINY_SHARE = 0.05  # the rarest views, with less than this between them, do not set the level
LEAST_KEPT = 0.2  # of the particles, at full balance


def balanced(views: np.ndarray, confidence: np.ndarray, strength: float) -> np.ndarray:
    """Tell for each particle whether it stays. Those of view 0 are not selected, and never do.

    No view keeps more than a cap, and the least confident go first. As `strength` goes from 0 to 1,
    the cap falls in equal ratios from the size of the commonest view to `level`.
    """
    if not 0 <= strength <= 1:
        raise InputError(f"the balance is {strength:g}; give 0 (no change) to 1 (level views)")
    stays = np.asarray(views) > 0
    if not stays.any():
        return stays
    rows = np.flatnonzero(stays)
    view = np.asarray(views)[rows]
    confidence = np.asarray(confidence, float)[rows]
    sizes = np.bincount(view)
    cap = round(sizes.max() ** (1 - strength) * level(sizes) ** strength)
    # Confidence is often exactly 1. Ties go by chance, or the last micrographs would lose them all.
    chance = np.random.default_rng(0).permutation(len(rows))
    order = chance[np.lexsort((-confidence[chance], view[chance]))]
    rank = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[view[order]]
    stays[rows[order[rank >= cap]]] = False
    return stays


def level(sizes: np.ndarray) -> int:
    """Return the size to which full balance cuts views of these sizes."""
    sizes = np.sort(sizes[sizes > 0])
    if len(sizes) == 1:
        return int(sizes[0])
    total = sizes.sum()
    rarer = np.cumsum(sizes) - sizes
    smallest = sizes[np.argmax(rarer + sizes >= TINY_SHARE * total)]
    # A view well under an even share, and not much commoner than that one, is rare too.
    rare = sizes[sizes < min(2 * smallest, 2 / 3 * sizes.mean())].max(initial=smallest)
    kept_at_each_size = rarer + sizes * np.arange(len(sizes), 0, -1)
    least = np.interp(LEAST_KEPT * total, np.r_[0, kept_at_each_size], np.r_[0, sizes])
    return int(max(min(rare, sizes[-2], sizes.mean()), np.ceil(least)))
