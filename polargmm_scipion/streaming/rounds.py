"""Which jobs classify a stream's new particles, and what follows from their results.

A particle keeps the class that it was first given, and a refit keeps the classes' order and
frames. So whatever has been published stays true until the last fit.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Callable, NamedTuple

import numpy as np

from ..engine import Classification, Settings
from ..engine.columns import thinned
from ..io import load_result, save_model
from ..job.files import JobFiles
from .change import Change, find_change, trial_classes, trial_size
from .class_ids import continued_ids
from .progress import Assigned, Progress

#: From this particle score on, a later fit seldom changes the verdict.
SAFE_SCORE = 0.9
#: Of the set: changed particles wait until they are this many, since a fit sees only a sample.
LEAST_CHANGED_SHARE = 1 / 20


class Round(NamedTuple):
    progress: Progress  # with the new particles
    judged: Assigned  # the new ones or, after a fit, all, as the latest classes see them
    is_fit: bool


@dataclass(frozen=True)
class Rounds:
    folder: Path  # of all the jobs
    settings: Settings
    references: Path | None  # the user's
    growth: float  # from one fit to the next
    #: Classifies some ids in a job's folder, with some options changed.
    run: Callable[..., Assigned]
    #: Likewise, but returns None if the job fails.
    attempt: Callable[..., Assigned | None]
    #: Hears of a change, with the number of the new particles and that of the fit.
    notify: Callable[[Change, int, int], None]

    def first(self, key: str, ids: np.ndarray, class_ids: np.ndarray | None) -> Round:
        """`class_ids` are those of the references, if the classes are to have them."""
        judged = self.run(fit_job(self.folder, 1), ids, references=self.references)
        progress = Progress(key, 1, len(ids), False, *judged, class_ids, began=time.time())
        return Round(progress, judged, is_fit=True)

    def next(self, done: Progress, ids: np.ndarray, closing: bool = False) -> Round | None:
        """Assign new particles to the classes, or refit those. Return None if they are to wait."""
        fit = fit_result(self.folder, done)
        has_grown = self.has_grown(done, len(ids)) and not closing
        tried = thinned(ids, trial_size(done.fitted))
        assigned = self._assign(fit, tried if has_grown else ids)
        change = None if assigned is None else self._change(fit, assigned.only(tried))
        if change is not None:
            self.notify(change, len(ids), done.fit)
        are_enough = closing or len(ids) >= LEAST_CHANGED_SHARE * len(done.ids)
        if has_grown or (change is not None and are_enough):
            return self._refit(done, fit, ids, change)
        if assigned is None or change is not None:
            return None
        return Round(done.extended(assigned), assigned, is_fit=False)

    def last(self, done: Progress, ids: np.ndarray) -> Progress:
        """Fit afresh to the particles that are `done` and to these further ones."""
        number = done.fit + 1
        ids = np.r_[done.ids, ids]
        found = self.run(fit_job(self.folder, number), ids, references=self.references).found
        last = replace(done, fit=number, fitted=len(ids), ids=ids, found=found)
        if not self.settings.align_only:
            class_ids = continued_ids(
                old_labels=done.found.labels,
                old_ids=done.numbers(len(fit_result(self.folder, done).classes.sizes)),
                labels=found.labels[: len(done.ids)],
                count=len(fit_result(self.folder, last).classes.sizes),
            )
            last = replace(last, class_ids=class_ids)
        return replace(last, classes_file=f"classes2D-{number:03d}.sqlite", copies=done.all_copies)

    def has_grown(self, done: Progress, count: int) -> bool:
        """Tell whether `count` new particles call for a refit."""
        return len(done.ids) + count >= done.fitted * self.growth

    def _assign(self, fit: Classification, ids: np.ndarray) -> Assigned | None:
        job = JobFiles(self.folder / "update")
        options = {**self._from(job, fit), "classes": None, "band_limit": fit.band_limit}
        return self.attempt(job, ids, **options, align_only=True)

    def _change(self, fit: Classification, new: Assigned) -> Change | None:
        """Fixed references may be crude on purpose, and the paper's model has no such evidence."""
        new = new.take(new.found.labels >= 0)
        if self.settings.align_only or self.settings.model == "polar" or not len(new.ids):
            return None
        job = JobFiles(self.folder / "trial")
        trial = self.attempt(
            job,
            new.ids,
            classes=trial_classes(self.settings.classes, len(new.ids)),
            diameter=fit.diameter,
            max_shift=fit.max_shift,
        )
        if trial is None:
            return None
        return find_change(trial.within(load_result(job.out / "result.npz")), new.found)

    def _refit(
        self, done: Progress, fit: Classification, ids: np.ndarray, change: Change | None
    ) -> Round:
        job = fit_job(self.folder, done.fit + 1)
        everyone = np.r_[done.ids, ids]
        options = self._from(job, fit, change, len(ids) / len(everyone))
        judged = self.run(job, everyone, **options, keep_numbers=not self.settings.align_only)
        progress = replace(done.extended(judged.only(ids)), fit=done.fit + 1, fitted=len(everyone))
        return Round(progress, judged, is_fit=True)

    def _from(
        self, job: JobFiles, fit: Classification, change: Change | None = None, new_share: float = 0
    ) -> dict[str, Any]:
        """Return the options of a job that starts from the classes of `fit`."""
        references = self.references
        if not self.settings.align_only:
            references = job.folder / "references.npz"
            job.folder.mkdir(exist_ok=True)
            save_model(references, change.added_to(fit.model, new_share) if change else fit.model)
        return {"references": references, "diameter": fit.diameter, "max_shift": fit.max_shift}


def fit_job(folder: Path, number: int) -> JobFiles:
    return JobFiles(folder / f"fit-{number:03d}")


def fit_result(folder: Path, done: Progress) -> Classification:
    """Return the latest fit's own result, which has only the particles that it saw."""
    return load_result(fit_job(folder, done.fit).out / "result.npz")


def safe(done: Progress, fit: Classification, judged: Assigned) -> np.ndarray:
    """Mark the `judged` particles that can be passed on for good.

    A pick that was once called a duplicate never is, since the better pick may have gone already.
    """
    least = fit.cut if done.final else max(fit.cut, SAFE_SCORE)
    return judged.found.among(fit.classes.selected, least) & ~np.isin(judged.ids, done.all_copies)
