"""The 2D classes, made anew from their members: to centre them, and to hold the map against."""

from __future__ import annotations

import numpy as np

from ..models.marginal.expectation import References, Starts, expect
from ..models.marginal.folds import FoldSums, WienerFilter
from ..operators.basis import SteerableBasis, fourier_bessel
from ..operators.kernels.likelihood import WIDE
from ..parallel.pool import blocks
from ..preparation.sample import Sample
from ..preparation.whitening import Batch
from ..shapes import centres_of_mass
from .matching import Matcher, Sums, centred_priors
from .records import Classified, Matched

OFF_CENTRE = 0.05  # of the diameter; a class that is closer is centred by the shift search


def centring(sample: Sample, classified: Classified) -> np.ndarray:
    """Return the shift in Å that each particle needs for its class's mass to be in the middle."""
    diameter, labels = sample.diameter, classified.labels
    modes = fourier_bessel(sample.disc, min(0.75 * diameter, sample.disc.side / 2), 6 / diameter)
    basis = modes.whitened(sample.mean_weights)
    sums = _class_sums(sample, classified, np.arange(len(sample)), basis)
    moves = -centres_of_mass(basis.disc, basis.synthesise(sums.images), 0.6 * diameter)
    moves = np.where(np.abs(moves) > OFF_CENTRE * diameter, moves, 0)[labels] * (labels >= 0)
    return np.where(classified.mirrored, -moves.conj(), moves) * np.exp(-1j * classified.psi)


class Rivals:
    """What a map must compete with: the classes, and at the least their round average.

    Each half of the particles is scored against what the other half makes.
    """

    def __init__(self, matcher: Matcher, classified: Classified, halves: list[np.ndarray]) -> None:
        self._matcher, basis, sample = matcher, matcher.basis, matcher.sample
        sums = [_class_sums(sample, classified, rows, basis) for rows in halves]
        stats = FoldSums(*map(np.stack, zip(*sums)))
        used = np.flatnonzero(stats.sizes)
        self._ids = used + 1 if classified.ids is None else classified.ids[used]
        stats = stats.take(used)
        wiener, classes, round_ = WienerFilter(basis, stats), [], []
        for half in np.eye(2, dtype=bool):
            averages, shares = wiener(stats, half), stats.proportions(half)
            classes.append(matcher.references(averages, shares))
            mean = shares @ averages * (basis.orders == 0)
            round_.append(matcher.references(mean.astype(np.complex64)[None]))
        self._averages = wiener(stats, np.ones(2, bool))
        #: The log-likelihood ratios of the sample's first particles.
        self.classes, self.round = (matcher.left_out(each, halves) for each in (classes, round_))

    def explained(self, evidence: np.ndarray) -> float:
        """Return what a map with this `left_out` evidence gains, over what the classes gain."""
        return float((evidence - self.round).sum() / max((self.classes - self.round).sum(), 1))

    @property
    def significance(self) -> float:
        """What the classes gain on their round average, in standard errors."""
        gains = self.classes - self.round
        return float(gains.mean() / (gains.std() + 1e-9) * len(gains) ** 0.5)

    def beside(self, views: References) -> Matched:
        """Return images of the classes, and of their nearest views in the same pose."""
        sample, basis, count = self._matcher.sample, views.basis, len(self._ids)
        disc, spectra = basis.disc, basis.synthesise(self._averages)
        weights = np.tile(sample.mean_weights, (count, 1))
        batch = Batch(spectra * disc.spread(sample.mean_weights), weights, np.zeros(count))
        priors = centred_priors(sample.diameter)._replace(contrast_variance=1.0)
        found = expect(batch, views, priors, Starts(np.arange(count), 0j, 0.0, WIDE)).posteriors
        nearest = views.averages[found.labels]
        nearest = np.where(found.mirrored[:, None], basis.mirror(nearest), nearest)
        nearest = basis.synthesise(basis.rotate(nearest, -found.angles)) * disc.ramps(-found.shifts)
        images = (disc.images(each, max(2 * disc.rings + 2, 96)) for each in (spectra, nearest))
        return Matched(self._ids, *images)


def _class_sums(
    sample: Sample, classified: Classified, rows: np.ndarray, basis: SteerableBasis
) -> Sums:
    sums = Sums.empty(classified.labels.max() + 1, basis)
    for part in blocks(rows, 1024):
        own = sample.rows[part]
        images = basis.rotate(basis.expand(sample.spectra, rows=part), classified.psi[own])
        images = np.where(classified.mirrored[own, None], basis.mirror(images), images)
        sums.add(classified.labels[own], images, sample.weights[part])
    return Sums(*map(sample.pool.sum, sums))
