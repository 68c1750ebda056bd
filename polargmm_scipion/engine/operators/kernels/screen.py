"""The first stage of the E-step: every template, at every point of a grid of shifts and angles."""

from __future__ import annotations

import math

import numpy as np

from .compiler import allocating, inline, kernel, routine
from .expansion import Tiles, expand, new_tiles
from .likelihood import (
    CELL,
    PAIR,
    WIDE,
    Level,
    Priors,
    log_ratio,
    log_shift_density,
    lowest_contender,
)
from .simd import LANES, from_lanes, load, splat, store, to_lanes
from .steerable import Workspace, correlate_all, highest_product, new_workspace, rotate
from .tiles import gather, maximum, new_tile

#: Nats below the best. Even a thousand templates that score so add only 5% to the evidence.
NEGLIGIBLE_SCORE = -10.0

_lowest = inline(lowest_contender)


@kernel
def screen(
    spectra: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    grids: np.ndarray,
    points: np.ndarray,
    outline: Level,
    level: Level,
    priors: Priors,
    most: int,
) -> np.ndarray:
    """Return up to `most` pairs for each particle: the templates that might be right, best first.

    `spectra` is (particles, 2 * frequencies) and `weights` (particles, rings).
    `starts` has a pair for each particle. Around one of reach r, the shifts
    `points[grids[r, 0] : grids[r, 1]]` are tried, in its frame. A WIDE grid is tried on the
    `outline` alone, and leaves its likely cells to the `level`.
    """
    count = len(level.templates.log_shares)
    centres = starts
    best = np.full(count, -np.inf, np.float32)
    where = np.zeros(count, np.intp)
    pairs = np.zeros(len(starts) * most, PAIR)
    found = 0
    for locating in (True, False):
        own = outline if locating else level
        trials = _lay_grids(centres, grids, points, locating)
        tiles = new_tiles(own.basis)
        ring_weights = new_tile(own.basis.rings)
        work = new_workspace(own.basis, own.angles, tiles.images)
        scores = new_tile(len(own.templates.log_shares))
        for start in range(0, len(trials), LANES):
            tile = trials[start : start + LANES]
            _score(spectra, weights, tile, ring_weights, own, priors, tiles, work, scores)
            if locating:
                continue
            for trial in range(start, start + len(tile)):
                lane = np.uintp(trial - start)
                for t in range(count):
                    better = scores[t, lane] > best[t]
                    where[t] = trial if better else where[t]
                    best[t] = scores[t, lane] if better else best[t]
                if trial + 1 == len(trials) or trials[trial + 1]["row"] != trials[trial]["row"]:
                    shortlist = pairs[found : found + min(most, count)]
                    found += _shortlist(best, where, trials, own.templates.log_shares, shortlist)
                    for t in range(count):
                        best[t] = -math.inf
                        where[t] = trial + 1
        if locating:
            each = grids[WIDE, 1] - grids[WIDE, 0]
            centres = _likely_cells(starts, trials, each, 2 * most)
    return pairs[:found]


@allocating
def _lay_grids(
    centres: np.ndarray, grids: np.ndarray, points: np.ndarray, wide: bool
) -> np.ndarray:
    """Return the trials around the centres of WIDE reach, or else around the others."""
    count = 0
    for centre in centres:
        if (centre["reach"] == WIDE) == wide:
            count += grids[centre["reach"], 1] - grids[centre["reach"], 0]
    trials = np.empty(count, PAIR)
    count = 0
    for centre in centres:
        if (centre["reach"] == WIDE) == wide:
            back = complex(math.cos(centre["frame"]), -math.sin(centre["frame"]))
            for point in points[grids[centre["reach"], 0] : grids[centre["reach"], 1]]:
                offset = point * back
                trials[count] = centre
                trials[count]["x"] += offset.real
                trials[count]["y"] += offset.imag
                count += 1
    return trials


@allocating
def _likely_cells(starts: np.ndarray, trials: np.ndarray, each: int, most: int) -> np.ndarray:
    """Put up to `most` cells in place of each WIDE start, from its `each` trials."""
    centres = np.empty(len(starts) + len(trials) // each * most, PAIR)
    count = 0
    used = 0
    for start in starts:
        if start["reach"] != WIDE:
            centres[count] = start
            count += 1
            continue
        own = trials[used : used + each]
        used += each
        lowest = _lowest(own[_argmax(own["ratio"])]["ratio"])
        for rank in range(min(most, each)):
            cell = own[_argmax(own["ratio"])]
            if rank and not cell["ratio"] >= lowest:
                break
            cell["reach"] = CELL
            cell["ratio"] = -math.inf
            centres[count] = cell
            count += 1
    return centres[:count]


@routine
def _score(
    spectra: np.ndarray,
    weights: np.ndarray,
    trials: np.ndarray,
    ring_weights: np.ndarray,
    level: Level,
    priors: Priors,
    tiles: Tiles,
    work: Workspace,
    scores: np.ndarray,
) -> None:
    """Fill in each template's `scores`, and give each trial the best as its ratio."""
    basis, angles, templates = level
    gather(spectra, trials["row"], 2 * basis.frequencies, tiles.spectra)
    gather(weights, trials["row"], basis.rings, ring_weights)
    expand(basis, from_lanes(trials["x"]), from_lanes(trials["y"]), splat(0.0), tiles)
    rotate(basis, from_lanes(trials["frame"]), work)
    log_prior = log_shift_density(priors, trials)
    best = splat(-math.inf)
    for t in range(len(scores)):
        energy = splat(0.0)
        for ring in range(basis.rings):
            energy += load(ring_weights, ring) * templates.ring_power[t, ring]
        correlate_all(basis.orders, templates.coefficients[t], work)
        product = highest_product(basis, angles, work.series)
        ratio = log_ratio(priors.contrast_variance, product, energy)
        store(scores, t, ratio + log_prior + templates.log_shares[t])
        best = maximum(best, load(scores, t))
    to_lanes(trials["ratio"], best)


@routine
def _shortlist(
    best: np.ndarray,
    where: np.ndarray,
    trials: np.ndarray,
    log_shares: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Fill the first `pairs` from one particle's best scores, which are used up. Count them."""
    top = _argmax(best)
    highest = best[top]
    lead = best[top] - log_shares[top]
    listed = 0.0
    count = 0
    for rank in range(len(pairs)):
        pairs[rank] = trials[where[top]]
        pairs[rank]["template"] = top
        listed += math.exp(best[top] - highest)
        count += 1
        best[top] = -math.inf
        top = _argmax(best)
        if rank == 0:
            pairs[0]["rival"] = top
            pairs[0]["margin"] = lead - best[top] + log_shares[top] if len(best) > 1 else 0
        if not best[top] >= _lowest(highest):
            break
    others = 0.0
    for score in best:
        if score > highest + NEGLIGIBLE_SCORE:
            others += math.exp(score - highest)
    for rank in range(count):
        pairs[rank]["omitted"] = math.log1p(others / listed)
    return count


@routine
def _argmax(values: np.ndarray) -> int:
    top = 0
    highest = values[0]
    for index in range(len(values)):
        if values[index] > highest:
            top = index
            highest = values[index]
    return top
