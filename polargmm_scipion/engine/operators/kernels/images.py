"""Kernels on whole images and spectra, one image at a time, while it is in cache."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .compiler import inline, kernel, routine
from .simd import EXPONENT_BIAS, LANES, MANTISSA_BITS, gather_fours, load, splat, store
from .tiles import new_tile, sin

#: The hottest pixels hide cooler ones by inflating the deviation, so the repair is repeated. It
#: ends once no pixel is hot; this only bounds its cost.
REPAIR_ROUNDS = 4
#: The noise variance is taken to be at least this share of the whole image's. It is a guard for
#: images that have no noise, and holds their deviation to 4.
LEAST_NOISE_SHARE = 1 / 16
_LARGEST_SCALING = 99  # in powers of two; any that is well within float32 would do
_INFINITY_BITS = 0x7F800000
_MAGNITUDE_BITS = 0x7FFFFFFF

#: What the CTF has done to an image already: nothing, given it its signs, or multiplied it.
PLAIN, FLIPPED, PREMULTIPLIED = range(3)


class _Plane(NamedTuple):
    """The background of an image that has been multiplied by `factor`."""

    factor: np.float32
    level: np.float32
    slope_x: np.float32
    slope_y: np.float32


@kernel
def normalise(
    images: np.ndarray,
    keep_ramp: np.ndarray,
    rim: np.ndarray,
    solver: np.ndarray,
    hot: float,
    variances: np.ndarray,
) -> None:
    """Take the offset, ramp, hot pixels and gain out of the images, in place.

    `rim` weighs the pixels that these are measured on, and `solver` takes their moments in 1, x
    and y to a plane. A pixel is hot if its square is `hot` times the mean. `variances` gets the
    gain's square, or else NaN for an image that is not finite and 0 for a constant one. Those
    become zero. Images are (n, box, box), `rim` is (box, box) and `solver` (3, 3).
    """
    box = len(rim)
    steps = np.empty(box, np.float32)
    for x in range(box):
        steps[x] = x - box // 2
    for n in range(len(images)):
        image = images[n]
        largest, varies = _survey(image.reshape(box * box).view(np.int32))
        variances[n] = np.nan if largest >= _INFINITY_BITS else 0
        if varies and largest < _INFINITY_BITS:
            # An exact power of two keeps the squares of any gain within float32.
            exponent = (largest >> MANTISSA_BITS) - EXPONENT_BIAS
            factor = np.float32(math.ldexp(1.0, min(-1 - exponent, _LARGEST_SCALING)))
            for attempt in range(REPAIR_ROUNDS + 1):
                plane = _fit_plane(image, factor, keep_ramp[n], steps, rim, solver)
                whole, outer, highest = _squares(image, plane, steps, rim)
                if attempt == REPAIR_ROUNDS or highest <= hot * whole:
                    break
                _repair(image, plane, steps, hot * whole)
            if whole > 1e-30:
                variances[n] = max(outer, whole * LEAST_NOISE_SHARE)
                _flatten(image, plane, steps, np.float32(1 / math.sqrt(variances[n])))
                continue
        for y in range(box):
            for x in range(box):
                image[y, x] = 0


@routine
def _survey(bits: np.ndarray) -> tuple[int, bool]:
    """Return the bits of the largest magnitude, which sort as floats do, and if any two differ."""
    largest = np.int32(0)
    differences = np.int32(0)
    for i in range(len(bits)):
        largest = max(largest, np.int32(bits[i] & _MAGNITUDE_BITS))
        differences = np.int32(differences | (bits[i] ^ bits[0]))
    return int(largest), bool(differences)


@routine
def _fit_plane(
    image: np.ndarray,
    factor: np.float32,
    keep_ramp: bool,
    steps: np.ndarray,
    rim: np.ndarray,
    solver: np.ndarray,
) -> _Plane:
    total = along_x = along_y = np.float64(0)
    for y in range(len(image)):
        row = moment = np.float32(0)
        for x in range(len(image)):
            value = image[y, x] * factor * rim[y, x]
            row += value
            moment += value * steps[x]
        total += row
        along_x += moment
        along_y += row * steps[y]
    level = solver[0, 0] * total + solver[0, 1] * along_x + solver[0, 2] * along_y
    slope_x = solver[1, 0] * total + solver[1, 1] * along_x + solver[1, 2] * along_y
    slope_y = solver[2, 0] * total + solver[2, 1] * along_x + solver[2, 2] * along_y
    if keep_ramp:
        slope_x = slope_y = 0.0
    return _Plane(factor, np.float32(level), np.float32(slope_x), np.float32(slope_y))


@inline
def _above(image: np.ndarray, plane: _Plane, steps: np.ndarray, y: int, x: int) -> np.float32:
    """Return a pixel's height above the plane."""
    start = plane.level + plane.slope_y * steps[y]
    return image[y, x] * plane.factor - start - plane.slope_x * steps[x]


