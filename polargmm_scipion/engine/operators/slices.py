"""Projection and back-projection, by the central slice theorem."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import fft, sparse

from .fourier import FourierDisc, power, soft_disc, unit_phasors

PADDING = 2  # of the map before its spectrum is interpolated, as in RELION
CUBE_SIDE = 2.1  # radii of the ball, which so has a rim of zeros


class Cube:
    """The voxels of a map that is zero outside a ball, and has no detail beyond a frequency."""

    def __init__(self, radius: float, frequency: float) -> None:
        self.radius = radius  # Å
        self.side = CUBE_SIDE * radius
        self.reach = frequency * self.side  # in shells
        self.size = 2 * int(self.reach) + 4
        self.places = (np.arange(self.size) - self.size // 2) * self.side / self.size  # Å
        #: x, y and z of each voxel.
        self.points = np.stack(np.meshgrid(*[self.places] * 3, indexing="ij")[::-1], axis=-1)
        self.inside = lengths(self.places, self.places) <= radius
        self.steps = fft.fftfreq(self.size, 1 / self.size)
        #: In cycles across the cube, for each entry of a `spectrum`.
        self.frequency = lengths(self.steps, self.steps[: self.size // 2 + 1])
        self.shell = np.rint(self.frequency).astype(int)
        self.in_band = self.frequency <= self.reach

    def spectrum(self, maps: np.ndarray) -> np.ndarray:
        return fft.rfftn(maps, axes=(-3, -2, -1))

    def filtered(self, maps: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return fft.irfftn(self.spectrum(maps) * gains.astype("f4"), axes=(-3, -2, -1))

    def shell_means(self, values: np.ndarray) -> np.ndarray:
        shell = self.shell.ravel()
        return np.bincount(shell, values.ravel()) / np.bincount(shell)

    def typical(self, sampling: np.ndarray) -> np.ndarray:
        """Give each entry of a spectrum its shell's mean, or that of the nearest sampled shell."""
        return self.shell_means(sampling)[self.shell.clip(1, int(self.reach) - 1)] + 1e-20

    def low_pass(self, cycles: float) -> np.ndarray:
        return soft_disc(self.frequency, cycles * self.side / (2 * self.radius) - 0.5, 2)

    def fsc(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the Fourier shell correlation, for the shells that the cube reaches."""
        a, b = self.spectrum(np.stack([one, other]))
        powers = self.shell_means(power(a)) * self.shell_means(power(b))
        return (self.shell_means((a * b.conj()).real) / np.sqrt(powers + 1e-60))[: int(self.reach)]

    def resampled(self, maps: np.ndarray, places: np.ndarray) -> np.ndarray:
        return resampled(maps, self.side, places)

    def regridded(self, maps: np.ndarray, old: Cube) -> np.ndarray:
        """Return (..., size, size, size) maps of another cube on these voxels."""
        return old.resampled(maps, self.places) * self.inside


class Slicer:
    """Takes maps to the spectra of their projections at fixed poses, and back.

    Each projection is the mean over its symmetry mates, so whatever comes back is symmetric.
    """

    def __init__(self, cube: Cube, disc: FourierDisc, poses: np.ndarray, group: np.ndarray) -> None:
        """`poses` is (poses, 3, 3), and `group` is (order, 3, 3)."""
        self.cube = cube
        self._shape = len(poses), len(disc)
        period = PADDING * cube.side
        half = int(np.abs(disc.frequencies).max() * period) + 2
        steps = np.arange(-half, half + 1)
        # Linear interpolation in the spectrum fades the map by this much.
        fading = np.sinc(cube.places / period) ** 2
        waves = unit_phasors(-2 * np.pi / period * np.outer(steps, cube.places))
        self._waves = waves / (fading * cube.size).astype("f4")
        self._cells = (1 - np.abs(cube.steps[:, None] - steps / PADDING)).clip(0).astype("f4")
        plane = np.stack([disc.frequencies.real, disc.frequencies.imag]) * period
        points = np.einsum("pgac,af->cpfg", (poses[:, None] @ group)[:, :, :2], plane, order="C")
        self._matrix = _interpolation(points.reshape(3, -1, len(group)) + half, len(steps))

    def project(self, maps: np.ndarray) -> np.ndarray:
        """Return the (maps, poses, frequencies) spectra of (maps, size, size, size) maps."""
        grids = along_axes(maps, self._waves).reshape(len(maps), -1)
        return _apply(self._matrix, grids).reshape(len(maps), *self._shape)

    def back_project(self, spectra: np.ndarray) -> np.ndarray:
        """The adjoint of `project`."""
        return along_axes(self._spread(spectra), self._waves.conj().T).real

    def sampling(self, weights: np.ndarray) -> np.ndarray:
        """Return the filter that comes closest to projecting, weighting and back-projecting."""
        grids = self._spread(weights)
        cells = along_axes(grids + grids[:, ::-1, ::-1, ::-1], self._cells)
        return cells[..., : self.cube.size // 2 + 1] / (2 * self.cube.size**3)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        grids = _apply(self._matrix.T, values.reshape(len(values), -1))
        return grids.reshape(len(values), *[len(self._waves)] * 3)


def resampled(
    maps: np.ndarray, side: float, places: np.ndarray, cycles: float = np.inf
) -> np.ndarray:
    """Interpolate maps that span `side` at `places` along each axis. Beyond, they are zero.

    Waves of so many `cycles` along a side, or more, are left out.
    """
    steps = np.arange(maps.shape[-1]) - maps.shape[-1] // 2
    apart = places[:, None] / side - steps / len(steps)
    kept = steps[np.abs(steps) < cycles]
    waves = np.cos(2 * np.pi * apart[..., None] * kept).sum(axis=2) / len(steps)
    return along_axes(maps, (waves * (np.abs(places[:, None]) < side / 2)).astype("f4"))


def along_axes(maps: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply each of the last three axes by a (new, old) matrix."""
    new, old = matrix.shape
    stack = maps.shape[:-3]
    maps = matrix @ (maps.reshape(-1, old) @ matrix.T).reshape(-1, old, new)
    return (matrix @ maps.reshape(-1, old, new * new)).reshape(*stack, new, new, new)


def lengths(steps: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the distances from the origin on a grid that has `last` along its last axis."""
    return np.sqrt(steps[:, None, None] ** 2 + steps[:, None] ** 2 + last**2).astype("f4")


def _interpolation(points: np.ndarray, size: int) -> sparse.csr_matrix:
    """Return the matrix that averages a flat grid over each row of (xyz, rows, mates) points."""
    _, rows, mates = points.shape
    low = points.astype(np.int32)
    above = (points - low).astype(np.float32)
    shares = 1 - above, above
    first = low[0] + size * (low[1] + size * low[2])
    corners = np.array(list(product((0, 1), repeat=3)), np.int32)
    values = np.stack([shares[x][0] * shares[y][1] * shares[z][2] for x, y, z in corners], axis=2)
    columns = first[..., None] + corners @ np.array([1, size, size**2], np.int32)
    values /= np.float32(mates)
    row_starts = np.arange(rows + 1) * len(corners) * mates
    return sparse.csr_matrix((values.ravel(), columns.ravel(), row_starts), (rows, size**3))


def _apply(matrix: sparse.spmatrix, rows: np.ndarray) -> np.ndarray:
    """Multiply each of some real or complex rows, without making the matrix complex."""
    columns = np.ascontiguousarray(rows.T)
    return np.ascontiguousarray((matrix @ columns.view(np.float32)).view(rows.dtype).T)
