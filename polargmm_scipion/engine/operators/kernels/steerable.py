"""Tiles of images in a steerable basis: turn them, and try every angle.

The inner product of a turned image z and a template a is a Fourier series in the angle,

    Re sum_j conj(a_j) z_j exp(i m_j angle) = sum_m u_m cos(m angle) + v_m sin(m angle).

The angles ±t and pi ± t share their sums over even and over odd orders m.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .compiler import allocating, inline, kernel, routine
from .expansion import Expansion
from .simd import LANES, Vector, if_greater, load, splat, store
from .tiles import (
    clip,
    fill_phasors,
    gather,
    load_complex,
    maximum,
    new_tile,
    scatter,
    store_complex,
    times,
)


class Angles(NamedTuple):
    """An even number of angles t within a quarter turn, which stand for ±t and pi ± t."""

    values: np.ndarray  # (angles,) float32 radians
    table: np.ndarray  # (angles, orders, cos and sin) float32
    log_prior: np.ndarray  # (angles,) float32, relative to its highest value
    log_total: float  # of that prior over all four quarters
    step: float


class Workspace(NamedTuple):
    """The tiles of one call of a kernel."""

    images: np.ndarray  # coefficients
    phasors: np.ndarray  # one for each m
    series: np.ndarray  # u + iv of each order
    products: np.ndarray  # at t, -t, pi + t and pi - t of each angle


@allocating
def new_workspace(basis: Expansion, angles: Angles, images: np.ndarray) -> Workspace:
    highest = 0
    for order in range(len(basis.orders)):
        highest = max(highest, basis.orders[order, 0])
    return Workspace(
        images=images,
        phasors=new_tile(2 * highest + 2),
        series=new_tile(2 * len(basis.orders)),
        products=new_tile(4 * len(angles.values)),
    )


@routine
def steer(orders: np.ndarray, phasors: np.ndarray, images: np.ndarray) -> None:
    """Multiply the coefficients of each order m by `phasors[m]`."""
    for order in range(len(orders)):
        c, s = load_complex(phasors, orders[order, 0])
        for j in range(orders[order, 1], orders[order, 2]):
            a, b = load_complex(images, j)
            store_complex(images, j, times(a, b, c, s))


@inline
def rotate(basis: Expansion, angle: Vector, work: Workspace) -> None:
    fill_phasors(angle, splat(0.0), work.phasors)
    steer(basis.orders, work.phasors, work.images)


@inline
def correlate_all(orders: np.ndarray, template: np.ndarray, work: Workspace) -> None:
    """Find the series of every lane with one template."""
    j = np.uintp(0)
    one = np.uintp(1)
    for order in range(len(orders)):
        ar = br = ai = bi = splat(0.0)
        while j < np.uintp(2 * orders[order, 2]):  # too few turns to repay a `for`'s set-up
            a = load(work.images, np.intp(j))
            b = load(work.images, np.intp(j + one))
            real = template[j]
            imag = template[j + one]
            ar += a * real
            br += b * real
            ai += a * imag
            bi += b * imag
            j += one + one
        store_complex(work.series, order, (ar + bi, ai - br))


@routine
def correlate_each(orders: np.ndarray, templates: np.ndarray, work: Workspace) -> None:
    """Find the series of each lane with its own lane of a tile of templates."""
    for order in range(len(orders)):
        u = v = splat(0.0)
        for j in range(orders[order, 1], orders[order, 2]):
            a, b = load_complex(work.images, j)
            c, d = load_complex(templates, j)
            u = u + a * c + b * d
            v = v + a * d - b * c
        store_complex(work.series, order, (u, v))


@inline
def _sums(series: np.ndarray, table: np.ndarray, t: int, start: int, end: int) -> tuple:
    """Return the cosine and the sine sum over some orders at angle t, then those at t + 1."""
    c0 = s0 = c1 = s1 = splat(0.0)
    here = table[t]
    there = table[t + 1]
    for order in range(np.uintp(start), np.uintp(end)):
        u, v = load_complex(series, np.intp(order))
        c0 += u * here[order, 0]
        s0 += v * here[order, 1]
        c1 += u * there[order, 0]
        s1 += v * there[order, 1]
    return c0, s0, c1, s1


@inline
def highest_product(basis: Expansion, angles: Angles, series: np.ndarray) -> Vector:
    """Return the highest value of the series plus the log prior, over all angles."""
    best = splat(-math.inf)
    for t in range(0, len(angles.values), 2):
        even = _sums(series, angles.table, t, 0, basis.even_orders)
        odd = _sums(series, angles.table, t, basis.even_orders, len(basis.orders))
        best = maximum(best, _highest(even[0], even[1], odd[0], odd[1]) + angles.log_prior[t])
        best = maximum(best, _highest(even[2], even[3], odd[2], odd[3]) + angles.log_prior[t + 1])
    return best


@inline
def _highest(even_cos: Vector, even_sin: Vector, odd_cos: Vector, odd_sin: Vector) -> Vector:
    """Return the highest of the four values at ±t and pi ± t."""
    return even_cos + maximum(abs(even_sin + odd_sin) + odd_cos, abs(even_sin - odd_sin) - odd_cos)


@routine
def try_angles(basis: Expansion, angles: Angles, work: Workspace) -> tuple[Vector, Vector]:
    """Fill `work.products`. Return the highest, and its angle."""
    for t in range(0, len(angles.values), 2):
        even = _sums(work.series, angles.table, t, 0, basis.even_orders)
        odd = _sums(work.series, angles.table, t, basis.even_orders, len(basis.orders))
        for i in range(2):
            even_cos = even[2 * i] + angles.log_prior[t + i]
            even_sin = even[2 * i + 1]
            odd_cos = odd[2 * i]
            odd_sin = odd[2 * i + 1]
            # Half a turn further, the odd orders have the other sign.
            near_cos = even_cos + odd_cos
            near_sin = even_sin + odd_sin
            far_cos = even_cos - odd_cos
            far_sin = even_sin - odd_sin
            place = 2 * (t + i)
            store_complex(work.products, place, (near_cos + near_sin, near_cos - near_sin))
            store_complex(work.products, place + 1, (far_cos + far_sin, far_cos - far_sin))

    best = splat(-math.inf)
    angle = splat(0.0)
    for row in range(len(work.products)):
        sign = 1 - 2 * (row % 2)
        half_turns = row % 4 // 2
        here = angles.values[row // 4] * sign + math.pi * half_turns
        product = load(work.products, row)
        angle = if_greater(product, best, here, angle)
        best = maximum(best, product)
    return best, angle


@routine
def step_to_peak(basis: Expansion, angles: Angles, angle: Vector, work: Workspace) -> Vector:
    """Return Newton's step from an angle of the grid to the peak of the series."""
    fill_phasors(0 - angle, splat(0.0), work.phasors)
    slope = curvature = splat(0.0)
    for order in range(len(basis.orders)):
        m = basis.orders[order, 0]
        u, v = load_complex(work.series, order)
        c, s = load_complex(work.phasors, m)
        real, imag = times(u, v, c, s)
        slope += imag * m
        curvature += real * (m * m)
    newton = slope / maximum(curvature, splat(1e-9))
    return clip(newton, -angles.step / 2, angles.step / 2)


