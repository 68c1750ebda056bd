"""The M-step: class averages from sufficient statistics that are kept fold by fold.

A fold is scored against averages of the other folds' images, so no particle meets its own noise.
Only the filter of those averages is estimated from all folds. Even and odd folds are the half sets.
"""

from __future__ import annotations

from typing import Iterable, NamedTuple

import numpy as np

from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.packing import tiles
from ...parallel.pool import blocks
from ...preparation.sample import FOLDS, Sample
from .expectation import BLOCK, Responsibilities

LEAST_BLOCK = 128  # particles; threads would wait for the interpreter to hand out smaller ones
OPENING = 0.3  # standard errors of variance granted to every feature, so that a new one can grow
BAND_WIDTH = 0.12  # of the band limit: the frequencies over which a class's own scale is averaged
POOLING = 3.0  # how many well-measured features' weight the pooled variance has in that scale
SMALLEST_SCALE = 0.02
#: A class's prior goes with this power of its size. At 1, the large classes of a specimen whose
#: views look alike, such as apoferritin, starve a third of the others.
SIZE_EXPONENT = 0.85


class FoldSums(NamedTuple):
    """Sufficient statistics, summed over all ranks. The first two axes are fold and class."""

    sums: np.ndarray  # (folds, classes, functions) of aligned images
    weights: np.ndarray  # (folds, classes, rings) of h² / v
    counts: np.ndarray  # (folds, classes)

    @classmethod
    def empty(cls, classes: int, functions: int, rings: int) -> FoldSums:
        return cls(
            np.zeros((FOLDS, classes, functions), np.complex64),
            np.zeros((FOLDS, classes, rings), np.float32),
            np.zeros((FOLDS, classes), np.float32),
        )

    @property
    def sizes(self) -> np.ndarray:
        return self.counts.sum(axis=0)

    def take(self, classes: np.ndarray) -> FoldSums:
        return FoldSums(*(array.take(classes, axis=1) for array in self))

    def joined(self, other: FoldSums) -> FoldSums:
        return FoldSums(*(np.concatenate(pair, axis=1) for pair in zip(self, other)))

    def proportions(self, folds: np.ndarray) -> np.ndarray:
        counts = (self.counts[folds].sum(axis=0) + 1) ** SIZE_EXPONENT
        return counts / counts.sum()

    def renew(self, folds: np.ndarray, found: Iterable[Responsibilities], sample: Sample) -> None:
        """Replace some folds' statistics by those of their blocks, on all ranks."""
        for array in self:
            array[folds] = 0
        for entries in found:
            fold = sample.folds[entries.rows[0]]
            entries.add_to(tuple(array[fold] for array in self), sample.weights)
        for array in self if sample.pool.size > 1 else ():
            array[folds] = sample.pool.sum(array[folds])

    def moved(self, basis: SteerableBasis, sample: Sample, shifts: np.ndarray) -> FoldSums:
        """Return the statistics with each class moved by its shift."""
        sums, moves = self.sums.reshape(-1, len(basis)), np.tile(shifts, FOLDS)

        def work(rows: np.ndarray) -> np.ndarray:
            return basis.expand(basis.synthesise(sums[rows]), sample.mean_weights, moves[rows])

        found = sample.pool.map(work, tiles(np.arange(len(sums))))
        return self._replace(sums=np.concatenate(list(found)).reshape(self.sums.shape))

    def refined(
        self, old: SteerableBasis, new: SteerableBasis, sample: Sample, guesses: np.ndarray | None
    ) -> FoldSums:
        """Return the statistics in a finer basis. Its new detail is that of any `guesses`."""
        overlaps = old.overlaps(new, sample.mean_weights)
        known, unknown = np.split(sample.mean_weights[: new.disc.rings], [old.disc.rings])
        guessed = self.weights.sum(axis=2, keepdims=True) / known.sum() * unknown
        weights = np.concatenate([self.weights, guessed], axis=2)
        sums = (self.sums.reshape(-1, len(old)) @ overlaps).reshape(FOLDS, -1, len(new))
        if guesses is not None:
            sums += (guesses - guesses @ overlaps.T @ overlaps) * (weights @ new.ring_power.T)
        return FoldSums(sums, weights, self.counts)

    def gain_of(self, averages: np.ndarray, basis: SteerableBasis) -> float:
        """Return the factor that brings `averages` closest to the particles aligned to them."""
        means, precision = self.means(basis, slice(None))
        overlap = precision @ (means * averages.conj()).real.sum(axis=1)
        return float(np.clip(overlap / (precision @ power(averages).sum(axis=1) + 1e-9), 0.2, 5))

    def halves(self, basis: SteerableBasis) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return `means` of the even folds and of the odd ones."""
        return [self.means(basis, slice(half, None, 2)) for half in (0, 1)]

    def means(
        self, basis: SteerableBasis, folds: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the plain class means over some folds, and the precision of each."""
        precision = self.weights[folds].sum(axis=0) @ basis.ring_power.T + 1e-3
        sums = sum(self.sums[fold] for fold in np.arange(len(self.sums))[folds])
        return sums * (1 / precision), precision.mean(axis=1)