@routine
def _squares(
    image: np.ndarray, plane: _Plane, steps: np.ndarray, rim: np.ndarray
) -> tuple[float, float, float]:
    """Return the mean square above the plane over the image and over the rim, and the highest."""
    whole = outer = np.float32(0)
    highest = np.int32(0)  # as bits, since the compiler vectorises no maximum of floats
    for y in range(len(image)):
        for x in range(len(image)):
            value = _above(image, plane, steps, y, x)
            square = np.float32(value * value)
            whole += square
            outer += square * rim[y, x]
            highest = max(highest, square.view(np.int32))
    return float(whole / image.size), float(outer), float(np.int32(highest).view(np.float32))


@routine
def _flatten(image: np.ndarray, plane: _Plane, steps: np.ndarray, gain: np.float32) -> None:
    for y in range(len(image)):
        for x in range(len(image)):
            image[y, x] = _above(image, plane, steps, y, x) * gain


@routine
def _repair(image: np.ndarray, plane: _Plane, steps: np.ndarray, limit: float) -> None:
    """Give the pixels whose square above the plane passes `limit` the median of their 3 x 3."""
    for y in range(len(image)):
        for x in range(len(image)):
            if _above(image, plane, steps, y, x) ** 2 > limit:
                image[y, x] = _median(image, y - 1, x - 1)


@routine
def _median(image: np.ndarray, top: int, left: int) -> float:
    """The median of nine values is the least that five of them do not exceed."""
    box = len(image)
    median = math.inf
    for a in range(9):
        value = image[(top + a // 3) % box, (left + a % 3) % box]
        below = 0
        for b in range(9):
            below += image[(top + b // 3) % box, (left + b % 3) % box] <= value
        if below >= 5:
            median = min(median, value)
    return median


@kernel
def whiten(
    spectra: np.ndarray,
    ring_ends: np.ndarray,
    phase_factors: np.ndarray,
    phase_terms: np.ndarray,
    applied: np.ndarray,
    precision: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Turn (n, frequencies) spectra y into h y / v, and fill in the ring means of h² / v.

    The CTF h is the sine of `phase_factors` (n, terms) times `phase_terms` (terms, frequencies),
    whose rows are padded to whole vectors. `applied` is PLAIN, FLIPPED or PREMULTIPLIED for each
    image. `precision`, which is 1 / v, and `weights` are (n, rings).
    """
    ctf = np.empty(phase_terms.shape[1], np.float32)
    factors = np.empty(len(ctf), np.float32)
    for n in range(len(spectra)):
        for i in range(len(ctf) // LANES):
            phase = splat(0.0)
            for term in range(len(phase_terms)):
                phase += load(phase_terms[term], i) * phase_factors[n, term]
            store(ctf, i, sin(phase))
        start = np.uintp(0)
        for ring in range(len(ring_ends)):
            end = np.uintp(ring_ends[ring])
            squares = np.float32(0)
            for i in range(start, end):
                squares += ctf[i] * ctf[i]
                factors[i] = precision[n, ring]
            weights[n, ring] = squares * precision[n, ring] / (end - start)
            start = end
        for i in range(spectra.shape[1]):
            h = ctf[i]
            if applied[n] == FLIPPED:
                h = abs(h)
            elif applied[n] == PREMULTIPLIED:
                h = np.float32(1)
            h *= factors[i]
            y = spectra[n, i]
            spectra[n, i] = complex(y.real * h, y.imag * h)


@kernel
def add_turned(
    images: np.ndarray,
    angles: np.ndarray,
    mirrored: np.ndarray,
    points: np.ndarray,
    slots: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Turn each image, perhaps mirror it, and add its bilinear values at `points` to its slot.

    `points` (2, pixels) are x and y from the centre, within the circle that the box holds. They
    fill a whole number of vectors. `images` is (n, box, box) and `sums` (slots, pixels).
    """
    box = images.shape[1]
    count = points.shape[1]
    centre = np.float32(box // 2)
    near = new_tile(4)
    corners = np.empty(count, np.uint32)
    parts = np.empty((2, count), np.float32)
    # Each pixel beside the one below it, so that the four around a point are adjacent.
    pairs = np.empty((box * (box - 1), 2), np.float32)
    paired = pairs.reshape(pairs.size)
    for n in range(len(images)):
        pixels = images[n].reshape(box * box)
        below = pixels[box:]
        for i in range(len(below)):
            upper = pixels[i]
            lower = below[i]
            paired[2 * i] = upper
            paired[2 * i + 1] = lower
        c = np.float32(math.cos(angles[n]))
        s = np.float32(math.sin(angles[n]))
        hand = np.float32(-1 if mirrored[n] else 1)
        for i in range(count):
            x = hand * c * points[0, i] + s * points[1, i] + centre
            y = c * points[1, i] - hand * s * points[0, i] + centre
            column = np.floor(x)
            row = np.floor(y)
            parts[0, i] = x - column
            parts[1, i] = y - row
            corners[i] = np.int32(row * np.float32(box) + column)
        total = sums[slots[n]]
        for i in range(count // LANES):
            gather_fours(pairs, corners[i * LANES :][:LANES], 1, near)
            across = load(parts[0], i)
            down = load(parts[1], i)
            top_left = load(near, 0)
            top = top_left + (load(near, 2) - top_left) * across
            bottom_left = load(near, 1)
            bottom = bottom_left + (load(near, 3) - bottom_left) * across
            store(total, i, load(total, i) + top + (bottom - top) * down)
