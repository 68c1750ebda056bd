"""Locating a particle: which classes' outlines to try on the wide grid."""

from __future__ import annotations

import math

import numpy as np

from ...operators.fourier import power, unit_phasors
from ...operators.kernels.likelihood import lowest_contender
from ...operators.packing import floats

ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)


def covering(outlines: np.ndarray, orders: np.ndarray, proportions: np.ndarray) -> np.ndarray:
    """Return the largest classes, and as many others as it takes to stand in for all.

    One class stands in for another if that one's particles lose less in it than a cell may trail.
    Their true shift is then among the cells that stay. Strong, varied particles need many classes.
    `orders` are the angular frequencies of the columns of `outlines`.
    """
    chosen = np.argsort(-proportions)[: math.ceil(2 * len(proportions) ** 0.5)].tolist()
    if len(chosen) == len(outlines):
        return np.array(chosen)
    nats, turns = power(outlines).sum(axis=1) / 2, unit_phasors(np.outer(ANGLES, orders))
    turned = floats((outlines * turns.conj()[:, None]).reshape(-1, len(orders)))
    wanted, parts = lowest_contender(nats), floats(outlines)

    def shortfalls(label: int) -> np.ndarray:
        products = (turned @ parts[label]).reshape(len(ANGLES), -1)
        return wanted - (products.max(axis=0) - nats[label])

    missing = np.min([shortfalls(label) for label in chosen], axis=0)
    while missing.max() > 0:
        chosen.append(int(missing.argmax()))
        missing = np.minimum(missing, shortfalls(chosen[-1]))
    return np.array(chosen)
