"""The particles that a stream has classified, and the classes that they are in."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..engine.results import Assignments, Classification, Rejection
from ..io.archive import flatten, load_archive, rebuild, save_archive
from .timeline import Timeline

#: They are stored under these names alone.
_COLUMNS = {column.name for column in fields(Assignments)}


class Assigned(NamedTuple):
    """Some particles of a set, and what a job found for each."""

    ids: np.ndarray
    found: Assignments

    @classmethod
    def unreadable(cls, ids: np.ndarray) -> Assigned:
        count = len(ids)
        found = Assignments(
            labels=np.full(count, -1, np.int32),
            psi=np.zeros(count),
            origins=np.zeros((count, 2)),
            mirrored=np.zeros(count, bool),
            confidence=np.zeros(count, np.float32),
            rejection=np.full(count, Rejection.UNREADABLE, np.int8),
        )
        return cls(ids, _filled_in(found))

    def joined(self, other: Assigned) -> Assigned:
        pairs = zip(vars(self.found).values(), vars(other.found).values())
        return Assigned(np.r_[self.ids, other.ids], Assignments(*map(np.concatenate, pairs)))

    def only(self, ids: np.ndarray) -> Assigned:
        """Return these particles, in this order."""
        order = np.argsort(self.ids)
        return self.take(order[np.searchsorted(self.ids, ids, sorter=order)])

    def take(self, rows: np.ndarray | slice) -> Assigned:
        columns = (column[rows] for column in vars(self.found).values())
        return Assigned(self.ids[rows], Assignments(*columns))

    def within(self, fit: Classification) -> Classification:
        """Return the result of a fit, with these particles in its classes."""
        labels = self.found.labels
        count = len(fit.classes.sizes)
        classes = replace(
            fit.classes,
            sizes=np.bincount(labels[labels >= 0], minlength=count),
            duplicates=np.bincount(labels[(labels >= 0) & self.found.duplicate], minlength=count),
        )
        return replace(fit, particles=self.found, classes=classes)


@dataclass(frozen=True)
class Progress:
    """One file holds it, so a restart finds all of a round or none."""

    key: str  # the input and the options that it belongs to
    fit: int  # the number of the latest fit
    fitted: int  # how many particles that fit saw
    final: bool  # that fit began afresh, after the input closed
    ids: np.ndarray
    found: Assignments  # as it was published
    class_ids: np.ndarray | None = None  # of the fit's classes; None if they count from 1
    classes_file: str = "classes2D.sqlite"
    began: float = 0.0  # seconds since 1970
    copies: np.ndarray | None = None  # ids that were published as duplicates before the last fit
    timeline: Timeline = Timeline()

    @property
    def particles(self) -> Assigned:
        return Assigned(self.ids, self.found)

    @property
    def all_copies(self) -> np.ndarray:
        """The ids that have ever been published as duplicates."""
        present = self.ids[self.found.duplicate]
        return present if self.copies is None else np.union1d(self.copies, present)

    def since(self, earlier: Progress) -> Assigned:
        """Return the particles that have been added to an `earlier` progress."""
        return self.particles.take(slice(len(earlier.ids), None))

    def extended(self, new: Assigned) -> Progress:
        ids, found = self.particles.joined(new)
        return replace(self, ids=ids, found=found, final=False)

    def save(self, path: Path) -> None:
        arrays = flatten(self)
        save_archive(path, "stream", {n.replace("found.", ""): a for n, a in arrays.items()})

    @classmethod
    def load(cls, path: Path) -> Progress | None:
        if not path.exists():
            return None
        arrays = load_archive(path, "stream")
        columns = {f"found.{name}": arrays[name] for name in arrays.keys() & _COLUMNS}
        progress = rebuild(cls, {**arrays, **columns})
        return replace(progress, found=_filled_in(progress.found))


def _filled_in(found: Assignments) -> Assignments:
    """Give NaN to the columns that are absent, as some are in what an earlier release stored."""
    unknown = np.full(len(found.labels), np.nan, np.float32)
    return replace(found, **{name: unknown for name, c in vars(found).items() if c is None})
