"""The layout of a set's SQLite file that `tables` relies on, and the check that it still holds.

`<prefix>Classes` maps attribute names to columns, and `<prefix>Objects` holds a row for each item.
"""

from __future__ import annotations

import os
import sqlite3
import tempfile
from contextlib import closing
from functools import lru_cache

from pwem.objects import Particle, SetOfParticles

VERSION = 1  # of Scipion's flat mapper
ITEM_COLUMNS = {"id", "enabled", "label", "comment", "creation"}


def is_known(db: sqlite3.Connection, prefix: str) -> bool:
    """Tell whether the installed Scipion, and these tables if they exist yet, have the layout."""
    return _scipion_writes_it() and (not has_items(db, prefix) or _matches(db, prefix))


def has_items(db: sqlite3.Connection, prefix: str, schema: str = "main") -> bool:
    """Scipion makes the tables when it stores the first item."""
    return bool(_column_names(db, f"{prefix}Objects", schema))


def attribute_columns(db: sqlite3.Connection, prefix: str, schema: str = "main") -> dict[str, str]:
    """Map attribute names to quoted column names; empty while the set has no item."""
    if not has_items(db, prefix, schema):
        return {}
    rows = db.execute(
        f"SELECT label_property, column_name FROM {schema}.{quoted(prefix, 'Classes')} "
        "WHERE label_property != 'self'"
    )
    return {attribute: quoted(column) for attribute, column in rows}


def quoted(*parts: str) -> str:
    return '"{}"'.format("".join(parts).replace('"', '""'))


@lru_cache(maxsize=None)
def _scipion_writes_it() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        probe = SetOfParticles(filename=os.path.join(folder, "probe.sqlite"))
        probe._firstDim.set((1, 1, 1))  # or Scipion would look for the image
        probe.append(Particle())
        probe.write()
        probe.close()
        with closing(sqlite3.connect(probe.getFileName())) as db:
            return _matches(db, "")


def _matches(db: sqlite3.Connection, prefix: str) -> bool:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    names = _column_names(db, f"{prefix}Classes")
    if version > VERSION or not names >= {"label_property", "column_name"}:
        return False
    expected = {*map(quoted, ITEM_COLUMNS), *attribute_columns(db, prefix).values()}
    return expected == set(map(quoted, _column_names(db, f"{prefix}Objects")))


def _column_names(db: sqlite3.Connection, table: str, schema: str = "main") -> set[str]:
    return {row[1] for row in db.execute(f"PRAGMA {schema}.table_info({quoted(table)})")}
