"""The M-step: class averages from sufficient statistics that are kept fold by fold.

A fold is scored against averages of the other folds' images, so no particle meets its own noise.
Only the filter of those averages is estimated from all folds.
"""

from __future__ import annotations

import numpy as np

from ...estep.sums import Sums
from ...operators.basis import SteerableBasis
from ...operators.packing import tiles
from ...preparation.sample import FOLDS, Sample

EVERY_FOLD = slice(None)

#: Standard errors of variance that every feature is granted, so that a new one can grow. With none,
#: 8,000 picks of faint apoferritin reached 9.6 Å; with it, seven runs gave 8.7 to 9.3 Å.
GRANTED_VARIANCE = 0.3
LEAST_PRECISION = 1e-3  # of an empty class's mean; its inverse is squared, so TINY would overflow


class FoldSums(Sums):
    """`Sums` over all ranks, with the fold in front of the class: (folds, classes, ...)."""

    @classmethod
    def of_nothing(cls, classes: int, basis: SteerableBasis) -> FoldSums:
        return cls.stack([Sums.empty(classes, basis)] * FOLDS)

    @property
    def sizes(self) -> np.ndarray:
        return self.counts.sum(axis=0)

    def fold(self, index: int) -> Sums:
        """Return one fold's arrays, and not copies."""
        return Sums(*(array[index] for array in self))

    def of_classes(self, classes: np.ndarray) -> FoldSums:
        return FoldSums(*(array.take(classes, axis=1) for array in self))

    def joined(self, other: FoldSums) -> FoldSums:
        """Return these classes, followed by the other's."""
        return FoldSums(*(np.concatenate(pair, axis=1) for pair in zip(self, other)))

    def proportions(self, folds: np.ndarray | slice = EVERY_FOLD) -> np.ndarray:
        """Return the classes' prior probabilities, by Laplace's rule of succession."""
        counts = self.counts[folds].sum(axis=0) + 1
        return counts / counts.sum()

    def means(
        self, basis: SteerableBasis, folds: np.ndarray | slice = EVERY_FOLD
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return plain (classes, functions) means of some folds, and (classes, 1) precisions."""
        precision = self.weights[folds].sum(axis=0) @ basis.ring_power.T + LEAST_PRECISION
        total = sum(self.images[fold] for fold in np.arange(len(self.images))[folds])
        return total * (1 / precision), precision.mean(axis=1, keepdims=True)

    def turned(self, basis: SteerableBasis, angles: np.ndarray) -> FoldSums:
        """Return the statistics with each class turned by its angle."""
        return self._replace(images=basis.rotate(self.images, angles))

    def moved(self, basis: SteerableBasis, sample: Sample, shifts: np.ndarray) -> FoldSums:
        """Return the statistics with each class moved by its shift."""
        images = self.images.reshape(-1, len(basis))
        shifts = np.tile(shifts, FOLDS)

        def work(rows: np.ndarray) -> np.ndarray:
            return basis.expand(basis.synthesise(images[rows]), sample.mean_weights, shifts[rows])

        moved = np.concatenate(list(sample.pool.map(work, tiles(np.arange(len(images))))))
        return self._replace(images=moved.reshape(self.images.shape))

    def in_finer_basis(
        self,
        old: SteerableBasis,
        new: SteerableBasis,
        mean_weights: np.ndarray,
        detail: np.ndarray | None = None,
    ) -> FoldSums:
        """What `old` could not hold is zero, or else that of (classes, functions) `detail`."""
        overlaps = old.overlaps(new, mean_weights)
        old_rings, new_rings = np.split(mean_weights[: new.disc.rings], [old.disc.rings])
        members = self.weights.sum(axis=2, keepdims=True) / old_rings.sum()
        weights = np.concatenate([self.weights, members * new_rings], axis=2)
        images = self.images @ overlaps
        if detail is not None:
            images += (detail - detail @ overlaps.T @ overlaps) * (weights @ new.ring_power.T)
        return FoldSums(images, weights, self.counts)


class WienerFilter:
    """Keeps of each class average what its half sets agree on: equation 5 of docs/method.md.

    The cross-covariance of the half sets, pooled over classes, is the covariance of the signal
    free of noise. Its steerable principal components say which features any class can have. Each
    class's own halves then scale those variances frequency by frequency, which is its bandwidth.
    """

    def __init__(self, basis: SteerableBasis, sums: FoldSums, one_view: bool = False) -> None:
        """`one_view` says that a single class may hold nearly all the particles."""
        self._basis = basis
        even, even_precision = sums.means(basis, slice(0, None, 2))
        odd, odd_precision = sums.means(basis, slice(1, None, 2))
        precision = np.sqrt(even_precision * odd_precision)

        covariance = basis.covariance(even * (precision / precision.sum()), odd)
        pooled, self._vectors = basis.eigenvectors(covariance)
        self._back = self._vectors.T.copy()
        error = np.sqrt(len(precision) / basis.dimensions) / precision.sum()
        disagreement = np.maximum(-pooled, 0)
        pooled = np.maximum(pooled, 0) + GRANTED_VARIANCE * error

        # A weighted least-squares fit of scale * pooled to the agreement. Other features count
        # as far as their spectra overlap, and scale 1 counts for one well-measured feature.
        agreement = (basis.mix(even, self._vectors) * basis.mix(odd, self._vectors).conj()).real
        if one_view:
            # The axes follow that class's own noise. Its halves disagree along some of them by
            # construction, which would drive its scale to 0 and erase its strongest features.
            agreement += disagreement * basis.dimensions
        weights = pooled / (pooled + 1 / precision) ** 2
        spectra = self._spectra()
        observed = (weights * agreement) @ spectra @ spectra.T
        expected = (weights * pooled * basis.dimensions) @ spectra @ spectra.T
        scale = (observed + 1) / (expected + 1)
        self._variances = (scale.clip(0) * pooled).astype(np.float32)

    def __call__(self, sums: FoldSums, folds: np.ndarray | slice = EVERY_FOLD) -> np.ndarray:
        """Return the (classes, functions) posterior means, given some folds."""
        means, precision = sums.means(self._basis, folds)
        ratios = self._variances * precision
        filtered = self._basis.mix(means, self._vectors) * (ratios / (ratios + 1))
        return self._basis.mix(filtered, self._back)

    def _spectra(self) -> np.ndarray:
        """Return the (features, rings) power, with rows of unit length."""
        spectra = np.square(self._vectors).T @ self._basis.ring_power
        return (spectra / np.linalg.norm(spectra, axis=1, keepdims=True)).astype(np.float32)
