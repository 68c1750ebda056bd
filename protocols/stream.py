"""Classification of a set that is still growing."""

from __future__ import annotations

import json
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import Class2D, SetOfClasses2D, SetOfParticles, Volume
from pyworkflow.object import Integer, String
from pyworkflow.protocol import STEPS_SERIAL, Form, ProtStreamingBase

from polargmm_scipion.convert.arrivals import Arrivals, bad_stacks, without
from polargmm_scipion.convert.classes import describe_classes, member_rows
from polargmm_scipion.convert.publish import WHOLE, Publication
from polargmm_scipion.convert.sets import write_classes
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.convert.volumes import new_volume
from polargmm_scipion.engine import Classification, Settings
from polargmm_scipion.engine.models.maps.records import check_map_options
from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted
from polargmm_scipion.io import load_result, maps
from polargmm_scipion.job.files import JobFiles
from polargmm_scipion.job.fingerprint import digest
from polargmm_scipion.report.map_sentences import map_findings
from polargmm_scipion.streaming.notices import Notices
from polargmm_scipion.streaming.progress import Assigned, Progress
from polargmm_scipion.streaming.rounds import Round, Rounds, fit_job, fit_result, safe
from polargmm_scipion.streaming.timeline import Timeline

from . import form as fields
from .align import ProtPolarGMMAlign2D
from .base import JobFailed, command_options
from .classify import ProtPolarGMMClassify2D

SHOWN_NOTICES = 6  # in the summary
OPENING = Publication(growing=True, adding=False)
ADDING = Publication(growing=True, adding=True)
CLOSING = Publication(growing=False, adding=True)


