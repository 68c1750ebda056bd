"""The states of a domain, as an even mixture of Gaussians with unit noise along its axes."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...columns import TINY
from .domains import DOMAIN_AXES

#: Random starts of each mixture, and steps from each. A mixture in three dimensions needs no more.
MIXTURE_STARTS = 4
MIXTURE_STEPS = 40
NUDGE = 0.1  # noise deviations; enough to deal a state's particles out between its classes


def state_centres(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (count, axes) centres for (particles, axes) points.

    The Bayesian information criterion chooses the number of states. If there are fewer than
    `count`, some centres lie close together and share one.
    """
    fits = [_fit(points, states, rng) for states in range(2, min(count, 2 * DOMAIN_AXES) + 1)]
    criteria = [total - centres.size * np.log(len(points)) / 2 for total, centres in fits]
    _, centres = fits[np.argmax(criteria)]
    turns, states = np.divmod(np.arange(count), len(centres))
    angles = 2 * np.pi * turns / np.bincount(states)[states]
    nudges = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(2, points.shape[1])
    return centres[states] + NUDGE * nudges


def log_likelihoods(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return (..., points, centres), up to a term of each point's own."""
    return points @ centres.swapaxes(-1, -2) - np.square(centres).sum(axis=-1)[..., None, :] / 2


def _fit(points: np.ndarray, count: int, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """Return the log-likelihood and the centres of the best of a few starts."""
    centres = points[rng.integers(len(points), size=(MIXTURE_STARTS, count))]
    for _ in range(MIXTURE_STEPS):
        shares = special.softmax(log_likelihoods(points, centres), axis=-1).swapaxes(1, 2)
        centres = shares @ points / (shares.sum(axis=2, keepdims=True) + TINY)
    totals = special.logsumexp(log_likelihoods(points, centres), axis=-1, b=1 / count).sum(axis=1)
    return totals.max(), centres[totals.argmax()]
