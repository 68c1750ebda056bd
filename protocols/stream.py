"""Classification of a set that is still growing."""

from __future__ import annotations

import json
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pyworkflow.protocol import STEPS_SERIAL, Form, ProtStreamingBase, params

from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.engine.results import Assignments, Classification
from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted
from polargmm_scipion.io import load_result
from polargmm_scipion.io.archive import load_archive, save_archive

from .base import JobFailed
from .classify import ProtPolarGMMClassify2D
from .particles import JobFiles


@dataclass(frozen=True)
class Progress:
    """What has been classified. One file holds it, so a restart finds all of a round or none."""

    key: str  # the input and the options that it belongs to
    fit: int  # the number of the latest fit, whose classes these particles are in
    fitted: int  # how many particles that fit saw
    final: bool  # that fit was made after the input closed
    ids: np.ndarray
    found: Assignments

    def save(self, path: Path) -> None:
        arrays = {**vars(self), **_columns(self.found)}
        del arrays["found"]
        save_archive(path, "stream", arrays)

    @classmethod
    def load(cls, path: Path) -> Progress | None:
        if not path.exists():
            return None
        arrays = load_archive(path, "stream")
        head = {name: arrays.pop(name).item() for name in ("key", "fit", "fitted", "final")}
        # Assignments fills in the columns that an earlier release did not store.
        return cls(ids=arrays.pop("ids"), found=Assignments(**arrays), **head)

    def extended(self, ids: np.ndarray, found: Assignments) -> Progress:
        """A column that an earlier release did not store stays away until the next fit."""
        joined = {c: np.r_[old, vars(found)[c]] for c, old in _columns(self.found).items()}
        return replace(self, ids=np.concatenate([self.ids, ids]), found=Assignments(**joined))

    def within(self, fit: Classification) -> Classification:
        """Return the result of the latest fit, with all these particles in its classes."""
        labels, count = self.found.labels, len(fit.classes.sizes)
        classes = replace(
            fit.classes,
            sizes=np.bincount(labels[labels >= 0], minlength=count),
            duplicates=np.bincount(labels[(labels >= 0) & self.found.duplicate], minlength=count),
        )
        return replace(fit, particles=self.found, classes=classes)


def _columns(found: Assignments) -> dict[str, np.ndarray]:
    return {name: column for name, column in vars(found).items() if column is not None}


class ProtPolarGMMStream2D(ProtPolarGMMClassify2D, ProtStreamingBase):
    """Classifies particles while they are being extracted, and publishes classes as it goes.

    New particles are assigned to the current classes. Whenever the set has grown enough, the
    classes are refitted to all particles so far, so that late views get classes of their own.
    If the number of classes is left empty, each refit chooses it anew, so it grows with the set.
    When the input closes, the last fit starts afresh and gives the result of *classify 2D*.
    """

    _label = "classify 2D in streaming"
    _shortLabel = "streaming classify 2D"
    stepsExecutionMode = STEPS_SERIAL

    def _defineParams(self, form: Form) -> None:
        super()._defineParams(form)
        form.addSection("Streaming")
        form.addParam(
            "firstFit",
            params.IntParam,
            default=5000,
            label="Particles for the first classes",
            help="Nothing is published until this many have arrived, or the input closes.",
        )
        form.addParam(
            "updateSize",
            params.IntParam,
            default=1000,
            label="New particles for an update",
            help="Particles wait until there are this many to assign.",
        )
        form.addParam(
            "refitGrowth",
            params.FloatParam,
            default=1.5,
            label="Refit at a growth of",
            help="Refit the classes when the set is this many times as large as at the last fit. "
            "A refit renumbers the classes.",
        )
        form.addParam(
            "pollSeconds",
            params.FloatParam,
            default=10,
            label="Look for particles every (s)",
            help="The wait between two looks at the input when there is nothing to do.",
        )

    def _insertAllSteps(self) -> None:
        ProtStreamingBase._insertAllSteps(self)

    def stepsGeneratorStep(self) -> None:
        table = SetTable.of(self.inputParticles.get())
        key = json.dumps([self._inputKey(), self._options()])
        done = Progress.load(self._progressFile())
        if done and done.key == key and np.isin(done.ids, table.read()["id"]).all():
            self._record(done)
        else:
            done = None
            self._progressFile().unlink(missing_ok=True)
            self._withdrawOutputs()

        tried = 0  # the size of the input at the last round
        while True:
            growing, ids = table.is_growing(), table.read()["id"]  # in this order, none is missed
            if not growing:
                break
            if len(ids) >= (done.fitted * self.refitGrowth.get() if done else self.firstFit.get()):
                done = self._record(self._fit(key, ids, done, final=False))
            elif done and len(ids) - max(tried, len(done.ids)) >= self.updateSize.get():
                tried, done = len(ids), self._assign(np.setdiff1d(ids, done.ids), done)
            else:
                time.sleep(self.pollSeconds.get())
        if not (done and done.final and np.array_equal(done.ids, ids)):
            done = self._fit(key, ids, done, final=True)
        self._record(done, growing=False)

    def getJob(self) -> JobFiles:
        done = Progress.load(self._progressFile())
        return self._fitJob(done.fit if done else 1)

    def _fitJob(self, number: int) -> JobFiles:
        return JobFiles(Path(self._getExtraPath(f"fit-{number:03d}")))

    def _progressFile(self) -> Path:
        return Path(self._getExtraPath("stream.npz"))

    def _fit(self, key: str, ids: np.ndarray, done: Progress | None, final: bool) -> Progress:
        number = done.fit + 1 if done else 1
        start = self._refitReferences(done.fit) if done and not final else None
        found = self._round(self._fitJob(number), ids, self._options(references=start))
        return Progress(key, number, len(ids), final, ids, found)

    def _refitReferences(self, fit: int) -> Path | None:
        """A number of classes that is left to the data must grow, and references would fix it."""
        return self._fitJob(fit).out / "model.npz" if self.numberOfClasses.hasValue() else None

    def _assign(self, ids: np.ndarray, done: Progress) -> Progress:
        model = self._fitJob(done.fit).out / "model.npz"
        options = self._options(references=model, align_only=True, classes=None)
        try:
            found = self._round(JobFiles(Path(self._getExtraPath("update"))), ids, options)
        except JobFailed as error:  # as when all come from one micrograph with a failed CTF fit
            self.warning(f"The next update will take {counted(len(ids), 'particle')}: {error}")
            return done
        return self._record(done.extended(ids, found))

    def _round(self, job: JobFiles, ids: np.ndarray, options: list[str]) -> Assignments:
        self._export(job, ids)
        return load_result(self._classify(job, options)).particles

    def _record(self, done: Progress, growing: bool = True) -> Progress:
        """Save the progress and publish it."""
        done.save(self._progressFile())
        job = self._fitJob(done.fit)
        result = done.within(load_result(job.out / "result.npz"))
        self._publishResult(job, done.ids, result, growing)
        return done

    def _check(self) -> None:
        super()._check()
        if not self.refitGrowth.get() > 1:
            raise InputError(f"the growth for a refit is {self.refitGrowth}; give more than 1")
        if min(self.firstFit.get(), self.updateSize.get(), self.pollSeconds.get()) <= 0:
            raise InputError("the streaming counts and the wait must be positive")
