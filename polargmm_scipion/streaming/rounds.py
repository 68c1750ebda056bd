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

from ..engine import Classification, Model, Settings
from ..engine.columns import thinned
from ..io import save_model
from ..job.files import JobFiles
from .change import Change, find_change, find_takeover, trial_classes, trial_size
from .class_ids import continued_ids
from .pace import Pace
from .progress import Assigned, Progress
from .state import State, fit_job

#: Of the set: changed particles wait until they are this many, since a fit sees only a sample.
LEAST_CHANGED_SHARE = 1 / 20


class Round(NamedTuple):
    state: State  # with the new particles
    new: Assigned
    judged: Assigned  # the new ones or, after a fit, all, as the latest classes see them
    is_fit: bool


@dataclass(frozen=True)
class Rounds:
    folder: Path  # of all the jobs
    key: str  # the input and the options
    settings: Settings
    pace: Pace
    #: Classifies some ids in a job's folder, with some options changed. It keeps their order.
    run: Callable[..., Classification]
    #: Likewise, but returns None if the job fails.
    attempt: Callable[..., Classification | None]
    #: Hears of a change, with the number of the new particles and that of the fit.
    notify: Callable[[Change, int, int], None]
    references: Path | None = None  # the user's
    reference_ids: np.ndarray | None = None  # if the classes are to have them

    def next(self, state: State | None, ids: np.ndarray) -> Round | None:
        """Classify new particles. Return None if they are postponed to a later round."""
        if state is None:
            return self._first(ids)
        done = state.progress
        if not self.pace.calls_for_refit(done, len(ids)):
            return self._update(state, ids, fewest_changed=LEAST_CHANGED_SHARE * len(done.ids))
        sample = self._assign(state.fit, thinned(ids, trial_size(done.fitted)))
        change = None if sample is None else self._notice_change(state, sample, len(ids))
        return self._refit(state, ids, change)

    def with_last_batch(self, state: State, ids: np.ndarray) -> State:
        """Add the particles that came as the input closed, unless their job fails.

        Growth brings no refit now, as the last fit follows.
        """
        outcome = self._update(state, ids, fewest_changed=0) if len(ids) else None
        return state if outcome is None else outcome.state

    def last(self, state: State | None, ids: np.ndarray) -> State:
        """Fit afresh to the particles so far, and to those of `ids` that are not among them."""
        if state is None:
            only = self._first(ids).state
            return State(replace(only.progress, final=True), only.fit)
        done = state.progress
        number = done.fit + 1
        everyone = np.r_[done.ids, np.setdiff1d(ids, done.ids)]
        fit = self.run(fit_job(self.folder, number), everyone, references=self.references)
        progress = replace(
            done,
            fit=number,
            fitted=len(everyone),
            final=True,
            ids=everyone,
            found=fit.particles,
            class_ids=self._continued_ids(state, fit),
            classes_file=f"classes2D-{number:03d}.sqlite",
            copies=done.all_copies,
        )
        return State(progress, fit)

    def _first(self, ids: np.ndarray) -> Round:
        fit = self.run(fit_job(self.folder, 1), ids, references=self.references)
        progress = Progress(
            key=self.key,
            fit=1,
            fitted=len(ids),
            final=False,
            ids=ids,
            found=fit.particles,
            class_ids=self.reference_ids,
            began=time.time(),
        )
        new = progress.particles
        return Round(State(progress, fit), new, judged=new, is_fit=True)

    def _update(self, state: State, ids: np.ndarray, fewest_changed: float) -> Round | None:
        """Assign new particles to the classes. If they have changed, refit or postpone."""
        new = self._assign(state.fit, ids)
        if new is None:
            return None
        change = self._notice_change(state, new, len(ids))
        if change is None:
            grown = State(state.progress.extended(new), state.fit)
            return Round(grown, new, judged=new, is_fit=False)
        if len(ids) < fewest_changed:
            return None
        return self._refit(state, ids, change)

    def _refit(self, state: State, ids: np.ndarray, change: Change | None) -> Round:
        """Fit the classes, and those of a `change`, to the particles so far and to new ones."""
        done = state.progress
        number = done.fit + 1
        job = fit_job(self.folder, number)
        everyone = np.r_[done.ids, ids]

        def fit_from(start: Model) -> Classification:
            return self.run(
                job,
                everyone,
                references=self._save_start(job, start),
                keep_numbers=not self.settings.align_only,
                **_geometry(state.fit),
            )

        model = state.fit.model
        if change is not None:
            model = change.added_to(model, new_share=len(ids) / len(everyone))
        fit = fit_from(model)
        # A published class must go on showing its members, so a late view needs a further one.
        if (takeover := find_takeover(done, fit)) is not None:
            fit = fit_from(takeover.added_to(model, new_share=1 - done.fitted / len(everyone)))

        judged = Assigned(everyone, fit.particles)
        new = judged.only(ids)
        progress = replace(done.extended(new), fit=number, fitted=len(everyone))
        return Round(State(progress, fit), new, judged, is_fit=True)

    def _assign(self, fit: Classification, ids: np.ndarray) -> Assigned | None:
        job = JobFiles(self.folder / "update")
        result = self.attempt(
            job,
            ids,
            references=self._save_start(job, fit.model),
            align_only=True,
            classes=None,
            band_limit=fit.band_limit,
            **_geometry(fit),
        )
        return None if result is None else Assigned(ids, result.particles)

    def _notice_change(self, state: State, assigned: Assigned, count: int) -> Change | None:
        """Test `count` new particles for a change, given all or some of them as `assigned`."""
        # Fixed references may be crude on purpose, and the paper's model has no such evidence.
        if self.settings.align_only or self.settings.model == "polar":
            return None
        sample = assigned.only(thinned(assigned.ids, trial_size(state.progress.fitted)))
        usable = sample.take(sample.found.labels >= 0)
        if not len(usable.ids):
            return None
        trial = self.attempt(
            JobFiles(self.folder / "trial"),
            usable.ids,
            classes=trial_classes(self.settings.classes, len(usable.ids)),
            **_geometry(state.fit),
        )
        change = None if trial is None else find_change(trial, usable.found)
        if change is not None:
            self.notify(change, count, state.progress.fit)
        return change

    def _save_start(self, job: JobFiles, model: Model) -> Path | None:
        """Return the file of the classes that a job starts from. Fixed references stay."""
        if self.settings.align_only:
            return self.references
        path = job.folder / "references.npz"
        job.folder.mkdir(exist_ok=True)
        save_model(path, model)
        return path

    def _continued_ids(self, state: State, last: Classification) -> np.ndarray | None:
        done = state.progress
        if self.settings.align_only:
            return done.class_ids
        return continued_ids(
            old_labels=done.found.labels,
            old_ids=state.class_ids,
            labels=last.particles.labels[: len(done.ids)],
            count=len(last.classes.sizes),
        )


def _geometry(fit: Classification) -> dict[str, Any]:
    """Return the options that every job takes from the fit before it, and does not estimate."""
    return {"diameter": fit.diameter, "max_shift": fit.max_shift}
