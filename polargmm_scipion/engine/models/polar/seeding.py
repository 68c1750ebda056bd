"""First class centres from images of unknown pose.

k-means++ (Arthur and Vassilvitskii 2007) picks far more centres than are wanted, so that no view is
left out. Rounds of k-means then take turns with dropping the centres that are missed least.
"""

from __future__ import annotations

import numpy as np

from ...columns import TINY
from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.scoring import Correlator, angle_table, peaks

#: Centres in each round, for each one that is wanted. The schedule is a choice: it falls gradually,
#: so that the centres that stay can take over the members of those that go.
SURPLUS = 3, 3, 2, 1.5, 1.2, 1, 1
#: Noise alone sets even twins apart, so distances count from this quantile of them. It is chosen as
#: a minimum that a few outliers cannot move.
TWIN_QUANTILE = 0.05


def first_centres(
    basis: SteerableBasis,
    shifted: np.ndarray,
    angles: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return `count` centres for `shifted`, which is (images, shifts, functions), zero first."""
    each = np.arange(len(shifted))
    table = angle_table(basis, angles)
    flat = shifted.reshape(-1, len(basis))
    energies = power(shifted).sum(axis=2).max(axis=1)

    def distances(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each image's least squared distance, and the shift and angle that give it."""
        series = Correlator(basis, centre[None])(flat)
        products = peaks(table, series).reshape(len(shifted), -1)
        shifts = products.argmax(axis=1)
        turns = (table @ series[:, each * shifted.shape[1] + shifts]).argmax(axis=0)
        squares = power(centre).sum() + energies - 2 * products[each, shifts]
        return squares, shifts, angles[turns]

    centres = []
    nearest = np.full(len(shifted), np.inf)
    odds = np.ones(len(shifted))
    for _ in range(SURPLUS[0] * count):
        centres.append(shifted[rng.choice(each, p=odds / odds.sum()), 0])
        nearest = np.minimum(nearest, distances(centres[-1])[0])
        odds = np.maximum(nearest - np.quantile(nearest, TWIN_QUANTILE), TINY) ** 2

    for surplus in SURPLUS:
        apart, shifts, turns = map(np.array, zip(*map(distances, centres)))
        kept = _most_missed(apart, round(surplus * count))
        labels = kept[apart[kept].argmin(axis=0)]
        aligned = basis.rotate(shifted[each, shifts[labels, each]], turns[labels, each])
        centres = [aligned[labels == k].mean(axis=0) if k in labels else centres[k] for k in kept]
    return np.array(centres)


def _most_missed(distances: np.ndarray, count: int) -> np.ndarray:
    """Drop one centre after another, each time the one whose members lose least by moving on."""
    kept = np.arange(len(distances))
    while len(kept) > count:
        remaining = distances[kept]
        first, second = np.partition(remaining, 1, axis=0)[:2]
        losses = np.bincount(remaining.argmin(axis=0), second - first, len(kept))
        kept = np.delete(kept, losses.argmin())
    return kept
