"""The noise spectrum of each optics group, even under a mask or after a low-pass filter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.packing import transformed
from ..parallel.pool import blocks
from ..shapes import soft_mask
from .masks import mask_radius
from .measures import Measures, Surveyor

#: Times the median power of an outline. Stronger images (gold, ice) would speak for the whole set.
GROSS_POWER = 3  # a judgement
FEWEST_IMAGES = 8  # whose mean spectrum is used; it is good to a fifth in the first ring
#: Noise that falls further in power was filtered. Counting electrons leaves a flat floor, which ice
#: and the detector's blur raise by tens at low frequencies.
FILTERED = 1000.0
GREATEST_BOOST = 300.0  # in amplitude; what a filter damped more is lost in rounding
OUTER_HALF = np.sqrt(0.5)  # of a disc's radius; half of its area lies beyond


class Noise(NamedTuple):
    """Of one optics group, or of all along a first axis."""

    variance: np.ndarray  # (rings,) after the boost
    boosts: np.ndarray  # (rings,) the factors that undo a filter
    filtered: np.ndarray  # () whether there was one


def estimate_noise(
    surveyor: Surveyor, found: Measures, masked: np.ndarray, mask: np.ndarray | None
) -> Noise:
    """Return the noise of all groups. Those marked in `masked` bear `mask` (box, box)."""
    groups = surveyor.read.groups[found.rows]
    strength = surveyor.coarse.spread(found.coarse / found.coarse.mean(axis=0)).mean(axis=1)
    ordinary = strength <= GROSS_POWER * np.median(strength)
    noises = []
    for group, is_masked in enumerate(masked):
        members = ordinary & (groups == group)
        if members.sum() < FEWEST_IMAGES:
            members = ordinary
        noises.append(_group_noise(surveyor, found.take(members), mask if is_masked else None))
    return Noise._make(map(np.array, zip(*noises)))


def _group_noise(surveyor: Surveyor, found: Measures, mask: np.ndarray | None) -> Noise:
    def plateau(powers: np.ndarray) -> np.floating:
        """The power at the frequencies of the outline, which any filter lets through."""
        return np.median(powers[: surveyor.coarse.rings])

    def is_steep(powers: np.ndarray) -> np.bool_:
        return plateau(powers) > FILTERED * powers.min()

    level = found.background.mean(axis=0)
    total = found.tapered.mean(axis=0)
    filtered = np.False_
    if mask is not None or is_steep(total):
        share = _share_of_noise(surveyor, found.rows, total, mask)
        noise = total * share
        # Images without noise fall as steeply, but hold next to nothing outside the particle.
        filtered = is_steep(noise) & (np.median(share) > 1 / 4)
        if filtered or mask is not None:
            level = noise
    level /= found.gain.mean(axis=0)

    boosts = np.ones_like(level)
    if filtered:
        unfiltered = np.maximum(level, plateau(level))
        boosts = np.minimum(np.sqrt(unfiltered / level), GREATEST_BOOST)
        level = unfiltered
    variance = np.maximum(level, level.mean() / FILTERED, dtype=np.float32)
    return Noise(variance=variance, boosts=boosts.astype(np.float32), filtered=np.array(filtered))


def _share_of_noise(
    surveyor: Surveyor, rows: np.ndarray, total: np.ndarray, mask: np.ndarray | None
) -> np.ndarray:
    """Return the noise's power over the `total` (rings,).

    A narrow window blurs a spectrum, and a steep one then drowns in its own low frequencies. So
    the images are whitened first (Blackman and Tukey, The Measurement of Power Spectra, 1958).
    """
    read = surveyor.read
    pool = surveyor.pool
    disc = read.disc
    field = disc.side / 2  # the radius within which there is noise
    amplitude = read.taper  # of that noise
    if mask is not None:
        field = min(mask_radius(mask) * disc.pixel_size, field)
        amplitude = amplitude * mask
    particle = soft_mask(surveyor.distance, min(surveyor.radius, OUTER_HALF * field), 2 * field)
    window = (1 - particle) * read.taper
    whitening = disc.spread((total + 1e-12 * total.max()) ** -0.5)

    def summed_powers(part: np.ndarray) -> np.ndarray:
        images, _ = read(part)
        white = disc.images(transformed(disc, images * read.taper) * whitening)
        return surveyor.powers(white, window).sum(axis=0)

    parts = blocks(pool.share(rows), read.block_size)
    sums = pool.sum(sum(pool.map(summed_powers, parts), np.zeros(disc.rings)))
    return sums / rows.size / np.average(amplitude**2, weights=window**2)
