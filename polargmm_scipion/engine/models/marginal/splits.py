"""Find the best way to cut each class in two, and the particles that no class explains."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...operators.basis import SteerableBasis
from ...preparation.sample import Sample
from ..base import Matches
from .search import Details

POWER_ITERATIONS = 8
SMALLEST_CHILD = 2
FAINT_SIGNAL = 0.1  # a function with less signal variance than this hardly counts in a cut
#: Granted to any cut. In faint data a class that mixes views aligns its members too loosely for
#: the residuals to show it, and only its size gives it away.
GAIN_PER_MEMBER = 0.5


class Splits(NamedTuple):
    gains: np.ndarray  # (classes,) log-likelihood that the cut should bring
    leaving: np.ndarray  # (particles,) bool; who goes to the new class
    misfits: np.ndarray  # (particles,) power of the residual, relative to its noise


def propose_splits(
    sample: Sample,
    basis: SteerableBasis,
    signal: np.ndarray,
    averages: np.ndarray,
    matches: Matches,
    details: Details,
    rng: np.random.Generator,
) -> Splits:
    """Cut each class across the main axis of its residuals.

    Noise alone has variance 1 along every axis, and an axis fitted to noise does not carry over to
    other particles. So the variance is measured on each half set along the other half's axis.
    """
    pool, classes, rings = sample.pool, len(averages), basis.disc.rings
    groups = [np.flatnonzero(matches.labels == label) for label in range(classes)]
    residuals = [
        _residuals(basis, average, sample.weights[rows, :rings], details, rows)
        * np.sqrt(matches.confidence[rows, None])
        for average, rows in zip(averages, groups)
    ]
    halves = [sample.folds[rows] % 2 for rows in groups]
    emphasis = signal / (signal + FAINT_SIGNAL)
    paired = np.repeat(emphasis, 2)  # for the real and the imaginary part

    # Three axes for each class: of the even half, the odd half and the whole.
    masks = [np.stack([half == 0, half == 1, half >= 0], axis=1) for half in halves]
    axes = rng.standard_normal((classes, len(paired), 3), np.float32)
    for _ in range(POWER_ITERATIONS):
        images = [r.T @ (r @ axis * mask) for r, axis, mask in zip(residuals, axes, masks)]
        axes = pool.sum(np.stack(images)) * paired[:, None]
        axes /= np.linalg.norm(axes, axis=1, keepdims=True) + 1e-20

    leaving, misfits = np.zeros(len(sample), bool), np.zeros(len(sample))
    noise = sample.weights[:, :rings] @ (emphasis @ basis.ring_power) * matches.confidence
    totals = np.zeros((classes, 3))
    for label, rows in enumerate(groups):
        misfits[rows] = np.square(residuals[label]) @ paired / noise[rows]
        places = residuals[label] @ axes[label]
        leaving[rows] = places[:, 2] > 0
        held_out = places[np.arange(len(rows)), 1 - halves[label]]
        excess = np.sum(held_out**2 - matches.confidence[rows])
        totals[label] = excess, leaving[rows].sum(), len(rows)
    excess, moving, sizes = pool.sum(totals).T
    # Two means account for 2 / pi of a normal variance, and the log-likelihood has half of that.
    gains = np.maximum(excess, 0) / np.pi + GAIN_PER_MEMBER * sizes
    possible = np.minimum(moving, sizes - moving) >= SMALLEST_CHILD
    return Splits(np.where(possible, gains, -np.inf), leaving, misfits)


def _residuals(
    basis: SteerableBasis,
    average: np.ndarray,
    weights: np.ndarray,
    details: Details,
    rows: np.ndarray,
) -> np.ndarray:
    """Subtract the average as seen through each particle's own CTF, and leave contrast out.

    Otherwise classes would be cut by defocus or by ice thickness.
    """
    disc = basis.disc
    rings = disc.spread(np.eye(disc.rings, dtype=np.float32))
    by_ring = basis.expand(basis.synthesise(average[None]) * rings).view(np.float32)
    expected = weights * details.best["gain"][rows, None] @ by_ring
    residuals = details.aligned[rows].view(np.float32) - expected
    along = average.view(np.float32)
    return residuals - np.outer(residuals @ along, along / (along @ along + 1e-9))
