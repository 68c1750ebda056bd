"""Take a map to another frame, and its particles' poses with it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from ...operators.fourier import unit_phasors
from ...operators.slices import PADDING, Cube, resampled


class Motion(NamedTuple):
    """Takes the point r of a map to `matrix` @ r + `translation`."""

    translation: np.ndarray = np.zeros(3)  # x, y and z in Å
    matrix: np.ndarray = np.eye(3)  # orthogonal; a determinant of -1 reverses the hand

    def angles(self, angles: np.ndarray) -> np.ndarray:
        """Return the (n, 3) Euler angles at which the moved map shows the same views."""
        axes = self.matrix @ Rotation.from_euler("ZYZ", angles).as_matrix()
        axes[:, :, 2] *= np.linalg.det(self.matrix)  # a projection does not show the beam's sense
        return Rotation.from_matrix(axes).as_euler("ZYZ")

    def shifts(self, moved_angles: np.ndarray) -> np.ndarray:
        """Return what particles with these `angles` add to their shifts, as x + iy in Å."""
        x, y, _ = Rotation.from_euler("ZYZ", moved_angles).apply(self.translation, inverse=True).T
        return x + 1j * y

    def group(self, group: np.ndarray) -> np.ndarray:
        """Return the (order, 3, 3) symmetry of the moved map, about its new centre."""
        return self.matrix @ group @ self.matrix.T

    def turned(self, cube: Cube, volume: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return a cube's map under the matrix alone, at `places` in Å along each axis."""
        if np.array_equal(self.matrix, np.eye(3)):
            return cube.resampled(volume, places)
        size = PADDING * cube.size  # on which splines lose no detail
        fine = cube.resampled(volume, (np.arange(size) - size // 2) * cube.side / size)
        back = self.matrix.T[::-1, ::-1]  # for indices, which are z, y and x
        middle = np.full(3, size // 2)
        fine = ndimage.affine_transform(fine, back, middle - back @ middle)
        return resampled(fine, cube.side, places)

    def translated(self, volume: np.ndarray, voxel_size: float) -> np.ndarray:
        """Return a map under the translation alone. What leaves the box enters at its far side."""
        if not self.translation.any():
            return volume
        size = len(volume)
        phases = -2 * np.pi * np.outer(self.translation, fft.fftfreq(size, voxel_size))
        x, y, z = unit_phasors(phases)
        spectrum = fft.rfftn(volume)
        spectrum *= y[:, None] * x[: size // 2 + 1]
        spectrum *= z[:, None, None]
        return fft.irfftn(spectrum, volume.shape, overwrite_x=True)
