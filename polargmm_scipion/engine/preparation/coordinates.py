"""Where each box lies on its micrograph, in Å and along the images' own axes.

Coordinates count micrograph pixels, whose size the metadata may omit or misstate, and some programs
count y from the other edge. Boxes that overlap hold the same noise, so the lag at which they
correlate tells both.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..inputs import Images, Particles
from ..operators.neighbours import survey
from ..operators.statistics import significance_threshold
from ..parallel.pool import blocks
from ..parallel.reads import block_size
from ..shapes import padded_weights

#: The pairs of boxes that are compared, and their least size in pixels: limits on time.
PAIRS = 40
PAIRS_AT_ONE_PLACE = 8
BINNED_BOX = 48
#: In standard deviations, for every lag of every pair: 6.6. On real images, 400 pairs of unrelated
#: boxes reached 5.4.
SHARED_NOISE = significance_threshold(PAIRS * (2 * BINNED_BOX) ** 2)
LEAST_PAIRS = 3  # that agree on a scale: one gives it, and two confirm it
SAME_SCALE = 0.05  # scales this close count as one; binning makes them differ by far more
LAG_SLACK = 1.5  # pixels; rounding both the lag and the coordinates costs √2 at most
PLACEHOLDERS = 0.1  # if no more of the closest pairs share their noise, the coordinates are made up
SEPARATE_GROUPS = 12  # optics groups; more are beam shifts, and seldom different collections
LARGEST_COORDINATE = 1e6  # pixels; beyond any detector


class PickPositions(NamedTuple):
    """An entry for each particle."""

    micrographs: np.ndarray  # from 0
    centres: np.ndarray  # of the boxes; x + iy in Å, and NaN where that is unknown
    tubes: np.ndarray  # from 0; all 0 if there are none


class _Axes(NamedTuple):
    """Takes coordinates to Å in an image."""

    factor: complex  # a scale times 1, i, -1 or -i
    flipped: bool = False

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.factor * (points.conj() if self.flipped else points)


class _Overlaps(NamedTuple):
    """An entry for each of a few pairs of neighbouring picks."""

    steps: np.ndarray  # from one's coordinates to the other's
    lags: np.ndarray  # Å at which their images correlate best
    shared: np.ndarray  # whether they hold the same noise there
    pixel_size: float  # Å; the precision of the lags


def locate_picks(particles: Particles) -> PickPositions | None:
    """Return the boxes' places, or None if there are no coordinates whose scale can be known."""
    if particles.micrographs is None or particles.coordinates is None:
        return None
    count = len(particles)
    coordinates = np.array(particles.coordinates, float, order="C")
    coordinates[~(np.abs(coordinates) < LARGEST_COORDINATE)] = np.nan
    points = coordinates.view(complex)[:, 0]
    scales = np.broadcast_to(np.array(particles.coordinate_pixel_size, float), count)
    stated = np.isfinite(scales) & (scales > 0)
    points *= np.where(stated, scales, 1)

    # The picks of one source share their axes.
    micrographs = numbered(particles.micrographs, count)
    groups = numbered(particles.groups, count)
    sources = 2 * groups + stated if groups.max() < SEPARATE_GROUPS else stated
    centres = np.full(count, np.nan, complex)
    borrowed = None
    for source in np.argsort(-np.bincount(sources), kind="stable"):
        rows = np.flatnonzero((sources == source) & np.isfinite(points))
        overlaps = _overlaps(particles, rows, micrographs[rows], points[rows])
        axes = _measured_axes(overlaps)
        if source % 2:  # its scale is stated
            axes = _checked(axes, overlaps, particles.box * particles.pixel_size)
        else:  # a small group is most likely like the larger ones
            axes = borrowed = axes or borrowed
        if axes:
            centres[rows] = axes(points[rows])
    if np.isnan(centres).all():
        return None
    tubes = numbered(particles.tubes, count)
    return PickPositions(micrographs=micrographs, centres=centres, tubes=tubes)


def numbered(names: np.ndarray | None, count: int) -> np.ndarray:
    """Return a number from 0 for each of `count` particles, which those of one name share."""
    if names is None:
        return np.zeros(count, np.intp)
    return np.unique(np.broadcast_to(names, count), return_inverse=True)[1]


def _checked(measured: _Axes | None, overlaps: _Overlaps, side: float) -> _Axes | None:
    """Return the axes for coordinates whose scale is stated; None if they are placeholders."""
    if measured is None:
        close = overlaps.shared[np.abs(overlaps.steps) < side / 4]
        return None if len(close) >= LEAST_PAIRS and close.mean() < PLACEHOLDERS else _Axes(1)
    scale = abs(measured.factor)
    if abs(scale - 1) < SAME_SCALE:
        return measured._replace(factor=measured.factor / scale)
    return measured


