"""A stream's progress together with its latest fit: all that a round or a publication needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..engine import Classification
from ..io import load_result
from ..job.files import JobFiles
from .progress import Assigned, Progress

#: From this particle score on, a later fit seldom changes the verdict.
SAFE_SCORE = 0.9


def fit_job(folder: Path, number: int) -> JobFiles:
    return JobFiles(folder / f"fit-{number:03d}")


@dataclass(frozen=True)
class State:
    progress: Progress
    fit: Classification  # the latest fit's own result, which has only the particles that it saw

    @classmethod
    def load(cls, folder: Path, progress: Progress) -> State:
        """`folder` has the stream's jobs."""
        return cls(progress, load_result(fit_job(folder, progress.fit).out / "result.npz"))

    @property
    def result(self) -> Classification:
        """The latest classes, with all the particles so far as they were published."""
        return self.progress.particles.within(self.fit)

    @property
    def class_ids(self) -> np.ndarray:
        """Classes that a refit has added follow the others."""
        known = self.progress.class_ids
        if known is None:
            known = np.zeros(0, int)
        added = len(self.fit.classes.sizes) - len(known)
        return np.r_[known, known.max(initial=0) + 1 + np.arange(added)]

    def safe(self, judged: Assigned) -> np.ndarray:
        """Mark the `judged` particles that can be passed on for good.

        A pick that was once called a duplicate never is: the better pick may have gone already.
        """
        least = self.fit.cut if self.progress.final else max(self.fit.cut, SAFE_SCORE)
        is_good = judged.found.among(self.fit.classes.selected, least)
        return is_good & ~np.isin(judged.ids, self.progress.all_copies)

    def published_at(self, time: float, is_fit: bool) -> State:
        """Return this state with an entry for it in the timeline."""
        timeline = self.progress.timeline.extended(time, self.result, is_fit)
        return State(replace(self.progress, timeline=timeline), self.fit)
