"""Kernels on whole images and spectra, one image at a time, while it is in cache."""

from __future__ import annotations

import math

import numpy as np

from .compiler import kernel, routine
from .simd import EXPONENT_BIAS, LANES, MANTISSA_BITS, gather_fours, load, store
from .tiles import new_tile

#: The hottest pixels hide cooler ones by inflating the deviation, so the repair is repeated. It
#: ends once no pixel is hot; this only bounds its cost.
REPAIR_ROUNDS = 4
#: The noise variance is taken to be at least this share of the whole image's. It is a guard for
#: images that have no noise, and holds their deviation to 4.
LEAST_NOISE_SHARE = 1 / 16
_LARGEST_SCALING = 99  # in powers of two; any that is well within float32 would do
_INFINITY_BITS = 0x7F800000
_MAGNITUDE_BITS = 0x7FFFFFFF


@kernel
def normalise(
    raw: np.ndarray,
    keep_ramp: np.ndarray,
    rim: np.ndarray,
    solver: np.ndarray,
    hot: float,
    images: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Fill `images` with the `raw` ones, less their offset, ramp, hot pixels and gain.

    `rim` weighs the pixels that these are measured on, and `solver` takes their moments in 1, x
    and y to a plane. A pixel is hot if its square is `hot` times the mean. `variances` gets the
    gain's square, or else NaN for an image that is not finite and 0 for a constant one. Those
    become zero. Images are (n, box, box), `rim` is (box, box) and `solver` (3, 3).
    """
    box = len(rim)
    scaled = np.empty((box, box), np.float32)
    steps = np.empty(box, np.float32)
    for x in range(box):
        steps[x] = x - box // 2
    for n in range(len(raw)):
        pixels = raw[n].reshape(box * box)
        flat = images[n].reshape(box * box)
        largest, varies = _survey(pixels.view(np.int32))
        variances[n] = np.nan if largest >= _INFINITY_BITS else 0
        if varies and largest < _INFINITY_BITS:
            # An exact power of two keeps the squares of any gain within float32.
            exponent = (largest >> MANTISSA_BITS) - EXPONENT_BIAS
            factor = math.ldexp(1.0, min(-1 - exponent, _LARGEST_SCALING))
            _scale(pixels, factor, scaled.reshape(box * box))
            for attempt in range(REPAIR_ROUNDS + 1):
                whole, outer = _flatten(scaled, keep_ramp[n], steps, rim, solver, images[n])
                if attempt == REPAIR_ROUNDS or not _repair(scaled, flat, hot * whole):
                    break
            variances[n] = max(outer, whole * LEAST_NOISE_SHARE) if whole > 1e-30 else 0
        gain = np.float32(1 / math.sqrt(variances[n]))
        for i in range(len(flat)):
            flat[i] = flat[i] * gain if gain < np.inf else np.float32(0)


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
def _scale(values: np.ndarray, factor: float, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[i] = values[i] * np.float32(factor)


@routine
def _flatten(
    image: np.ndarray,
    keep_ramp: bool,
    steps: np.ndarray,
    rim: np.ndarray,
    solver: np.ndarray,
    flat: np.ndarray,
) -> tuple[float, float]:
    """Fill `flat`, and return its mean square over the image and over the rim."""
    box = len(image)
    total = along_x = along_y = np.float64(0)
    for y in range(box):
        row = moment = np.float32(0)
        for x in range(box):
            value = image[y, x] * rim[y, x]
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
    whole = outer = np.float32(0)
    for y in range(box):
        start = np.float32(level + slope_y * steps[y])
        slope = np.float32(slope_x)
        for x in range(box):
            value = image[y, x] - start - slope * steps[x]
            flat[y, x] = value
            whole += value * value
            outer += value * value * rim[y, x]
    return float(whole / box**2), float(outer)


@routine
def _repair(image: np.ndarray, flat: np.ndarray, limit: float) -> int:
    """Give the pixels whose square in `flat` passes `limit` the median of their 3 x 3 block."""
    box = len(image)
    hot = 0
    for i in range(len(flat)):
        hot += flat[i] * flat[i] > np.float32(limit)
    if not hot:
        return 0
    for i in range(len(flat)):
        if flat[i] * flat[i] > np.float32(limit):
            y = i // box - 1
            x = i % box - 1
            median = math.inf
            # The median of nine values is the least that five of them do not exceed.
            for a in range(9):
                value = image[(y + a // 3) % box, (x + a % 3) % box]
                below = 0
                for b in range(9):
                    below += image[(y + b // 3) % box, (x + b % 3) % box] <= value
                median = min(median, value) if below >= 5 else median
            image[y + 1, x + 1] = median
    return hot


@kernel
def whiten(
    spectra: np.ndarray,
    ring_ends: np.ndarray,
    ctfs: np.ndarray,
    applied: np.ndarray,
    precision: np.ndarray,
    weights: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Turn spectra y into h y / v. Fill in the ring means of h² / v and of |y|² / v.

    `applied` is 0 for a plain image, 1 for a phase-flipped and 2 for a premultiplied one.
    `spectra` and `ctfs` are (n, frequencies). `precision`, `weights` and `powers` are (n, rings).
    """
    for n in range(len(spectra)):
        start = np.uintp(0)
        for ring in range(len(ring_ends)):
            end = np.uintp(ring_ends[ring])
            squares = np.float32(0)
            power = np.float32(0)
            for i in range(start, end):
                y = spectra[n, i]
                h = ctfs[n, i]
                squares += h * h
                power += y.real * y.real + y.imag * y.imag
                if applied[n] == 1:
                    h = abs(h)
                elif applied[n] != 0:
                    h = np.float32(1)
                h *= precision[n, ring]
                spectra[n, i] = complex(y.real * h, y.imag * h)
            weights[n, ring] = squares * precision[n, ring] / (end - start)
            powers[n, ring] = power * precision[n, ring] / (end - start)
            start = end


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
