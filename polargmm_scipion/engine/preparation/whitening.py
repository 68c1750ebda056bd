"""From raw images to what the likelihood needs.

A particle's spectrum is y = h A + noise, for a transfer function h and a posed class average A.
Its log-likelihood ratio against pure noise is <h y / v, A> - <h² / v, |A|²> / 2, where v is the
noise variance. So h y / v, with the particle's own two-dimensional CTF, and the ring means of
h² / v are all that later stages see of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..inputs import Particles
from ..operators.fourier import FourierDisc, pixel_positions, power, soft_disc
from ..operators.kernels.images import whiten
from ..operators.packing import moved
from ..parallel.pool import Pool, blocks
from ..results import Rejection
from .normalise import Normaliser

SURVEY = 600  # particles that the noise is measured on, shared between the optics groups
SURVEY_PER_GROUP = 24  # at least
BLOCK_PIXELS = 2**19
OUTLIER_POWER = 1.5  # times the typical; a stronger image counts as that much noisier
#: Radii, in the particle's, of the blobs that tell its polarity. The large one serves hollow
#: particles, and the small ones a diameter that takes in the gap around a crowded one.
BLOBS = 0.4, 0.6, 1.0


class Batch(NamedTuple):
    """Prepared particles, moved to their starting origins. Rejected ones are all zero."""

    spectra: np.ndarray  # (n, len(disc)) h y / v
    weights: np.ndarray  # (n, rings) ring means of h² / v
    rejection: np.ndarray


class Preparation:
    """Measures the noise and polarity of a set, then prepares any of its particles on demand."""

    def __init__(
        self, particles: Particles, diameter: float, pool: Pool, filaments: bool = False
    ) -> None:
        self.particles, self.diameter, self.filaments = particles, diameter, filaments
        self.disc = FourierDisc(particles.box, particles.pixel_size)
        self.block_size = max(BLOCK_PIXELS // particles.box**2, 4)
        self._normalise = Normaliser(particles.box)
        self._coarse = self.disc.within(8 / diameter)
        groups = np.zeros(len(particles), int) if particles.groups is None else particles.groups
        self._groups = np.unique(groups, return_inverse=True)[1]
        self.origins = np.zeros(len(particles), complex)  # Å
        if particles.origins is not None:
            self.origins += np.asarray(particles.origins) @ [1, 1j] * particles.pixel_size
        self._survey(pool)

    def __call__(self, rows: np.ndarray, disc: FourierDisc) -> Batch:
        """Prepare the particles in `rows`, in rising order, so that they are white."""
        images, rejection = self._read(rows)
        whole, usable = max(disc, self._coarse, key=len), rejection == 0
        spectra, weights, powers = whiten(
            whole.half_planes(images),
            whole.places,
            whole.factors * np.float32(self.polarity),
            np.cumsum(whole.ring_sizes),
            *self._transfer(rows, whole, usable),
            (1 / self.noise[:, : whole.rings])[self._groups[rows]],
        )
        strength = powers[:, : self._coarse.rings] @ self._coarse.ring_sizes / len(self._coarse)
        trust = (usable / np.maximum(strength / self._outlier_strength, 1)).astype(np.float32)
        for row in np.flatnonzero(trust < 1):
            spectra[row] *= trust[row]
        if whole is not disc or self.origins[rows].any():
            spectra = moved(disc, spectra, np.arange(len(rows)), self.origins[rows])
        return Batch(spectra, weights[:, : disc.rings] * trust[:, None], rejection)

    def _read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Premultiplied images were flattened before, and their faint lowest frequencies would
        # not survive a second fit.
        images, rejection = self._normalise(self.particles.images[rows], self._premultiplied(rows))
        if self.particles.ctf is not None:
            unusable = ~self.particles.ctf.take(rows).usable()
            rejection[unusable & (rejection == 0)] = Rejection.UNUSABLE_CTF
        return images, rejection

    def _transfer(
        self, rows: np.ndarray, disc: FourierDisc, usable: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the CTFs, and for each image 1 if it is phase-flipped, 2 if premultiplied."""
        if self.particles.ctf is None:
            return np.ones((len(rows), len(disc)), np.float32), np.zeros(len(rows), int)
        ctf = self.particles.ctf.take(rows)
        with np.errstate(all="ignore"):  # of the unusable ones
            values = ctf.evaluate(disc.frequencies.real, disc.frequencies.imag)
        values[~usable] = 1
        return values, np.where(ctf.premultiplied, 2, np.asarray(ctf.phase_flipped, bool))

    def _premultiplied(self, rows: np.ndarray) -> np.ndarray:
        ctf = self.particles.ctf
        return np.asarray(
            np.zeros(len(rows)) if ctf is None else ctf.take(rows).premultiplied, bool
        )

    def _survey(self, pool: Pool) -> None:
        rows = self._survey_rows(pool)
        found = pool.map(self._measure, blocks(pool.share(rows), self.block_size))
        width = 3 * self.disc.rings + len(BLOBS)
        mine = np.concatenate([np.empty((0, width), np.float32), *found])
        measured = pool.assemble(mine, pool.share(np.arange(len(rows))), len(rows))
        background, total, gain = np.split(measured[:, : -len(BLOBS)], 3, axis=1)
        groups = self._groups[rows]

        # Very strong images (gold, ice) would speak for the whole set.
        strength = self._coarse.spread(total / total.mean(axis=0)).mean(axis=1)
        ordinary = strength <= 3 * np.median(strength)

        def noise_of(members: np.ndarray) -> np.ndarray:
            members = members if members.sum() >= 8 else ordinary
            level = background[members].mean(axis=0) / gain[members].mean(axis=0)
            return np.maximum(level, 1e-3 * np.mean(level))

        self.noise = np.stack(
            [noise_of(ordinary & (groups == group)) for group in range(self._groups.max() + 1)]
        )
        strength = 2 * self._coarse.spread(total / self.noise[groups]).mean(axis=1)
        self._outlier_strength = np.float32(OUTLIER_POWER * np.median(strength))
        contrast = max(np.median(measured[:, -len(BLOBS) :], axis=0), key=abs)
        self.polarity = 1 if contrast >= 0 else -1

    def _survey_rows(self, pool: Pool) -> np.ndarray:
        """Pick usable particles, spread evenly through each optics group."""
        order = np.argsort(self._groups, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(self._groups))[:-1])
        count = max(SURVEY // len(members), SURVEY_PER_GROUP)
        spaced = np.sort(np.concatenate([rows[:: -(-len(rows) // count)] for rows in members]))
        for rows in (spaced, np.arange(len(order))):
            read = pool.map(lambda block: self._read(block)[1], blocks(rows, self.block_size))
            usable = rows[np.concatenate(list(read)) == 0]
            if len(usable):
                return usable[:: -(-len(usable) // len(spaced))]
        raise InputError(
            "no particle is usable: each has NaN or Inf, a constant image or an unusable CTF; "
            "check the extraction and the CTF estimation"
        )

    def _measure(self, rows: np.ndarray) -> np.ndarray:
        """Return each image's background, total and filter power by ring, and its contrast."""
        disc, box = self.disc, self.particles.box
        images, rejection = self._read(rows)
        distance = np.abs(pixel_positions(box))
        radius = self.diameter / 2 / disc.pixel_size
        outside = 1 - soft_disc(distance, min(radius, 0.42 * box), 0.08 * box)
        spectra = disc.transform(images)
        background = power(disc.transform(images * outside)) / np.mean(outside**2)

        ctfs, applied = self._transfer(rows, disc, rejection == 0)
        matched = np.choose(applied[:, None], [ctfs, np.abs(ctfs), np.ones_like(ctfs)])
        gain = np.where(applied[:, None] == 2, np.square(ctfs), 1)
        blobs = disc.transform(
            np.stack([soft_disc(distance / radius / b, 0.5, 0.7) for b in BLOBS])
        )
        blobs /= np.linalg.norm(blobs, axis=1, keepdims=True) + 1e-20
        # Uncorrected, the CTF's fringe inside a shell would look like a particle of the other sign.
        corrected = matched / disc.spread(disc.ring_means(np.square(ctfs)) + 0.005)
        centred = spectra * corrected * disc.ramps(self.origins[rows])
        rings = [disc.ring_means(values) for values in (background / 2, power(spectra) / 2, gain)]
        return np.column_stack([*rings, (centred @ blobs.conj().T).real]).astype(np.float32)
