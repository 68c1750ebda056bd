"""From tiles of spectra to their coefficients in a steerable basis, and back.

A function's spectrum is f(|k|) exp(i m theta). So the frequencies of each circle of equal |k| are
first summed for each order m, and those sums then meet the radial profiles f. A frequency and its
reflection in the x axis share a row of the first step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .compiler import allocating, inline, kernel, routine
from .simd import LANES, Vector, from_lanes, load, splat
from .tiles import fill_phasors, gather, load_complex, new_tile, scatter, store_complex, times

TRIO = 3  # complex sums that are taken at once; they fill the 16 registers of AVX2


class Expansion(NamedTuple):
    """A steerable basis, laid out for the kernels. Even orders come first."""

    quadrant: np.ndarray  # as `FourierDisc` has it
    circles: np.ndarray  # (circles + 1, 2) the first row of `quadrant`, and the ring
    trios: np.ndarray  # (trios, 3) first row of `orders`, end, first circle that is not ~0
    turns: np.ndarray  # (trios, quadrant, 2 * TRIO) float32 cos and sin of m theta
    profiles: np.ndarray  # (functions, circles) float32, with TRIO more of both that are zero
    orders: np.ndarray  # (orders, 3) m, first function, end
    even_orders: int
    frequencies: int
    rings: int
    side: float  # Å


class Tiles(NamedTuple):
    """What an expansion works in. All are complex."""

    spectra: np.ndarray
    folded: np.ndarray  # the real parts' sum and difference over a reflection; then the imaginary
    circles: np.ndarray  # the sums of one trio, order by order
    images: np.ndarray  # coefficients
    ramp_x: np.ndarray
    ramp_y: np.ndarray


@allocating
def new_tiles(basis: Expansion) -> Tiles:
    return Tiles(
        new_tile(2 * basis.frequencies + 2),
        new_tile(4 * len(basis.quadrant)),
        new_tile(2 * TRIO * basis.profiles.shape[1]),
        new_tile(2 * len(basis.profiles)),
        new_tile(2 * basis.rings + 2),
        new_tile(2 * basis.rings + 2),
    )


@kernel
def expand_rows(
    basis: Expansion,
    spectra: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Expand `spectra[rows]` into `out`, each times its ring `weights` and moved by its shift."""
    tiles, lanes = new_tiles(basis), np.arange(len(rows))
    for start in range(0, len(rows), LANES):
        some = slice(start, start + LANES)
        gather(spectra, rows[some], 2 * basis.frequencies, tiles.spectra)
        _weigh_rings(basis, weights, lanes[some], tiles)
        expand(basis, from_lanes(shifts[some, 0]), from_lanes(shifts[some, 1]), splat(0.0), tiles)
        scatter(tiles.images, out[some])


