"""The sets that a stream publishes, and adds to while others read them."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import Class2D, SetOfClasses2D, SetOfParticles
from pyworkflow.object import Integer, Set

from polargmm_scipion.convert.classes import describe_classes, member_rows
from polargmm_scipion.convert.publish import WHOLE, Publication
from polargmm_scipion.convert.sets import write_classes
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.job.files import JobFiles
from polargmm_scipion.job.fingerprint import digest
from polargmm_scipion.streaming.progress import Assigned, Progress
from polargmm_scipion.streaming.state import State, fit_job

from .align import ProtPolarGMMAlign2D

OPENING = Publication(growing=True, adding=False)
ADDING = Publication(growing=True, adding=True)
CLOSING = Publication(growing=False, adding=True)


class ProtPolarGMMStreamOutputs(ProtPolarGMMAlign2D):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.publishedConvention = Integer()  # empty in a run of release 0.3 or earlier

    def _folder(self) -> Path:
        return Path(self._getExtraPath())

    def _fitJob(self, state: State) -> JobFiles:
        return fit_job(self._folder(), state.progress.fit)

    def _reopenOutputs(self) -> None:
        """Scipion closes the outputs of a run that stops, and a follower would end at once."""
        for name, items in self.iterOutputAttributes(Set):
            self._updateOutputSet(name, items, Set.STREAM_OPEN)

    def _publishSafe(self, state: State, judged: Assigned, publication: Publication) -> None:
        safe = state.safe(judged)
        self._publishSelection("outputSelected", *judged, safe, state.class_ids, publication)

    def _publishRound(self, state: State, new: Assigned, publication: Publication) -> None:
        aligned = self._publishAligned(*new, state.class_ids, publication)
        self._publishClasses(*self._writeClasses(state, new, aligned, publication))
        self._storeTexts(self._fitJob(state), state.result, state.class_ids)
        self.publishedConvention.set(self.outputConvention.get())
        self._store(self.publishedConvention)

    def _publishLast(self, state: State) -> None:
        """Give the outputs the result of the last fit, and close them."""
        everyone = state.progress.particles
        kept = state.result.kept
        self._publishSelection("outputLastSelection", *everyone, kept, state.class_ids)
        self._publishSafe(state, everyone, CLOSING)
        self._publishRound(state, everyone, WHOLE)

    def _closeClasses(self, state: State, new: Assigned) -> None:
        """Add the last particles to the classes' file, and close it for its followers.

        The last fit's classes go into another file. A follower takes all members of a class that
        it has not met for new particles, and would fail on those that it has.
        """
        aligned = self._publishAligned(*new, state.class_ids, ADDING)
        classes, _ = self._writeClasses(state, new, aligned, CLOSING)
        classes.close()

    def _writeClasses(
        self, state: State, new: Assigned, aligned: SetOfParticles, publication: Publication
    ) -> tuple[SetOfClasses2D, list[Class2D]]:
        done = state.progress
        numbers = state.class_ids
        averages = self._fitJob(state).out / "classes.mrcs"
        numbering = digest(done.key, done.began)
        items = describe_classes(state.result, numbers, numbering, averages, aligned)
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
