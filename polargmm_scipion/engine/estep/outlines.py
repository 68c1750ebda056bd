"""Locating a particle: which references' outlines to try on the wide grid."""

from __future__ import annotations

import math

import numpy as np

from ..operators.fourier import power
from ..operators.kernels.likelihood import lowest_contender
from ..operators.packing import tiles
from ..parallel.pool import Pool
from ..shapes import rotational_correlations

#: Times the root of the number of references: those that are tried in any case. It bounds the time.
COMMON_OUTLINES = 2


def covering(
    outlines: np.ndarray, orders: np.ndarray, proportions: np.ndarray, pool: Pool
) -> np.ndarray:
    """Return the commonest references, and as many others as it takes to stand in for all.

    One stands in for another if that one's particles lose less in it than a cell may trail. Their
    true shift is then among the cells that stay. Strong, varied particles need many references.
    `outlines` is (references, functions), and `orders` has the functions' angular frequencies.
    """
    commonest = math.ceil(COMMON_OUTLINES * math.sqrt(len(proportions)))
    chosen = np.argsort(-proportions)[:commonest].tolist()
    nats = power(outlines).sum(axis=1) / 2
    wanted = lowest_contender(nats)
    angles = np.linspace(0, 2 * np.pi, 4 * orders.max() + 1, endpoint=False)

    def shortfalls_of(labels: np.ndarray) -> np.ndarray:
        products = rotational_correlations(orders, outlines[labels], outlines, angles).max(axis=0)
        return wanted - (products - nats[labels, None])

    shortfalls = np.concatenate(list(pool.map(shortfalls_of, tiles(np.arange(len(outlines))))))
    missing = shortfalls[chosen].min(axis=0)
    while missing.max() > 0:
        chosen.append(int(missing.argmax()))
        missing = np.minimum(missing, shortfalls[chosen[-1]])
    return np.array(chosen)
