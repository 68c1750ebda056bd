"""How a difference from a map shows in the particles that were aligned to that map.

What any particle may differ by is discounted first: ice and neighbours, by the covariance of the
residuals, and an error in contrast or in pose, by projecting out the images that those would make.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from ..columns import TINY
from ..models.maps.projections import Projections
from ..models.maps.refinement import RefinedMap
from ..operators.fourier import FourierDisc
from ..operators.packing import floats
from ..operators.slices import Cube, Slicer
from ..shapes import CONTOUR
from .picks import MatchedPicks, ReferenceParts

#: Cycles across the diameter. A difference is sought as a lump of about a fifth of the diameter,
#: and finer detail grows more slowly.
LUMP_CYCLES = 5.0
#: A difference counts only where its local power is this many times the median over the ball, which
#: is that of noise. With 2.5, simulated partners were sorted a little worse.
LEAST_LOCAL_POWER = 4.0


class MapResiduals(NamedTuple):
    """What is left of some particles without the map. The noise is white."""

    directions: np.ndarray  # (particles,) each one's place among the map's directions
    images: np.ndarray  # (particles, 2 * functions) float32
    amplitudes: np.ndarray  # (particles,) of a difference in each, over that in a typical one

    def plus(self, images: np.ndarray) -> MapResiduals:
        """Add to each the image of a difference, under its own CTF."""
        return self._replace(images=self.images + self.amplitudes[:, None] * images)

    def design(self, directions: int) -> sparse.csr_matrix:
        """Return the matrix that multiplies each with flat (directions, 2 * functions) images."""
        count, size = self.images.shape
        values = self.images * self.amplitudes[:, None]
        columns = self.directions[:, None] * size + np.arange(size, dtype=np.int32)
        row_starts = np.arange(count + 1) * size
        shape = count, directions * size
        return sparse.csr_matrix((values.ravel(), columns.ravel(), row_starts), shape)

    def sums_by_direction(self, values: np.ndarray, directions: int) -> np.ndarray:
        """Add up (particles, ...) values."""
        count = len(values)
        entries = np.ones(count, np.float32), (self.directions, np.arange(count))
        sums = sparse.csr_matrix(entries, (directions, count)) @ values.reshape(count, -1)
        return sums.reshape(directions, *values.shape[1:])


class DifferenceImages:
    """Takes difference maps to images, (maps, directions, mates, 2 * functions), and back.

    A particle of a symmetric map may lie in any of its direction's symmetry mates.
    """

    def __init__(
        self, model: RefinedMap, band: Projections, parts: ReferenceParts, covariance: np.ndarray
    ) -> None:
        """Take the `band`'s directions. The residuals' `covariance` is in the `parts`' basis."""
        self._basis = parts.basis
        self._transfers = parts.mean_transfers
        disc = parts.disc
        self.cube = Cube(band.cube.radius, (disc.rings + 0.5) / disc.side)
        self.volume = self.cube.regridded(model.maps.joined(), model.maps.cube)
        #: Each direction's share of the particles.
        self.views = model.estimate.proportions(band)
        self._mates = len(band.group)
        poses = (band.poses[:, None] @ band.group).reshape(-1, 3, 3)
        self._slicer = Slicer(self.cube, disc, poses, band.group[:1])

        variances, axes = self._basis.eigenvectors(covariance)
        self._whitening = axes / np.sqrt(variances) @ axes.T
        errors = self._whitened(_pose_errors(self.cube, self.volume))[:, :, 0].transpose(1, 2, 0)
        #: (directions, 2 * functions, 6) A move along the beam is the seventh, and shows nothing.
        self._nuisance = np.linalg.svd(errors, full_matrices=False)[0][..., :-1]

        cycles = self.cube.frequency * 2 * self.cube.radius / self.cube.side
        self._smoothing = np.exp(-2 * np.square(cycles / LUMP_CYCLES))
        weights = np.outer(
            self.views.repeat(self._mates) / self._mates, disc.spread(self._transfers)
        )
        sampling = self._slicer.sampling(weights[None].astype(np.float32))[0]
        ridge = self.cube.typical(sampling).flat[np.abs(cycles - LUMP_CYCLES).argmin()]
        self._preconditioner = self.cube.in_band * min(variances.min(), 1) / (sampling + ridge)

    def residuals(self, picks: MatchedPicks, directions: np.ndarray) -> MapResiduals:
        images = floats(self._basis.mix(picks.residuals, self._whitening))
        nuisance = self._nuisance[directions]
        images = images - (images[:, None] @ nuisance @ nuisance.swapaxes(1, 2))[:, 0]
        amplitudes = np.sqrt(picks.transfers.sum(axis=1) / self._transfers.sum())
        return MapResiduals(directions, images, amplitudes)

    def slices(self, maps: np.ndarray) -> np.ndarray:
        """Return the plain (maps, directions, mates, frequencies) spectra of the projections."""
        slices = self._slicer.project(maps.astype(np.float32))
        return slices.reshape(len(maps), len(self.views), self._mates, -1)

    def project(self, maps: np.ndarray) -> np.ndarray:
        images = self._whitened(maps)
        return images - images @ self._nuisance @ self._nuisance.swapaxes(1, 2)

    def masses(self, differences: np.ndarray) -> np.ndarray:
        """Return the mass of the map with each difference, without the solvent's noise."""
        maps = self.volume + differences
        return np.sum(maps * (maps > CONTOUR * self.volume.max()), axis=(1, 2, 3))

    def shrunk_step(self, maps: np.ndarray, misfits: np.ndarray) -> np.ndarray:
        """Return a step along the gradient that also clears each map where it is only noise.

        `misfits` are like the maps' images. This is iterative shrinkage (Daubechies et al. 2004).
        """
        cube = self.cube
        rows = self._basis.mix(_coefficients(misfits), self._whitening)
        spectra = self._basis.synthesise(rows, np.sqrt(self._transfers))
        gradients = self._slicer.back_project(spectra.reshape(len(maps), -1, spectra.shape[1]))
        moved = maps + cube.filtered(gradients * cube.inside, self._preconditioner)
        powers = cube.filtered(np.square(moved), self._smoothing).clip(TINY)
        noise = np.median(powers[:, cube.inside], axis=1)[:, None, None, None]
        return moved * (1 - LEAST_LOCAL_POWER * noise / powers).clip(0) * cube.inside - maps

    def most_variable_lump(self, residuals: MapResiduals) -> np.ndarray:
        """Return a lump of no set height, where the back-projected squares of residuals peak."""
        cube = self.cube
        disc = self._basis.disc
        box = 2 * disc.rings + 2
        grid = FourierDisc(box, disc.side / box, disc.rings)
        cycles = disc.ring_frequencies * 2 * cube.radius
        matched_filter = np.exp(-np.square(cycles / LUMP_CYCLES)) * np.sqrt(self._transfers)

        def squared(images: np.ndarray) -> np.ndarray:
            spectra = self._basis.synthesise(_coefficients(images), matched_filter)
            return np.square(grid.images(spectra))

        # The noise that was projected out is put back, or the molecule itself would never vary.
        lost = np.sum([squared(each) for each in self._nuisance.transpose(2, 0, 1)], axis=0)
        squares = squared(residuals.images) + lost[residuals.directions]
        excess = residuals.sums_by_direction(squares - squares.mean(axis=0), len(self.views))
        spectra = grid.transform(excess).repeat(self._mates, axis=0)
        blurred = self._slicer.back_project(spectra[None])[0]
        variance = cube.filtered(blurred, cube.frequency * self._smoothing) * cube.inside
        peak = np.zeros_like(variance)
        peak.flat[variance.argmax()] = 1
        return cube.filtered(peak, self._smoothing) * cube.inside

    def _whitened(self, maps: np.ndarray) -> np.ndarray:
        slices = self.slices(maps)
        images = self._basis.expand(slices.reshape(-1, slices.shape[3]), np.sqrt(self._transfers))
        return floats(self._basis.mix(images, self._whitening)).reshape(*slices.shape[:3], -1)


def _coefficients(images: np.ndarray) -> np.ndarray:
    """Return (..., 2 * functions) real images as (n, functions) complex ones."""
    return np.ascontiguousarray(images).reshape(-1, images.shape[-1]).view(np.complex64)


def _pose_errors(cube: Cube, volume: np.ndarray) -> np.ndarray:
    """Return seven maps: how one changes with its contrast, with each move and with each turn."""
    steps = cube.steps
    z, y, x = np.meshgrid(steps, steps, steps[: cube.size // 2 + 1], indexing="ij")
    spectra = cube.spectrum(volume) * 1j * np.stack([x, y, z]) * cube.in_band
    moves = fft.irfftn(spectra, axes=(1, 2, 3))
    turns = np.cross(cube.points / cube.radius, moves, axisb=0, axisc=0)
    return np.concatenate([volume[None], moves, turns])
