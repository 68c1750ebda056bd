"""The 2D classes, made anew from their members: to centre them, and to hold a map against."""

from __future__ import annotations

import numpy as np

from ...columns import TINY, take
from ...estep.plan import References
from ...estep.posteriors import Matches, Posteriors
from ...estep.search import Search, e_step
from ...estep.sums import Sums
from ...operators.basis import SteerableBasis, fourier_bessel
from ...operators.fourier import power
from ...preparation.sample import Sample
from ...preparation.whitening import Batch
from ...shapes import OUTER_EDGE, OUTLINE_CYCLES, centres_of_mass
from ..classes.folds import FoldSums, WienerFilter
from .projections import Projections, centred_priors
from .records import Classified, Matched

#: Of the diameter; a class that is closer is centred by the shift search. When all were moved, the
#: map of a faint barrel explained 0.78 in place of 0.85.
OFF_CENTRE = 0.05
SHOWN_BOX = 96  # pixels, at least, of the pictures in the report


def centring_shifts(sample: Sample, classified: Classified) -> np.ndarray:
    """Return the shift in Å that each particle needs for its class's mass to be in the middle."""
    diameter = sample.diameter
    radius = OUTER_EDGE * diameter / 2
    field = min(OUTER_EDGE * radius, sample.disc.side / 2)
    modes = fourier_bessel(sample.disc, field, OUTLINE_CYCLES / diameter)
    basis = modes.whitened(sample.mean_weights)
    sums = _half_sums(sample, classified, basis).images.sum(axis=0)
    centres = centres_of_mass(basis.disc, basis.synthesise(sums), radius)
    poses = _poses(classified)
    poses.move(np.where(np.abs(centres) > OFF_CENTRE * diameter, -centres, 0))
    return np.where(classified.labels >= 0, poses.shifts, 0)


class ClassAverages:
    """The classes that have members in a sample, under their Wiener filter and in a map's band."""

    def __init__(self, band: Projections, sample: Sample, classified: Classified) -> None:
        self._band = band
        self._classified = classified
        sums = _half_sums(sample, classified, band.basis)
        self._labels = np.flatnonzero(sums.sizes)
        sums = sums.of_classes(self._labels)
        self._averages = WienerFilter(band.basis, sums)(sums)
        self._proportions = sums.proportions()

    def references(self) -> References:
        return self._band.references(self._averages, self._proportions)

    def round_reference(self) -> References:
        """Return the mean of all classes at all angles."""
        mean = self._proportions[None] @ self._averages
        return self._band.references(mean * (self._band.basis.orders == 0))

    @property
    def energy(self) -> float:
        """That of a typical class, in noise variances."""
        return float(self._proportions @ power(self._averages).sum(axis=1))

    def share_within(self, cycles: float) -> float:
        """Return the share of what tells a particle's angle that is no finer than some cycles."""
        band = self._band
        basis = band.basis
        spectra = basis.synthesise(self._averages * (basis.orders > 0))
        rings = basis.disc.ring_sums(self._proportions @ power(spectra))
        rings *= band.sample.mean_weights[: len(rings)]
        within = basis.disc.ring_frequencies * band.sample.diameter <= cycles
        return float(rings[within].sum() / (rings.sum() + TINY))

    def matched(self, projections: References) -> Matched:
        """Return pictures of the classes, and of their nearest projections in the same pose."""
        basis = projections.basis
        disc = basis.disc
        sample = self._band.sample
        any_contrast = centred_priors(sample.diameter)._replace(contrast_variance=1.0)
        found = Posteriors.blank(len(self._labels))
        search = Search(np.arange(len(self._labels)), projections, any_contrast)
        e_step(Batch.of(self._averages, basis, sample.mean_weights), [search], found)
        nearest = projections.images[found.labels]
        nearest[found.mirrored] = basis.mirror(nearest[found.mirrored])
        spectra = basis.synthesise(basis.rotate(nearest, -found.angles)) * disc.ramps(-found.shifts)
        nearest = basis.expand(spectra, sample.mean_weights)
        products = (nearest * self._averages.conj()).real.sum(axis=1)
        norms = np.linalg.norm(nearest, axis=1) * np.linalg.norm(self._averages, axis=1)

        classified = self._classified
        labels = classified.labels
        return Matched(
            ids=self._labels + 1 if classified.ids is None else classified.ids[self._labels],
            averages=disc.pictures(basis.synthesise(self._averages), SHOWN_BOX),
            projections=disc.pictures(spectra, SHOWN_BOX),
            correlations=products / (norms + TINY),
            sizes=np.bincount(labels[labels >= 0])[self._labels],
            used=np.isin(self._labels, labels[classified.starters]),
        )


def _poses(classified: Classified) -> Matches:
    return Matches.blank(len(classified.labels))._replace(
        labels=classified.labels, angles=classified.psi, mirrored=classified.mirrored
    )


def _half_sums(sample: Sample, classified: Classified, basis: SteerableBasis) -> FoldSums:
    """Return the sums of each half set's members of each class, in their 2D poses."""
    halves = [Sums.empty(classified.labels.max() + 1, basis) for _ in range(2)]
    for half, sums in enumerate(halves):
        rows = np.flatnonzero(sample.folds == half)
        poses = take(_poses(classified), sample.rows[rows])
        sums.add(poses.labels, poses.align(basis, sample.spectra, rows), sample.weights, rows)
    return FoldSums.stack(halves).over_ranks(sample.pool)