def _measured_axes(overlaps: _Overlaps) -> _Axes | None:
    """Return the axes that most pairs agree on, if they are enough to tell."""
    telling = overlaps.shared & (overlaps.steps != 0) & (overlaps.lags != 0)
    steps = overlaps.steps[telling]
    lags = overlaps.lags[telling]
    if len(steps) < LEAST_PAIRS:
        return None
    slack = LAG_SLACK * overlaps.pixel_size + SAME_SCALE * np.abs(lags)

    def misfits(axes: _Axes) -> np.ndarray:
        return np.minimum(np.abs(axes(steps) - lags) / slack, 1)

    # The usual axes come first, and so win a tie.
    senses = product((1, -1, 1j, -1j), (False, True))
    scales = np.abs(lags / steps)
    trials = [_Axes(turn * scale, flipped) for turn, flipped in senses for scale in scales]
    best = min(trials, key=lambda axes: np.square(misfits(axes)).sum())
    agree = misfits(best) < 1
    if agree.sum() < max(LEAST_PAIRS, len(steps) / 2):
        return None
    expected = best(steps[agree])
    lags = lags[agree]
    # A lag errs by a third of a pixel, so short ones do not fix the scale.
    if np.linalg.norm(lags) < overlaps.pixel_size / (3 * SAME_SCALE):
        return None
    correction = np.vdot(expected, lags).real / np.vdot(expected, expected).real
    return best._replace(factor=best.factor * correction)


def _overlaps(
    particles: Particles, rows: np.ndarray, micrographs: np.ndarray, points: np.ndarray
) -> _Overlaps:
    binning = max(particles.box // BINNED_BOX, 1)
    pixel_size = binning * particles.pixel_size
    pairs = _neighbours(micrographs, points)
    steps = points[pairs[1]] - points[pairs[0]]
    if not len(steps):
        return _Overlaps(steps=steps, lags=steps, shared=np.zeros(0, bool), pixel_size=pixel_size)
    wanted, places = np.unique(rows[pairs.ravel()], return_inverse=True)
    images = _whitened(particles.images, wanted, binning)
    first, second = images[places.reshape(pairs.shape)]
    lags, heights = _best_lags(first, second)
    shared = heights > SHARED_NOISE
    return _Overlaps(steps=steps, lags=lags * pixel_size, shared=shared, pixel_size=pixel_size)


def _neighbours(micrographs: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return (2, pairs): close ones, which surely overlap, to far ones, which fix a scale best."""
    found = [np.empty((2, 0), np.intp)]
    for rows, gaps in survey(micrographs, points):
        nonzero_gaps = np.where(gaps, gaps, np.inf)
        for distances in (gaps, nonzero_gaps):
            found.append(np.stack([rows, rows[distances.argmin(axis=1)]]))
    pairs = np.unique(np.sort(np.concatenate(found, axis=1), axis=0), axis=1)
    pairs = pairs[:, pairs[0] != pairs[1]]
    gaps = np.abs(points[pairs[0]] - points[pairs[1]])
    order = np.argsort(gaps, kind="stable")
    coincident, apart = np.split(order, [np.count_nonzero(gaps == 0)])
    if apart.size > PAIRS:
        skips = np.geomspace(1, apart.size - PAIRS, PAIRS).astype(int) - 1
        apart = apart[np.arange(PAIRS) + skips]
    return pairs[:, np.r_[coincident[:PAIRS_AT_ONE_PLACE], apart]]


def _whitened(stack: Images, rows: np.ndarray, binning: int) -> np.ndarray:
    """Return binned images in which noise outweighs the particles, and broken ones as zero."""
    parts = blocks(rows, block_size(stack.shape[1]))
    images = np.concatenate([_binned(stack[part], binning) for part in parts])
    box = images.shape[1]
    spectra = fft.rfft2(_standardised(images))
    power = np.mean(np.abs(spectra) ** 2, axis=0)
    amplitudes = np.sqrt(padded_weights(power.ravel())).reshape(power.shape)
    images = fft.irfft2(spectra / amplitudes, (box, box))
    return _standardised(images).astype(np.float32)


def _binned(raw: np.ndarray, binning: int) -> np.ndarray:
    """Return the means of squares of pixels. A broken image becomes zero."""
    box = raw.shape[1] // binning
    used = box * binning
    images = np.array(raw, np.float32)[:, :used, :used]
    images[~np.isfinite(images).all(axis=(1, 2))] = 0
    strips = images.reshape(-1, box, binning, used).mean(axis=2, dtype=float)
    return strips.reshape(-1, box, box, binning).mean(axis=3)


def _standardised(images: np.ndarray) -> np.ndarray:
    """Clipping keeps two hot pixels from passing for shared noise."""
    images = images - images.mean(axis=(1, 2), keepdims=True)
    return np.clip(images / (images.std(axis=(1, 2), keepdims=True) + 1e-100), -4, 4)


def _best_lags(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each second box lies in the first, and how many deviations its peak is high."""
    box = first.shape[1]
    shape = (fft.next_fast_len(2 * box, real=True),) * 2
    products = fft.irfft2(fft.rfft2(first, shape) * fft.rfft2(second, shape).conj(), shape)
    lags = fft.fftfreq(shape[0], 1 / shape[0])
    shared = (box - np.abs(lags)).clip(min=0)
    area = np.outer(shared, shared).clip(min=(box / 4) ** 2)  # a sliver's sum is far from Gaussian
    heights = (products / np.sqrt(area, dtype=np.float32)).reshape(len(first), -1)
    y, x = np.unravel_index(heights.argmax(axis=1), shape)
    return lags[x] + 1j * lags[y], heights.max(axis=1)
