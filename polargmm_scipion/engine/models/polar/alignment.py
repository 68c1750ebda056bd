"""The paper's E-step: each image's best pose on grids of shifts and angles.

Its density is no Gaussian in the coefficients, so `estep/` cannot serve it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ...columns import put
from ...estep.posteriors import Matches
from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.scoring import angle_table, peaks
from ...operators.translation import CachedTranslation
from ...parallel.pool import SERIAL, Pool, blocks
from ...preparation.sample import BLOCK
from .density import PolarDensity, PolarParameters

PAIRS_AT_ONCE = 2**15  # of a class and a shifted image; it keeps their scores in the cache
FEWEST_AT_ONCE = 16  # images; no result depends on either


class Alignment(NamedTuple):
    matches: Matches
    images: np.ndarray  # (n, functions) at their best poses, less the mean
    shares: np.ndarray  # (n, classes) posterior probabilities


class GridSearch:
    """Several threads may call it at once."""

    def __init__(
        self,
        basis: SteerableBasis,
        mixture: PolarParameters,
        mean: np.ndarray,
        translate: CachedTranslation,
        shifts: np.ndarray,
        angles: np.ndarray,
        mirror: bool,
    ) -> None:
        """The mixture is of images less their `mean`. `translate` moves them by the `shifts`."""
        self._basis = basis
        self._centres = mixture.centres
        self._density = PolarDensity(basis, mixture)
        self._mean = mean
        self._translate = translate
        self._shifts = shifts
        self._angles = angles
        self._table = angle_table(basis, angles)
        self._mirror = mirror

    def __call__(self, images: np.ndarray, moved_by: np.ndarray, pool: Pool = SERIAL) -> Alignment:
        """Align (n, modes) `images`, which have been `moved_by` some shifts already."""
        count = len(images)
        classes = len(self._centres)
        found = Alignment(
            matches=Matches.blank(count),
            images=np.empty((count, len(self._basis)), np.complex64),
            shares=np.empty((count, classes), np.float32),
        )

        def work(rows: np.ndarray) -> None:
            block = self._align(images[rows])
            put(found.matches, rows, block.matches)
            found.images[rows] = block.images
            found.shares[rows] = block.shares

        size = min(max(PAIRS_AT_ONCE // (classes * len(self._shifts)), FEWEST_AT_ONCE), BLOCK)
        list(pool.map(work, blocks(np.arange(count), size)))
        found.matches.shifts[:] += moved_by
        return found

    def _align(self, images: np.ndarray) -> Alignment:
        shifted = self._translate(images)  # (n, poses, functions)
        if self._mirror:
            shifted = np.concatenate([shifted, self._basis.mirror(shifted)], axis=1)
        count, poses, _ = shifted.shape
        each = np.arange(count)

        fixed, series = self._density.terms(shifted.reshape(count * poses, -1) - self._mean)
        scores = (fixed.ravel() + peaks(self._table, series)).reshape(-1, count, poses)
        # A shift changes what lies in the disc, so shifts compete by their ratio to pure noise.
        scores += power(shifted).sum(axis=2) / 2
        pose = scores.max(axis=0).argmax(axis=1)
        best = np.ravel_multi_index(
            (scores[:, each, pose].argmax(axis=0), each, pose), scores.shape
        )
        angles = self._angles[(self._table @ series[:, best]).argmax(axis=0)]

        aligned = self._basis.rotate(shifted[each, pose], angles) - self._mean
        shares = special.softmax(self._density(aligned), axis=1)
        labels = shares.argmax(axis=1)
        explained = power(aligned + self._mean) - power(aligned - self._centres[labels])
        trials = len(self._angles) * poses * len(self._centres)
        mirrored, point = np.divmod(pose, len(self._shifts))
        matches = Matches(
            labels=labels,
            angles=np.where(mirrored, -angles, angles),
            shifts=self._shifts[point],
            mirrored=mirrored > 0,
            confidence=shares.max(axis=1),
            evidence=explained.sum(axis=1) / 2 - np.log(trials),
        )
        return Alignment(matches, aligned, shares)
