"""The second stage of the E-step: the pairs that the screen leaves, each at its own shift.

Angles and contrast are summed over, and the shift's posterior is taken to be normal.
"""

from __future__ import annotations

import math

import numpy as np

from .compiler import inline, kernel, routine
from .expansion import Tiles, expand, new_tiles
from .likelihood import (
    RISK,
    Level,
    Priors,
    log_ratio,
    log_shift_density,
    mean_gain,
    shift_precision,
)
from .simd import LANES, Vector, from_lanes, load, splat, sqrt, store, to_lanes
from .steerable import (
    Workspace,
    average_over_angles,
    correlate_each,
    new_workspace,
    rotate,
    step_to_peak,
    try_angles,
    turn_series,
)
from .tiles import cos, exp, gather, log, new_tile, scatter, sin, times

#: What a pass over the pairs does: it only improves their poses, it weighs them too, or it then
#: drops the improbable ones.
CLIMB, WEIGH, PRUNE = range(3)


@kernel
def weigh(
    spectra: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    levels: tuple[Level, ...],
    passes: np.ndarray,
    growths: np.ndarray,
    priors: Priors,
    classes: int,
    align: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the pairs through `passes`, whose rows name a level and what to do there.

    `spectra` is (particles, 2 * frequencies) and `weights` (particles, rings).
    Return the pairs that are left, the place of each particle's best, and (pairs, 2 * functions)
    posterior means of the aligned images, which have no columns without `align`. The last pass
    must WEIGH. A margin over a rival that has been dropped is multiplied by its level's `growths`.
    """
    best = np.empty(len(pairs), np.intp)
    aligned = np.empty((0, 0), np.float32)
    particles = 0
    for index in range(len(passes)):
        number, task = passes[index]
        level = levels[number]
        basis = level.basis
        size = level.templates.coefficients.shape[1]
        is_last = index + 1 == len(passes)
        columns = size if align and is_last else 0
        aligned = np.empty((len(pairs), columns), np.float32)
        tiles = new_tiles(basis)
        own = new_tile(2 * size + basis.rings + 3)  # has room for any array of `Templates`
        ring_weights = new_tile(basis.rings)
        work = new_workspace(basis, level.angles, tiles.images)
        final = task != CLIMB
        for start in range(0, len(pairs), LANES):
            some = slice(start, start + LANES)
            tile = pairs[some]
            angle = _weigh_tile(
                spectra, weights, tile, level, priors, final, tiles, work, own, ring_weights
            )
            if columns:
                average_over_angles(basis, level.angles, angle, work)
                scatter(tiles.images, aligned[some])
        if final:
            particles = share_out(pairs, level.templates.log_shares, classes, best)
        if task == PRUNE:
            pairs = pairs[: _keep_probable(pairs, best[:particles], growths[number])]
    return pairs, best[:particles], aligned


@routine
def _weigh_tile(
    spectra: np.ndarray,
    weights: np.ndarray,
    tile: np.ndarray,
    level: Level,
    priors: Priors,
    final: bool,
    tiles: Tiles,
    work: Workspace,
    own: np.ndarray,
    ring_weights: np.ndarray,
) -> Vector:
    """Fill in each pair's angle and energy, and take a Gauss-Newton step on its shift.

    Leave the image in that pose in `work.images`, and return the angle of the grid that it is at.
    If `final`, also fill in the pair's variance, gain and ratio, and leave the probability of each
    angle in `work.products`.

    The step is taken at the best angle. In the mean over angles, the pulls of a symmetric or round
    template would cancel, and it would lose its particles to any template that is less symmetric.
    The ratio and the image follow the step by a Taylor series, which spares another expansion.
    `own` and `ring_weights` are tiles for each lane's template and weights.
    """
    basis, angles, templates = level
    size = templates.coefficients.shape[1]
    gather(weights, tile["row"], basis.rings, ring_weights)
    gather(templates.ring_power, tile["template"], basis.rings, own)
    energy = _dot(ring_weights, own, basis.rings)
    gather(templates.curvature, tile["template"], 3, own)
    precision = shift_precision(priors, tile)
    # The log posterior's curvature maps a shift d to isotropic d + anisotropic conj(d).
    # Its eigenvalues are isotropic ± |anisotropic|.
    isotropic = energy * load(own, 0) + precision
    anisotropic = energy * load(own, 1), energy * load(own, 2)
    determinant = (
        isotropic * isotropic - anisotropic[0] * anisotropic[0] - anisotropic[1] * anisotropic[1]
    )
    variance = (1.0 if priors.shift_limit else 0.0) / sqrt(determinant)

    x = from_lanes(tile["x"])
    y = from_lanes(tile["y"])
    frame = from_lanes(tile["frame"])
    gather(spectra, tile["row"], 2 * basis.frequencies, tiles.spectra)
    expand(basis, x, y, variance * (1.0 if final else 0.0), tiles)
    rotate(basis, frame, work)
    gather(templates.coefficients, tile["template"], size, own)
    correlate_each(basis.orders, own, work)
    angle = try_angles(basis, angles, work)[1]
    turn = step_to_peak(basis, angles, angle, work)
    to_lanes(tile["angle"], frame + angle + turn)
    to_lanes(tile["energy"], energy)
    rotate(basis, angle + turn, work)

    ratio = splat(0.0)
    if final:
        # A strong particle's peak is narrower than the grid's step, so the grid is laid on it.
        turn_series(basis, turn, work)
        peak = try_angles(basis, angles, work)[0]
        gain = mean_gain(priors.contrast_variance, peak, energy)
        ratio = log_ratio(priors.contrast_variance, peak, energy)
        ratio += log(_softmax(work.products, peak, gain)) - angles.log_total
        to_lanes(tile["variance"], variance)
        to_lanes(tile["gain"], gain)
    if priors.shift_limit:  # less the Kullback-Leibler divergence of the shift's posterior
        ratio += log_shift_density(priors, tile) + log(variance / priors.shift_variance)
        ratio += 1 - variance * precision
        gather(templates.slopes, tile["template"], 2 * size, own)
        ratio += _step(
            priors, tile, work.images, own, size, precision, isotropic, anisotropic, determinant
        )
    if final:
        to_lanes(tile["ratio"], ratio)
    return angle


@routine
def _dot(a: np.ndarray, b: np.ndarray, rows: int) -> Vector:
    total = splat(0.0)
    for row in range(rows):
        total += load(a, row) * load(b, row)
    return total


@inline
def _step(
    priors: Priors,
    pairs: np.ndarray,
    images: np.ndarray,
    slopes: np.ndarray,
    size: int,
    precision: Vector,
    isotropic: Vector,
    anisotropic: tuple,
    determinant: Vector,
) -> Vector:
    """Move the shifts and the images by Newton's step, and return the log-probability gained.

    Images, slopes and the curvature are in the class's frame. For the gradient g, the inverse of
    the curvature gives the step (isotropic g - anisotropic conj(g)) / determinant.
    """
    x = from_lanes(pairs["x"])
    y = from_lanes(pairs["y"])
    angle = from_lanes(pairs["angle"])
    c = cos(angle)
    s = sin(angle)
    offset_x, offset_y = times(x - priors.shift_mean.real, y - priors.shift_mean.imag, c, s)
    gradient_x = _dot(images, slopes, size) - offset_x * precision
    gradient_y = _dot(images, slopes[size:], size) - offset_y * precision
    skew_x, skew_y = times(anisotropic[0], anisotropic[1], gradient_x, 0 - gradient_y)
    scale = 1 / determinant
    dx = (isotropic * gradient_x - skew_x) * scale
    dy = (isotropic * gradient_y - skew_y) * scale
    for row in range(size):
        change = load(slopes, row) * dx + load(slopes, size + row) * dy
        store(images, row, load(images, row) - change)
    step_x, step_y = times(dx, dy, c, 0 - s)
    to_lanes(pairs["x"], x + step_x)
    to_lanes(pairs["y"], y + step_y)
    return (gradient_x * dx + gradient_y * dy) * 0.5


@routine
def _softmax(products: np.ndarray, peak: Vector, gain: Vector) -> Vector:
    """Turn the products into probabilities. Return their sum before it was made 1."""
    total = splat(0.0)
    for row in range(len(products)):
        store(products, row, exp((load(products, row) - peak) * gain))
        total += load(products, row)
    scale = 1 / total
    for row in range(len(products)):
        store(products, row, load(products, row) * scale)
    return total


@routine
def share_out(pairs: np.ndarray, log_shares: np.ndarray, classes: int, winners: np.ndarray) -> int:
    """Give each weighed pair its share, and complete each particle's best. Count the particles.

    The places of those best pairs go into `winners`.
    """
    count = end = 0
    while end < len(pairs):
        start = best = end
        while end < len(pairs) and pairs[end]["row"] == pairs[start]["row"]:
            pairs[end]["share"] = pairs[end]["ratio"] + log_shares[pairs[end]["template"]]
            best = end if pairs[end]["share"] > pairs[best]["share"] else best
            end += 1
        winner = pairs[best]
        total = 0.0
        for pair in pairs[start:end]:
            total += math.exp(pair["share"] - winner["share"])
        evidence = winner["share"] + math.log(total)
        confidence = 0.0
        contested = False
        rival = pairs[start]["rival"]
        margin = pairs[start]["margin"]
        for pair in pairs[start:end]:
            pair["share"] = math.exp(pair["share"] - evidence)
            if pair["template"] % classes == winner["template"] % classes:
                confidence += pair["share"]
            elif not contested or winner["ratio"] - pair["ratio"] < margin:
                rival = pair["template"]
                margin = winner["ratio"] - pair["ratio"]
                contested = True
        winner["rival"] = rival
        winner["margin"] = margin
        winner["evidence"] = evidence
        winner["confidence"] = min(confidence, 1.0)
        winners[count] = best
        count += 1
    return count


@routine
def _keep_probable(pairs: np.ndarray, winners: np.ndarray, growth: float) -> int:
    """Move the pairs that might be right to the front, and count them.

    Each remembers its particle's next best class.
    """
    count = index = 0
    for place in winners:
        best = pairs[place]
        row = best["row"]
        rival = best["rival"]
        margin = best["margin"]
        least = RISK * best["share"]
        while index < len(pairs) and pairs[index]["row"] == row:
            if not pairs[index]["share"] < least:
                pairs[count] = pairs[index]
                pairs[count]["rival"] = rival
                pairs[count]["margin"] = margin * growth
                count += 1
            index += 1
    return count


@kernel
def accumulate(
    rows: np.ndarray,
    labels: np.ndarray,
    shares: np.ndarray,
    gains: np.ndarray,
    aligned: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    weight_sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add aligned images, in order, to the sufficient statistics of their classes.

    The first four arrays and `aligned` have a row for each image. `weights` is (particles, rings),
    `sums` (classes, 2 * functions), `weight_sums` (classes, rings) and `counts` (classes,).
    """
    for index in range(len(rows)):
        label = labels[index]
        factor = shares[index] * gains[index]
        _add(sums[label], factor, aligned[index])
        _add(weight_sums[label], factor * gains[index], weights[rows[index]])
        counts[label] += shares[index]


@inline
def _add(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    for index in range(len(total)):
        total[index] += factor * values[index]
