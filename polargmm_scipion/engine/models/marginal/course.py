"""What follows each iteration, judged by how the last ones went.

Each band limit is a stage of the fit, and so is the settling of the final classes. A stage lasts
while the likelihood, which is cross-validated, rises by more than its standard error (Breiman et
al. 1984, *Classification and Regression Trees*, section 3.4.3).
"""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, fields
from typing import NamedTuple, Sequence

import numpy as np

from .plan import OUTLINE, SCREEN

FINEST = 6.0  # Å
MOST_CYCLES = 48  # across the diameter; time and memory grow with the fourth power of this
MOST_ITERATIONS = 100
SPARE = 0.4  # classes at the peak, beyond each one that is asked for
MERGES = 3  # rounds in which those are given up
#: Classes are round if what turns with them earns less than the best of 150 angles does in noise.
#: Their fine features would take twenty iterations to grow from nothing, so they are guessed.
ROUND = math.log1p(2 * math.log(150))
GROWTH = 0.03  # a change of those features by this share in an iteration shows them forming


def band_limits(diameter: float, finest: float) -> list[float]:
    """Return each stage's band limit in Å. After the second, each is at most 1.6 times finer."""
    first, second = max(diameter / OUTLINE, finest), max(diameter / SCREEN, finest)
    count = math.ceil(math.log(second / finest, 1.6) - 1e-6)
    return sorted({first, *np.geomspace(second, finest, count + 1).tolist()}, reverse=True)


class Standing(NamedTuple):
    """The fit after an iteration."""

    likelihoods: Sequence[float]  # of all iterations so far, in nats a particle
    error: float  # the standard error of the last one
    features: float  # log of the energy that changes when a typical class is turned
    stage: int  # band limits that have been left behind
    finer: bool  # whether to go on to the next one


class Step(NamedTuple):
    """What to do before the next iteration."""

    next_stage: bool = False
    finer: bool = False  # take the next band limit
    classes: int = 0  # split and merge, ending with this many
    births: int = 0  # and found this many more
    guess: bool = False  # start the next band's detail at random


@dataclass
class Course:
    """Splits and merges follow every other iteration, until the classes are left to settle.

    Starting with few classes and splitting them finds the main views first. Spare classes let rare
    views show before they must compete for a place. With a set number of `iterations`, stages are
    cut short so that all fit in, or else the last band's is drawn out.
    """

    classes: int
    iterations: int  # 0 leaves them to the data
    stages: int
    moved: int = 1  # iterations that were done at the last split, merge or change of band
    judged: int = 0  # and when the likelihood was last judged; 0 if not yet in this band
    merges: int = MERGES  # that are left
    merging: bool = False
    settling: bool = False
    features: float = 0.0
    converged: bool = False
    done: bool = False
    guessed: bool = False
    growing: bool = False  # in the last iteration

    @property
    def limit(self) -> int:
        return self.iterations or MOST_ITERATIONS

    @property
    def seeds(self) -> int:
        """The classes to start with."""
        return math.ceil(self.classes / 2) if self._last_move > 2 * MERGES else self.classes

    @property
    def _last_move(self) -> int:
        return self.limit - min(max(self.limit // 6, 1), 3)

    def may_move(self, done: int, stage: int) -> bool:
        """Tell whether classes might be split or merged once this many iterations are done."""
        if done >= self._last_move:
            return not self.settling
        forming = self.growing and stage <= 3  # in finer bands, a move takes too much memory
        sharpening = not self.judged or (self._only_sharpens(stage) and not forming)
        return done >= self.moved + 2 and (self.merges > 0 or not sharpening)

    def _only_sharpens(self, stage: int) -> bool:
        """Unless the particle is round, the first bands have told its views apart."""
        return stage > 2 and not (self.merges or self.guessed)

    def numbers(self) -> np.ndarray:
        return np.array(astuple(self), float)

    def resume(self, numbers: np.ndarray) -> None:
        """Go on from where `numbers` were taken."""
        for field, number in zip(fields(self), numbers):
            setattr(self, field.name, type(getattr(self, field.name))(number))

    def advance(self, standing: Standing) -> Step:
        """Return the step that follows an iteration, or set `done`."""
        likelihoods, error, features, stage, finer = standing
        done, change = len(likelihoods), features - self.features
        movable = self.may_move(done, stage)
        growing = (abs(change) if features < ROUND else change) > GROWTH
        self.features, self.growing = features, growing
        ripe, first = done >= self.moved + 2, not self.judged  # a move takes two iterations to show
        # Below zero, the classes explain less than pure noise does, and changes mean nothing.
        rise = float(max(likelihoods[-1], 0) - max(likelihoods[self.judged - 1], 0))
        rise = rise if self.merging else abs(rise)  # a fall shows that classes are still moving
        stalled = ripe and not first and rise <= (done - self.judged) * error
        self.judged = done if ripe else self.judged
        self.converged = stalled and not (growing or finer or self.merges)
        final = self.converged and not self.iterations
        self.done = done >= self.limit or (final and done > self.moved + 2)
        if self.done:
            return Step()
        if done >= self._last_move and not self.settling:
            self.settling, self.moved, self.merges = True, done, 0
            return Step(classes=self.classes)

        late = done >= self.limit * (stage + 1) / self.stages
        self.merging |= (stalled or late) and (stage > 0 or not finer)
        # The spare classes go before the dear bands begin.
        ready = late or (stalled and (stage < 2 or not self.merges))
        if finer and ready and done + 1 < self.limit:
            self.moved, self.judged = done, 0
            guess = stage > 0 and features < ROUND and done + 4 * MERGES < self.limit
            self.guessed |= guess
            return Step(next_stage=True, finer=True, guess=guess)
        self.settling = final or done >= self._last_move
        if self.settling or not movable or (self._only_sharpens(stage) and not growing):
            return Step(next_stage=final)
        return self._move(done)

    def _move(self, done: int) -> Step:
        self.moved = done
        self.merges = min(max(self.merges - self.merging, 0), (self._last_move - done) // 2)
        spare = math.ceil(SPARE * self.classes) + 2
        births = spare // 2 if self.merges > 1 and done > 2 * MERGES else 0
        return Step(classes=self.classes + spare * self.merges // MERGES, births=births)
