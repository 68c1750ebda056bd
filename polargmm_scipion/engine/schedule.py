"""What follows each iteration of EM, and when a fit ends. Nothing here sees an image."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .columns import State

#: Of a fit of 2D classes: what most specimens of the panel take, and where a fit is given up.
USUAL_ITERATIONS = 28
MOST_ITERATIONS = 100
#: That a step needs to show in the likelihood: the first fills the new classes or the new band.
ITERATIONS_TO_SHOW = 2
#: Spare classes for each one that is asked for, and on top of those, so that a fit of very few has
#: some in each round of merging. They let a rare view show before it must compete.
SPARE_SHARE = 0.4
EXTRA_SPARES = 2
MERGE_ROUNDS = 3  # in which the spare classes are given up
#: Classes are split and merged in this many bands. Later ones only sharpen the same views.
SPLITTING_BANDS = 3


class Step(Enum):
    """What the model is to do before the next iteration."""

    CONTINUE = auto()
    SPLIT_AND_MERGE = auto()
    OPEN_BAND = auto()
    FINISH = auto()


class Progress(NamedTuple):
    """A fit of 2D classes after an iteration."""

    likelihood: float  # in nats a particle over pure noise, cross-validated
    error: float  # the standard error of that mean
    band: int  # the number of the present band limit, from 0
    finer_band_pays: bool  # there is a next band, and it has enough signal to repay its cost
    is_round: bool = False  # the particle is plain to see, but has no features to align on yet


class Schedule(ABC):
    """Counts the iterations, and ends a fit at its `limit` if not before."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.iteration = 0  # how many are done
        self.converged: bool | None = None  # None if it was not tested

    @property
    def done(self) -> bool:
        return self.iteration >= self.limit

    @property
    def expected_iterations(self) -> int:
        """How many there will be in all; a guess if the data decide."""
        return self.limit

    @abstractmethod
    def advance(self, progress: Progress | None) -> Step:
        """Count an iteration, and return the step that follows it."""

    def state(self) -> State:
        return {"iteration": np.array(self.iteration)}

    def restore(self, state: State) -> None:
        self.iteration = int(state["iteration"])


class FixedSchedule(Schedule):
    """A set number of iterations, with nothing between them."""

    def advance(self, progress: Progress | None) -> Step:
        self.iteration += 1
        return Step.FINISH if self.done else Step.CONTINUE


class Phase(Enum):
    """The phases of a fit of 2D classes, in their order."""

    OUTLINES = "outlines"  # few classes are split into all, and spare ones, in the first band
    SPLITTING = "splitting"  # in the second band, if there is one, views are told apart
    MERGING = "merging"  # the spare classes are given up
    SHARPENING = "sharpening"  # finer bands are opened for as long as they pay
    SETTLING = "settling"  # no more splits: a set number of iterations is seen out
    DONE = "done"


