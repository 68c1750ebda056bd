"""The particles that have arrived in a growing set, and whether their images can be read yet."""

from __future__ import annotations

import time
from statistics import mode
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..io.stacks import StackImages, open_stack
from .export import LOCATION, locate
from .tables import ENABLED, SetTable


class BadStack(NamedTuple):
    name: str
    cause: str
    ids: np.ndarray  # of the particles that were asked of it


class Stacks:
    """The stacks of a set. One that has been found in order is not opened again."""

    def __init__(self, table: SetTable) -> None:
        self._table = table
        self._shapes: dict[str, tuple[int, ...]] = {}  # of those in order: (images, box, box)

    def bad(self, ids: np.ndarray, reopen: bool = False) -> list[BadStack]:
        """Return these particles' stacks that are missing, damaged, short or of an odd box."""
        items = self._table.read(*LOCATION, only=ids)
        if not len(items["id"]):
            return []
        names, indices = locate(items)
        rows_of: dict[str, list[int]] = {}
        for row, name in enumerate(names):
            rows_of.setdefault(name, []).append(row)
        causes: dict[str, str] = {}
        for name, rows in rows_of.items():
            is_known = name in self._shapes and indices[rows].max() < self._shapes[name][0]
            if is_known and not reopen:
                continue
            try:
                self._shapes[name] = _checked_shape(name, indices[rows])
            except InputError as error:
                causes[name] = str(error)
        causes.update(self._odd_boxes())
        for name in causes:
            self._shapes.pop(name, None)
        return [
            BadStack(name, causes[name], items["id"][rows])
            for name, rows in rows_of.items()
            if name in causes
        ]

    def _odd_boxes(self) -> dict[str, str]:
        """Say of each stack with another box than most what is wrong. A tie favours the earlier."""
        boxes = {name: shape[1] for name, shape in self._shapes.items()}
        usual = mode(boxes.values()) if boxes else 0
        return {
            name: f"{name} has a box of {box} pixels, and the others one of {usual}"
            for name, box in boxes.items()
            if box != usual
        }


def _checked_shape(name: str, indices: np.ndarray) -> tuple[int, ...]:
    """Raise InputError unless the stack has these images."""
    stack = open_stack(name)
    StackImages([stack], np.zeros(len(indices), int), indices)
    return stack.shape


def without(ids: np.ndarray, stacks: list[BadStack]) -> np.ndarray:
    """Return the `ids` that are in none of these `stacks`, in rising order."""
    return np.setdiff1d(ids, _ids_in(stacks))


def _ids_in(stacks: list[BadStack]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(stack.ids for stack in stacks)])


class Arrivals:
    """A look at the set costs as much as it has grown, unless its new ids lie among the old."""

    def __init__(self, table: SetTable, taken: np.ndarray, patience: float) -> None:
        """A stack that cannot be read is given `patience` seconds, as it may still be written."""
        self.stacks = Stacks(table)
        self.stacks.bad(taken)  # they decide which box is the usual one
        self._table = table
        self._patience = patience
        self._seen = np.sort(taken)
        self._bad_since: dict[str, float] = {}
        self.readable = self.overdue = self.waiting = taken[:0]

    @property
    def ids(self) -> np.ndarray:
        """All that need wait no longer."""
        return np.union1d(self.readable, self.overdue)

    def look(self) -> None:
        unsettled = np.concatenate([self.waiting, self.overdue, self._new_ids()])
        bad = self.stacks.bad(unsettled)
        now = time.monotonic()
        self._bad_since = {stack.name: self._bad_since.get(stack.name, now) for stack in bad}
        overdue = [stack for stack in bad if now - self._bad_since[stack.name] >= self._patience]
        self.readable = np.union1d(self.readable, without(unsettled, bad))
        self.overdue = _ids_in(overdue)
        self.waiting = without(_ids_in(bad), overdue)

    def clear(self) -> None:
        """Forget the `ids`, which have been dealt with."""
        self.readable = self.overdue = self.readable[:0]

    def _new_ids(self) -> np.ndarray:
        """Return the enabled items that no earlier look has met."""
        count = self._table.count()
        last = int(self._seen[-1]) if len(self._seen) else 0
        items = self._table.read(ENABLED, disabled=True, after=last)
        if len(self._seen) + len(items["id"]) < count:
            items = self._table.read(ENABLED, disabled=True)
        if not len(items["id"]):
            return items["id"]
        is_new = ~np.isin(items["id"], self._seen[self._seen >= items["id"][0]])
        self._seen = np.sort(np.r_[self._seen, items["id"][is_new]], kind="stable")
        return items["id"][is_new & items[ENABLED].astype(bool)]
