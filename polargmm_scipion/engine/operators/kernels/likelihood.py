"""The records and the terms of the likelihood that the kernels of the E-step share."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .compiler import inline
from .expansion import Expansion
from .simd import Vector, from_lanes, splat, sqrt
from .steerable import Angles
from .tiles import clip, cos, log, maximum, sin

#: The chance of a wrong decision that the fit accepts when it tests something or drops a trial.
#: Like any level of significance, it is a convention.
RISK = 0.02
#: The log-probability lost by a shift of twice the limit. It grows as the square of the excess, so
#: this choice makes the limit soft over about 3% of itself: 1 / sqrt(2 * 600).
SHIFT_LIMIT_PENALTY = 600.0
#: Degrees of freedom of the shifts' Student distribution. Most picks are close, and some far off.
#: Four is a customary choice for heavy tails, and is not fitted.
FREEDOM = 4.0
#: The share of its score that a particle may lose between the points of a grid. It is an allowance
#: and not a bound: more keeps more candidates, and costs time.
GRID_LOSS = 0.2
#: Limits on a particle's contrast over its class's. They are a guard, chosen wide, so that no image
#: enters an average inverted or with the weight of many.
LOWEST_GAIN = 0.2
HIGHEST_GAIN = 3.0

#: How far a shift is searched: not at all, at three points around it, at three in a cell of the
#: wide grid, or everywhere.
STAY, NEAR, CELL, WIDE = range(4)

#: A particle at a shift, and later with a template. A particle's pairs are adjacent.
PAIR = np.dtype(
    [
        ("row", np.intp),  # of the spectra and the weights
        ("template", np.intp),  # the class, plus the number of classes for its mirror image
        ("rival", np.intp),  # the particle's next best template
        ("reach", np.int32),  # how far its shift is to be searched
        ("margin", "f4"),  # log-likelihood lost by going there
        ("x", "f4"),  # the shift, in Å
        ("y", "f4"),
        ("frame", "f4"),  # the angle that the grids are laid around; for a filament, its prior
        ("angle", "f4"),
        ("variance", "f4"),  # of the shift along each axis
        ("gain", "f4"),
        ("energy", "f4"),  # <h² / v, |A|²>
        ("ratio", "f4"),  # log-likelihood against pure noise
        ("share", "f4"),  # posterior probability
        ("confidence", "f4"),  # that of the class, in both hands
        ("evidence", "f4"),  # the ratio of the whole mixture
        ("omitted", "f4"),  # what the templates that missed the shortlist would add to that
    ],
    align=True,
)


class Templates(NamedTuple):
    """Class averages in one basis. All arrays are float32."""

    coefficients: np.ndarray  # (templates, 2 * functions)
    slopes: np.ndarray  # (templates, 4 * functions) derivatives along x, then along y
    ring_power: np.ndarray  # (templates, rings)
    #: (templates, 3) For unit energy, the curvature in shift maps d to c0 d + (c1 + i c2) conj(d).
    curvature: np.ndarray
    log_shares: np.ndarray  # (templates,)


class Level(NamedTuple):
    """Templates at one level of detail, with the basis and the angles that they are tried in."""

    basis: Expansion
    angles: Angles
    templates: Templates


class Priors(NamedTuple):
    """What is believed of a particle's shift (x + iy, Å) and contrast before its image is seen."""

    shift_limit: float
    shift_mean: complex  # the offset that all picks share
    shift_variance: float  # the square of their scale, along each axis
    contrast_variance: float  # of a particle's gain, around 1
    reach_along: float = 1.0  # the limit along a filament, as a share of the limit across it


def lowest_contender(best: Any) -> Any:
    """Return the lowest score on a grid of shifts that might overtake `best` off the grid."""
    return best + math.log(RISK) - GRID_LOSS * abs(best)


@inline
def log_shift_density(priors: Priors, pairs: np.ndarray) -> Vector:
    """Return the log prior of each pair's shift d, up to a constant.

    Student's density in two dimensions is (1 + |d|² / (FREEDOM variance))^-(FREEDOM / 2 + 1).
    The penalty past the limit is finite, so a search can return.
    """
    if not priors.shift_limit:
        return splat(0.0)
    x = from_lanes(pairs["x"]) - priors.shift_mean.real
    y = from_lanes(pairs["y"]) - priors.shift_mean.imag
    frame = from_lanes(pairs["frame"])
    along = x * cos(frame) - y * sin(frame)
    square = x * x + y * y
    distance = sqrt(square + along * along * (1 / priors.reach_along**2 - 1))
    beyond = maximum(distance / priors.shift_limit - 1, splat(0.0))
    tail = log(1 + square * (1 / (FREEDOM * priors.shift_variance)))
    return tail * -(FREEDOM / 2 + 1) - SHIFT_LIMIT_PENALTY * beyond * beyond


@inline
def shift_precision(priors: Priors, pairs: np.ndarray) -> Vector:
    """Return that of the normal prior which pulls on each pair's shift as Student's does.

    It is minus the gradient of Student's log density at d, over d.
    """
    x = from_lanes(pairs["x"]) - priors.shift_mean.real
    y = from_lanes(pairs["y"]) - priors.shift_mean.imag
    return (FREEDOM + 2) / (x * x + y * y + FREEDOM * priors.shift_variance)


@inline
def log_ratio(variance: float, product: Vector, energy: Vector) -> Vector:
    """Return log E[exp(gain product - gain² energy / 2)] over a normal gain around 1.

    The integral over the gain is Gaussian, and completing the square gives this closed form.
    """
    spread = 1 + variance * energy
    return (product * (1 + variance / 2 * product) - energy * 0.5) / spread - log(spread) * 0.5


@inline
def mean_gain(variance: float, product: Vector, energy: Vector) -> Vector:
    """Return the posterior mean of the gain that `log_ratio` integrates over, within limits."""
    return clip((1 + variance * product) / (1 + variance * energy), LOWEST_GAIN, HIGHEST_GAIN)
