"""Which points lie near each other. Points are x + iy, each on a numbered micrograph."""

from __future__ import annotations

from typing import Iterator

import numpy as np

from ..parallel.pool import Pool

#: Points in one tree, or as many more as make whole micrographs. It only sizes the threads' tasks.
POINTS_AT_ONCE = 4096
#: Of equal points that are all paired. It bounds memory, since more would cost their square.
LARGEST_PILE = 64
#: The points that `survey` looks at, in all and on one micrograph. Both are bounds on its cost.
SURVEYED = 4000
SURVEYED_PER_MICROGRAPH = 250


def near_pairs(
    micrographs: np.ndarray, points: np.ndarray, radius: float, pool: Pool | None = None
) -> np.ndarray:
    """Return (2, pairs): the rows of every two points of one micrograph within `radius`."""
    from scipy.spatial import KDTree

    def pairs_among(rows: np.ndarray) -> np.ndarray:
        rows = rows[np.lexsort([points[rows], micrographs[rows]])]
        heights = micrographs[rows] * (2 * radius + 1)  # sets micrographs out of each other's reach
        places = np.c_[points[rows].real, points[rows].imag, heights]
        piled = np.zeros(len(rows), bool)
        piled[LARGEST_PILE:] = (places[LARGEST_PILE:] == places[:-LARGEST_PILE]).all(axis=1)
        tree = KDTree(places[~piled], balanced_tree=False)
        near = rows[~piled][tree.query_pairs(radius, output_type="ndarray").T]
        chained = [rows[np.flatnonzero(piled) - 1], rows[piled]]  # each to the one before it
        return np.c_[near, chained]

    order = np.argsort(micrographs, kind="stable")
    starts = np.searchsorted(micrographs[order], micrographs[order[::POINTS_AT_ONCE]])
    parts = np.split(order, np.unique(starts))[1:]
    found = (pool.map if pool else map)(pairs_among, parts)
    return np.concatenate([np.empty((2, 0), np.intp), *found], axis=1)


def connected(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return for each of `count` rows the lowest row that a chain of `pairs` joins it to."""
    from scipy.sparse import coo_matrix, csgraph

    roots = np.arange(count)
    linked, ends = np.unique(pairs.ravel(), return_inverse=True)
    if len(linked):
        links = coo_matrix((np.ones(pairs.shape[1]), ends.reshape(2, -1)), (len(linked),) * 2)
        _, labels = csgraph.connected_components(links, directed=False)
        _, firsts = np.unique(labels, return_index=True)
        roots[linked] = linked[firsts[labels]]
    return roots


def survey(micrographs: np.ndarray, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows of a few micrographs' points, and their distances (inf to themselves)."""
    order = np.argsort(micrographs, kind="stable")
    edges = np.r_[0, np.flatnonzero(np.diff(micrographs[order])) + 1, len(order)]
    left = SURVEYED
    with_pairs = np.flatnonzero(np.diff(edges) > 1)
    for index in np.random.default_rng(0).permutation(with_pairs):
        rows = order[edges[index] : edges[index + 1]]
        nearest_first = np.argsort(np.abs(points[rows] - points[rows[0]]))
        rows = rows[nearest_first[:SURVEYED_PER_MICROGRAPH]]
        gaps = np.abs(points[rows, None] - points[rows])
        np.fill_diagonal(gaps, np.inf)
        yield rows, gaps
        left -= len(rows)
        if left <= 0:
            return
