"""Focused classification: sort one view's particles by a small domain that moves or is absent.

EM cannot find such states. They differ in a few dozen of a class's hundreds of dimensions, and the
noise of the others outweighs that. So where several classes show one view, their particles are
pooled, and are dealt out again if what varies among them lies in one place.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy import special
from scipy.sparse import coo_matrix, csgraph

from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.kernels.likelihood import NEAR
from ...parallel.pool import blocks
from ...preparation.sample import FOLDS, Sample
from ..base import put
from .domains import AXES, Windows
from .expectation import BLOCK, CANDIDATES, Posteriors, References, Starts, expect, losses
from .folds import FoldSums
from .moves import flows
from .priors import Priors
from .splits import OUTLIERS, Residuals, residuals_of

#: Two classes show one view if one loses less than this many nats in the other, beyond what its
#: noise explains, and less than this share of its own. Plain splits find states further apart.
SAME_NATS, SAME_SHARE = 8.0, 0.15
STARTS, ROUNDS = 4, 40  # of the mixture that is fitted along the domain's axes
NUDGE = 0.1  # noise deviations; enough to deal a state's particles out between its classes


def focus(
    sample: Sample,
    stats: FoldSums,
    matches: Posteriors,
    search_for: Callable[[np.ndarray], References],
    priors: Priors,
    radius: float,
    rng: np.random.Generator,
) -> None:
    """Change `stats` and `matches` for each view that has a domain that varies.

    `search_for` gives the search among some of the classes.
    """
    sizes = stats.sizes
    rivals = np.argsort(-flows(sample, matches, len(sizes)), axis=1)[:, : CANDIDATES // 2]
    views = _views(search_for(np.arange(len(sizes))), priors, sample, sizes, rivals)
    if not views:
        return
    windows = Windows(sample.disc, sample.mean_weights, sample.diameter, radius)
    # Each half set must have more particles than its covariance has dimensions.
    for view in (view for view in views if sizes[view].sum() > 4 * len(windows.basis)):
        search, rows = search_for(view[:1]), np.flatnonzero(np.isin(matches.labels, view))
        basis, (found, aligned) = (
            search.basis,
            _aligned(sample, search, priors, rows, matches.shifts),
        )
        coarse = basis.overlaps(windows.basis, sample.mean_weights)
        average = (search.averages @ coarse).astype(np.complex64)
        spectrum = windows.basis.synthesise(average)
        slopes = windows.basis.slopes(spectrum, sample.mean_weights)[0]
        weights = sample.weights[rows, : windows.basis.disc.rings] * found.gains[:, None]
        own = average[0], spectrum[0], slopes
        residuals = residuals_of(windows.basis, *own, weights, aligned @ coarse)
        axes, places = _domain(sample, windows, rows, residuals, len(view) - 1)
        if axes.size:
            centres = _cluster(places[~np.isnan(places[:, 0])], len(view), rng)
            shares = special.softmax(_closeness(places[sample.places[rows]], centres), axis=1)
            new = found._replace(evidence=matches.evidence[rows])
            labels, confidence = view[shares.argmax(axis=1)], shares.max(axis=1)
            put(matches, rows, new._replace(labels=labels, confidence=confidence))
            offsets = (centres @ axes.T).astype(np.float32).view(np.complex64) @ coarse.T
            for whole, part in zip(stats, _states(sample, basis, rows, found, aligned, offsets)):
                whole[:, view] = part


def _views(
    search: References,
    priors: Priors,
    sample: Sample,
    sizes: np.ndarray,
    rivals: np.ndarray,
) -> list[np.ndarray]:
    """Return the sets of classes that hardly differ, each with its largest class first."""
    noise = 2 * len(search.basis) / (sizes + 1)
    limits = np.minimum(SAME_NATS + noise, SAME_SHARE * power(search.averages).sum(axis=1) / 2)
    lost = losses(search, priors, sample.mean_weights, rivals, sample.pool)
    classes, ranks = np.nonzero(lost < limits[:, None])
    links = coo_matrix(
        (np.ones(len(classes)), (classes, rivals[classes, ranks])), (len(sizes),) * 2
    )
    numbers = csgraph.connected_components(links, directed=False)[1]
    numbers[sizes < OUTLIERS] = np.bincount(numbers, sizes).argmax()  # put them to use
    order = np.argsort(-sizes, kind="stable")
    found = (order[numbers[order] == number] for number in np.unique(numbers))
    return [view for view in found if len(view) > 1]


def _aligned(
    sample: Sample, search: References, priors: Priors, rows: np.ndarray, shifts: np.ndarray
) -> tuple[Posteriors, np.ndarray]:
    def align(part: np.ndarray) -> tuple[np.ndarray, ...]:
        found = expect(
            sample, search, priors, Starts(part, shifts[part], reach=NEAR), align=True, steps=2
        )
        return (*found.posteriors, found.responsibilities.aligned[found.best])

    parts = sample.pool.map(align, blocks(rows, BLOCK) or [rows])
    *columns, aligned = map(np.concatenate, zip(*parts))
    return Posteriors(*columns), aligned


def _domain(
    sample: Sample, windows: Windows, rows: np.ndarray, residuals: Residuals, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` axes, and the whole sample's places along them; NaN outside `rows`."""
    pool, counted, folds = sample.pool, sample.counted[rows], sample.folds[rows]
    values, removed = residuals
    counts = pool.sum(np.bincount(folds[counted] % 2, minlength=2))
    values = values - (pool.sum(values[counted].sum(axis=0)) / counts.sum()).astype(np.float32)
    halves = (values[counted & (folds % 2 == half)] for half in (0, 1))
    squares = pool.sum(np.stack([half.T @ half for half in halves]))
    covariances = (squares / counts.clip(1)[:, None, None] + removed @ removed.T).astype(np.float32)
    axes = windows.local_axes(covariances, counts.sum())
    places = np.full((len(sample), min(axes.shape[1], most)), np.nan)
    places[rows] = values @ axes[:, :most]
    return axes[:, :most], sample.gather(places)