class ClassSchedule(Schedule):
    """Takes a fit of 2D classes through its phases.

    `_step_by_likelihood` has the usual rules. After a step it waits for ITERATIONS_TO_SHOW, and
    then judges the likelihood against the last judgement. A phase or a band lasts while that rises
    by more than its standard error (Breiman et al. 1984, Classification and Regression Trees,
    section 3.4.3). The first judgement in a band always counts as a rise, and MERGING takes its
    rounds regardless. The fit has converged when the likelihood no longer rises while SHARPENING,
    and no finer band pays. It then ends, unless the user has set the number of iterations.

    `_step_by_deadline` overrules them, so that a fit that meets its limit ends with the classes
    that were asked for. Given two iterations for each band, it has also opened all that pay.
    """

    _STORED = "converged", "last_step", "merges_left", "judged_at", "judged_likelihood", "is_round"

    def __init__(self, classes: int, bands: int, iterations: int | None = None) -> None:
        """Without a number of `iterations`, the data decide."""
        super().__init__(iterations or MOST_ITERATIONS)
        self._classes = classes
        self._bands = bands
        self._stops_early = iterations is None
        self._has_skipped = False
        self._settling_starts = self.limit - ITERATIONS_TO_SHOW
        self._merging_starts = self._settling_starts - MERGE_ROUNDS * ITERATIONS_TO_SHOW

        self.phase = Phase.OUTLINES
        self.last_step = 1  # the iteration that the last step followed; the first counts as one
        self.merges_left = MERGE_ROUNDS
        self.judged_at = 0  # the iteration at which the likelihood was last judged
        self.judged_likelihood = -math.inf  # its value then; -inf if that was in another band
        self.is_round = False  # as of the last iteration

    @property
    def done(self) -> bool:
        return self.phase is Phase.DONE or super().done

    @property
    def expected_iterations(self) -> int:
        if self.done:
            return self.iteration
        if not self._stops_early:
            return self.limit
        return max(USUAL_ITERATIONS, self.iteration + ITERATIONS_TO_SHOW)

    @property
    def first_classes(self) -> int:
        """How many to start with. Splitting a few finds the main views first, if there is time."""
        return math.ceil(self._classes / 2) if self._merging_starts > 0 else self._classes

    @property
    def target_classes(self) -> int:
        """How many a SPLIT_AND_MERGE is to end with."""
        return self._classes + self._spare_classes * self.merges_left // MERGE_ROUNDS

    @property
    def has_time_to_grow(self) -> bool:
        """Whether features that start at random could still become real ones."""
        return self.iteration < self._merging_starts

    @property
    def _spare_classes(self) -> int:
        return math.ceil(SPARE_SHARE * self._classes) + EXTRA_SPARES

    def skip_to_sharpening(self) -> None:
        """Begin there, for classes that an earlier fit has found. They need no spare ones."""
        self.phase = Phase.SHARPENING
        self.merges_left = 0
        self._has_skipped = True

    def may_split(self, band: int) -> bool:
        """Tell whether a SPLIT_AND_MERGE can follow an iteration in this band."""
        if self.phase is Phase.SHARPENING:
            return band < SPLITTING_BANDS or self.is_round
        return self.merges_left > 0

    def advance(self, progress: Progress | None) -> Step:
        assert progress is not None
        self.iteration += 1
        step = self._step_by_deadline(progress) or self._step_by_likelihood(progress)
        if step is not Step.CONTINUE:
            self.last_step = self.iteration
        if step is Step.OPEN_BAND:
            self._enter_band()
        self.is_round = progress.is_round
        if self.done:
            self.phase = Phase.DONE
            self.converged = bool(self.converged)
            return Step.FINISH
        return step

    def _step_by_likelihood(self, progress: Progress) -> Step:
        if self.iteration < self.last_step + ITERATIONS_TO_SHOW:
            return Step.CONTINUE
        rising = self._judge(progress)

        if self.phase is Phase.MERGING:
            return self._merge()
        if self.phase in (Phase.OUTLINES, Phase.SPLITTING):
            if rising:
                return Step.SPLIT_AND_MERGE
            if self.phase is Phase.SPLITTING or not progress.finer_band_pays:
                self.phase = Phase.MERGING
            return Step.OPEN_BAND if progress.finer_band_pays else Step.SPLIT_AND_MERGE

        self.converged = not rising and not progress.finer_band_pays
        if self.converged:
            self.phase = Phase.DONE if self._stops_early else Phase.SETTLING
        elif self.phase is Phase.SHARPENING and not rising:
            return Step.OPEN_BAND
        return Step.SPLIT_AND_MERGE if self.may_split(progress.band) else Step.CONTINUE

    def _step_by_deadline(self, progress: Progress) -> Step | None:
        if self.iteration >= self._settling_starts and self.phase is not Phase.SETTLING:
            may_lack_classes = self._has_skipped and self.may_split(progress.band)
            self.phase = Phase.SETTLING
            if self.merges_left or may_lack_classes:
                self.merges_left = 0
                return Step.SPLIT_AND_MERGE
        if self.iteration >= self._merging_starts and self.merges_left:
            self.phase = Phase.MERGING
        # Each band has an equal share of the iterations.
        band_ends = self.limit * (progress.band + 1) / self._bands
        if self.iteration >= band_ends and progress.finer_band_pays:
            return Step.OPEN_BAND
        return None

    def _enter_band(self) -> None:
        self.judged_likelihood = -math.inf
        if self.phase is Phase.OUTLINES:
            self.phase = Phase.SPLITTING

    def _merge(self) -> Step:
        self.merges_left -= 1
        if not self.merges_left:
            self.phase = Phase.SHARPENING
        return Step.SPLIT_AND_MERGE

    def _judge(self, progress: Progress) -> bool:
        """Note the likelihood, and tell whether it has risen by its error in each iteration."""
        # Below zero, the classes explain less than pure noise does, and changes mean nothing.
        likelihood = max(progress.likelihood, 0.0)
        rise = (likelihood - self.judged_likelihood) / (self.iteration - self.judged_at)
        self.judged_at = self.iteration
        self.judged_likelihood = likelihood
        # A round particle's features grow from next to nothing, so any rise counts at first.
        patient = progress.is_round and self.phase is not Phase.OUTLINES
        return bool(rise > (0 if patient else progress.error))

    def state(self) -> State:
        values = {name: getattr(self, name) for name in self._STORED}
        numbers = {name: np.array(value) for name, value in values.items() if value is not None}
        return {**super().state(), **numbers, "phase": np.array(self.phase.value)}

    def restore(self, state: State) -> None:
        """What an earlier release did not store keeps its first value."""
        super().restore(state)
        self.phase = Phase(str(state.get("phase", self.phase.value)))
        for name in self._STORED:
            if name in state:
                setattr(self, name, state[name].item())
