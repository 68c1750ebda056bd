"""The likeness of two images at each angle, and the turns that stand class averages upright."""

from __future__ import annotations

import numpy as np

from ..columns import TINY
from ..operators.basis import SteerableBasis
from ..operators.fourier import unit_phasors
from ..operators.packing import floats
from .moments import long_axes

OBLONG = 0.1  # the ellipticity above which a class has a long axis: one a tenth longer than wide
EVERY_DEGREE = np.radians(np.arange(360))


def rotational_correlations(
    orders: np.ndarray, images: np.ndarray, templates: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """Return the inner products (angles, images, templates) of turned images with templates.

    Both are steerable coefficients (n, functions), whose angular frequencies m are `orders`. A turn
    multiplies them by exp(i m angle). Only `images` are turned, so give the fewer as those.
    """
    phasors = unit_phasors(np.outer(angles, orders))
    turned = floats(phasors[:, None] * images)
    return np.tensordot(turned, floats(templates), (2, 1))


def upright_turns(
    basis: SteerableBasis, averages: np.ndarray, sizes: np.ndarray, radius: float
) -> np.ndarray:
    """Return the angles (n,) that put long axes along y, and that turn classes of one view alike.

    `averages` are (n, functions). The freedom that a class has left, a half turn or any turn, goes
    to match a larger class.
    """
    ellipticities = long_axes(basis.disc, basis.synthesise(averages), radius)
    turns = (np.pi - np.angle(ellipticities)) / 2
    features = averages * (basis.orders > 0)  # the round part is the same at every angle
    features /= np.linalg.norm(features, axis=1, keepdims=True) + TINY
    features = basis.rotate(features, turns)

    largest_first = np.argsort(-sizes, kind="stable")
    for place, label in enumerate(largest_first[1:], start=1):
        angles = np.array([0, np.pi]) if abs(ellipticities[label]) > OBLONG else EVERY_DEGREE
        larger = features[largest_first[:place]]
        likeness = rotational_correlations(basis.orders, features[[label]], larger, angles)
        best = angles[likeness.max(axis=(1, 2)).argmax()]
        turns[label] += best
        features[label] = basis.rotate(features[label], best)
    return turns
