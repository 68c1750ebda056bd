"""Kernels on whole images and spectra, one image at a time, while it is in cache."""

from __future__ import annotations

import math

import numpy as np

from .compiler import kernel, routine
from .simd import LANES, gather_fours, load, store
from .tiles import new_tile

REPAIR_ROUNDS = 4  # the hottest pixels hide cooler ones by inflating the deviation
_INFINITY_BITS = 0x7F800000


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
    become zero.
    """
    box = len(rim)
    scaled, steps = np.empty((box, box), np.float32), np.empty(box, np.float32)
    for x in range(box):
        steps[x] = x - box // 2
    for n in range(len(raw)):
        pixels, flat = raw[n].reshape(box * box), images[n].reshape(box * box)
        largest, varies = _survey(pixels.view(np.int32))
        variances[n] = np.nan if largest >= _INFINITY_BITS else 0
        if varies and largest < _INFINITY_BITS:
            # An exact power of two keeps the squares of any gain within float32.
            factor = math.ldexp(1.0, min(126 - (largest >> 23), 99))
            _scale(pixels, factor, scaled.reshape(box * box))
            for attempt in range(REPAIR_ROUNDS + 1):
                whole, outer = _flatten(scaled, keep_ramp[n], steps, rim, solver, images[n])
                if attempt == REPAIR_ROUNDS or not _repair(scaled, flat, hot * whole):
                    break
            # The floor serves images that have no noise.
            variances[n] = max(outer, whole / 16) if whole > 1e-30 else 0
        gain = np.float32(1 / math.sqrt(variances[n]))
        for i in range(len(flat)):
            flat[i] = flat[i] * gain if gain < np.inf else np.float32(0)


@routine
def _survey(bits: np.ndarray) -> tuple[int, bool]:
    """Return the bits of the largest magnitude, which sort as floats do, and if any two differ."""
    largest, differences = np.int32(0), np.int32(0)
    for i in range(len(bits)):
        largest = max(largest, np.int32(bits[i] & 0x7FFFFFFF))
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
        total, along_x, along_y = total + row, along_x + moment, along_y + row * steps[y]
    level = solver[0, 0] * total + solver[0, 1] * along_x + solver[0, 2] * along_y
    slope_x = solver[1, 0] * total + solver[1, 1] * along_x + solver[1, 2] * along_y
    slope_y = solver[2, 0] * total + solver[2, 1] * along_x + solver[2, 2] * along_y
    if keep_ramp:
        slope_x = slope_y = 0.0
    whole = outer = np.float32(0)
    for y in range(box):
        start, slope = np.float32(level + slope_y * steps[y]), np.float32(slope_x)
        for x in range(box):
            value = image[y, x] - start - slope * steps[x]
            flat[y, x] = value
            whole += value * value
            outer += value * value * rim[y, x]
    return float(whole / box**2), float(outer)


@routine
def _repair(image: np.ndarray, flat: np.ndarray, limit: float) -> int:
    """Give the pixels whose square in `flat` passes `limit` the median of their 3 x 3 block."""
    box, hot = len(image), 0
    for i in range(len(flat)):
        hot += flat[i] * flat[i] > np.float32(limit)
    for i in range(len(flat) if hot else 0):
        if flat[i] * flat[i] > np.float32(limit):
            y, x, median = i // box - 1, i % box - 1, math.inf
            for a in range(9):
                value, below = image[(y + a // 3) % box, (x + a % 3) % box], 0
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
    """
    for n in range(len(spectra)):
        start = np.uintp(0)
        for ring in range(len(ring_ends)):
            end, squares, power = np.uintp(ring_ends[ring]), np.float32(0), np.float32(0)
            for i in range(start, end):
                y, h = spectra[n, i], ctfs[n, i]
                squares += h * h
                power += y.real * y.real + y.imag * y.imag
                h = h if applied[n] == 0 else abs(h) if applied[n] == 1 else np.float32(1)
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
    fill a whole number of vectors.
    """
    box, count = images.shape[1], points.shape[1]
    centre, near = np.float32(box // 2), new_tile(4)
    corners, parts = np.empty(count, np.uint32), np.empty((2, count), np.float32)
    # Each pixel beside the one below it, so that the four around a point are adjacent.
    pairs = np.empty((box * (box - 1), 2), np.float32)
    paired = pairs.reshape(pairs.size)
    for n in range(len(images)):
        pixels = images[n].reshape(box * box)
        below = pixels[box:]
        for i in range(len(below)):
            paired[2 * i], paired[2 * i + 1] = pixels[i], below[i]
        c, s = np.float32(math.cos(angles[n])), np.float32(math.sin(angles[n]))
        hand = np.float32(-1 if mirrored[n] else 1)
        for i in range(count):
            x = hand * c * points[0, i] + s * points[1, i] + centre
            y = c * points[1, i] - hand * s * points[0, i] + centre
            column, row = np.floor(x), np.floor(y)
            parts[0, i], parts[1, i] = x - column, y - row
            corners[i] = np.int32(row * np.float32(box) + column)
        total = sums[slots[n]]
        for i in range(count // LANES):
            gather_fours(pairs, corners[i * LANES :][:LANES], 1, near)
            across, down = load(parts[0], i), load(parts[1], i)
            top = load(near, 0) + (load(near, 2) - load(near, 0)) * across
            bottom = load(near, 1) + (load(near, 3) - load(near, 1)) * across
            store(total, i, load(total, i) + top + (bottom - top) * down)
