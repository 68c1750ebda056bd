"""Fourier transforms between images and discs of frequencies, by plain sums.

They cost in proportion to the rings that are wanted, and vectorise so well that they beat an FFT up
to two hundred. Up to four pixels of a line share their sums: two at a distance d from the
centre and, in an even box, two at a distance d from the edge. The sums then fall into four parts:
the cosines and the sines of even frequencies, and those of odd ones.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from .compiler import inline, kernel, routine
from .simd import LANES, Vector, load, splat, store
from .tiles import load_complex, new_tile, scatter, store_complex

PANEL = 6  # sums that are taken at once; they fill the 16 registers of AVX2


@kernel
def transform(
    images: np.ndarray,
    rings: int,
    waves: np.ndarray,
    quadrant: np.ndarray,
    gains: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set `out` to the Fourier coefficients of the images, each moved and times its gain.

    `waves` (parts, panels, distances, PANEL) has some frequencies in each panel.
    Shifts are x + iy, in boxes.
    """
    box, count = images.shape[1], 2 * rings + 2
    tiles = new_tile(box + 1), new_tile(4 * waves.shape[2]), new_tile(4 * PANEL * waves.shape[1])
    once, twice = np.empty((box, count), np.float32), np.empty((count, count), np.float32)
    for n in range(len(images)):
        _analyse_columns(images[n], waves, shifts[n].imag, 1.0, tiles, once)
        _analyse_columns(once, waves, shifts[n].real, np.float64(gains[n]), tiles, twice)
        _to_spectrum(twice, quadrant, out[n])


