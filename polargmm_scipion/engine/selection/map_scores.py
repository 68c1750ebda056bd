"""A pose, a score and a state for any pick, from the first map."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ..columns import TINY, State, take
from ..estep.posteriors import Matches
from ..models.maps.placing import symmetrised
from ..models.maps.projections import Projections
from ..models.maps.refinement import MapEstimate, RefinedMap
from ..operators.symmetry import point_group
from ..preparation.map_sampler import MapSampler
from ..preparation.whitening import Batch, Preparation
from .differences import DifferenceImages, MapResiduals
from .map_matches import PickMatcher, Starts, Variants
from .picks import MatchedPicks
from .scorer import PARTICLES, Kind, ParticleScorer, particle_scores
from .states import FoundStates, Groups, find_states

SURELY_GOOD = 100  # of the training picks, however few of all are good


class MapScorer:
    """Learns from a random sample of picks what states and what junk there are.

    `learn` comes first. The arrays have an entry for each pick of the set, which `score` fills in.
    """

    found: FoundStates
    matches: Matches
    rejection: np.ndarray
    scores: np.ndarray  # 0 to 1: that it is a whole particle of the map's molecule
    chances: np.ndarray  # (picks, states), if it is one

    def __init__(self, prepare: Preparation, sampler: MapSampler, model: RefinedMap) -> None:
        self._prepare = prepare
        self._sampler = sampler
        self._model = model
        self._good = sampler.good
        self._starts = Starts(shifts=np.zeros(len(self._good), complex), is_stray=~self._good)
        self._band = Projections(model.sample, model.band.cycles, model.band.group)
        self._surely_good = model.sample.all_rows[:SURELY_GOOD]
        self._rows = np.union1d(np.flatnonzero(sampler.is_random), self._surely_good)

    def learn(self, fewest_states: int, most_states: int, report: Callable[[float], None]) -> None:
        matcher = self._new_matcher(Variants.none(len(self._band.directions)))
        picks = self._train(matcher)
        report(3 / 4)  # unless there are several states
        covariance = self._scorer.posed.residual.covariance
        self._imager = DifferenceImages(self._model, self._band, matcher.parts, covariance)

        # A state that lacks a part passes for broken, until it has its own map.
        is_molecule = self._scorer.chances[:, [*PARTICLES, Kind.BROKEN]].sum(axis=1) >= 1 / 2
        is_molecule |= np.isin(self._rows, self._surely_good)
        rows = self._rows[is_molecule]
        self._starts.shifts[rows] = matcher.matches.shifts[rows]
        self._starts.is_stray[rows] = False
        matchers: dict[int, PickMatcher] = {}  # by their number of groups

        def realign(groups: Groups) -> MapResiduals:
            again = self._new_matcher(Variants.of(groups, self._imager))
            matchers[len(groups.shares)] = again
            return self._residuals(again, again.on_all_ranks(self._sampler.cached, rows))

        residuals = self._residuals(matcher, take(picks, is_molecule))
        self.found = find_states(self._imager, residuals, realign, fewest_states, most_states)
        if len(self.found.groups.shares) > 1:
            self._train(matchers[len(self.found.groups.shares)])

        self.matches = self._matcher.matches
        self.rejection = self._matcher.rejection
        self.scores = np.zeros(len(self._good), np.float32)
        self.chances = np.ones((len(self._good), len(self.found.states)), np.float32)

    @property
    def columns(self) -> State:
        return {
            **self.matches._asdict(),
            "rejection": self.rejection,
            "scores": self.scores,
            "chances": self.chances,
        }

    def score(self, rows: np.ndarray, batch: Batch) -> None:
        """Several threads may call it at once."""
        groups, states, _ = self.found
        picks = self._matcher(rows, batch)
        self.scores[rows] = np.where(batch.rejection, 0, particle_scores(self._scorer(picks)))
        if len(groups.shares) > 1:
            chances = groups.chances(self._residuals(self._matcher, picks))[:, states] + TINY
            unbroken = chances.sum(axis=1)
            self.scores[rows] *= unbroken.clip(max=1)
            self.chances[rows] = chances / unbroken[:, None]

    def score_cached(self, report: Callable[[float], None]) -> None:
        """Score the cached picks, and have their origins take up their shifts."""
        cached = self._sampler.cached

        def score(places: np.ndarray, batch: Batch) -> float:
            self.score(cached.rows[places], batch)
            return (places[-1] + 1) / len(cached)

        for share in cached.map(score, cached.rows, self._matcher.disc):
            report(share)
        for column in self.columns.values():
            column[cached.all_rows] = cached.gather(column[cached.rows])
        self._prepare.move_origins(self.matches.shifts)
        self.matches.shifts[:] = 0

    def euler_angles(self) -> np.ndarray:
        directions = self._matcher.variants.directions[self.matches.labels]
        return self._band.euler_angles(self.matches._replace(labels=directions))

    @property
    def shows_symmetric_core(self) -> bool:
        """Tell whether there are several states, of which one has the map's symmetry."""
        are_symmetric = self.found.groups.are_symmetric(self._imager.views)
        return self.found.is_mixture and bool(are_symmetric[self.found.states].any())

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
        return PickMatcher(self._model, self._band, variants, self._sampler.halves, self._starts)

    def _train(self, matcher: PickMatcher) -> MatchedPicks:
        """From now on, score picks as this matcher finds them. Return the training picks."""
        picks = matcher.on_all_ranks(self._sampler.cached, self._rows)
        usable = matcher.rejection[self._rows] == 0
        self._rows = self._rows[usable]
        picks = take(picks, usable)
        good = self._good[self._rows]
        self._matcher = matcher
        self._scorer = ParticleScorer(matcher.parts, picks, good, ~good, pool=self._prepare.pool)
        return picks

    def _residuals(self, matcher: PickMatcher, picks: MatchedPicks) -> MapResiduals:
        """Return what is left without the one map, whichever variant a pick was matched to."""
        variants = matcher.variants
        residuals = self._imager.residuals(picks, variants.directions[picks.labels])
        return residuals.plus(variants.images[picks.labels])
