"""Which picks go into which state's map.

The cut and the states come from the cached picks. So the last pass can judge any other pick when
it reads it, and add it to a map at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..columns import take
from ..models.maps.records import FEWEST_PARTICLES
from ..preparation.duplicates import DuplicateCheck
from ..preparation.map_sampler import MapSampler
from ..preparation.whitening import Batch
from .forecast import best_cut
from .map_scores import MapScorer

FEWEST_IN_STATE = FEWEST_PARTICLES // 4  # a state with fewer selected particles gets no map


class Sorting(NamedTuple):
    """The picks, shared out among the states that get a map."""

    states: np.ndarray  # their columns of `MapScorer.chances`, the largest first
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


class MapSelection:
    """The `Membership` of `final_maps`, which explains its methods. The same on every rank."""

    def __init__(
        self,
        scorer: MapScorer,
        sampler: MapSampler,
        duplicates: DuplicateCheck,
        most_states: int,
        given: np.ndarray | None = None,
    ) -> None:
        """The cached picks must have been scored. A `given` choice stands in for the cut."""
        self._scorer = scorer
        self._duplicates = duplicates
        self._given = given
        self.columns = scorer.columns
        self._is_scored = sampler.is_cached.copy()
        self.selected = np.zeros_like(self._is_scored)
        self.duplicate = np.zeros_like(self._is_scored)

        self._mark_duplicates()
        self._cut = best_cut(scorer.scores[sampler.is_random & ~self.duplicate])
        self._select(np.flatnonzero(self._is_scored))
        #: Only the cached picks have their labels in it.
        self.first_sorting = sort_states(scorer.chances, self.selected, most_states)

    def candidates(self) -> np.ndarray:
        return self.selected | ~self._is_scored

    def __call__(self, rows: np.ndarray, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        scorer = self._scorer
        is_new = ~self._is_scored[rows]
        if is_new.any():
            scorer.score(rows[is_new], take(batch, is_new))
        labels = scorer.chances[rows][:, self.first_sorting.states].argmax(axis=1)
        return np.where(self._qualify(rows), labels, -1), scorer.matches.shifts[rows]

    def settle(self, rows: np.ndarray) -> np.ndarray:
        self._is_scored[rows] = True
        self._mark_duplicates()
        self._select(rows)
        return self.duplicate[rows]

    def last_sorting(self) -> Sorting:
        """Sort all picks once they are scored. Its `states` are labels of the first sorting."""
        states = self.first_sorting.states
        sorting = sort_states(self._scorer.chances[:, states], self.selected, len(states))
        return sorting._replace(blend=self.first_sorting.blend)

    def _qualify(self, rows: np.ndarray) -> np.ndarray:
        """Mark the picks that are selected unless they are duplicates."""
        scorer = self._scorer
        is_chosen = scorer.scores[rows] >= self._cut if self._given is None else self._given[rows]
        return is_chosen & (scorer.rejection[rows] == 0)

    def _select(self, rows: np.ndarray) -> None:
        self.selected[rows] = self._qualify(rows) & ~self.duplicate[rows]

    def _mark_duplicates(self) -> None:
        """A pick that is selected stays so, for its half map may be finished."""
        matches = self._scorer.matches
        self.duplicate |= self._duplicates.extra(
            shifts=matches.shifts,
            angles=matches.angles,
            evidence=np.where(self.selected, np.inf, matches.evidence),
            rejection=~self._is_scored | self.duplicate | (self._scorer.rejection != 0),
        )
