"""The likelihood that a pick shows the reference that it was matched to, whole or in part.

The search took all else in the image for white noise. Here that is a Gaussian random image like
what is left of the set's own particles: the noise as it is inside the diameter, neighbours, and
whatever the references miss.
"""

from __future__ import annotations

import numpy as np

from ..columns import TINY
from ..estep.priors import CONTRAST_DEVIATION, over_contrasts
from ..operators.fourier import power
from .gaussians import Gaussian, Moments, estimate
from .picks import MatchedPicks, ReferenceParts, inner

#: Ice of varying thickness gives this much, and the search hides some of it from any estimate.
LEAST_CONTRAST_VARIANCE = 0.02


class PosedLikelihood:
    def __init__(self, references: ReferenceParts, picks: MatchedPicks, whole: np.ndarray) -> None:
        """Learn the residual and the contrast from picks that are `whole` with these chances."""
        self._references = references
        basis = references.basis
        energies = inner(picks.expected, picks.expected) + 1
        # Fitting the contrast took the noise along the reference. It is put back.
        signs = np.resize(np.array([1, -1], np.float32), len(energies))
        residuals = picks.residuals + (signs / np.sqrt(energies))[:, None] * picks.expected
        #: What is left of a whole particle.
        self.residual = estimate(basis, residuals, whole, Moments.of_noise(basis))
        self._density = Gaussian(basis, self.residual, references.mean_transfers)

        weights = whole / (CONTRAST_DEVIATION**2 + 1 / energies) + 1e-9
        mean = float(np.average(picks.contrast, weights=weights))
        excess = np.average(np.square(picks.contrast - mean) - 1 / energies, weights=weights)
        self._contrast = mean, max(float(excess), LEAST_CONTRAST_VARIANCE)

        variances = self._density.spread(references.mean_transfers).variances
        pieces = np.stack([power(self._density.to_axes(each)) for each in references.pieces])
        piece_energies = pieces @ (1 / variances) + TINY
        self._part_shares = piece_energies[:, 1:] / piece_energies[:, :1]

    def __call__(self, picks: MatchedPicks) -> tuple[np.ndarray, np.ndarray]:
        """Return each pick's log-likelihoods against white noise: as whole, and as broken."""
        common, weighted, energy = self._terms(picks)
        whole = over_contrasts(inner(weighted, picks.expected), energy, *self._contrast)
        part_energies = energy[:, None] * self._part_shares[picks.labels]
        part_products = self._references.part_products(picks, weighted)
        parts = over_contrasts(part_products, part_energies, *self._contrast)
        broken = np.logaddexp.reduce(parts, axis=1) - np.log(parts.shape[1])
        return common + whole, common + broken

    def as_whole(self, picks: MatchedPicks) -> np.ndarray:
        """Return the first of those alone, which is far cheaper."""
        common, weighted, energy = self._terms(picks)
        return common + over_contrasts(inner(weighted, picks.expected), energy, *self._contrast)

    def _terms(self, picks: MatchedPicks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log-likelihoods without a reference, and what a reference's part needs.

        That is the images over the residual's covariance, and the references' energies under it.
        """
        density = self._density
        image = picks.aligned
        reference = picks.expected
        # The search summed over poses and saw finer detail. Both carry over from its white noise.
        in_white_noise = over_contrasts(
            inner(image, reference), inner(reference, reference), 1, CONTRAST_DEVIATION**2
        )
        common = density.log_ratio(image, picks.transfers) + picks.evidence - in_white_noise

        means, variances = density.spread(picks.transfers)
        weighted = density.from_axes((density.to_axes(image) - means) / variances)
        energy = (power(density.to_axes(reference)) / variances).sum(axis=1)
        return common, weighted, energy

    def residual_power(self, picks: MatchedPicks) -> np.ndarray:
        """Return the power of each pick's residual, over that of a typical particle's."""
        means, variances = self._density.spread(picks.transfers)
        squares = power(self._density.to_axes(picks.residuals) - means) / variances
        return squares.sum(axis=1) / self._references.basis.dimensions.sum()
