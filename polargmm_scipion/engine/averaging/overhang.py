"""Tell from the class averages whether the particles reach past the stated diameter."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import FourierDisc
from ..operators.statistics import significance_threshold, weighted_quantile
from ..parallel.pool import Pool
from ..shapes import (
    CONTOUR,
    FOOT,
    INNER_EDGE,
    OUTER_EDGE,
    OUTLINE_CYCLES,
    RAYS,
    WIDEST_MASK,
    fine_images,
    low_pass,
    padded_weights,
    ray_profiles,
)
from .last_pass import LastPass

#: In standard deviations: what noise alone gives the best of the rays.
BEST_RAY_BIAS = significance_threshold(RAYS, false_alarms=1)


def overhang_doubts(last_pass: LastPass, kept: np.ndarray, pool: Pool) -> list[str]:
    """Return a sentence if most `kept` particles, or else most of all, are in too wide a class."""
    prepare = last_pass.prepare
    diameter = prepare.diameter
    disc = prepare.disc.within(OUTLINE_CYCLES / diameter)
    if prepare.filaments or OUTER_EDGE * diameter > WIDEST_MASK * disc.side:
        return []
    labels = last_pass.matches.labels
    counted = kept if kept.any() else labels >= 0
    classes, sizes = np.unique(labels[counted], return_counts=True)

    def measure(label: int) -> tuple[float, float]:
        halves = last_pass.half_sets(label)
        sums = halves.sums.sum(axis=0)
        weights = halves.weights.sum(axis=0)
        return _overhang(disc, sums[: len(disc)], weights[: disc.rings], diameter)

    found = np.array(list(pool.map(measure, list(classes))))
    density, width = weighted_quantile(found.T, sizes, 0.5)
    # Real betagal, ribosomes and apoferritin have under 0.02 at their diameters. At half of that,
    # the first two have 0.24 to 0.43.
    if density < CONTOUR:
        return []
    return [
        f"The particles reach past the diameter of {diameter:.0f} Å, to {width:.0f} Å or more, so "
        "only a part of each was aligned. Give their longest dimension as the diameter, not their "
        "radius, unless what reaches out is a membrane or a filament."
    ]


def _overhang(
    disc: FourierDisc, sums: np.ndarray, weights: np.ndarray, diameter: float
) -> tuple[float, float]:
    """Return the density that crosses the particle's edge on the best ray, and the width it gives.

    The density is a share of the average's range. It must be unbroken from the inner edge to the
    outer one, since neighbours lie beyond a gap.
    """
    blur = low_pass(disc, OUTLINE_CYCLES / diameter)
    gains = blur / padded_weights(weights)
    image = fine_images(disc, sums[None] * disc.spread(gains))[0]
    pixel_noise = np.sqrt(2 * disc.ring_sizes @ (blur * gains)) / disc.box

    radii, rays = ray_profiles(image, disc.side, disc.side / 2)
    widths = 2 * radii
    inner, outer = np.searchsorted(widths / diameter, [INNER_EDGE, OUTER_EDGE])
    rays -= rays[:, outer:].mean(axis=0).min()  # the solvent
    inside = rays[:, :outer]
    contrast = inside.max() - inside.min(initial=0) + 1e-20
    crossing = rays[:, inner : outer + 1].min(axis=1)
    best = crossing.argmax()
    ended = rays[best, outer:] <= FOOT * contrast
    ended[-1] = True
    density = (crossing[best] - BEST_RAY_BIAS * pixel_noise) / contrast
    return density, widths[outer + ended.argmax()]
