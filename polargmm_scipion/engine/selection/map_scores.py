"""The pass of a map over the whole set: a pose, a score and a state for every pick."""

from __future__ import annotations

from typing import Callable, Iterator, NamedTuple

import numpy as np

from ..checkpoints import Checkpointer
from ..columns import TINY, take
from ..estep.posteriors import Matches
from ..models.maps.placing import symmetrised
from ..models.maps.projections import Projections
from ..models.maps.records import FEWEST_PARTICLES
from ..models.maps.refinement import MapEstimate, RefinedMap
from ..operators.symmetry import point_group
from ..passes import run_pass
from ..preparation.whitening import Batch, Preparation
from .differences import DifferenceImages, MapResiduals
from .map_matches import PickMatcher, Variants
from .picks import MatchedPicks
from .scorer import PARTICLES, Kind, ParticleScorer, particle_scores
from .states import FoundStates, Groups, find_states

MAP_TRAINING_PICKS = 8000  # a state of a tenth of the particles then has several hundred
SURELY_GOOD = 100  # of the training picks, however few of all are good
FEWEST_IN_STATE = FEWEST_PARTICLES // 4  # a state with fewer selected particles gets no map


class ScoredPicks(NamedTuple):
    """An entry for each pick of the set."""

    matches: Matches  # with the projections of the scorer's `band`
    scores: np.ndarray  # 0 to 1: that it is a whole particle of the map's molecule
    state_chances: np.ndarray  # (picks, states), if it is one
    rejection: np.ndarray


class Sorting(NamedTuple):
    """The picks, shared out among the states that get a map."""

    states: np.ndarray  # their columns of `ScoredPicks.state_chances`, the largest first
    labels: np.ndarray  # (picks,) places among those
    probabilities: np.ndarray  # (picks,)
    blend: float  # the share of the selection that is of other states

    def doubts(self, asked: int) -> list[str]:
        if len(self.states) >= asked:
            return []
        return [f"The particles fill only {len(self.states)} of the {asked} states."]


def sort_states(chances: np.ndarray, selected: np.ndarray, most: int) -> Sorting:
    """Keep the `most` largest states. The others' members go to whichever is next most probable."""
    sizes = np.bincount(chances[selected].argmax(axis=1), minlength=chances.shape[1])
    count = np.clip(np.count_nonzero(sizes >= FEWEST_IN_STATE), 1, most)
    states, others = np.split(np.argsort(-sizes, kind="stable"), [count])
    kept = chances[:, states] / chances[:, states].sum(axis=1, keepdims=True)
    return Sorting(
        states=states,
        labels=kept.argmax(axis=1),
        probabilities=kept.max(axis=1),
        blend=float(sizes[others].sum() / sizes.sum()),
    )


