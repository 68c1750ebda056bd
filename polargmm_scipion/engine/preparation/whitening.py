"""From raw images to what the likelihood needs.

A particle's spectrum is y = h A + noise, for a transfer function h and a posed class average A.
Its log-likelihood ratio against pure noise is <h y / v, A> - <h² / v, |A|²> / 2, where v is the
noise variance. So h y / v, with the particle's own two-dimensional CTF, and the ring means of
h² / v are all that later stages see of it (equation 1 of docs/method.md).
"""

from __future__ import annotations

import copy
from typing import Callable, Iterator, NamedTuple

import numpy as np

from ..inputs import Particles
from ..operators.basis import SteerableBasis
from ..operators.fourier import FourierDisc, power
from ..operators.kernels.images import whiten
from ..operators.packing import padded_phase_terms, transformed
from ..parallel.pool import Pool, Result, blocks
from .measures import SURVEY
from .reading import Reader
from .survey import Survey


class Batch(NamedTuple):
    """Prepared particles, moved to their starting origins. Rejected ones are all zero."""

    spectra: np.ndarray  # (n, len(disc)) h y / v
    weights: np.ndarray  # (n, rings) ring means of h² / v
    rejection: np.ndarray  # (n,) Rejection codes

    @classmethod
    def of(cls, images: np.ndarray, basis: SteerableBasis, weights: np.ndarray) -> Batch:
        """Return noise-free particles of (n, functions) `images`, under (rings,) `weights`."""
        return cls(
            spectra=basis.synthesise(images, weights),
            weights=np.tile(weights, (len(images), 1)),
            rejection=np.zeros(len(images), np.int8),
        )


class Preparation:
    """Surveys a set, then prepares any of its particles on demand."""

    def __init__(
        self,
        particles: Particles,
        diameter: float,
        pool: Pool,
        filaments: bool = False,
        surveyed: int = SURVEY,
    ) -> None:
        self.particles = particles
        self.diameter = diameter
        self.filaments = filaments
        self.pool = pool
        self.read = Reader(particles)
        self.disc = self.read.disc
        self.block_size = self.read.block_size
        self.origins = self.read.origins
        self._survey = Survey(self.read, diameter, pool, filaments, surveyed)
        self.noise = self._survey.noise.variance
        self.polarity = self._survey.polarity
        self.repairs = self._survey.repairs

    def move_origins(self, shifts: np.ndarray) -> None:
        """From now on, prepare the particles moved by these (particles,) shifts as well."""
        self.origins = self.origins + shifts

    def in_pixels(self, shifts: np.ndarray) -> np.ndarray:
        """Return the (particles, 2) origins in input pixels, for shifts of prepared particles."""
        origins = (self.origins + shifts) / self.particles.pixel_size
        return np.column_stack([origins.real, origins.imag])

    def binned(self, rings: int) -> Preparation:
        """Return the same preparation, with a `disc` of fewer rings in a box that suits them."""
        other = copy.copy(self)
        other.disc = self.read.disc.binned(rings)
        return other

    def map(
        self,
        work: Callable[[np.ndarray, Batch], Result],
        rows: np.ndarray,
        disc: FourierDisc,
        size: int | None = None,
    ) -> Iterator[Result]:
        """Yield `work(places in rows, batch)` for blocks of `rows`, from the threads, in order."""
        parts = blocks(np.arange(len(rows)), size or self.block_size)

        def task(index: int, raw: np.ndarray) -> Result:
            return work(parts[index], self(rows[parts[index]], disc, raw))

        return self.read.ahead(task, [rows[part] for part in parts], self.pool)

    def __call__(self, rows: np.ndarray, disc: FourierDisc, raw: np.ndarray | None = None) -> Batch:
        """Prepare the particles in `rows`, in rising order, so that they are white."""
        read = self.read
        survey = self._survey
        coarse = survey.coarse
        whole = read.disc.cut(max(disc.rings, coarse.rings))
        groups = read.groups[rows]
        images, rejection = read(rows, raw)
        usable = rejection == 0
        filtered = survey.noise.filtered[groups]
        images[filtered] *= read.taper
        spectra = transformed(whole, images, survey.signs[rows], self.origins[rows])
        spectra[filtered] *= whole.spread(survey.noise.boosts[groups[filtered]])

        precision = 1 / self.noise[groups, : whole.rings]
        if survey.micrograph_noise is not None:
            precision /= survey.micrograph_noise.factors(rows)[:, : whole.rings]
        # An outlier counts as that much noisier, and a rejected image as nothing.
        whitened = power(spectra[:, : len(coarse)]) * coarse.spread(precision)
        excess = np.maximum(whitened.mean(axis=1) / survey.outlier_strength, 1)
        precision *= (usable / excess)[:, None]

        weights = np.empty_like(precision)
        whiten(
            spectra,
            np.cumsum(whole.ring_sizes),
            read.phase_factors(rows, usable),
            padded_phase_terms(whole),
            read.applied[rows],
            precision,
            weights,
        )
        return Batch(
            spectra=np.ascontiguousarray(spectra[:, : len(disc)]),
            weights=np.ascontiguousarray(weights[:, : disc.rings]),
            rejection=rejection,
        )
