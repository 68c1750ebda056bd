"""Tell from the class averages whether the particles reach past the stated diameter."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import FourierDisc
from ..operators.statistics import weighted_quantile
from ..parallel.pool import Pool
from ..preparation.survey import OUTLINE
from .averages import padded_weights
from .last_pass import LastPass

#: Radii between which density must be unbroken to count. At the second, the blur has faded from an
#: edge that lies at the radius. Neighbours lie beyond a gap.
INSIDE, BEYOND = 0.8, 1.15
#: The density that is left there, as a share of the average's range. Twelve real and simulated
#: specimens have under 0.02 at their diameter; five of six have 0.23 to 0.54 at half of it.
DENSE = 0.2
FOOT = 0.1  # the same share, where the particle ends
RAYS = np.exp(2j * np.pi * np.arange(36) / 36)
STEPS = 100  # along each
LUCK = 2.0  # standard deviations: what noise gives the best of the rays


def overhang_doubts(last_pass: LastPass, kept: np.ndarray, pool: Pool) -> list[str]:
    """Return a sentence if most `kept` particles, or else most of all, are in too wide a class."""
    prepare, labels = last_pass.prepare, last_pass.matches.labels
    disc, diameter = prepare.disc.within(OUTLINE / prepare.diameter), prepare.diameter
    if prepare.filaments or BEYOND * diameter > 0.85 * disc.side:
        return []
    classes, sizes = np.unique(labels[kept if kept.any() else labels >= 0], return_counts=True)

    def measure(label: int) -> tuple[float, float]:
        halves = last_pass.half_sets(label)
        sums, weights = halves.sums.sum(axis=0), halves.weights.sum(axis=0)
        return _overhang(disc, sums[: len(disc)], weights[: disc.rings], diameter)

    found = np.array(list(pool.map(measure, list(classes))))
    density, width = (weighted_quantile(column, sizes, 0.5) for column in found.T)
    if density < DENSE:
        return []
    return [
        f"The particles reach past the diameter of {diameter:.0f} Å, to {width:.0f} Å or more, so "
        "only a part of each was aligned. Give their longest dimension as the diameter, not their "
        "radius, unless what reaches out is a membrane or a filament."
    ]


def _overhang(
    disc: FourierDisc, sums: np.ndarray, weights: np.ndarray, diameter: float
) -> tuple[float, float]:
    """Return the density on the ray that carries most across the diameter, and where that ends."""
    from scipy import ndimage

    weights = padded_weights(weights)
    blur, box = np.exp(-2 * np.square(disc.ring_frequencies * diameter / OUTLINE)), 4 * disc.rings
    image = disc.images(sums[None] * disc.spread(blur / weights), box)[0]
    error = np.sqrt(2 * np.sum(disc.ring_sizes * blur**2 / weights)) / disc.box
    widths = np.linspace(0, 0.9 * disc.side, STEPS)
    points = RAYS[:, None] * widths / 2 / disc.side * box + (1 + 1j) * (box // 2)
    profiles = ndimage.map_coordinates(image, [points.imag, points.real], order=1)
    start, edge = np.searchsorted(widths, [INSIDE * diameter, BEYOND * diameter])
    solvent = profiles[:, edge:].mean(axis=0).min()
    span = profiles[:, :edge].max() - min(profiles[:, :edge].min(), solvent) + 1e-20
    ray = (profiles[profiles[:, start : edge + 1].min(axis=1).argmax()] - solvent) / span
    end = edge + np.argmax(np.r_[ray[edge:-1], 0] <= FOOT)
    return ray[start : edge + 1].min() - LUCK * error / span, widths[end]
