"""Kernels on whole images and spectra, one image at a time, while it is in cache."""

from __future__ import annotations

import cmath
import math

import numpy as np

from .compiler import kernel, routine

HOT_PIXEL = 6.0  # standard deviations of the whole image
REPAIR_ROUNDS = 4  # the hottest pixels hide cooler ones by inflating the deviation
_INFINITY_BITS = 0x7F800000


@kernel
def normalise(
    images: np.ndarray, keep_ramp: np.ndarray, planes: np.ndarray, fit: np.ndarray, rim: np.ndarray
) -> np.ndarray:
    """Remove each image's offset, ramp, hot pixels and gain, in place.

    `fit` (3, pixels) gives an image's coefficients on `planes`, and `rim` weighs the pixels that
    the gain is measured on. Return that gain's square, or else NaN for an image that is not finite
    and 0 for a constant one. Those become zero.
    """
    count, box = images.shape[:2]
    variances, flat = np.zeros(count, np.float32), np.empty(box * box, np.float32)
    for n in range(count):
        pixels = images[n].reshape(box * box)
        largest, varies = _survey(pixels.view(np.int32))
        if largest >= _INFINITY_BITS:
            variances[n] = np.nan
        elif varies:
            # An exact power of two keeps the squares of any gain within float32.
            _scale(pixels, math.ldexp(1.0, min(126 - (largest >> 23), 99)), pixels)
            for attempt in range(REPAIR_ROUNDS + 1):
                whole, outer = _flatten(pixels, keep_ramp[n], planes, fit, rim, flat)
                if attempt == REPAIR_ROUNDS or not _repair(images[n], flat, HOT_PIXEL**2 * whole):
                    break
            # The floor serves images whose corners were masked off, or that have no noise.
            variances[n] = max(outer, whole / 16) if whole > 1e-30 else 0
        if variances[n] > 0:
            _scale(flat, 1 / math.sqrt(variances[n]), pixels)
        else:
            pixels[:] = 0
    return variances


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
    pixels: np.ndarray,
    keep_ramp: bool,
    planes: np.ndarray,
    fit: np.ndarray,
    rim: np.ndarray,
    flat: np.ndarray,
) -> tuple[float, float]:
    """Fill `flat`, and return its mean square over the image and over the rim."""
    level = x = y = whole = outer = np.float32(0)
    for i in range(len(pixels)):
        level += pixels[i] * fit[0, i]
        x += pixels[i] * fit[1, i]
        y += pixels[i] * fit[2, i]
    if keep_ramp:
        x = y = np.float32(0)
    for i in range(len(pixels)):
        value = pixels[i] - level - x * planes[1, i] - y * planes[2, i]
        flat[i] = value
        whole += value * value
        outer += value * value * rim[i]
    return float(whole / len(pixels)), float(outer)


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
    half_planes: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    ring_ends: np.ndarray,
    ctfs: np.ndarray,
    applied: np.ndarray,
    precision: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pack spectra y from their Fourier half planes. Return h y / v, and the ring means of h² / v
    and of |y|² / v.

    `applied` is 0 for a plain image, 1 for a phase-flipped and 2 for a premultiplied one.
    """
    spectra = np.empty(ctfs.shape, np.complex64)
    weights, powers = np.empty_like(precision), np.empty_like(precision)
    for n in range(len(spectra)):
        start = np.uintp(0)
        for ring in range(len(ring_ends)):
            end, squares, power = np.uintp(ring_ends[ring]), np.float32(0), np.float32(0)
            for i in range(start, end):
                y, h = half_planes[n, np.uintp(places[i])] * factors[i], ctfs[n, i]
                squares += h * h
                power += y.real * y.real + y.imag * y.imag
                h = h if applied[n] == 0 else abs(h) if applied[n] == 1 else np.float32(1)
                h *= precision[n, ring]
                spectra[n, i] = complex(y.real * h, y.imag * h)
            weights[n, ring] = squares * precision[n, ring] / (end - start)
            powers[n, ring] = power * precision[n, ring] / (end - start)
            start = end
    return spectra, weights, powers


@kernel
def move(
    spectra: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
    shifts: np.ndarray,
    factors: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set out[n, places] to spectra[rows[n]] * factors, moved by shifts[n] (x + iy, in boxes).

    `steps` (frequencies, 2) are x and y in cycles across the box.
    """
    reach = 0
    for i in range(len(steps)):
        reach = max(reach, abs(steps[i, 0]), abs(steps[i, 1]))
    ramps = np.empty((2, 2 * reach + 1), np.complex64)
    for n in range(len(rows)):
        for axis, shift in enumerate((shifts[n].real, shifts[n].imag)):
            phasor, turn = 1 + 0j, cmath.rect(1.0, -2 * math.pi * shift)
            for k in range(reach + 1):
                ramps[axis, reach + k], ramps[axis, reach - k] = phasor, phasor.conjugate()
                phasor *= turn
        spectrum = spectra[rows[n]]
        for i in range(len(steps)):
            ramp = ramps[0, np.uintp(reach + steps[i, 0])] * ramps[1, np.uintp(reach + steps[i, 1])]
            out[n, np.uintp(places[i])] = spectrum[i] * factors[i] * ramp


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

    `points` (2, pixels) are x and y from the centre, within the circle that the box holds.
    """
    box, count = images.shape[1], points.shape[1]
    centre, stride = np.float32(box // 2), np.uintp(box)
    corners, parts = np.empty(count, np.uint32), np.empty((2, count), np.float32)
    for n in range(len(images)):
        c, s = np.float32(math.cos(angles[n])), np.float32(math.sin(angles[n]))
        hand = np.float32(-1 if mirrored[n] else 1)
        for i in range(count):
            x = hand * c * points[0, i] + s * points[1, i] + centre
            y = c * points[1, i] - hand * s * points[0, i] + centre
            column, row = np.floor(x), np.floor(y)
            parts[0, i], parts[1, i] = x - column, y - row
            corners[i] = np.int32(row * np.float32(box) + column)
        pixels, total = images[n].reshape(box * box), sums[slots[n]]
        for i in range(count):
            at, one = np.uintp(corners[i]), np.uintp(1)
            top = pixels[at] + (pixels[at + one] - pixels[at]) * parts[0, i]
            at += stride
            bottom = pixels[at] + (pixels[at + one] - pixels[at]) * parts[0, i]
            total[i] += top + (bottom - top) * parts[1, i]
