"""The pass over the whole set: a pose and a score for every pick."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ..models.base import put, take
from ..models.marginal.expectation import Posteriors, Starts, expect
from ..operators.kernels.likelihood import NEAR, WIDE
from ..preparation.whitening import Batch, Preparation
from ..selection.judge import TRAINING_PICKS
from ..selection.picks import MatchedPicks, ReferenceParts
from ..selection.scorer import VIEW, ParticleScorer
from .matching import CANDIDATES
from .refinement import Refinement


def judge_picks(
    prepare: Preparation,
    refinement: Refinement,
    good: np.ndarray,
    halves: np.ndarray,
    order: np.ndarray,
    report: Callable[[float], None],
) -> tuple[Posteriors, np.ndarray, np.ndarray]:
    """Match each pick to the map of the other half, which has none of its noise.

    Return the matches, the scores and the rejection codes. `order` is a random one.
    """
    sample, matcher, references = refinement.sample, refinement.matcher, refinement.references()
    pool, diameter, disc, count = sample.pool, sample.diameter, matcher.basis.disc, len(good)
    slices = matcher.slices(refinement.solution.joined())
    templates = ReferenceParts(disc, slices, sample.mean_weights, diameter, pool)
    found, rejection = Posteriors.blank(count), np.zeros(count, np.int8)
    # A junk class may have drawn a real particle well off its centre.
    lost = refinement.priors._replace(shift_limit=diameter / 4, shift_variance=(diameter / 12) ** 2)

    def beside(rows: np.ndarray, batch: Batch) -> MatchedPicks:
        rejection[rows], new = batch.rejection, found.labels[rows] < 0
        for centred, priors, reach in ((True, refinement.priors, NEAR), (False, lost, WIDE)):
            for half in (0, 1):
                own = np.flatnonzero(new & (good[rows] == centred) & (halves[rows] != half))
                if len(own):
                    starts = Starts(own, 0j, 0.0, reach)
                    result = expect(batch, references[half], priors, starts, candidates=CANDIDATES)
                    put(found, rows[own], result.posteriors)
        return templates.align(batch, take(found.matches, rows), 0j)

    mine = pool.share(np.arange(count))
    taught = np.union1d(order[:TRAINING_PICKS], sample.all_rows[:50])  # some must be good
    own = np.intersect1d(mine, taught)
    parts = zip(*prepare.map(lambda places, batch: beside(own[places], batch), own, disc))
    columns = rejection[own], *map(np.concatenate, parts)
    codes, *picks = (pool.assemble(c, taught.searchsorted(own), len(taught)) for c in columns)
    usable = codes == 0
    scorer = ParticleScorer(
        templates, take(MatchedPicks(*picks), usable), ~good[taught][usable], pool=pool
    )
    scores = np.zeros(count, np.float32)

    def work(places: np.ndarray, batch: Batch) -> int:
        scores[mine[places]] = scorer(beside(mine[places], batch))[:, VIEW] * (batch.rejection == 0)
        return places[-1]

    for done in prepare.map(work, mine, disc):
        report(done / len(mine))
    whole = [pool.assemble(column[mine], mine, count) for column in (scores, rejection, *found)]
    return Posteriors(*whole[2:]), whole[0], whole[1]
