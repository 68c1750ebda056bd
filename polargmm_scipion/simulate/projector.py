"""Projections of a density map, by the Fourier slice theorem."""

from __future__ import annotations

import numpy as np
from scipy import fft

CONTOUR = 0.15  # of a map's highest density; the molecule is what lies above it
_LARGEST_PADDED = 256  # voxels; the transform of a larger map is not oversampled, to save memory


def particle_diameter(volume: np.ndarray) -> float:
    """Return, in voxels, the diameter of the central sphere that holds the dense part of a map."""
    step = -(-len(volume) // 128)
    sparse = volume[::step, ::step, ::step]
    dense = step * np.argwhere(sparse > CONTOUR * sparse.max()) - len(volume) // 2
    return 2 * float(np.quantile(np.linalg.norm(dense, axis=1), 0.998))


def recut(volume: np.ndarray, side: int) -> np.ndarray:
    """Crop a cube, or pad it with zeros, around its central voxel."""
    start = len(volume) // 2 - side // 2
    if side <= len(volume):
        return volume[start : start + side, start : start + side, start : start + side]
    return np.pad(volume, (-start, side - len(volume) + start))


class Projector:
    """Makes images of `box` pixels that span the same field as the map."""

    def __init__(self, volume: np.ndarray, box: int) -> None:
        self.box = box
        if len(volume) > box:
            volume = _shrink(volume, box)
        self.volume = volume
        side = len(volume)
        self._mass = volume.sum()
        self.nyquist = side // 2  # cycles per box
        self._padding = 2 if side <= _LARGEST_PADDED else 1
        self._size = self._padding * side
        # Linear interpolation of the transform fades the map by sinc² along each axis.
        fading = (np.sinc((np.arange(side) - side // 2) / self._size) ** 2).astype(np.float32)
        sharpened = volume / fading / fading[:, None] / fading[:, None, None]
        spectrum = fft.rfftn(fft.ifftshift(recut(sharpened, self._size)))
        # One spare plane past each end keeps every neighbour of a sample inside the array.
        index = np.arange(-(self._size // 2) - 1, self._size // 2 + 2)
        columns = np.minimum(np.arange(spectrum.shape[2] + 1), spectrum.shape[2] - 1)
        self._spectrum = spectrum[np.ix_(index, index, columns)]

    def slices(self, rotations: np.ndarray, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        """Return the projections' transforms at (kx, ky) cycles per box, as (rotations, points).

        Each 3 x 3 rotation takes the image's axes to the map's.
        """
        plane = self._padding * np.stack([kx, ky]).astype(np.float32)
        points = rotations[:, :, :2].astype(np.float32).transpose(1, 0, 2) @ plane
        sign = np.copysign(np.float32(1), points[0])  # only x >= 0 is stored
        points *= sign
        corner = np.floor(points)
        x, y, z = corner.astype(np.intp)
        _, height, width = self._spectrum.shape
        first = ((z + height // 2) * height + y + height // 2) * width + x
        flat = self._spectrum.ravel()
        values = [
            flat[(dz * height + dy) * width + dx :].take(first)
            for dx, dy, dz in np.ndindex(2, 2, 2)
        ]
        for weight in points - corner:
            half = len(values) // 2
            values = [a + weight * (b - a) for a, b in zip(values[:half], values[half:])]
        values[0].imag *= sign
        return values[0]

    def project(self, rotations: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Return float32 images, each with the map's centre at minus its origin in pixels."""
        box = self.box
        kx, ky = np.meshgrid(fft.rfftfreq(box, 1 / box), fft.fftfreq(box, 1 / box))
        inside = np.hypot(kx, ky) < self.nyquist
        spectra = np.zeros((len(rotations), *kx.shape), np.complex64)
        spectra[:, inside] = self.slices(rotations, kx[inside], ky[inside])
        spectra[:, 0, 0] = self._mass  # never interpolated, so it must not be sharpened
        phases = 2j * np.pi / box * (origins - box // 2)
        spectra *= np.exp(phases[:, 0, None, None] * kx[:1]).astype(np.complex64)
        spectra *= np.exp(phases[:, 1, None, None] * ky[:, :1]).astype(np.complex64)
        return fft.irfft2(spectra, (box, box))


def _shrink(volume: np.ndarray, side: int) -> np.ndarray:
    """Resample a cube to fewer voxels by cropping its transform."""
    kept = fft.fftfreq(side, 1 / side).round().astype(int)
    spectrum = fft.rfftn(fft.ifftshift(volume))[np.ix_(kept, kept, np.arange(side // 2 + 1))]
    return fft.fftshift(fft.irfftn(spectrum, (side, side, side)))