class ProtPolarGMMStream2D(ProtPolarGMMAlign2D, ProtStreamingBase):
    """Classifies particles while they are being extracted, and passes on the clean ones.

    *outputSelected* only ever gains particles, so any streaming protocol can follow it. New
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

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.publishedConvention = Integer()  # empty in a run of release 0.3 or earlier
        self.mapSummary = String()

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
        done = self._resume()
        rounds = self._rounds()
        table = self._table()
        arrivals = Arrivals(table, done.ids if done else np.zeros(0, int), self.stackSeconds.get())
        held = 0  # the new particles that the last round left waiting
        while True:
            is_growing = table.is_growing()
            arrivals.look()  # in this order, none is missed
            count = len(arrivals.readable)
            if not is_growing and not len(arrivals.waiting):
                break
            if not self._isDue(rounds, done, count, held):
                time.sleep(self.pollSeconds.get())
                continue
            ids = arrivals.ids
            played = rounds.next(done, ids) if done else self._first(rounds, ids)
            held = 0 if played else count
            if played:
                done = self._record(played, ids)
                arrivals.clear()
        self._finish(rounds, done, arrivals.ids)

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
        return done.ids, self._result(done)

    def getTimeline(self) -> Timeline:
        done = self.getProgress()
        return done.timeline if done else Timeline()

    def getNotices(self) -> Notices:
        return Notices(self._folder() / "notices.txt", self.warning)

    # The course of a run

    def _resume(self) -> Progress | None:
        """Return how far an earlier run with this input and these options got, if there was one."""
        done = self.getProgress()
        if done and done.key == self._key() and np.isin(done.ids, self._table().read()["id"]).all():
            if not self._isPublished(done):
                self._publishRound(done, done.particles, OPENING)
            return done
        self.getResultFile().unlink(missing_ok=True)
        self.getNotices().path.unlink(missing_ok=True)
        self.mapSummary.set(None)
        self._withdrawOutputs()
        return None

    def _isDue(self, rounds: Rounds, done: Progress | None, count: int, held: int) -> bool:
        if done is None:
            return count >= self.firstFit.get()
        is_refit = count > held and rounds.has_grown(done, count)
        return is_refit or count - held >= self.updateSize.get()

    def _first(self, rounds: Rounds, ids: np.ndarray) -> Round:
        return rounds.first(self._key(), ids, self._references()[0] if self.alignOnly else None)

    def _record(self, played: Round, ids: np.ndarray) -> Progress:
        """Save and publish a round. Should it be played again, no particle is selected twice."""
        publication = ADDING if len(ids) < len(played.progress.ids) else OPENING
        self._select(played.progress, played.judged, publication)
        done = self._save(played.progress, played.is_fit)
        self._publishRound(done, done.latest(len(ids)), publication)
        if played.is_fit:
            self._makeMap(done)
        return done

    def _finish(self, rounds: Rounds, done: Progress | None, ids: np.ndarray) -> None:
        """Give the outputs the result of a fresh fit to all particles, and close them."""
        if done is None:
            done = self._save(replace(self._first(rounds, ids).progress, final=True), is_fit=True)
        elif len(ids) or not done.final:
            played = rounds.next(done, ids, closing=True) if len(ids) else None
            grown = played.progress if played else done
            last = rounds.last(grown, ids[:0] if played else ids)
            self._closeClasses(grown, len(grown.ids) - len(done.ids))
            done = self._save(replace(last, final=True), is_fit=True)
        kept = self._result(done).kept
        self._publishSelection("outputLastSelection", *done.particles, kept, self._numbers(done))
        self._select(done, done.particles, CLOSING)
        self._publishRound(done, done.particles, WHOLE)
        self._makeMap(done)

    def _save(self, done: Progress, is_fit: bool) -> Progress:
        timeline = done.timeline.extended(time.time(), self._result(done), is_fit)
        done = replace(done, timeline=timeline)
        done.save(self.getResultFile())
        self.getNotices().of_yield(timeline)
        return done

    def _key(self) -> str:
        references = [self._referencesKey()] if self._hasReferences() else []
        return json.dumps([self._inputKey(), self._options(), *references])

    def _folder(self) -> Path:
        return Path(self._getExtraPath())

    def _table(self) -> SetTable:
        return SetTable.of(self.inputParticles.get())

    def _result(self, done: Progress) -> Classification:
        return done.particles.within(fit_result(self._folder(), done))

    def _numbers(self, done: Progress) -> np.ndarray:
        return done.numbers(len(fit_result(self._folder(), done).classes.sizes))

    # The jobs

    def _rounds(self) -> Rounds:
        return Rounds(
            folder=self._folder(),
            settings=Settings(**self._settings()),
            references=self._saveReferences() if self._hasReferences() else None,
            growth=self.refitGrowth.get(),
            run=self._runJob,
            attempt=self._attemptJob,
            notify=self.getNotices().of_change,
        )

    def _runJob(self, job: JobFiles, ids: np.ndarray, **changes: Any) -> Assigned:
        """Classify these particles, but for those whose stacks cannot be read."""
        bad = bad_stacks(self._table(), ids)
        for stack in bad:
            self.getNotices().of_stack(stack.cause, len(stack.ids))
        readable = without(ids, bad)
        if bad and not len(readable):
            raise JobFailed(bad[0].cause)
        try:
            self._export(job, readable)
            found = load_result(self._classify(job, self._options(**changes))).particles
        except (JobFailed, InputError):
            if bad_stacks(self._table(), readable):  # one has gone bad meanwhile
                return self._runJob(job, ids, **changes)
            raise
        unreadable = Assigned.unreadable(np.setdiff1d(ids, readable))
        return Assigned(readable, found).joined(unreadable).only(ids)

    def _attemptJob(self, job: JobFiles, ids: np.ndarray, **changes: Any) -> Assigned | None:
        try:
            return self._runJob(job, ids, **changes)
        except JobFailed as error:  # as when all come from one micrograph with a failed CTF fit
            self.warning(f"A job on {counted(len(ids), 'particle')} failed: {error}")
            return None

    def _makeMap(self, done: Progress) -> None:
        """Publish a map of the latest fit if it is reliable, or if it is the last chance of one."""
        if not self.makeMap:
            return
        job = fit_job(self._folder(), done.fit)
        out = job.folder / "map"
        options = {
            "symmetry": self._symmetry(),
            "seed": self.randomSeed.get(),
            "threads": self.numberOfThreads.get(),
        }
        command = ["reconstruct", str(job.out), f"--out={out}", "--resume", "--overwrite"]
        heading = f"From {counted(done.fitted, 'pick')}"
        try:
            self._runPolargmm(command + command_options(options), out / maps.ARCHIVE)
        except JobFailed as error:
            self.mapSummary.set(f"{heading}, no map could be made: {error}")
        else:
            result = maps.load_reconstruction(out / maps.ARCHIVE)
            verdict = map_findings(result)[0]
            self.mapSummary.set(f"{heading}: {verdict}")
            if result.reliable or (done.final and not self.hasAttribute("outputVolume")):
                volume = new_volume(out, maps.MAPS, self.inputParticles.get().getSamplingRate())
                volume.setObjComment(verdict)
                self._defineOutputs(outputVolume=volume)
                self._defineSourceRelation(self.inputParticles, volume)
        self._store(self.mapSummary)

    def _symmetry(self) -> str:
        return check_map_options(self.symmetry.get("").strip() or "C1", 1)[0]

    # The outputs

    def _select(self, done: Progress, judged: Assigned, publication: Publication) -> None:
        kept = safe(done, fit_result(self._folder(), done), judged)
        self._publishSelection("outputSelected", *judged, kept, self._numbers(done), publication)

    def _publishRound(self, done: Progress, new: Assigned, publication: Publication) -> None:
        numbers = self._numbers(done)
        aligned = self._publishAligned(*new, numbers, publication)
        self._publishClasses(*self._writeClasses(done, new, aligned, publication))
        self._storeTexts(fit_job(self._folder(), done.fit), self._result(done), numbers)
        self.publishedConvention.set(self.outputConvention.get())
        self._store(self.publishedConvention)

    def _closeClasses(self, done: Progress, count: int) -> None:
        """Add the latest `count` particles to the classes' file, and close it for its followers.

        The last fit's classes go into another file. A follower takes all members of a class that
        it has not met for new particles, and would fail on those that it has.
        """
        new = done.latest(count)
        aligned = self._publishAligned(*new, self._numbers(done), ADDING)
        self._writeClasses(done, new, aligned, CLOSING)[0].close()

    def _writeClasses(
        self, done: Progress, new: Assigned, aligned: SetOfParticles, publication: Publication
    ) -> tuple[SetOfClasses2D, list[Class2D]]:
        numbers = self._numbers(done)
        averages = fit_job(self._folder(), done.fit).out / "classes.mrcs"
        numbering = digest(done.key, done.began)
        items = describe_classes(self._result(done), numbers, numbering, averages, aligned)
        members = member_rows(items, aligned, *new, numbers)
        path = Path(self._getPath(done.classes_file))
        images = self.inputParticles
        return write_classes(path, images, aligned, members, publication=publication), items

    def _isPublished(self, done: Progress) -> bool:
        """Tell whether the outputs hold all that is `done`, as the form now wants it."""
        if self.publishedConvention.get() != self.outputConvention.get():
            return False
        published = len(self.outputParticles) + len(getattr(self, "outputRejected", ()))
        members = SetTable.of(self.outputClasses).read("_size").get("_size", np.zeros(0)).sum()
        return published == len(done.ids) and members == np.count_nonzero(done.found.labels >= 0)

    # The form and the summary

    def _check(self) -> None:
        super()._check()
        if not self.refitGrowth.get() > 1:
            raise InputError(f"the growth for a refit is {self.refitGrowth}; give more than 1")
        if min(self.firstFit.get(), self.updateSize.get(), self.pollSeconds.get()) <= 0:
            raise InputError("the streaming counts and the wait must be positive")
        if self.stackSeconds.get() < 0:
            raise InputError(f"the wait for a stack is {self.stackSeconds} s; give 0 or more")
        if self.makeMap:
            self._symmetry()

    def _checkParticles(self, settings: Settings, only: np.ndarray | None = None) -> None:
        """Bad stacks are no reason to refuse a set, unless it is closed and has no others."""
        ids = self._table().read()["id"]
        readable = without(ids, bad_stacks(self._table(), ids))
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
