"""What the EM loop asks of a model.

To add a model, derive from `Mixture`, and hand it to `em.run_em` in a job. `maps/refinement.py` is
a short example. A model of 2D classes derives from `class_model.ClassModel` instead, and is named
in `inputs.MODELS` and in `jobs.classify.CLASS_MODELS`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Iterable

import numpy as np

from ..columns import State
from ..schedule import Progress, Schedule, Step


class Mixture(ABC):
    """Explains each particle of a sample as one of several references, in some pose.

    `em.run_em` calls these methods in the order in which they stand here. Under MPI every rank
    makes the same calls with the same `rng`, on its own share of the sample. Whatever is summed
    over particles must be summed over the ranks, too.
    """

    schedule: Schedule  # decides what follows each iteration, and when the fit ends

    @abstractmethod
    def begin_iteration(self, rng: np.random.Generator) -> Iterable[Any]:
        """Return the iteration's minibatches, in any form that `e_step` and `m_step` agree on."""

    @abstractmethod
    def e_step(self, minibatch: Any) -> Any:
        """Match a minibatch with the model's references, and return its sufficient statistics.

        As a rule, that is one call of `estep.search.e_step`.
        """

    @abstractmethod
    def m_step(self, minibatch: Any, statistics: Any) -> None:
        """Renew the references, before the next minibatch meets them."""

    def end_iteration(self) -> Progress | None:
        """Return what the schedule judges the iteration by. A fixed one needs nothing."""
        return None

    def take_step(self, step: Step, rng: np.random.Generator) -> None:  # noqa: B027
        """Do what the schedule asks for. A fixed one asks only to CONTINUE, and then to FINISH."""

    @abstractmethod
    def state(self) -> State:
        """Return all that has changed since the model was made, the same on every rank."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Go on from where `state` was taken. The schedule has been restored already."""
