"""The one loop of expectation maximisation, which fits every model."""

from __future__ import annotations

from typing import Callable, Sequence

import numpy as np

from .checkpoints import Checkpointer, prefixed, unprefixed
from .columns import State
from .models.base import Mixture


def run_em(
    model: Mixture,
    seed: Sequence[int],
    checkpointer: Checkpointer,
    section: str,
    after_iteration: Callable[[float], None] = lambda share: None,
) -> None:
    """Fit a model until its schedule is done. Go on from the checkpoint's `section`, if any.

    `after_iteration` hears the share of the fit that is done.
    """
    schedule = model.schedule

    def state() -> State:
        return {**model.state(), **prefixed("schedule", schedule.state())}

    if stored := checkpointer.recall(section):
        schedule.restore(unprefixed("schedule", stored))
        model.restore(stored)

    while not schedule.done:
        rng = np.random.default_rng([*seed, schedule.iteration])
        for minibatch in model.begin_iteration(rng):
            statistics = model.e_step(minibatch)
            model.m_step(minibatch, statistics)
        progress = model.end_iteration()
        step = schedule.advance(progress)
        model.take_step(step, rng)
        checkpointer.save(section, state)
        after_iteration(schedule.iteration / schedule.expected_iterations)

    checkpointer.note(section, state())
