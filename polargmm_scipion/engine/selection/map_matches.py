"""Match any pick with a map's projections, or with those of its states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..columns import put, take
from ..estep.posteriors import Matches, Posteriors
from ..estep.priors import USUAL_SHIFT_LIMIT, broad_priors
from ..estep.search import Search, e_step
from ..models.maps.projections import Projections
from ..models.maps.refinement import RefinedMap
from ..operators.kernels.likelihood import NEAR, WIDE
from ..preparation.sample import Sample
from ..preparation.whitening import Batch
from .differences import DifferenceImages
from .picks import MatchedPicks, ReferenceParts
from .states import Groups

#: Of the diameter: how far off its centre a junk class may have drawn a real particle.
STRAY_SHIFT_LIMIT = 1 / 4


class Starts(NamedTuple):
    """Where each pick of the set is looked for."""

    shifts: np.ndarray  # x + iy in Å
    is_stray: np.ndarray  # its place is not known, and must be searched for


class Variants(NamedTuple):
    """An entry for each reference: which of the map's projections it is, and what it adds."""

    directions: np.ndarray
    shares: np.ndarray  # among the references of its direction
    slices: np.ndarray  # (references, frequencies) of a difference
    images: np.ndarray  # (references, 2 * functions) of that difference, as in `Groups`

    @classmethod
    def none(cls, directions: int) -> Variants:
        nothing = np.zeros((directions, 1), np.float32)
        return cls(np.arange(directions), np.ones(directions), nothing, nothing)

    @classmethod
    def of(cls, groups: Groups, imager: DifferenceImages) -> Variants:
        """A group that breaks the symmetry has a reference for each mate."""
        mates = np.where(groups.are_symmetric(imager.views), 1, groups.images.shape[2])
        is_distinct = np.arange(groups.images.shape[2]) < mates[:, None, None]
        entries = np.nonzero(np.broadcast_to(is_distinct, groups.images.shape[:3]))
        labels, directions, _ = entries
        return cls(
            directions=directions,
            shares=(groups.shares / mates)[labels],
            slices=imager.slices(groups.differences)[entries],
            images=groups.images[entries],
        )


class PickMatcher:
    """Matches each pick with the map of the other half set, which has none of its noise."""

    def __init__(
        self,
        model: RefinedMap,
        band: Projections,
        variants: Variants,
        halves: np.ndarray,
        starts: Starts,
    ) -> None:
        sample = band.sample
        self._diameter = sample.diameter
        self._halves = halves
        self._starts = starts
        self._priors = model.estimate.priors
        self.variants = variants
        self.disc = band.basis.disc
        self.matches = Matches.blank(len(halves))
        self.rejection = np.zeros(len(halves), np.int8)

        estimate = model.estimate
        maps = np.concatenate([estimate.filtered, model.maps.joined()[None]])
        slices = band.slicer.project(maps)[:, variants.directions]
        slices[..., : variants.slices.shape[1]] += variants.slices
        even, odd, joined = slices
        views = estimate.proportions(band)
        self._references = band.half_references(
            even, odd, views[variants.directions] * variants.shares
        )
        self.parts = ReferenceParts(
            self.disc, joined, sample.mean_weights, sample.diameter, sample.pool
        )

    def __call__(self, rows: np.ndarray, batch: Batch) -> MatchedPicks:
        """A pick that is met again is not searched again."""
        is_new = self.matches.labels[rows] < 0
        shifts, is_stray = take(self._starts, rows)
        broad = broad_priors(USUAL_SHIFT_LIMIT * self._diameter)
        broad = broad._replace(shift_limit=STRAY_SHIFT_LIMIT * self._diameter)
        searches = []
        for half in (0, 1):
            references = self._references[1 - half]
            own = is_new & (self._halves[rows] == half)
            placed = np.flatnonzero(own & ~is_stray)
            strays = np.flatnonzero(own & is_stray)
            searches += [
                Search(placed, references, self._priors, shifts, reach=NEAR),
                Search(strays, references, broad, reach=WIDE),
            ]
        found = Posteriors.blank(len(rows))
        e_step(batch, searches, found)
        put(self.matches, rows[is_new], take(found.matches, is_new))
        self.rejection[rows] = batch.rejection
        return self.parts.align(batch, take(self.matches, rows), 0j)

    def on_all_ranks(self, sample: Sample, rows: np.ndarray) -> MatchedPicks:
        """Match these rows of the set, which the `sample` holds. Every rank gets all of them."""
        pool = sample.pool
        places = sample.own_places(rows)
        mine = rows[places]
        blocks = list(sample.map(lambda some, batch: self(mine[some], batch), mine, self.disc))
        if not blocks:  # a rank that holds none of them still needs the columns' shapes
            blocks = [
                self(mine, Batch(sample.spectra[:0], sample.weights[:0], sample.rejection[:0]))
            ]
        picks = MatchedPicks._make(
            pool.assemble(np.concatenate(column), places, len(rows)) for column in zip(*blocks)
        )
        for column in (*self.matches, self.rejection):
            column[rows] = pool.assemble(column[mine], places, len(rows))
        return picks
