"""Elementary functions of vectors, and the way into and out of tiles."""

from __future__ import annotations

import math

import numpy as np

from .compiler import allocating, inline, routine
from .simd import (
    LANES,
    Vector,
    exponent,
    gather_fours,
    if_greater,
    load,
    rint,
    scatter_fours,
    splat,
    store,
    two_to,
)

CACHE_LINE = 64  # bytes, on x86
#: exp stops falling here, at 4e-18. The product of two such values is still a normal float32, and
#: arithmetic on subnormal ones is slow.
LOWEST_EXP_ARGUMENT = -40.0


@allocating
def new_tile(rows: int) -> np.ndarray:
    """Return a tile of zeros whose rows start on cache lines."""
    room = np.zeros(rows * LANES + CACHE_LINE // 4, np.float32)
    skip = (CACHE_LINE - np.intp(room.ctypes.data) % CACHE_LINE) // 4
    return room[skip : skip + rows * LANES].reshape((rows, LANES))


@routine
def gather(matrix: np.ndarray, rows: np.ndarray, columns: int, tile: np.ndarray) -> None:
    """Put the first columns of `matrix[rows]` into the lanes. Spare lanes repeat the last row."""
    gather_fours(matrix, rows, columns // 4, tile)
    for column in range(columns - columns % 4, columns):
        for lane in range(LANES):
            tile[column, lane] = matrix[rows[min(lane, len(rows) - 1)], column]


@routine
def scatter(tile: np.ndarray, matrix: np.ndarray) -> None:
    """Fill each row of `matrix` from its lane."""
    columns = matrix.shape[1]
    scatter_fours(tile, columns // 4, matrix)
    for column in range(columns - columns % 4, columns):
        for lane in range(len(matrix)):
            matrix[lane, column] = tile[column, lane]


@inline
def maximum(a: Vector, b: Vector) -> Vector:
    return if_greater(a, b, a, b)


@inline
def clip(a: Vector, low: float, high: float) -> Vector:
    return if_greater(a, high, high, if_greater(a, low, a, low))


@inline
def cos(angle: Vector) -> Vector:
    """Sum the Taylor series of sin(x) to x¹¹, for the x within ±pi/2 that has the same value."""
    turns = angle * (0.5 / math.pi)
    x = (0.25 - abs(turns - rint(turns))) * (2 * math.pi)
    q = x * x
    tail = 1 / 5040 - q * (1 / 362_880 - q * (1 / 39_916_800))
    return x * (1 - q * (1 / 6 - q * (1 / 120 - q * tail)))


@inline
def sin(angle: Vector) -> Vector:
    return cos(angle - math.pi / 2)


@inline
def exp(a: Vector) -> Vector:
    """Write exp(a) as 2^whole exp(x), and sum the Taylor series of exp(x) to x⁶."""
    a = if_greater(a, LOWEST_EXP_ARGUMENT, a, LOWEST_EXP_ARGUMENT)
    whole = rint(a * (1 / math.log(2)))
    x = a - whole * math.log(2)
    tail = 1 / 24 + x * (1 / 120 + x * (1 / 720))
    return two_to(whole) * (1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * tail))))


@inline
def log(a: Vector) -> Vector:
    """Write a as 2^whole m, and sum the series of log(m) = 2 artanh((m - 1) / (m + 1)) to x⁷."""
    whole = exponent(a * math.sqrt(2))
    mantissa = a * two_to(0 - whole)
    x = (mantissa - 1) / (mantissa + 1)
    q = x * x
    return whole * math.log(2) + x * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7))))


@inline
def times(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector]:
    """Return the parts of (a + ib)(c + id)."""
    return a * c - b * d, a * d + b * c


@inline
def load_complex(tile: np.ndarray, index: int) -> tuple[Vector, Vector]:
    """A complex number takes two rows, as it takes two floats in an array."""
    return load(tile, 2 * index), load(tile, 2 * index + 1)


@inline
def store_complex(tile: np.ndarray, index: int, parts: tuple[Vector, Vector]) -> None:
    store(tile, 2 * index, parts[0])
    store(tile, 2 * index + 1, parts[1])


@routine
def fill_phasors(angle: Vector, damping: Vector, tile: np.ndarray) -> None:
    """Fill a complex tile with exp(i n angle - n² damping), from n = 0."""
    c, s = cos(angle), sin(angle)
    real, imag = splat(1.0), splat(0.0)
    for n in range(len(tile) // 2):
        factor = exp(damping * (-n * n))
        store_complex(tile, n, (real * factor, imag * factor))
        real, imag = times(real, imag, c, s)
