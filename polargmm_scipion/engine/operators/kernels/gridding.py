"""The kernels of direct Fourier reconstruction.

A grid is (2 h + 1, 2 h + 1, h + 1, 3): the half of a 3D spectrum that has x >= 0, indexed [z, y, x]
with the origin at [h, h, 0]. A voxel holds a sum's real part, its imaginary part and its weight.

Each call writes only the planes from `first` up to `last`. Threads share out the planes, and so a
voxel gets the same terms in the same order however many threads there are.
"""

from __future__ import annotations

import numpy as np

from .compiler import inline, kernel


@inline
def _share(fraction: np.float32, step: int) -> np.float32:
    """Return the weight of the lower (`step` 0) or the upper neighbour in linear interpolation."""
    return fraction if step else np.float32(1) - fraction


@inline
def _cell(place: np.float32) -> tuple[np.uintp, np.float32]:
    """Return the whole and the fractional part of a place that is not negative."""
    whole = np.int32(place)
    return np.uintp(whole), place - np.float32(whole)


@kernel
def insert_slices(
    spectra: np.ndarray,
    weights: np.ndarray,
    rings: np.ndarray,
    points: np.ndarray,
    poses: np.ndarray,
    first: int,
    last: int,
    grid: np.ndarray,
) -> None:
    """Spread each entry of the `spectra` (n, frequencies) over the eight voxels around it.

    `weights` is (n, rings). Each frequency has its ring in `rings`, and its x and y in voxels in
    `points` (frequencies, 2). `poses` (n, 3, 3) are Euler matrices.
    """
    middle = np.float32(len(grid) // 2)
    for n in range(len(spectra)):
        pose = poses[n]
        for i in range(len(points)):
            x = points[i, 0] * pose[0, 0] + points[i, 1] * pose[1, 0]
            z = points[i, 0] * pose[0, 2] + points[i, 1] * pose[1, 2]
            sign = np.float32(-1 if x < 0 else 1)  # takes a point to its Friedel mate
            low_z, above_z = _cell(middle + sign * z)
            if np.intp(low_z) + 1 < first or np.intp(low_z) >= last:
                continue
            y = points[i, 0] * pose[0, 1] + points[i, 1] * pose[1, 1]
            low_y, above_y = _cell(middle + sign * y)
            low_x, above_x = _cell(sign * x)
            real = spectra[n, i].real
            imaginary = sign * spectra[n, i].imag
            weight = weights[n, rings[i]]
            for step_z in range(2):
                plane = low_z + np.uintp(step_z)
                if not first <= np.intp(plane) < last:
                    continue
                for step_y in range(2):
                    row = low_y + np.uintp(step_y)
                    row_share = _share(above_z, step_z) * _share(above_y, step_y)
                    for step_x in range(2):
                        column = low_x + np.uintp(step_x)
                        share = row_share * _share(above_x, step_x)
                        grid[plane, row, column, 0] += share * real
                        grid[plane, row, column, 1] += share * imaginary
                        grid[plane, row, column, 2] += share * weight


@kernel
def add_rotated(
    grid: np.ndarray, turns: np.ndarray, reach: float, first: int, last: int, out: np.ndarray
) -> None:
    """Add to `out` the grid under each of the `turns` (n, 3, 3), within `reach` voxels."""
    half = len(grid) // 2
    middle = np.float32(half)
    for plane in range(first, last):
        for turn in turns:
            for row in range(len(grid)):
                room = reach**2 - (plane - half) ** 2 - (row - half) ** 2
                if room <= 0:
                    continue
                own_z = np.float32(plane - half)
                own_y = np.float32(row - half)
                for column in range(int(np.sqrt(room)) + 1):
                    own_x = np.float32(column)
                    x = turn[0, 0] * own_x + turn[0, 1] * own_y + turn[0, 2] * own_z
                    y = turn[1, 0] * own_x + turn[1, 1] * own_y + turn[1, 2] * own_z
                    z = turn[2, 0] * own_x + turn[2, 1] * own_y + turn[2, 2] * own_z
                    sign = np.float32(-1 if x < 0 else 1)
                    low_z, above_z = _cell(middle + sign * z)
                    low_y, above_y = _cell(middle + sign * y)
                    low_x, above_x = _cell(sign * x)
                    real = imaginary = weight = np.float32(0)
                    for step_z in range(2):
                        at_z = low_z + np.uintp(step_z)
                        for step_y in range(2):
                            at_y = low_y + np.uintp(step_y)
                            row_share = _share(above_z, step_z) * _share(above_y, step_y)
                            for step_x in range(2):
                                at_x = low_x + np.uintp(step_x)
                                share = row_share * _share(above_x, step_x)
                                real += share * grid[at_z, at_y, at_x, 0]
                                imaginary += share * grid[at_z, at_y, at_x, 1]
                                weight += share * grid[at_z, at_y, at_x, 2]
                    out[plane, row, column, 0] += real
                    out[plane, row, column, 1] += sign * imaginary
                    out[plane, row, column, 2] += weight
