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

    quadrant: np.ndarray  # (quadrant, 4) as `FourierDisc` has it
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
        spectra=new_tile(2 * basis.frequencies + 2),
        folded=new_tile(4 * len(basis.quadrant)),
        circles=new_tile(2 * TRIO * basis.profiles.shape[1]),
        images=new_tile(2 * len(basis.profiles)),
        ramp_x=new_tile(2 * basis.rings + 2),
        ramp_y=new_tile(2 * basis.rings + 2),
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
    """Expand `spectra[rows]` into `out`, each times its ring `weights` and moved by its shift.

    `spectra` is (any, 2 * frequencies or more), `weights` (rows, rings) or empty, `shifts`
    (rows, 2) in Å, and `out` (rows, 2 * functions).
    """
    tiles = new_tiles(basis)
    lanes = np.arange(len(rows))
    for start in range(0, len(rows), LANES):
        some = slice(start, start + LANES)
        gather(spectra, rows[some], 2 * basis.frequencies, tiles.spectra)
        _weigh_rings(basis, weights, lanes[some], tiles)
        x = from_lanes(shifts[some, 0])
        y = from_lanes(shifts[some, 1])
        expand(basis, x, y, splat(0.0), tiles)
        scatter(tiles.images, out[some])


@kernel
def synthesise_rows(
    basis: Expansion, coefficients: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """The adjoint of `expand_rows`, without shifts."""
    tiles = new_tiles(basis)
    lanes = np.arange(len(out))
    count = len(basis.quadrant)
    for start in range(0, len(out), LANES):
        some = slice(start, start + LANES)
        gather(coefficients, lanes[some], coefficients.shape[1], tiles.images)
        for row in range(2 * count):
            store_complex(tiles.folded, row, (splat(0.0), splat(0.0)))
        for trio in range(len(basis.trios)):
            _spread_profiles(basis, trio, tiles)
            _spread_circles(basis, trio, tiles)
        for q in range(count):
            real_even, real_odd = load_complex(tiles.folded, q)
            imag_even, imag_odd = load_complex(tiles.folded, count + q)
            place = basis.quadrant[q, 2]
            store_complex(tiles.spectra, place, (real_even + real_odd, imag_even + imag_odd))
            reflection = basis.quadrant[q, 3]
            store_complex(tiles.spectra, reflection, (real_even - real_odd, imag_even - imag_odd))
        _weigh_rings(basis, weights, lanes[some], tiles)
        scatter(tiles.spectra, out[some])


@routine
def expand(basis: Expansion, x: Vector, y: Vector, variance: Vector, tiles: Tiles) -> None:
    """Expand `tiles.spectra` into `tiles.images`, averaged over normal shifts around (x, y) Å.

    That average multiplies the wave vector k by exp(-i k·(x, y) - |k|² variance / 2), the normal
    distribution's characteristic function. It is a product of one ramp in x and one in y.
    """
    wave = 2 * math.pi / basis.side
    count = len(basis.quadrant)
    damping = variance * (wave * wave / 2)
    fill_phasors(x * -wave, damping, tiles.ramp_x)
    fill_phasors(y * -wave, damping, tiles.ramp_y)
    for q in range(count):
        kx, ky, place, reflection = basis.quadrant[q]
        cos_x, sin_x = load_complex(tiles.ramp_x, kx)
        cos_y, sin_y = load_complex(tiles.ramp_y, ky)
        upper_real, upper_imag = load_complex(tiles.spectra, place)
        lower_real, lower_imag = load_complex(tiles.spectra, reflection)
        upper_real, upper_imag = times(upper_real, upper_imag, cos_y, sin_y)
        lower_real, lower_imag = times(lower_real, lower_imag, cos_y, 0 - sin_y)
        real_even, imag_even = times(upper_real + lower_real, upper_imag + lower_imag, cos_x, sin_x)
        real_odd, imag_odd = times(upper_real - lower_real, upper_imag - lower_imag, cos_x, sin_x)
        store_complex(tiles.folded, q, (real_even, real_odd))
        store_complex(tiles.folded, count + q, (imag_even, imag_odd))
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
    is_odd = basis.trios[trio, 0] >= basis.even_orders
    return 2 * len(basis.quadrant) if is_odd else 0


@inline
def _sum_circles(basis: Expansion, trio: int, tiles: Tiles) -> None:
    """Sum `tiles.folded` times exp(i m theta) around each circle, for three orders m."""
    folded = tiles.folded[_folded_row(basis, trio) :]
    turns = basis.turns[trio]
    width = basis.profiles.shape[1]
    q = np.uintp(basis.circles[np.uintp(basis.trios[trio, 2]), 0])
    for circle in range(basis.trios[trio, 2], len(basis.circles) - 1):
        real0 = imag0 = real1 = imag1 = real2 = imag2 = splat(0.0)
        while q < np.uintp(basis.circles[np.uintp(circle + 1), 0]):
            even, odd = load_complex(folded, np.intp(q))
            real0 += even * turns[q, 0]
            imag0 += odd * turns[q, 1]
            real1 += even * turns[q, 2]
            imag1 += odd * turns[q, 3]
            real2 += even * turns[q, 4]
            imag2 += odd * turns[q, 5]
            q += np.uintp(1)
        store_complex(tiles.circles, circle, (real0, imag0))
        store_complex(tiles.circles, width + circle, (real1, imag1))
        store_complex(tiles.circles, 2 * width + circle, (real2, imag2))


@inline
def _sum_profiles(basis: Expansion, trio: int, tiles: Tiles) -> None:
    """A last trio of functions reaches into the next order, whose own then overwrite them.

    The imaginary parts are summed backwards. If they shared each profile's value with the real
    parts, the compiler would hold on to it, and AVX2 has no register to spare.
    """
    first, end, innermost = basis.trios[trio]
    last = len(basis.circles) - 2
    for order in range(first, end):
        sums = tiles.circles[2 * (order - first) * basis.profiles.shape[1] :]
        for j in range(basis.orders[order, 1], basis.orders[order, 2], TRIO):
            profiles = basis.profiles[j:]
            real0 = imag0 = real1 = imag1 = real2 = imag2 = splat(0.0)
            for circle in range(np.uintp(innermost), np.uintp(last + 1)):
                back = np.uintp(last + innermost) - circle
                real = load(sums, 2 * np.intp(circle))
                imag = load(sums, 2 * np.intp(back) + 1)
                real0 += real * profiles[0, circle]
                imag0 += imag * profiles[0, back]
                real1 += real * profiles[1, circle]
                imag1 += imag * profiles[1, back]
                real2 += real * profiles[2, circle]
                imag2 += imag * profiles[2, back]
            _store_trio(tiles.images, j, (real0, imag0), (real1, imag1), (real2, imag2))


@inline
def _spread_profiles(basis: Expansion, trio: int, tiles: Tiles) -> None:
    """The adjoint of `_sum_profiles`."""
    first, end, innermost = basis.trios[trio]
    for order in range(first, first + TRIO):
        sums = tiles.circles[2 * (order - first) * basis.profiles.shape[1] :]
        start = stop = 0
        if order < end:
            start = basis.orders[order, 1]
            stop = basis.orders[order, 2]
        for circle in range(innermost, len(basis.circles) - 1, TRIO):
            real0 = imag0 = real1 = imag1 = real2 = imag2 = splat(0.0)
            for j in range(np.uintp(start), np.uintp(stop)):
                real, imag = load_complex(tiles.images, np.intp(j))
                values = basis.profiles[j, circle:]
                real0 += real * values[0]
                imag0 += imag * values[0]
                real1 += real * values[1]
                imag1 += imag * values[1]
                real2 += real * values[2]
                imag2 += imag * values[2]
            _store_trio(sums, circle, (real0, imag0), (real1, imag1), (real2, imag2))


@inline
def _spread_circles(basis: Expansion, trio: int, tiles: Tiles) -> None:
    """The adjoint of `_sum_circles`."""
    folded = tiles.folded[_folded_row(basis, trio) :]
    turns = basis.turns[trio]
    width = basis.profiles.shape[1]
    for circle in range(basis.trios[trio, 2], len(basis.circles) - 1):
        real0, imag0 = load_complex(tiles.circles, circle)
        real1, imag1 = load_complex(tiles.circles, width + circle)
        real2, imag2 = load_complex(tiles.circles, 2 * width + circle)
        for q in range(np.uintp(basis.circles[circle, 0]), np.uintp(basis.circles[circle + 1, 0])):
            even, odd = load_complex(folded, np.intp(q))
            even += real0 * turns[q, 0] + real1 * turns[q, 2] + real2 * turns[q, 4]
            odd += imag0 * turns[q, 1] + imag1 * turns[q, 3] + imag2 * turns[q, 5]
            store_complex(folded, np.intp(q), (even, odd))


@inline
def _store_trio(tile: np.ndarray, index: int, first: tuple, second: tuple, third: tuple) -> None:
    store_complex(tile, index, first)
    store_complex(tile, index + 1, second)
    store_complex(tile, index + 2, third)
