"""Fourier transforms between images and discs of frequencies, by plain sums.

They cost in proportion to the rings that are wanted, and vectorise so well that they beat an FFT up
to two hundred. Up to four pixels of a line share their sums: two at a distance d from the
centre and, in an even box, two at a distance d from the edge. The sums then fall into four parts:
the cosines and the sines of even frequencies, and those of odd ones.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from .compiler import inline, kernel, routine
from .simd import LANES, Vector, load, splat, store
from .tiles import load_complex, new_tile, scatter, store_complex, times

PANEL = 6  # sums that are taken at once; they fill the 16 registers of AVX2


class StripTiles(NamedTuple):
    """The tiles in which a strip of LANES columns is transformed."""

    lines: np.ndarray  # (box + 1, LANES) pixels
    terms: np.ndarray  # what is multiplied by the waves
    sums: np.ndarray  # the products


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

    `images` is (n, box, box) and `out` (n, frequencies). `waves` (parts, panels, distances, PANEL)
    has some frequencies in each panel. Shifts are x + iy, in boxes.
    """
    box = images.shape[1]
    count = 2 * rings + 2
    tiles = StripTiles(
        lines=new_tile(box + 1),
        terms=new_tile(4 * waves.shape[2]),
        sums=new_tile(4 * PANEL * waves.shape[1]),
    )
    once = np.empty((box, count), np.float32)
    twice = np.empty((count, count), np.float32)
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
    box = out.shape[1]
    count = 4 * waves.shape[2]
    tiles = StripTiles(
        terms=new_tile(count), sums=new_tile(4 * PANEL * waves.shape[1]), lines=new_tile(box + 1)
    )
    twice = np.zeros((count, count), np.float32)
    once = np.empty((count, box), np.float32)
    for n in range(len(out)):
        _to_terms(spectra[n, :frequencies], quadrant, twice)
        _synthesise_columns(twice, waves, shifts[n].real, tiles, once)
        for first in range(0, box, LANES):
            first = _synthesise_strip(once, first, waves, shifts[n].imag, box, tiles)
            for y in range(box):
                _copy_lanes(tiles.lines[y], out[n, y, first:])


@routine
def _to_spectrum(terms: np.ndarray, quadrant: np.ndarray, spectrum: np.ndarray) -> None:
    """`terms` has a row for each cosine and sine along y, and a column for each along x."""
    for q in range(len(quadrant)):
        cos_x, sin_x = _term_rows(quadrant[q, 0])
        cos_y, sin_y = _term_rows(quadrant[q, 1])
        place = np.uintp(quadrant[q, 2])
        reflection = np.uintp(quadrant[q, 3])
        cc = terms[cos_y, cos_x]
        cs = terms[cos_y, sin_x]
        sc = terms[sin_y, cos_x]
        ss = terms[sin_y, sin_x]
        spectrum[place] = complex(cc - ss, -sc - cs)
        if reflection < np.uintp(len(spectrum)):
            spectrum[reflection] = complex(cc + ss, sc - cs)


@routine
def _to_terms(spectrum: np.ndarray, quadrant: np.ndarray, terms: np.ndarray) -> None:
    """The adjoint of `_to_spectrum`, with rows for x."""
    for q in range(len(quadrant)):
        cos_x, sin_x = _term_rows(quadrant[q, 0])
        cos_y, sin_y = _term_rows(quadrant[q, 1])
        place = np.uintp(quadrant[q, 2])
        reflection = np.uintp(quadrant[q, 3])
        a = spectrum[place]
        b = spectrum[reflection] if reflection < np.uintp(len(spectrum)) else np.complex64(0)
        terms[cos_x, cos_y] = a.real + b.real
        terms[cos_x, sin_y] = b.imag - a.imag
        terms[sin_x, cos_y] = -a.imag - b.imag
        terms[sin_x, sin_y] = b.real - a.real


@inline
def _term_rows(frequency: int) -> tuple:
    """Return the rows of a frequency's cosine and sine. Unsigned indices need no check for < 0."""
    row = 2 * frequency
    return np.uintp(row), np.uintp(row + 1)


@routine
def _analyse_columns(
    matrix: np.ndarray,
    waves: np.ndarray,
    shift: float,
    gain: float,
    tiles: StripTiles,
    out: np.ndarray,
) -> None:
    """Fill each row of `out` with one column's products with the cosines and the sines."""
    box, columns = matrix.shape
    centre = box // 2
    lines, folded, sums = tiles
    for first in range(0, columns, LANES):
        first = _read_strip(matrix, first, lines)
        store(lines, box, load(lines, 0))
        for d in range(waves.shape[2]):
            even, odd = _folded(lines, centre, d)
            far_even, far_odd = _folded(lines, centre, centre - d)
            if box % 2:
                far_even = far_odd = splat(0.0)
            store_complex(folded, 2 * d, (even + far_even, odd - far_odd))
            store_complex(folded, 2 * d + 1, (even - far_even, odd + far_odd))
        _multiply(waves, folded, sums)
        _move(sums, shift, gain)
        scatter(sums, out[first : first + LANES])


@inline
def _synthesise_columns(
    matrix: np.ndarray, waves: np.ndarray, shift: float, tiles: StripTiles, out: np.ndarray
) -> None:
    for first in range(0, matrix.shape[1], LANES):
        first = _synthesise_strip(matrix, first, waves, shift, out.shape[1], tiles)
        scatter(tiles.lines, out[first : first + LANES])


@routine
def _synthesise_strip(
    matrix: np.ndarray, first: int, waves: np.ndarray, shift: float, box: int, tiles: StripTiles
) -> int:
    """Fill `tiles.lines` with the pixels of some columns of cosines' and sines' coefficients."""
    lines, terms, sums = tiles
    centre = box // 2
    first = _read_strip(matrix, first, terms)
    _move(terms, shift, 1.0)
    _multiply(waves, terms, sums)
    farthest = centre if box % 2 else box // 4
    for d in range(farthest + 1):
        even_cos, even_sin = load_complex(sums, 2 * d)
        odd_cos, odd_sin = load_complex(sums, 2 * d + 1)
        if box % 2 == 0:
            _unfold(lines, centre, centre - d, even_cos - odd_cos, odd_sin - even_sin)
        _unfold(lines, centre, d, even_cos + odd_cos, even_sin + odd_sin)
    return first


@inline
def _folded(lines: np.ndarray, centre: int, distance: int) -> tuple[Vector, Vector]:
    after = load(lines, centre + distance)
    before = load(lines, centre - distance)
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
        phasor = complex(gain)
        turn = cmath.rect(1.0, 2 * math.pi * shift)
        for k in range(len(terms) // 2):
            real, imag = load_complex(terms, k)
            store_complex(terms, k, times(real, imag, phasor.real, phasor.imag))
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
