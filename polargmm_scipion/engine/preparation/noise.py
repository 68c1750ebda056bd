"""The noise spectrum of each optics group, even under a mask or after a low-pass filter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..columns import thinned
from ..operators.packing import moved_images, transformed
from ..parallel.pool import blocks
from ..shapes import soft_mask
from .masks import mask_radius
from .measures import Measures, Surveyor, windowed_powers

#: Times the median power of an outline. Stronger images (gold, ice) would speak for the whole set.
GROSS_POWER = 3  # a judgement
FEWEST_IMAGES = 8  # whose mean spectrum is used; it is good to a fifth in the first ring
FINE_ONE_IN = 50  # of the images are measured beyond SURVEYED_RINGS, which gives 2% there too
JOINING_RINGS = 8  # the last surveyed ones, in which those few are scaled to all; good to 1%
#: Whitened rings over measured ones. A window brings power into a ring from those beside it.
WHITENED_REACH = 1.5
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

    few = _in_all_rings(surveyor, found)
    level = _joined(found.background, few.background)
    total = _joined(found.tapered, few.tapered)
    filtered = np.False_
    if mask is not None or is_steep(total):
        surveyed = _shares_of_noise(surveyor, found, total, mask)
        whole = surveyed if few is found else _shares_of_noise(surveyor, few, total, mask)
        share = _joined(surveyed, whole)
        noise = total * share
        # Images without noise fall as steeply, but hold next to nothing outside the particle.
        filtered = is_steep(noise) & (np.median(share) > 1 / 4)
        if filtered or mask is not None:
            level = noise
    level /= _joined(found.gain, few.gain)

    boosts = np.ones_like(level)
    if filtered:
        unfiltered = np.maximum(level, plateau(level))
        boosts = np.minimum(np.sqrt(unfiltered / level), GREATEST_BOOST)
        level = unfiltered
    variance = np.maximum(level, level.mean() / FILTERED, dtype=np.float32)
    return Noise(variance=variance, boosts=boosts.astype(np.float32), filtered=np.array(filtered))


def _in_all_rings(surveyor: Surveyor, found: Measures) -> Measures:
    """Return measures that reach the finest ring: those found, or else new ones of a few."""
    whole = surveyor.read.disc
    if surveyor.disc.rings == whole.rings:
        return found
    count = max(found.rows.size // FINE_ONE_IN, FEWEST_IMAGES)
    return surveyor.measure(thinned(found.rows, count), whole)


def _joined(surveyed: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return the mean of many images' `surveyed` rings, continued by that of a few `whole` ones.

    Both have a row for each image, and a column for each of their rings.
    """
    inner = surveyed.mean(axis=0)
    shared, outer = np.split(whole.mean(axis=0), [inner.size])
    scale = inner[-JOINING_RINGS:].sum() / (shared[-JOINING_RINGS:].sum() + 1e-30)
    return np.concatenate([inner, outer * scale])


def _shares_of_noise(
    surveyor: Surveyor, found: Measures, total: np.ndarray, mask: np.ndarray | None
) -> np.ndarray:
    """Return the noise's power over the `total`, for the images and the rings of `found`.

    A narrow window blurs a spectrum, and a steep one then drowns in its own low frequencies. So
    the images are whitened first (Blackman and Tukey, The Measurement of Power Spectra, 1958).
    """
    read = surveyor.read
    pool = surveyor.pool
    rows = found.rows
    measured = read.disc.cut(found.background.shape[1])
    disc = read.disc.cut(round(WHITENED_REACH * measured.rings))
    field = disc.side / 2  # the radius within which there is noise
    amplitude = read.taper  # of that noise
    if mask is not None:
        field = min(mask_radius(mask) * disc.pixel_size, field)
        amplitude = amplitude * mask
    particle = soft_mask(surveyor.distance, min(surveyor.radius, OUTER_HALF * field), 2 * field)
    window = (1 - particle) * read.taper
    whitening = disc.spread((total + 1e-12 * total.max()) ** -0.5)

    def powers(part: np.ndarray) -> np.ndarray:
        images, _ = read(part)
        white = moved_images(disc, transformed(disc, images * read.taper) * whitening)
        return windowed_powers(measured, white, window)

    places = pool.share(np.arange(rows.size))
    parts = blocks(rows[places], read.block_size)
    mine = np.concatenate([np.empty((0, measured.rings)), *pool.map(powers, parts)])
    return pool.assemble(mine, places, rows.size) / np.average(amplitude**2, weights=window**2)