class MapScorer:
    """Learns from a random sample of picks what states and what junk there are."""

    found: FoundStates  # by `learn`, which comes first

    def __init__(
        self, prepare: Preparation, model: RefinedMap, good: np.ndarray, halves: np.ndarray
    ) -> None:
        """`good` marks the picks that their 2D classes have centred; `halves` are 0 or 1."""
        self._prepare = prepare
        self._model = model
        self._good = good
        self._halves = halves
        self._starts = np.where(good, 0j, np.nan)
        self.band = Projections(model.sample, model.band.cycles, model.band.group)
        drawn = np.random.default_rng(0).permutation(len(good))[:MAP_TRAINING_PICKS]
        self._rows = np.union1d(drawn, model.sample.all_rows[:SURELY_GOOD])

    def learn(self, fewest_states: int, most_states: int, report: Callable[[float], None]) -> None:
        matcher = self._new_matcher(Variants.none(len(self.band.directions)))
        picks = self._train(matcher)
        report(3 / 4)  # unless there are several states
        covariance = self._scorer.posed.residual.covariance
        self._imager = DifferenceImages(self._model, self.band, matcher.parts, covariance)

        # A state that lacks a part passes for broken, until it has its own map.
        is_molecule = self._scorer.chances[:, [*PARTICLES, Kind.BROKEN]].sum(axis=1) >= 1 / 2
        is_molecule |= np.isin(self._rows, self._model.sample.all_rows[:SURELY_GOOD])
        rows = self._rows[is_molecule]
        self._starts[rows] = matcher.matches.shifts[rows]

        def realign(groups: Groups) -> MapResiduals:
            again = self._new_matcher(Variants.of(groups, self._imager))
            return self._residuals(again, again.on_all_ranks(rows))

        residuals = self._residuals(matcher, take(picks, is_molecule))
        self.found = find_states(self._imager, residuals, realign, fewest_states, most_states)
        if len(self.found.groups.shares) > 1:
            self._train(self._new_matcher(Variants.of(self.found.groups, self._imager)))

    def score_all(self, checkpointer: Checkpointer, report: Callable[[float], None]) -> ScoredPicks:
        matcher = self._matcher
        groups, states, _ = self.found
        scores = np.zeros(len(self._good), np.float32)
        chances = np.ones((len(scores), len(groups.shares)), np.float32)

        def work(rows: np.ndarray) -> Iterator[int]:
            def score(some: np.ndarray, batch: Batch) -> int:
                picks = matcher(rows[some], batch)
                whole = particle_scores(self._scorer(picks))
                scores[rows[some]] = np.where(batch.rejection, 0, whole)
                if len(groups.shares) > 1:
                    chances[rows[some]] = groups.chances(self._residuals(matcher, picks))
                return len(some)

            return self._prepare.map(score, rows, matcher.disc)

        columns = {
            **matcher.matches._asdict(),
            "scores": scores,
            "chances": chances,
            "rejection": matcher.rejection,
        }
        run_pass(self._prepare, work, columns, {}, checkpointer, "picks", report)
        state_chances = chances[:, states] + TINY
        unbroken = state_chances.sum(axis=1)
        return ScoredPicks(
            matches=matcher.matches._replace(
                labels=matcher.variants.directions[matcher.matches.labels]
            ),
            scores=scores * unbroken.clip(max=1),
            state_chances=state_chances / unbroken[:, None],
            rejection=matcher.rejection,
        )

    def first_estimates(self, states: np.ndarray) -> list[tuple[MapEstimate, np.ndarray]]:
        """Return where the refinement of each of these states starts, and under which group."""
        estimate = self._model.estimate
        if len(states) == 1:
            return [(estimate, estimate.group)]
        groups = self.found.groups
        cube = estimate.cube
        are_symmetric = groups.are_symmetric(self._imager.views)
        starts = []
        for own in self.found.states[states]:
            group = estimate.group if are_symmetric[own] else point_group("C1")
            difference = cube.regridded(groups.differences[own], self._imager.cube)
            starts.append((estimate.plus(symmetrised(cube, difference, group)), group))
        return starts

    def _new_matcher(self, variants: Variants) -> PickMatcher:
        return PickMatcher(
            self._prepare, self._model, self.band, variants, self._halves, self._starts
        )

    def _train(self, matcher: PickMatcher) -> MatchedPicks:
        """From now on, score picks as this matcher finds them. Return the training picks."""
        picks = matcher.on_all_ranks(self._rows)
        usable = matcher.rejection[self._rows] == 0
        self._rows = self._rows[usable]
        picks = take(picks, usable)
        good = self._good[self._rows]
        self._matcher = matcher
        self._scorer = ParticleScorer(matcher.parts, picks, good, ~good)
        return picks

    def _residuals(self, matcher: PickMatcher, picks: MatchedPicks) -> MapResiduals:
        """Return what is left without the one map, whichever variant a pick was matched to."""
        variants = matcher.variants
        residuals = self._imager.residuals(picks, variants.directions[picks.labels])
        return residuals.plus(variants.images[picks.labels])
