"""Direct Fourier reconstruction: central slices summed on a grid, and divided by their weights."""

from __future__ import annotations

from typing import Callable, NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from ...columns import TINY
from ...operators.fourier import FourierDisc
from ...operators.kernels.gridding import add_rotated, insert_slices
from ...operators.slices import PADDING
from ...parallel.pool import Pool
from .filtering import Shells, spherical_mask
from .halves import UNSEEN_RIDGE

#: Pixels. A larger box is not padded, as padding takes eight times the memory: 100 MB for this one.
LARGEST_PADDED_BOX = 128


class Slices(NamedTuple):
    """Particles as the kernel takes them."""

    spectra: np.ndarray  # (n, frequencies) centred, and in the grid's order
    weights: np.ndarray  # (n, rings)
    poses: np.ndarray  # (n, 3, 3)

    def negated(self) -> Slices:
        """Return what takes these particles out of a grid again."""
        return Slices(-self.spectra, -self.weights, self.poses)


class GriddedMap(NamedTuple):
    volume: np.ndarray  # in the particles' box; its sum along the beam is a particle without CTF
    sampling: np.ndarray  # the weight behind each entry of its `rfftn`


class FourierGrid:
    """The sums that make one map. `operators/kernels/gridding.py` explains their layout."""

    def __init__(self, disc: FourierDisc, pool: Pool) -> None:
        self._disc = disc
        self._pool = pool
        self._padding = PADDING if disc.box <= LARGEST_PADDED_BOX else 1
        self._reach = (disc.rings + 0.5) * self._padding  # voxels
        half = int(self._reach) + 2  # leaves room for the neighbours of the outermost points
        self.sums = np.zeros((2 * half + 1, 2 * half + 1, half + 1, 3), np.float32)

        points = np.round(disc.frequencies * disc.side) * self._padding
        # Row by row, each point falls beside the last one, where the cache still holds the grid.
        self._order = np.lexsort((points.real, points.imag))
        self._points = np.column_stack([points.real, points.imag])[self._order].astype(np.float32)
        self._rings = disc.ring[self._order]

        # Points of random slices thin out linearly with |z|, so these slabs hold equal shares.
        shares = np.linspace(-1, 1, pool.threads + 1)
        heights = np.sign(shares) * (1 - np.sqrt(1 - np.abs(shares)))
        bounds = np.rint((heights + 1) / 2 * len(self.sums)).astype(int).tolist()
        self._slabs = list(zip(bounds, bounds[1:]))

    def slices(
        self, spectra: np.ndarray, weights: np.ndarray, angles: np.ndarray, shifts: np.ndarray
    ) -> Slices:
        """Lay out prepared particles with their Euler angles and shifts. Any thread may call it."""
        poses = Rotation.from_euler("ZYZ", angles).as_matrix().swapaxes(1, 2)
        return Slices(
            spectra=(spectra * self._disc.ramps(shifts)).take(self._order, axis=1),
            weights=np.ascontiguousarray(weights, np.float32),
            poses=np.ascontiguousarray(poses, np.float32),
        )

    def add(self, slices: Slices) -> None:
        spectra, weights, poses = slices
        self._in_slabs(insert_slices, spectra, weights, self._rings, self._points, poses)

    def solve(self, group: np.ndarray, diameter: float) -> GriddedMap:
        """Return the map under an (order, 3, 3) symmetry. The sums are used up."""
        self._symmetrise(group)
        spectrum, weights = self._transform_layout()
        _divide(spectrum, weights)
        padded = fft.irfftn(spectrum, (len(spectrum),) * 3, overwrite_x=True)
        del spectrum

        disc = self._disc
        places = np.arange(disc.box) - disc.box // 2
        volume = padded[np.ix_(places, places, places)]
        del padded
        volume *= np.float32(disc.box / 2**0.5)  # undoes the scale of a disc's spectra
        # Prepared images have no mean, so the level is set by the solvent.
        solvent = spherical_mask(disc.box, disc.pixel_size, diameter)
        np.subtract(1, solvent, out=solvent)
        level = sum(float(np.vdot(*planes)) for planes in zip(volume, solvent))
        volume -= np.float32(level / solvent.sum(dtype=float))
        self._undo_fading(volume, group)
        return GriddedMap(volume, self._unpadded(weights))

    def _in_slabs(self, kernel: Callable[..., None], *arguments: object) -> None:
        list(self._pool.map(lambda slab: kernel(*arguments, *slab, self.sums), self._slabs))

    def _symmetrise(self, group: np.ndarray) -> None:
        """The plane x = 0 holds both members of its Friedel pairs, which share their sums."""
        plane = self.sums[:, :, 0]
        plane += plane[::-1, ::-1] * np.array([1, -1, 1], np.float32)
        if len(group) > 1:
            own = self.sums
            self.sums = np.zeros(own.shape, np.float32)
            self._in_slabs(add_rotated, own, np.ascontiguousarray(group, np.float32), self._reach)

    def _transform_layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Move the sums and the weights within reach to where `irfftn` takes them."""
        size = self._padding * self._disc.box
        spectrum = np.zeros((size, size, size // 2 + 1), np.complex64)
        weights = np.zeros(spectrum.shape, np.float32)
        last = int(np.ceil(self._reach)) - 1
        steps = np.arange(-last, last + 1)
        squares = steps[:, None] ** 2 + steps[last:] ** 2
        middle = len(self.sums) // 2
        for z in steps:
            plane = self.sums[middle + z, middle - last : middle + last + 1, : last + 1]
            plane = plane * (squares + z**2 < self._reach**2)[..., None]
            spectrum[z, steps, : last + 1] = plane[..., 0] + 1j * plane[..., 1]
            weights[z, steps, : last + 1] = plane[..., 2].clip(0)  # withdrawals round
        del self.sums
        return spectrum, weights

    def _undo_fading(self, volume: np.ndarray, group: np.ndarray) -> None:
        """Linear interpolation in a spectrum multiplies the map by about sinc² of the radius.

        Symmetry mates were interpolated twice, unless their rotation takes voxels to voxels. The
        corners, which hold only noise, are raised no more than the faces.
        """
        box = len(volume)
        twice = np.mean(np.abs(group - group.round()).max(axis=(1, 2)) > 1e-6)
        places = (np.arange(box) - box // 2) / box
        squares = places[:, None] ** 2 + places**2
        for plane, z in zip(volume, places):
            fading = np.sinc(np.minimum(np.sqrt(squares + z**2), 0.5) / self._padding) ** 2
            plane /= fading * (1 - twice + twice * fading)

    def _unpadded(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights that a grid without padding would have."""
        padding = self._padding
        if padding == 1:
            return weights
        shares = 1 - np.abs(np.arange(1 - padding, padding)) / padding
        for axis, mode in enumerate(("wrap", "wrap", "mirror")):
            weights = ndimage.convolve1d(weights, shares, axis, mode=mode)
            weights = weights.take(np.arange(0, weights.shape[axis], padding), axis)
        return weights


def _divide(spectrum: np.ndarray, weights: np.ndarray) -> None:
    """Divide in place, but hold back the voxels that hardly any particle has seen."""
    shells = Shells(len(spectrum))
    sizes = shells.sums(map(np.ones_like, weights))
    floors = (UNSEEN_RIDGE * shells.sums(weights) / sizes.clip(1) + TINY).astype(np.float32)
    for plane, weight, index in zip(spectrum, weights, shells.index):
        plane /= np.maximum(weight, floors[index])
