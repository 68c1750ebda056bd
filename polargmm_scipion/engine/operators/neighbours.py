"""Which points lie near each other. Points are x + iy, each on a numbered sheet (a micrograph)."""

from __future__ import annotations

from typing import Iterator

import numpy as np

MOST_PAIRED = 64  # for each point and strip; keeps a pile of equal points from costing its square
SURVEYED, SURVEYED_PER_SHEET = 4000, 250  # points


def near_pairs(sheets: np.ndarray, points: np.ndarray, radius: float) -> np.ndarray:
    """Return (2, pairs): the rows of every two points of one sheet that are within `radius`."""
    if not len(points):
        return np.empty((2, 0), np.intp)
    x, y = points.real - points.real.min(), points.imag - points.imag.min()
    # Strips along y are laid end to end, so that one sort brings neighbours together.
    width = 1.01 * radius + 1e-4 * max(x.max(), y.max()) + 1e-9
    length, strips = y.max() + 3 * width, x.max() // width + 2
    keys = (sheets * strips + np.floor(x / width)) * length + y
    order = np.argsort(keys)
    keys, points, each = keys[order], points[order], np.arange(len(keys))
    own_strip = each + 1, np.searchsorted(keys, keys + width)
    next_strip = (np.searchsorted(keys, keys + length + side) for side in (-width, width))
    pairs = [np.empty((2, 0), np.intp)]
    for start, end in (own_strip, next_strip):
        rows = each
        for step in range(MOST_PAIRED):
            rows = rows[start[rows] + step < end[rows]]
            others = start[rows] + step
            near = np.abs(points[rows] - points[others]) <= radius
            pairs.append(order[np.stack([rows[near], others[near]])])
    return np.concatenate(pairs, axis=1)


def connected(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return for each of `count` rows the lowest row that a chain of `pairs` joins it to."""
    roots = np.arange(count)
    while pairs.size:
        pairs = roots[pairs]
        pairs = pairs[:, pairs[0] != pairs[1]]
        low, high = pairs.min(axis=0), pairs.max(axis=0)
        roots[high] = low
        while ((above := roots[roots[high]]) != roots[high]).any():
            roots[high] = above
    while ((above := roots[roots]) != roots).any():
        roots = above
    return roots


def survey(sheets: np.ndarray, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows of a few sheets' points, and all distances between them (inf to itself)."""
    order = np.argsort(sheets, kind="stable")
    edges = np.r_[0, np.flatnonzero(np.diff(sheets[order])) + 1, len(order)]
    left = SURVEYED
    for sheet in np.random.default_rng(0).permutation(np.flatnonzero(np.diff(edges) > 1)):
        rows = order[edges[sheet] : edges[sheet + 1]]
        rows = rows[np.argsort(np.abs(points[rows] - points[rows[0]]))[:SURVEYED_PER_SHEET]]
        gaps = np.abs(points[rows, None] - points[rows])
        np.fill_diagonal(gaps, np.inf)
        yield rows, gaps
        if (left := left - len(rows)) <= 0:
            return
