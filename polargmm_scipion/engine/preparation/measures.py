"""What the survey measures on each of its images."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..columns import thinned
from ..operators.fourier import FourierDisc, power
from ..operators.kernels.images import FLIPPED, PREMULTIPLIED
from ..operators.packing import transformed
from ..parallel.pool import Pool, blocks
from ..shapes import OUTLINE_CYCLES, padded_weights, pixel_radii, soft_mask
from .masks import blank_corners
from .reading import Reader

#: Images, shared between the optics groups. A limit on time; it gives the power of even the first
#: ring, which has four frequencies, to 2%.
SURVEY = 600
SURVEY_PER_GROUP = 24  # at least; 10% in that ring
#: The rings that are measured on all those images. A finer one has over fifty times the frequencies
#: of the first, so a few images give its power.
SURVEYED_RINGS = 64
#: Radii, in the particle's, of the discs that tell its polarity. The large ones serve hollow
#: particles, and the small ones a generous diameter. In a raft of apoferritin, only discs within a
#: fifth of the best radius show the true sign well, so the steps are finer than that.
BLOBS = np.geomspace(0.3, 0.9, 12)


class Measures(NamedTuple):
    """An entry for each of n images. Powers are ring means."""

    rows: np.ndarray  # (n,)
    usable: np.ndarray  # (n,)
    blank: np.ndarray  # (n,) whether the corners are
    background: np.ndarray  # (n, rings) power outside the particle
    tapered: np.ndarray  # (n, rings) power of the whole box, with its edges faded
    gain: np.ndarray  # (n, rings) in power, that premultiplying gave the noise
    coarse: np.ndarray  # (n, coarse rings) power of the whole box
    contrast: np.ndarray  # (n, BLOBS) inner products

    def take(self, chosen: np.ndarray) -> Measures:
        return Measures._make(column[chosen] for column in self)

    def divided(self, factors: np.ndarray) -> Measures:
        """Return these with the powers that set the noise's level divided by (n, rings) factors."""
        background = self.background / factors[:, : self.background.shape[1]]
        coarse = self.coarse / factors[:, : self.coarse.shape[1]]
        return self._replace(background=background, coarse=coarse)


class Surveyor:
    """Measures images on all threads and ranks. Every rank gets all the results."""

    def __init__(self, read: Reader, diameter: float, pool: Pool) -> None:
        self.read = read
        self.pool = pool
        self.radius = diameter / 2
        self.coarse = read.disc.within(OUTLINE_CYCLES / diameter)
        #: The rings that are measured, unless others are asked for.
        self.disc = read.disc.cut(max(SURVEYED_RINGS, self.coarse.rings))
        side = read.disc.side
        self.distance = pixel_radii(read.disc.box, side)  # Å
        #: The window (box, box) on what surrounds the particle.
        self.outside = 1 - soft_mask(self.distance, self.radius, side)
        blobs = (soft_mask(self.distance, size * self.radius, side) for size in BLOBS)
        self._blobs = np.concatenate([transformed(self.coarse, blob[None]) for blob in blobs])
        self._blobs /= np.linalg.norm(self._blobs, axis=1, keepdims=True) + 1e-20

    def first_look(self, images: int) -> Measures:
        """Measure about so many `images`, which are spread evenly through each optics group."""
        read = self.read
        count = len(read.group_names)
        found = self.measure_groups(np.arange(count), max(images // count, SURVEY_PER_GROUP))
        if found.rows.size:
            return found
        parts = blocks(np.arange(read.groups.size), read.block_size)
        rejection = np.concatenate(list(self.pool.map(lambda part: read(part)[1], parts)))
        if rejection.all():
            raise InputError(
                "no particle is usable: each has NaN or Inf, a constant image or an unusable CTF; "
                "check the extraction and the CTF estimation"
            )
        return self.measure(thinned(np.flatnonzero(rejection == 0), images))

    def measure_groups(self, groups: np.ndarray, count: int) -> Measures:
        """Measure up to `count` images from all through each of these optics groups."""
        order = np.argsort(self.read.groups, kind="stable")
        members = np.split(order, np.bincount(self.read.groups).cumsum())
        rows = np.concatenate([thinned(members[group], count) for group in groups])
        return self.measure(np.sort(rows))

    def measure(self, rows: np.ndarray, disc: FourierDisc | None = None) -> Measures:
        """Measure the usable images among `rows`, in the rings of `disc` if one is given."""
        pool = self.pool
        places = pool.share(np.arange(rows.size))
        # A rank without a share still needs the columns' shapes.
        parts = blocks(rows[places], self.read.block_size) or [rows[:1]]

        def measure_block(index: int, raw: np.ndarray) -> Measures:
            return self._block(disc or self.disc, parts[index], raw)

        measured = self.read.ahead(measure_block, parts, pool)
        columns = (np.concatenate(column) for column in zip(*measured))
        found = Measures._make(
            pool.assemble(column[: places.size], places, rows.size) for column in columns
        )
        return found.take(found.usable)

    def _block(self, disc: FourierDisc, rows: np.ndarray, raw: np.ndarray) -> Measures:
        read = self.read
        coarse = self.coarse
        images, rejection = read(rows, raw)
        usable = rejection == 0
        applied = read.applied[rows, None]
        premultiplied = applied == PREMULTIPLIED
        gain = np.ones((rows.size, disc.rings), np.float32)
        if premultiplied.any():
            squares = disc.ring_means(read.ctfs(rows, disc, usable) ** 2)
            np.copyto(gain, squares, where=premultiplied)

        spectra = transformed(coarse, images, shifts=read.origins[rows])
        ctfs = read.ctfs(rows, coarse, usable)
        matched = np.select([applied == FLIPPED, premultiplied], [np.abs(ctfs), 1], ctfs)
        # Uncorrected, the CTF's fringe inside a shell would look like a particle of the other sign.
        corrected = spectra * matched / coarse.spread(padded_weights(coarse.ring_means(ctfs**2)))
        return Measures(
            rows=rows,
            usable=usable,
            blank=blank_corners(images),
            background=windowed_powers(disc, images, self.outside),
            tapered=windowed_powers(disc, images, read.taper),
            gain=gain,
            coarse=coarse.ring_means(power(spectra)) / 2,
            contrast=(corrected @ self._blobs.conj().T).real,
        )


def windowed_powers(disc: FourierDisc, images: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return (n, rings) powers under a window, such that white noise gives its variance."""
    spectra = transformed(disc, images * window)
    return disc.ring_means(power(spectra)) / (2 * np.mean(window**2))
