"""What a job keeps of its work, so that it can go on after a kill.

Each part of a job has a section of its own, with arrays by name. A resumed job runs from the top
again, and each part takes up what it finds in its section. Every random draw comes from the seed
and the part's own counters, so the result has the same bits as that of an unbroken job.
"""

from __future__ import annotations

import time
from typing import Callable

import numpy as np

from ..errors import InputError
from .columns import State
from .parallel.pool import Pool
from .runtime import Runtime
from .schedule import Phase

STATE_VERSION = 2
SAVING_SHARE = 0.05  # of a job's time, at most; a large state is saved less often
#: Places among the numbers of `fit.course`, in which version 1 stored its schedule.
_MERGES_PLACE = 5
_CONVERGED_PLACE = 9


class Checkpointer:
    """Holds the state of one job. All ranks make the same calls, and rank 0 saves."""

    def __init__(self, runtime: Runtime, pool: Pool) -> None:
        self._pool = pool
        self._pause = runtime.checkpoint_seconds
        self._before_saving = runtime.before_checkpoint
        self._due = time.monotonic() + self._pause
        self._store = runtime.checkpoints if pool.rank == 0 else None
        stored = None if self._store is None else self._store.load()
        self._state = _upgraded(pool.broadcast(stored or {}))

    def recall(self, section: str) -> State:
        """Return what an interrupted job kept in a section; empty if nothing."""
        return unprefixed(section, self._state)

    def note(self, section: str, state: State) -> None:
        """Put a finished section into all later checkpoints. Its arrays are not copied."""
        self._state.update(prefixed(section, state))

    def save(self, section: str, state: Callable[[], State]) -> None:
        """Write a checkpoint with this section's latest state, if one is due."""
        start = time.monotonic()
        if not self._pool.broadcast(self._store is not None and start >= self._due):
            return
        self.note(section, state())
        if self._before_saving is not None:
            self._before_saving()
        if self._store is not None:
            self._store.save(self._state)
        now = time.monotonic()
        if self._pause:
            self._due = now + max(self._pause, (now - start) / SAVING_SHARE)


def prefixed(prefix: str, state: State) -> State:
    return {f"{prefix}.{name}": array for name, array in state.items()}


def unprefixed(prefix: str, state: State) -> State:
    """Return what `prefixed` put into `state`."""
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in state.items() if name.startswith(start)}


def _upgraded(state: State) -> State:
    """Return a checkpoint of any release in today's version."""
    version = state.get("version", 1)
    if version > STATE_VERSION:
        raise InputError("the checkpoint is from a later release; upgrade, or start afresh")
    if version == 1 and "fit.history" in state:
        state = _from_version_1(state)
    return {**state, "version": np.array(STATE_VERSION)}


def _from_version_1(state: State) -> State:
    """Version 1 had other schedules. A fit that has classes to give up starts today's afresh."""
    iterations = len(state["fit.history"])
    schedule = {"iteration": np.array(iterations)}
    course = state.get("fit.course")
    if course is not None and not course[_MERGES_PLACE]:
        schedule["phase"] = np.array(Phase.SHARPENING.value)
        schedule["merges_left"] = np.array(0)
    if "tally.rejection" in state:  # the last pass has begun
        schedule["phase"] = np.array(Phase.DONE.value)
        if course is not None:
            schedule["converged"] = np.array(course[_CONVERGED_PLACE] > 0)
    if "tally.scores" not in state:  # particles were not scored then, so that pass starts again
        state = {name: array for name, array in state.items() if not name.startswith("tally.")}
    unrecorded = {"fit.band_limits": np.full(iterations, np.nan)}
    return {**unrecorded, **state, **prefixed("fit.schedule", schedule)}