@kernel
def synthesise_rows(
    basis: Expansion, coefficients: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """The adjoint of `expand_rows`, without shifts."""
    tiles, lanes, count = new_tiles(basis), np.arange(len(out)), len(basis.quadrant)
    for start in range(0, len(out), LANES):
        some = slice(start, start + LANES)
        gather(coefficients, lanes[some], coefficients.shape[1], tiles.images)
        for row in range(2 * count):
            store_complex(tiles.folded, row, (splat(0.0), splat(0.0)))
        for trio in range(len(basis.trios)):
            _spread_profiles(basis, trio, tiles)
            _spread_circles(basis, trio, tiles)
        for q in range(count):
            (a, b), (c, d) = load_complex(tiles.folded, q), load_complex(tiles.folded, count + q)
            store_complex(tiles.spectra, basis.quadrant[q, 2], (a + b, c + d))
            store_complex(tiles.spectra, basis.quadrant[q, 3], (a - b, c - d))
        _weigh_rings(basis, weights, lanes[some], tiles)
        scatter(tiles.spectra, out[some])


@routine
def expand(basis: Expansion, x: Vector, y: Vector, variance: Vector, tiles: Tiles) -> None:
    """Expand `tiles.spectra` into `tiles.images`, averaged over normal shifts around (x, y) Å."""
    wave, count = 2 * math.pi / basis.side, len(basis.quadrant)
    fill_phasors(x * -wave, variance * (wave * wave / 2), tiles.ramp_x)
    fill_phasors(y * -wave, variance * (wave * wave / 2), tiles.ramp_y)
    for q in range(count):
        kx, ky, place, reflection = basis.quadrant[q]
        (xc, xs), (yc, ys) = load_complex(tiles.ramp_x, kx), load_complex(tiles.ramp_y, ky)
        (a, b), (c, d) = load_complex(tiles.spectra, place), load_complex(tiles.spectra, reflection)
        (a, b), (c, d) = times(a, b, yc, ys), times(c, d, yc, 0 - ys)
        sums, differences = times(a + c, b + d, xc, xs), times(a - c, b - d, xc, xs)
        store_complex(tiles.folded, q, (sums[0], differences[0]))
        store_complex(tiles.folded, count + q, (sums[1], differences[1]))
    for trio in range(len(basis.trios)):
        _sum_circles(basis, trio, tiles)
        _sum_profiles(basis, trio, tiles)


@inline
def _weigh_rings(basis: Expansion, weights: np.ndarray, rows: np.ndarray, tiles: Tiles) -> None:
    """Multiply the spectra by the weights of their rings, if there are any."""
    if len(weights):
        gather(weights, rows, basis.rings, tiles.ramp_x)
        for circle in range(len(basis.circles) - 1):
            weight = load(tiles.ramp_x, basis.circles[circle, 1])
            for q in range(basis.circles[circle, 0], basis.circles[circle + 1, 0]):
                for place in basis.quadrant[q, 2:]:
                    a, b = load_complex(tiles.spectra, place)
                    store_complex(tiles.spectra, place, (a * weight, b * weight))


@inline
def _folded_row(basis: Expansion, trio: int) -> int:
    """The spectrum of an even function is real, and that of an odd one imaginary."""
    return 2 * len(basis.quadrant) * (basis.trios[trio, 0] >= basis.even_orders)


@inline
def _sum_circles(basis: Expansion, trio: int, tiles: Tiles) -> None:
    folded, turns = tiles.folded[_folded_row(basis, trio) :], basis.turns[trio]
    width = basis.profiles.shape[1]
    q = np.uintp(basis.circles[np.uintp(basis.trios[trio, 2]), 0])
    for circle in range(basis.trios[trio, 2], len(basis.circles) - 1):
        a = b = c = d = e = f = splat(0.0)
        while q < np.uintp(basis.circles[np.uintp(circle + 1), 0]):
            even, odd = load_complex(folded, np.intp(q))
            a, b = a + even * turns[q, 0], b + odd * turns[q, 1]
            c, d = c + even * turns[q, 2], d + odd * turns[q, 3]
            e, f = e + even * turns[q, 4], f + odd * turns[q, 5]
            q += np.uintp(1)
        store_complex(tiles.circles, circle, (a, b))
        store_complex(tiles.circles, width + circle, (c, d))
        store_complex(tiles.circles, 2 * width + circle, (e, f))


@inline
def _sum_profiles(basis: Expansion, trio: int, tiles: Tiles) -> None:
    """A last trio of functions reaches into the next order, whose own then overwrite them.

    The imaginary parts are summed backwards. If they shared each profile's value with the real
    parts, the compiler would hold on to it, and AVX2 has no register to spare.
    """
    (first, end, innermost), last = basis.trios[trio], len(basis.circles) - 2
    for order in range(first, end):
        sums = tiles.circles[2 * (order - first) * basis.profiles.shape[1] :]
        for j in range(basis.orders[order, 1], basis.orders[order, 2], TRIO):
            profiles = basis.profiles[j:]
            a = b = c = d = e = f = splat(0.0)
            for circle in range(np.uintp(innermost), np.uintp(last + 1)):
                back = np.uintp(last + innermost) - circle
                real, imag = load(sums, 2 * np.intp(circle)), load(sums, 2 * np.intp(back) + 1)
                a, b = a + real * profiles[0, circle], b + imag * profiles[0, back]
                c, d = c + real * profiles[1, circle], d + imag * profiles[1, back]
                e, f = e + real * profiles[2, circle], f + imag * profiles[2, back]
            _store_trio(tiles.images, j, (a, b), (c, d), (e, f))


@inline
def _spread_profiles(basis: Expansion, trio: int, tiles: Tiles) -> None:
    first, end, innermost = basis.trios[trio]
    for order in range(first, first + TRIO):
        sums = tiles.circles[2 * (order - first) * basis.profiles.shape[1] :]
        start, stop = (basis.orders[order, 1], basis.orders[order, 2]) if order < end else (0, 0)
        for circle in range(innermost, len(basis.circles) - 1, TRIO):
            a = b = c = d = e = f = splat(0.0)
            for j in range(np.uintp(start), np.uintp(stop)):
                real, imag = load_complex(tiles.images, np.intp(j))
                values = basis.profiles[j, circle:]
                a, b = a + real * values[0], b + imag * values[0]
                c, d = c + real * values[1], d + imag * values[1]
                e, f = e + real * values[2], f + imag * values[2]
            _store_trio(sums, circle, (a, b), (c, d), (e, f))


@inline
def _spread_circles(basis: Expansion, trio: int, tiles: Tiles) -> None:
    folded, turns = tiles.folded[_folded_row(basis, trio) :], basis.turns[trio]
    width = basis.profiles.shape[1]
    for circle in range(basis.trios[trio, 2], len(basis.circles) - 1):
        a, b = load_complex(tiles.circles, circle)
        c, d = load_complex(tiles.circles, width + circle)
        e, f = load_complex(tiles.circles, 2 * width + circle)
        for q in range(np.uintp(basis.circles[circle, 0]), np.uintp(basis.circles[circle + 1, 0])):
            even, odd = load_complex(folded, np.intp(q))
            even += a * turns[q, 0] + c * turns[q, 2] + e * turns[q, 4]
            odd += b * turns[q, 1] + d * turns[q, 3] + f * turns[q, 5]
            store_complex(folded, np.intp(q), (even, odd))


@inline
def _store_trio(tile: np.ndarray, index: int, first: tuple, second: tuple, third: tuple) -> None:
    store_complex(tile, index, first)
    store_complex(tile, index + 1, second)
    store_complex(tile, index + 2, third)