@routine
def turn_series(basis: Expansion, angle: Vector, work: Workspace) -> None:
    """Make `work.series` that of images which have been turned by `angle`."""
    fill_phasors(0 - angle, splat(0.0), work.phasors)
    for order in range(len(basis.orders)):
        u, v = load_complex(work.series, order)
        c, s = load_complex(work.phasors, basis.orders[order, 0])
        store_complex(work.series, order, times(u, v, c, s))


@routine
def average_over_angles(basis: Expansion, angles: Angles, now: Vector, work: Workspace) -> None:
    """Average `work.images` over all turns, with `work.products` as their probabilities.

    They are at the angle `now`, so that multiplies order m by E[exp(i m (angle - now))].
    """
    fill_phasors(0 - now, splat(0.0), work.phasors)
    shares = work.products
    for t in range(len(angles.values)):
        # Fold the four quarters into the weights of cos and sin: for even orders, then for odd.
        a, b = load_complex(shares, 2 * t)
        c, d = load_complex(shares, 2 * t + 1)
        store_complex(shares, 2 * t, (a + b + c + d, a - b + c - d))
        store_complex(shares, 2 * t + 1, (a + b - c - d, a - b - c + d))
    for order in range(len(basis.orders)):
        m = basis.orders[order, 0]
        real = splat(0.0)
        imag = splat(0.0)
        for t in range(len(angles.values)):
            a, b = load_complex(shares, 2 * t + m % 2)
            real += a * angles.table[t, order, 0]
            imag += b * angles.table[t, order, 1]
        c, s = load_complex(work.phasors, m)
        store_complex(work.phasors, m, times(real, imag, c, s))
    steer(basis.orders, work.phasors, work.images)


@kernel
def mix_radially(coefficients: np.ndarray, bounds: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply (n, 2 * functions) coefficients by a real matrix with one block for each order."""
    size = coefficients.shape[1]
    rows = np.arange(len(coefficients))
    before = new_tile(size)
    after = new_tile(size)
    out = np.empty_like(coefficients)
    for start in range(0, len(out), LANES):
        some = slice(start, start + LANES)
        gather(coefficients, rows[some], size, before)
        for order in range(len(bounds) - 1):
            for j in range(bounds[order], bounds[order + 1]):
                real = imag = splat(0.0)
                for i in range(bounds[order], bounds[order + 1]):
                    a, b = load_complex(before, i)
                    real += a * matrix[i, j]
                    imag += b * matrix[i, j]
                store_complex(after, j, (real, imag))
        scatter(after, out[some])
    return out


@kernel
def ring_powers(coefficients: np.ndarray, bounds: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Return each image's power within each ring, averaged over its turns, (n, rings).

    `coefficients` is (n, 2 * functions), and `overlaps` is the basis's `ring_overlaps`.
    """
    size = coefficients.shape[1]
    rings = overlaps.shape[1]
    rows = np.arange(len(coefficients))
    tile = new_tile(size)
    out = np.empty((len(rows), rings), np.float32)
    for start in range(0, len(out), LANES):
        some = slice(start, start + LANES)
        gather(coefficients, rows[some], size, tile)
        powers = new_tile(rings)
        pair = 0
        for order in range(len(bounds) - 1):
            for j in range(bounds[order], bounds[order + 1]):
                for i in range(bounds[order], j + 1):
                    a, b = load_complex(tile, i)
                    c, d = load_complex(tile, j)
                    product = (a * c + b * d) * (1.0 if i == j else 2.0)
                    for ring in range(rings):
                        store(powers, ring, load(powers, ring) + product * overlaps[pair, ring])
                    pair += 1
        scatter(powers, out[some])
    return out
