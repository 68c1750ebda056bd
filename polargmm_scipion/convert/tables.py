"""Whole columns of a Scipion set, read and copied inside SQLite.

Scipion builds a Python object for every row, which takes longer than classifying the particle.
Scipion still creates every table; this module only reads and fills them. Where `layout` does not
know a file, items go through Scipion's own objects instead.
"""

from __future__ import annotations

import os
import sqlite3
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, Iterator, Mapping, Sequence

import numpy as np
from pwem.objects import SetOfParticles
from pyworkflow.object import Set

from ..errors import InputError
from ..findings import counted
from . import layout
from .layout import quoted

LOCK_SECONDS = 600  # a streaming protocol may be writing to the file
ENABLED = "enabled"  # read and changed like an attribute
_LAST_ID = 2**63 - 1


@dataclass(frozen=True)
class SetTable:
    """Where the items of a set are stored. Every call sees the file as it is now."""

    file: str
    prefix: str = ""
    kind: type[Set] = SetOfParticles

    @classmethod
    def of(cls, items: Set) -> SetTable:
        prefix = (items.getPrefix() or "").strip().rstrip("_")
        if prefix:  # the members of a class
            return cls(items.getFileName(), f"{prefix}_")
        return cls(items.getFileName(), kind=type(items))

    def read(
        self,
        *attributes: str,
        disabled: bool = False,
        after: int = 0,
        only: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Return "id" and those of `attributes` that exist, for enabled items, in id order.

        Attribute columns hold Python objects, with None for a missing value. To read less than the
        whole table, give the id that the items come `after`, or the `only` ids that are wanted.
        """
        if only is not None:
            after = int(only.min(initial=_LAST_ID)) - 1
        reader = self._select if self.has_known_layout() else self._iterate
        found, rows = reader(attributes, disabled, after)
        cells = np.array(rows, dtype=object).reshape(len(rows), 1 + len(found))
        if only is not None:
            cells = cells[np.isin(cells[:, 0].astype(np.int64), only)]
        return {"id": cells[:, 0].astype(np.int64), **dict(zip(found, cells.T[1:]))}

    def count(self) -> int:
        """Count the items, the disabled ones too."""
        with self.opened() as items:
            return len(items)

    def has_known_layout(self) -> bool:
        with closing(self.connect()) as db:
            return layout.is_known(db, self.prefix)

    def is_growing(self) -> bool:
        """Tell whether the protocol that makes this set may still add to it."""
        with self.opened() as items:
            return int(items.getProperty("_streamState", Set.STREAM_OPEN)) == Set.STREAM_OPEN

    def connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self.file, timeout=LOCK_SECONDS)

    @contextmanager
    def opened(self) -> Iterator[Set]:
        """Yield the set through Scipion's API, on a connection of its own."""
        # Scipion shares one connection among the sets that spell their file alike.
        folder, name = os.path.split(self.file)
        items = self.kind(filename=os.path.join(folder, os.curdir, name), prefix=self.prefix)
        try:
            yield items
        finally:
            items.close()

    def _select(
        self, attributes: Sequence[str], disabled: bool, after: int
    ) -> tuple[list[str], list]:
        with closing(self.connect()) as db:
            if not layout.has_items(db, self.prefix):
                return [], []
            columns = {ENABLED: ENABLED, **layout.attribute_columns(db, self.prefix)}
            found = [name for name in attributes if name in columns]
            listed = ", ".join(["id", *(columns[name] for name in found)])
            query = (
                f"SELECT {listed} FROM {quoted(self.prefix, 'Objects')} "
                "WHERE id > ? AND (enabled OR ?) ORDER BY id"
            )
            return found, db.execute(query, (after, disabled)).fetchall()

    def _iterate(
        self, attributes: Sequence[str], disabled: bool, after: int
    ) -> tuple[list[str], list]:
        found, rows = [], []
        with self.opened() as items:
            for item in items:
                values = {ENABLED: item.isEnabled(), **item.getObjDict()}
                found = [name for name in attributes if name in values]
                if item.getObjId() > after and (disabled or item.isEnabled()):
                    rows.append((item.getObjId(), *(values[name] for name in found)))
        return found, rows


@dataclass(frozen=True)
class Rows:
    """Some items of a set, with new values for some of their attributes."""

    source: SetTable
    ids: np.ndarray
    changes: Mapping[str, Sequence]  # attribute -> one Python value for each id

    def insert(
        self, db: sqlite3.Connection, objects: str, columns: dict[str, str], template: Sequence
    ) -> None:
        """Copy these rows, from the database attached as "source", into the table `objects`."""
        changed = [columns[attribute] for attribute in self.changes]
        db.execute(f"CREATE TEMP TABLE new ({', '.join(['id INTEGER PRIMARY KEY', *changed])})")
        db.executemany(
            f"INSERT INTO new VALUES (?{', ?' * len(changed)})",
            zip(self.ids.tolist(), *self.changes.values()),
        )
        stored = layout.attribute_columns(db, self.source.prefix, "source")
        origin = {name: f"old.{column}" for name, column in stored.items()}
        origin.update({name: f"new.{columns[name]}" for name in self.changes})
        copied = db.execute(
            f"INSERT INTO main.{objects} (id, label, comment, creation, "
            f"{', '.join(columns.values())}) "
            "SELECT old.id, old.label, old.comment, old.creation, "
            f"{', '.join(origin.get(name, '?') for name in columns)} "
            f"FROM new JOIN source.{quoted(self.source.prefix, 'Objects')} AS old USING (id)",
            [value for name, value in zip(columns, template) if name not in origin],
        ).rowcount
        self._require(copied)
        db.execute("DROP TABLE new")

    def append_to(self, target: Set, template: Any) -> None:
        """Do the work of `insert` through Scipion's objects. `template` has all the attributes."""
        places = {number: place for place, number in enumerate(self.ids.tolist())}
        item, copied = template.clone(), 0
        with self.source.opened() as items:
            for old in items:
                if (place := places.get(old.getObjId())) is None:
                    continue
                item.copy(old)
                values = {name: column[place] for name, column in self.changes.items()}
                item.setEnabled(values.pop(ENABLED, True))
                for name, value in values.items():
                    item.setAttributeValue(name, value)
                target.append(item)
                copied += 1
        self._require(copied)

    def _require(self, copied: int) -> None:
        if copied != len(self.ids):
            raise InputError(
                f"{self.source.file} lost {counted(len(self.ids) - copied, 'particle')} during "
                "this run; restart the run"
            )


def fill(tables: Mapping[SetTable, Sequence[Rows]]) -> None:
    """Replace each table's one row, a template, with copies of rows from another file.

    An attribute that neither the source nor the changes have keeps the template's value.
    The tables share one file, and so do the sources.
    """
    (source,) = {rows.source.file for parts in tables.values() for rows in parts}
    with closing(next(iter(tables)).connect()) as db:
        db.execute("ATTACH ? AS source", (source,))
        for table, parts in tables.items():
            objects = quoted(table.prefix, "Objects")
            columns = {ENABLED: ENABLED, **layout.attribute_columns(db, table.prefix)}
            listed = ", ".join(columns.values())
            template = db.execute(f"SELECT {listed} FROM main.{objects}").fetchone()
            db.execute(f"DELETE FROM main.{objects}")
            for rows in parts:
                rows.insert(db, objects, columns, template)
        db.commit()


def keep_creation_times(table: SetTable, earlier: SetTable) -> None:
    """Date the items that were in `earlier` as they were there, and the others after them all.

    Streaming protocols look for items that were created after the last one they saw.
    """
    with closing(table.connect()) as db:
        db.execute("UPDATE Objects SET creation = datetime('now')")
        db.commit()
        if not (os.path.exists(earlier.file) and earlier.has_known_layout()):
            return
        db.execute("ATTACH ? AS earlier", (earlier.file,))
        if layout.has_items(db, "", "earlier"):
            db.execute(
                "UPDATE main.Objects SET creation = coalesce("
                "(SELECT old.creation FROM earlier.Objects AS old WHERE old.id = Objects.id), "
                "max(creation, (SELECT datetime(max(creation), '+1 second') FROM earlier.Objects)),"
                " creation)"
            )
            db.commit()
