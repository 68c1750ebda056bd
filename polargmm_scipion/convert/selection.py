"""Which members of a set of classes a selection keeps, and why it rejects the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pwem.objects import Class2D, SetOfClasses2D

from ..choice import thinned
from ..engine.selection.views import group_views
from ..io import load_result
from .classes import CONFIDENCE, DUPLICATE, PARTICLE_SCORE, REJECTION, find_result
from .sets import new_class, select
from .tables import ENABLED, Rows, SetTable

NOT_CHOSEN, EXTRA_PICK = "class_not_chosen", "duplicate"
LOW_SCORE, THINNED = "low_score", "common_view"


@dataclass(frozen=True)
class Members:
    """The particles of one class."""

    item: Class2D  # an empty copy of the class
    table: SetTable
    ids: np.ndarray
    confidence: np.ndarray
    reasons: np.ndarray  # empty for a particle that is kept

    @property
    def kept(self) -> Rows:
        return select(self.table, self.ids, self.reasons == "", {})

    @property
    def rejected(self) -> Rows:
        return select(self.table, self.ids, self.reasons != "", {REJECTION: self.reasons.tolist()})


def split_classes(
    classes: SetOfClasses2D, chosen: np.ndarray, min_scores: np.ndarray, balance: float
) -> list[Members]:
    """Return the members of each enabled class. The arrays have an entry for each of those."""
    enabled = (item for item in classes if item.isEnabled())
    members = [_members(*each) for each in zip(enabled, chosen, min_scores)]
    if balance:
        _thin(members, _views(classes, chosen), balance)
    return members


def sample_kept(members: list[Members], size: int) -> list[Members]:
    """Return an even sample of the kept members: all of them, or about `size`."""
    kept = [np.flatnonzero(one.reasons == "") for one in members]
    step = max(sum(map(len, kept)) // size, 1)
    sample = []
    for one, rows in zip(members, kept):
        rows = rows[::step]
        sample.append(
            Members(one.item, one.table, one.ids[rows], one.confidence[rows], one.reasons[rows])
        )
    return sample


def _members(item: Class2D, chosen: bool, min_score: np.float32) -> Members:
    table = SetTable.of(item)
    rows = table.read(ENABLED, DUPLICATE, CONFIDENCE, PARTICLE_SCORE, disabled=True)
    none = np.zeros(len(rows["id"]))
    duplicate = rows.get(DUPLICATE, none).astype(bool)
    listed = rows.get(ENABLED, none).astype(bool) | duplicate  # a class holds duplicates disabled
    low = rows.get(PARTICLE_SCORE, none + 1).astype(np.float32) < min_score
    faults = [duplicate, np.full(len(none), not chosen), low]
    reasons = np.select(faults, [EXTRA_PICK, NOT_CHOSEN, LOW_SCORE], "").astype(object)
    copy = new_class(item.getObjId(), item, item.getRepresentative().clone())
    confidence = rows.get(CONFIDENCE, none).astype(float)
    return Members(copy, table, rows["id"][listed], confidence[listed], reasons[listed])


def _views(classes: SetOfClasses2D, chosen: np.ndarray) -> np.ndarray:
    path, indices = find_result(classes)
    result = load_result(path)
    among_all = np.isin(np.arange(len(result.classes.sizes)), indices[chosen])
    return group_views(result, among_all)[indices]


def _thin(members: list[Members], views: np.ndarray, balance: float) -> None:
    """Thin in the order of the ids, which is that of the job's input, as `polargmm select` does."""
    counts = [len(one.ids) for one in members]
    ids, confidence, reasons = (
        np.concatenate([getattr(one, name) for one in members])
        for name in ("ids", "confidence", "reasons")
    )
    rows = np.flatnonzero(reasons == "")
    rows = rows[np.argsort(ids[rows])]
    reasons[rows[~thinned(views.repeat(counts)[rows], confidence[rows], balance)]] = THINNED
    for one, part in zip(members, np.split(reasons, np.cumsum(counts)[:-1])):
        one.reasons[:] = part