@kernel
def transform_back(
    spectra: np.ndarray,
    frequencies: int,
    waves: np.ndarray,
    quadrant: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    """The adjoint of `transform`, from the first `frequencies`. Panels here hold distances."""
    box, count = out.shape[1], 4 * waves.shape[2]
    tiles = new_tile(count), new_tile(4 * PANEL * waves.shape[1]), new_tile(box + 1)
    twice, once = np.zeros((count, count), np.float32), np.empty((count, box), np.float32)
    for n in range(len(out)):
        _to_terms(spectra[n, :frequencies], quadrant, twice)
        _synthesise_columns(twice, waves, shifts[n].real, tiles, once)
        for first in range(0, box, LANES):
            first = _synthesise_strip(once, first, waves, shifts[n].imag, box, tiles)
            for y in range(box):
                _copy_lanes(tiles[2][y], out[n, y, first:])


@routine
def _to_spectrum(terms: np.ndarray, quadrant: np.ndarray, spectrum: np.ndarray) -> None:
    """`terms` has a row for each cosine and sine along y, and a column for each along x."""
    for q in range(len(quadrant)):
        x, y, place, reflection = _unsigned(quadrant[q])
        cc, cs, sc, ss = terms[y[0], x[0]], terms[y[0], x[1]], terms[y[1], x[0]], terms[y[1], x[1]]
        spectrum[place] = complex(cc - ss, -sc - cs)
        if reflection < np.uintp(len(spectrum)):
            spectrum[reflection] = complex(cc + ss, sc - cs)


@routine
def _to_terms(spectrum: np.ndarray, quadrant: np.ndarray, terms: np.ndarray) -> None:
    """The adjoint of `_to_spectrum`, with rows for x."""
    for q in range(len(quadrant)):
        x, y, place, reflection = _unsigned(quadrant[q])
        a = spectrum[place]
        b = spectrum[reflection] if reflection < np.uintp(len(spectrum)) else np.complex64(0)
        terms[x[0], y[0]], terms[x[0], y[1]] = a.real + b.real, b.imag - a.imag
        terms[x[1], y[0]], terms[x[1], y[1]] = -a.imag - b.imag, b.real - a.real


@inline
def _unsigned(row: np.ndarray) -> tuple:
    """Return indices that need no check for a minus sign."""
    x, y = (
        (np.uintp(2 * row[0]), np.uintp(2 * row[0] + 1)),
        (np.uintp(2 * row[1]), np.uintp(2 * row[1] + 1)),
    )
    return x, y, np.uintp(row[2]), np.uintp(row[3])


@routine
def _analyse_columns(
    matrix: np.ndarray, waves: np.ndarray, shift: float, gain: float, tiles: tuple, out: np.ndarray
) -> None:
    """Fill each row of `out` with one column's products with the cosines and the sines."""
    (box, columns), (lines, folded, sums) = matrix.shape, tiles
    for first in range(0, columns, LANES):
        first = _read_strip(matrix, first, lines)
        store(lines, box, load(lines, 0))
        for d in range(waves.shape[2]):
            even, odd = _folded(lines, box // 2, d)
            far_even, far_odd = _folded(lines, box // 2, box // 2 - d)
            if box % 2:
                far_even = far_odd = splat(0.0)
            store_complex(folded, 2 * d, (even + far_even, odd - far_odd))
            store_complex(folded, 2 * d + 1, (even - far_even, odd + far_odd))
        _multiply(waves, folded, sums)
        _move(sums, shift, gain)
        scatter(sums, out[first : first + LANES])


@inline
def _synthesise_columns(
    matrix: np.ndarray, waves: np.ndarray, shift: float, tiles: tuple, out: np.ndarray
) -> None:
    for first in range(0, matrix.shape[1], LANES):
        first = _synthesise_strip(matrix, first, waves, shift, out.shape[1], tiles)
        scatter(tiles[2], out[first : first + LANES])


@routine
def _synthesise_strip(
    matrix: np.ndarray, first: int, waves: np.ndarray, shift: float, box: int, tiles: tuple
) -> int:
    """Fill the last tile with the pixels of some columns of cosines' and sines' coefficients."""
    terms, sums, lines = tiles
    first = _read_strip(matrix, first, terms)
    _move(terms, shift, 1.0)
    _multiply(waves, terms, sums)
    for d in range((box // 2 if box % 2 else box // 4) + 1):
        (a, b), (c, e) = load_complex(sums, 2 * d), load_complex(sums, 2 * d + 1)
        if box % 2 == 0:
            _unfold(lines, box // 2, box // 2 - d, a - c, e - b)
        _unfold(lines, box // 2, d, a + c, b + e)
    return first


@inline
def _folded(lines: np.ndarray, centre: int, distance: int) -> tuple[Vector, Vector]:
    after, before = load(lines, centre + distance), load(lines, centre - distance)
    return after + before, after - before


@inline
def _unfold(lines: np.ndarray, centre: int, distance: int, even: Vector, odd: Vector) -> None:
    store(lines, centre + distance, even + odd)
    store(lines, centre - distance, even - odd)


@inline
def _read_strip(matrix: np.ndarray, first: int, tile: np.ndarray) -> int:
    """Put LANES columns into a tile. A last strip starts earlier, so return its first column."""
    first = max(min(first, matrix.shape[1] - LANES), 0)
    for row in range(len(matrix)):
        _copy_lanes(matrix[row, first:], tile[row])
    return first


@inline
def _copy_lanes(source: np.ndarray, target: np.ndarray) -> None:
    count = min(len(source), len(target))
    if count >= LANES:
        store(target, 0, load(source, 0))
    else:
        for lane in range(count):
            target[lane] = source[lane]


@inline
def _move(terms: np.ndarray, shift: float, gain: float) -> None:
    """Shift and scale a Fourier series."""
    if shift or gain != 1:
        phasor, turn = complex(gain), cmath.rect(1.0, 2 * math.pi * shift)
        for k in range(len(terms) // 2):
            (a, b), c, s = load_complex(terms, k), phasor.real, phasor.imag
            store_complex(terms, k, (a * c - b * s, a * s + b * c))
            phasor *= turn


@routine
def _multiply(waves: np.ndarray, tile: np.ndarray, out: np.ndarray) -> None:
    """Multiply each part of a tile, which is every fourth row, by its waves."""
    for part in range(4):
        for panel in range(waves.shape[1]):
            values = waves[part, panel]
            a = b = c = d = e = f = splat(0.0)
            for row in range(len(values)):
                line = load(tile, 4 * row + part)
                a += line * values[row, 0]
                b += line * values[row, 1]
                c += line * values[row, 2]
                d += line * values[row, 3]
                e += line * values[row, 4]
                f += line * values[row, 5]
            for index, total in enumerate((a, b, c, d, e, f)):
                store(out, 4 * (PANEL * panel + index) + part, total)
