"""The pass of a map over the whole set: a pose and a score for every pick."""

from __future__ import annotations

from typing import Callable, Iterator, NamedTuple

import numpy as np

from ..checkpoints import Checkpointer
from ..columns import put, take
from ..estep.plan import References
from ..estep.posteriors import Matches, Posteriors
from ..estep.priors import USUAL_SHIFT_LIMIT, broad_priors
from ..estep.search import Search, e_step
from ..models.maps.refinement import RefinedMap
from ..operators.kernels.likelihood import NEAR, WIDE
from ..passes import run_pass
from ..preparation.whitening import Batch, Preparation
from .judge import TRAINING_PICKS
from .picks import MatchedPicks, ReferenceParts
from .scorer import ParticleScorer, particle_scores

#: Of the diameter: how far off its centre a junk class may have drawn a real particle.
STRAY_SHIFT_LIMIT = 1 / 4
SURELY_GOOD = 50  # of the training picks, however few of all are good


class ScoredPicks(NamedTuple):
    """An entry for each pick of the set."""

    matches: Matches  # with the projections of the map's band
    scores: np.ndarray  # 0 to 1: that it is a whole particle of the map's molecule
    rejection: np.ndarray


def score_picks(
    prepare: Preparation,
    model: RefinedMap,
    references: list[References],
    good: np.ndarray,
    halves: np.ndarray,
    checkpointer: Checkpointer,
    report: Callable[[float], None],
) -> ScoredPicks:
    """Match each pick with the `references` of the other half set, which have none of its noise.

    `good` marks the picks that their 2D classes have centred, and `halves` is 0 or 1 for each.
    """
    pool = prepare.pool
    disc = model.band.basis.disc
    slices = model.band.slices(model.maps.joined())
    parts = ReferenceParts(disc, slices, model.sample.mean_weights, prepare.diameter, pool)
    count = len(good)
    matches = Matches.blank(count)
    scores = np.zeros(count, np.float32)
    rejection = np.zeros(count, np.int8)
    stray = broad_priors(USUAL_SHIFT_LIMIT * prepare.diameter)
    stray = stray._replace(shift_limit=STRAY_SHIFT_LIMIT * prepare.diameter)

    def match(rows: np.ndarray, batch: Batch) -> MatchedPicks:
        """The training picks are met twice, and searched only the first time."""
        new = matches.labels[rows] < 0
        searches = []
        for half in (0, 1):
            own = new & (halves[rows] == half)
            centred = np.flatnonzero(own & good[rows])
            others = np.flatnonzero(own & ~good[rows])
            searches.append(
                Search(centred, references[1 - half], model.estimate.priors, reach=NEAR)
            )
            searches.append(Search(others, references[1 - half], stray, reach=WIDE))
        found = Posteriors.blank(len(rows))
        e_step(batch, searches, found)
        put(matches, rows[new], take(found.matches, new))
        rejection[rows] = batch.rejection
        return parts.align(batch, take(matches, rows), 0j)

    drawn = np.random.default_rng(0).permutation(count)[:TRAINING_PICKS]
    training = np.union1d(drawn, model.sample.all_rows[:SURELY_GOOD])
    mine = pool.share(training)
    places = pool.share(np.arange(len(training)))
    blocks = prepare.map(lambda some, batch: match(mine[some], batch), mine, disc)
    picks = MatchedPicks._make(
        pool.assemble(np.concatenate(column), places, len(training)) for column in zip(*blocks)
    )
    for column in (*matches, rejection):
        column[training] = pool.assemble(column[mine], places, len(training))
    usable = rejection[training] == 0
    scorer = ParticleScorer(
        parts, take(picks, usable), good[training][usable], ~good[training][usable]
    )

    def work(rows: np.ndarray) -> Iterator[int]:
        def score(some: np.ndarray, batch: Batch) -> int:
            chances = particle_scores(scorer(match(rows[some], batch)))
            scores[rows[some]] = np.where(batch.rejection, 0, chances)
            return len(some)

        return prepare.map(score, rows, disc)

    columns = {**matches._asdict(), "scores": scores, "rejection": rejection}
    run_pass(prepare, work, columns, {}, checkpointer, "score", report)
    return ScoredPicks(matches, scores, rejection)
