"""Locating a particle: which classes' outlines to try on the wide grid, and which cells to keep."""

from __future__ import annotations

import numpy as np

from ...operators.fourier import power, unit_phasors
from ...operators.packing import floats

LARGEST = 32  # classes that are always tried
CELLS = 12  # of the wide grid, that are screened after a particle was located, at most
CELL_NATS, CELL_SHARE = 5.0, 0.1  # one may trail the best by this, plus this share of its score
ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)


def covering(outlines: np.ndarray, orders: np.ndarray, proportions: np.ndarray) -> np.ndarray:
    """Return the largest classes, and as many others as it takes to stand in for all.

    One class stands in for another if that one's particles lose less in it than a cell may trail.
    Their true shift is then among the `likely_cells`. Strong, varied particles need many classes.
    `orders` are the angular frequencies of the columns of `outlines`.
    """
    chosen = np.argsort(-proportions)[:LARGEST].tolist()
    if len(chosen) == len(outlines):
        return np.array(chosen)
    nats, turns = power(outlines).sum(axis=1) / 2, unit_phasors(np.outer(ANGLES, orders))

    def shortfalls(label: int) -> np.ndarray:
        products = floats(outlines) @ floats(outlines[label] * turns).T
        return _lowest(nats) - (products.max(axis=1) - nats[label])

    missing = np.min([shortfalls(label) for label in chosen], axis=0)
    while missing.max() > 0:
        chosen.append(int(missing.argmax()))
        missing = np.minimum(missing, shortfalls(chosen[-1]))
    return np.array(chosen)


def likely_cells(trials: np.ndarray, particles: int) -> np.ndarray:
    """Return the cells that the outlines do not rule out. Each particle has as many trials."""
    scores = trials["ratio"].reshape(particles, -1)
    ranked = np.sort(scores, axis=1)[:, -CELLS:]
    lowest = np.maximum(_lowest(ranked[:, -1]), ranked[:, 0])
    return trials.compress(np.ravel(scores >= lowest[:, None]))


def _lowest(best: np.ndarray) -> np.ndarray:
    return best - CELL_NATS - CELL_SHARE * np.abs(best)