def fold_blocks(sample: Sample, folds: np.ndarray) -> list[np.ndarray]:
    """Cut this rank's particles of some folds into blocks, so that each thread has one."""
    members = [np.flatnonzero(sample.folds == fold) for fold in folds]
    size = int(np.clip(-(-sum(map(len, members)) // sample.pool.threads), LEAST_BLOCK, BLOCK))
    return [block for rows in members for block in blocks(rows, size)]


class WienerFilter:
    """Keeps of each class average what its half sets agree on.

    The cross-covariance of the half sets, pooled over classes, is the covariance of the signal
    free of noise. Its steerable principal components say which features any class can have. Each
    class's own halves then scale those variances frequency by frequency, which is its bandwidth.
    """

    def __init__(self, basis: SteerableBasis, stats: FoldSums) -> None:
        self._basis = basis
        (even, even_precision), (odd, odd_precision) = stats.halves(basis)
        precision = np.sqrt(even_precision * odd_precision)[:, None]
        shares = precision / precision.sum()
        pooled, self._vectors = basis.eigenvectors(basis.covariance(even * shares, odd))
        self._back = self._vectors.T.copy()
        error = np.sqrt(len(shares) / basis.dimensions) / precision.sum()
        pooled = np.maximum(pooled, 0) + OPENING * error

        mean_rings = basis.ring_power @ basis.disc.ring_frequencies / basis.ring_power.sum(axis=1)
        frequencies = mean_rings.astype(np.float32) @ np.square(self._vectors)
        # nearby @ nearby.T is the Gaussian of two frequencies' distance.
        places = frequencies[:, None] / (BAND_WIDTH * frequencies.max())
        apart = np.abs(places - np.arange(-3, 1 / BAND_WIDTH + 3, 0.5, np.float32))
        nearby = np.exp(-np.square(apart.clip(max=5))) * (2 * np.pi) ** -0.25
        # A weighted least-squares fit of scale * pooled to the agreement, drawn toward scale 1.
        agreement = (basis.mix(even, self._vectors) * basis.mix(odd, self._vectors).conj()).real
        weights = pooled / (pooled + 1 / precision) ** 2
        scale = (weights * agreement) @ nearby @ nearby.T + POOLING
        scale /= (weights * pooled * basis.dimensions) @ nearby @ nearby.T + POOLING
        self._variances = (np.maximum(scale, SMALLEST_SCALE) * pooled).astype(np.float32)

    def __call__(self, stats: FoldSums, folds: np.ndarray) -> np.ndarray:
        """Return the posterior mean of each class, given the marked folds."""
        means, precision = stats.means(self._basis, folds)
        ratios = self._variances * precision[:, None]
        filtered = self._basis.mix(means, self._vectors) * (ratios / (ratios + 1))
        return self._basis.mix(filtered, self._back)
