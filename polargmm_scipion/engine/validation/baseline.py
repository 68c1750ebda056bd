"""The 2D classes, made anew from their members: to centre them, and to hold a map against."""

from __future__ import annotations

import numpy as np

from ..columns import TINY, take
from ..estep.plan import References
from ..estep.posteriors import Matches, Posteriors
from ..estep.search import Search, e_step
from ..estep.sums import Sums
from ..models.classes.folds import FoldSums, WienerFilter
from ..models.maps.projections import Projections, centred_priors
from ..models.maps.records import Classified, Matched
from ..operators.basis import SteerableBasis, fourier_bessel
from ..operators.kernels.likelihood import STAY
from ..preparation.sample import Sample
from ..preparation.whitening import Batch
from ..shapes import OUTER_EDGE, OUTLINE_CYCLES, centres_of_mass

#: Of the diameter; a class that is closer is centred by the shift search. When all were moved, the
#: map of a faint barrel explained 0.78 in place of 0.85.
OFF_CENTRE = 0.05
TEST_PARTICLES = 1500  # on which maps and classes are compared; the first of the sample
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


def left_out_evidence(
    sample: Sample, references: list[References], shifts: np.ndarray | complex = 0j
) -> np.ndarray:
    """Return the test particles' log-likelihood ratios, under the other half set's references."""
    searches = [
        Search(
            rows=np.flatnonzero((sample.folds == half) & (sample.places < TEST_PARTICLES)),
            references=references[1 - half],
            priors=centred_priors(sample.diameter),
            shifts=shifts,
            reach=STAY,
        )
        for half in (0, 1)
    ]
    found = Posteriors.blank(len(sample))
    e_step(sample, searches, found, sample.pool)
    return sample.gather(found.evidence)[:TEST_PARTICLES].astype(float)


class Baseline:
    """What a map must compete with in one band: the classes, and at the least their round average.

    Each half of the particles is scored against what the other half makes.
    """

    def __init__(self, band: Projections, classified: Classified) -> None:
        self._sample = band.sample
        sums = _half_sums(band.sample, classified, band.basis)
        used = np.flatnonzero(sums.sizes)
        sums = sums.of_classes(used)
        self._ids = used + 1 if classified.ids is None else classified.ids[used]
        wiener = WienerFilter(band.basis, sums)
        self._averages = wiener(sums)

        classes = []
        round_averages = []
        for half in np.eye(2, dtype=bool):
            averages = wiener(sums, half)
            proportions = sums.proportions(half)
            classes.append(band.references(averages, proportions))
            round_averages.append(
                band.references(proportions[None] @ averages * (band.basis.orders == 0))
            )
        self._round = left_out_evidence(band.sample, round_averages)
        self._gains = left_out_evidence(band.sample, classes) - self._round

    def explained(self, evidence: np.ndarray) -> float:
        """Return what a map with this `left_out_evidence` gains, over what the classes gain."""
        return float((evidence - self._round).sum() / max(self._gains.sum(), 1))

    @property
    def significance(self) -> float:
        """What the classes gain on their round average, in standard errors."""
        return float(self._gains.mean() / (self._gains.std() + TINY) * len(self._gains) ** 0.5)

    def nearest_projections(self, projections: References) -> Matched:
        """Return pictures of the classes, and of their nearest projections in the same pose."""
        basis = projections.basis
        any_contrast = centred_priors(self._sample.diameter)._replace(contrast_variance=1.0)
        found = Posteriors.blank(len(self._ids))
        search = Search(np.arange(len(self._ids)), projections, any_contrast)
        e_step(Batch.of(self._averages, basis, self._sample.mean_weights), [search], found)
        nearest = projections.images[found.labels]
        nearest[found.mirrored] = basis.mirror(nearest[found.mirrored])
        nearest = basis.synthesise(basis.rotate(nearest, -found.angles))
        return Matched(
            ids=self._ids,
            averages=basis.disc.pictures(basis.synthesise(self._averages), SHOWN_BOX),
            projections=basis.disc.pictures(nearest * basis.disc.ramps(-found.shifts), SHOWN_BOX),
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