def _states(
    sample: Sample,
    basis: SteerableBasis,
    rows: np.ndarray,
    found: Posteriors,
    aligned: np.ndarray,
    offsets: np.ndarray,
) -> FoldSums:
    """Return the statistics of classes that are the rows' average plus their `offsets`.

    They share all else, so that none wins particles by having less noise.
    """
    members = (sample.folds[rows] == np.arange(FOLDS)[:, None]) & sample.counted[rows]
    shares, gains = members / len(offsets), found.gains
    weights = shares * gains**2 @ sample.weights[rows, : basis.disc.rings]
    pooled = shares * gains @ aligned, weights, shares.sum(axis=1)
    sums, weights, counts = (sample.pool.sum(array)[:, None] for array in pooled)
    return FoldSums(sums + weights @ basis.ring_power.T * offsets, weights, counts)


def _cluster(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` centres. If there are fewer states, some lie close together and share one."""
    fits = [_mixture(points, states, rng) for states in range(2, min(count, 2 * AXES) + 1)]
    centres = max(fits, key=lambda fit: fit[0] - fit[1].size * np.log(len(points)) / 2)[1]
    turns, states = np.divmod(np.arange(count), len(centres))
    angles = 2 * np.pi * turns / np.bincount(states)[states]
    nudges = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(2, points.shape[1])
    return centres[states] + NUDGE * nudges


def _mixture(points: np.ndarray, count: int, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """Return the log-likelihood and the centres of an even mixture with unit noise."""
    centres = points[rng.integers(len(points), size=(STARTS, count))]
    for _ in range(ROUNDS):
        shares = special.softmax(_closeness(points, centres), axis=-1).swapaxes(1, 2)
        centres = shares @ points / (shares.sum(axis=2, keepdims=True) + 1e-9)
    totals = special.logsumexp(_closeness(points, centres), axis=-1, b=1 / count).sum(axis=1)
    return totals.max(), centres[totals.argmax()]


def _closeness(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each point for each centre, up to a term of the point's."""
    return points @ centres.swapaxes(-1, -2) - np.square(centres).sum(axis=-1)[..., None, :] / 2
