"""Classification of a set that is still growing."""

from __future__ import annotations

import json
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import SetOfParticles, Volume
from pyworkflow.protocol import STEPS_SERIAL, Form, ProtStreamingBase

from polargmm_scipion.convert.arrivals import Arrivals, Stacks, without
from polargmm_scipion.convert.publish import Publication
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.engine import Classification, Settings
from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted
from polargmm_scipion.io import load_result
from polargmm_scipion.job.files import JobFiles
from polargmm_scipion.streaming.notices import Notices
from polargmm_scipion.streaming.pace import Pace
from polargmm_scipion.streaming.progress import Assigned, Progress
from polargmm_scipion.streaming.rounds import Round, Rounds
from polargmm_scipion.streaming.state import State, fit_job
from polargmm_scipion.streaming.timeline import Timeline

from . import form as fields
from .base import JobFailed
from .classify import ProtPolarGMMClassify2D
from .stream_map import ProtPolarGMMStreamMap
from .stream_outputs import ADDING, OPENING, ProtPolarGMMStreamOutputs

SHOWN_NOTICES = 6  # in the summary


class ProtPolarGMMStream2D(ProtPolarGMMStreamOutputs, ProtPolarGMMStreamMap, ProtStreamingBase):
    """Classifies particles while they are being extracted, and passes on the clean ones.

    *outputSelected* only ever gains particles, so a streaming protocol can follow it. New
    particles are assigned to the classes. Those keep their ids, and are refitted as the set grows
    or the specimen changes. When the input closes, the last fit starts afresh and gives the result
    of *classify 2D*.
    """

    _label = "classify 2D in streaming"
    _shortLabel = "streaming classify 2D"
    _possibleOutputs = {
        **ProtPolarGMMClassify2D._possibleOutputs,
        "outputLastSelection": SetOfParticles,
        "outputVolume": Volume,
    }
    stepsExecutionMode = STEPS_SERIAL

    def _defineClassParams(self, form: Form) -> None:
        ProtPolarGMMClassify2D._defineClassParams(self, form)

    def _defineParams(self, form: Form) -> None:
        super()._defineParams(form)
        fields.add_streaming(form)
        form.addSection("References")
        fields.add_references(form, optional=True)

    def _insertAllSteps(self) -> None:
        ProtStreamingBase._insertAllSteps(self)

    def stepsGeneratorStep(self) -> None:
        state = self._resume()
        table = self._table()
        taken = state.progress.ids if state else np.zeros(0, int)
        arrivals = Arrivals(table, taken, self.stackSeconds.get())
        rounds = self._rounds(arrivals.stacks)
        postponed = 0  # particles, by the last round
        while True:
            is_growing = table.is_growing()
            arrivals.look()  # in this order, none is missed
            if not is_growing and not len(arrivals.waiting):
                break
            count = len(arrivals.readable)
            if not rounds.pace.is_due(state.progress if state else None, count, postponed):
                time.sleep(self.pollSeconds.get())
                continue
            outcome = rounds.next(state, arrivals.ids)
            if outcome is None:
                postponed = count
                continue
            state = self._record(outcome, ADDING if state else OPENING)
            arrivals.clear()
            postponed = 0
        self._finish(rounds, state, arrivals.ids)

    def getResultFile(self) -> Path:
        return self._folder() / "stream.npz"

    def getProgress(self) -> Progress | None:
        return Progress.load(self.getResultFile())

    def getJob(self) -> JobFiles:
        done = self.getProgress()
        return fit_job(self._folder(), done.fit if done else 1)

    def getResult(self) -> tuple[np.ndarray, Classification]:
        if (done := self.getProgress()) is None:
            raise InputError("There are no classes yet.")
        return done.ids, State.load(self._folder(), done).result

    def getTimeline(self) -> Timeline:
        done = self.getProgress()
        return done.timeline if done else Timeline()

    def getNotices(self) -> Notices:
        return Notices(self._folder() / "notices.txt", self.warning)

    # The course of a run

    def _resume(self) -> State | None:
        """Return how far an earlier run with this input and these options got, if there was one."""
        done = self.getProgress()
        if done is None or not self._continues(done):
            self._startAfresh()
            return None
        state = State.load(self._folder(), done)
        if not done.final:
            self._reopenOutputs()
        if not self._isPublished(done):
            self._publishRound(state, done.particles, OPENING)
        return state

    def _continues(self, done: Progress) -> bool:
        return done.key == self._key() and bool(np.isin(done.ids, self._table().read()["id"]).all())

    def _startAfresh(self) -> None:
        self.getResultFile().unlink(missing_ok=True)
        self.getNotices().path.unlink(missing_ok=True)
        self.mapSummary.set(None)
        self._withdrawOutputs()

    def _record(self, outcome: Round, publication: Publication) -> State:
        """Save and publish a round. Should a restart repeat it, no particle is selected twice."""
        self._publishSafe(outcome.state, outcome.judged, publication)
        state = self._save(outcome.state, outcome.is_fit)
        self._publishRound(state, outcome.new, publication)
        if outcome.is_fit:
            self._makeMap(self._fitJob(state), state.progress)
        return state

    def _finish(self, rounds: Rounds, state: State | None, ids: np.ndarray) -> None:
        """End with a fresh fit to all particles, unless an earlier run has made it."""
        if state is None or len(ids) or not state.progress.final:
            state = self._save(self._fitLast(rounds, state, ids), is_fit=True)
        self._publishLast(state)
        self._makeMap(self._fitJob(state), state.progress)

    def _fitLast(self, rounds: Rounds, state: State | None, ids: np.ndarray) -> State:
        if state is None:
            return rounds.last(None, ids)
        grown = rounds.with_last_batch(state, ids)
        last = rounds.last(grown, ids)
        self._closeClasses(grown, grown.progress.since(state.progress))
        return last

    def _save(self, state: State, is_fit: bool) -> State:
        state = state.published_at(time.time(), is_fit)
        state.progress.save(self.getResultFile())
        self.getNotices().of_yield(state.progress.timeline)
        return state

    def _key(self) -> str:
        references = [self._referencesKey()] if self._hasReferences() else []
        return json.dumps([self._inputKey(), self._options(), *references])

    def _table(self) -> SetTable:
        return SetTable.of(self.inputParticles.get())

    def _pace(self) -> Pace:
        return Pace(
            first_fit=self.firstFit.get(),
            update_size=self.updateSize.get(),
            growth=self.refitGrowth.get(),
        )

    # The jobs

    def _rounds(self, stacks: Stacks) -> Rounds:
        return Rounds(
            folder=self._folder(),
            key=self._key(),
            settings=Settings(**self._settings()),
            pace=self._pace(),
            run=partial(self._runJob, stacks),
            attempt=partial(self._attemptJob, stacks),
            notify=self.getNotices().of_change,
            references=self._saveReferences() if self._hasReferences() else None,
            reference_ids=self._references()[0] if self.alignOnly else None,
        )

    def _runJob(
        self, stacks: Stacks, job: JobFiles, ids: np.ndarray, **changes: Any
    ) -> Classification:
        """Classify these particles, and reject those whose stacks cannot be read."""
        bad = stacks.bad(ids)
        for stack in bad:
            self.getNotices().of_stack(stack.cause, len(stack.ids))
        readable = without(ids, bad)
        if bad and not len(readable):
            raise JobFailed(bad[0].cause)
        try:
            self._export(job, readable)
            result = load_result(self._classify(job, self._options(**changes)))
        except (JobFailed, InputError):
            if stacks.bad(readable, reopen=True):  # one has gone bad meanwhile
                return self._runJob(stacks, job, ids, **changes)
            raise
        unreadable = Assigned.unreadable(np.setdiff1d(ids, readable))
        everyone = Assigned(readable, result.particles).joined(unreadable)
        return everyone.only(ids).within(result)

    def _attemptJob(
        self, stacks: Stacks, job: JobFiles, ids: np.ndarray, **changes: Any
    ) -> Classification | None:
        try:
            return self._runJob(stacks, job, ids, **changes)
        except JobFailed as error:  # as when all come from one micrograph with a failed CTF fit
            self.warning(f"A job on {counted(len(ids), 'particle')} failed: {error}")
            return None

    # The form and the summary

    def _check(self) -> None:
        super()._check()
        self._pace()
        if self.pollSeconds.get() <= 0:
            raise InputError(f"the wait between looks is {self.pollSeconds} s; give more than 0")
        if self.stackSeconds.get() < 0:
            raise InputError(f"the wait for a stack is {self.stackSeconds} s; give 0 or more")

    def _checkParticles(self, settings: Settings, only: np.ndarray | None = None) -> None:
        """Bad stacks are no reason to refuse a set, unless it is closed and has no others."""
        ids = self._table().read()["id"]
        readable = without(ids, Stacks(self._table()).bad(ids))
        if len(readable):
            super()._checkParticles(settings, readable)
        elif self.inputParticles.get().isStreamClosed():
            super()._checkParticles(settings)

    def _summary(self) -> list[str]:
        notices = self.getNotices().read()
        lines = [f"*Warning:* {line}" for line in notices[-SHOWN_NOTICES:]]
        if len(notices) > SHOWN_NOTICES:
            lines.insert(0, f"All {len(notices):,} notices are in {self.getNotices().path}.")
        if self.hasAttribute("outputSelected"):
            passed = counted(len(self.outputSelected), "particle")
            lines.append(f"*outputSelected* has {passed}, whose verdicts were safe to pass on.")
        if self.mapSummary.hasValue():
            lines.append(self.mapSummary.get())
        return [*super()._summary(), *lines]
