"""Putting a set in the place of an earlier one, or adding to that, while others read it."""

from __future__ import annotations

import logging
import os
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from pwem.objects import SetOfClasses
from pyworkflow.object import Set

from ..errors import InputError
from . import layout
from .layout import quoted
from .tables import SetTable

logger = logging.getLogger(__name__)

AnySet = TypeVar("AnySet", bound=Set)
PATIENCE = 60.0  # seconds to wait for a reader that is in the middle of a query
_BUSY, _LOCKED = 5, 6  # SQLite's result codes


class Publication(NamedTuple):
    """How a draft becomes the set that others see."""

    growing: bool = False  # more may follow
    adding: bool = False  # its items join those that are there, and do not replace them


WHOLE = Publication()


def draft_of(path: Path) -> Path:
    """Return a free place to build the set that will be at `path`."""
    draft = path.with_suffix(".draft")
    for ending in ("", "-journal", "-wal", "-shm"):
        Path(f"{draft}{ending}").unlink(missing_ok=True)
    return draft


def release(items: AnySet, path: Path, publication: Publication = WHOLE) -> AnySet:
    """Bring a draft to `path` in one transaction, its stream state included."""
    draft = Path(items.getFileName())
    items.close()
    items.load()
    items._mapperPath.set([str(path), ""])
    items.setStreamState(Set.STREAM_OPEN if publication.growing else Set.STREAM_CLOSED)
    items.write()
    items.close()
    if publication.adding and path.exists() and SetTable(str(path), kind=type(items)).count():
        _add(path, draft, replace=isinstance(items, SetOfClasses))
        draft.unlink()
    elif path.exists() and _overwrite(path, draft):
        draft.unlink()
    else:
        os.replace(draft, path)
    items.load()
    return items


def snapshot(items: AnySet, path: Path) -> AnySet:
    """Return a copy of a set, at `path`, as it is at one moment."""
    with closing(SetTable.of(items).connect()) as source, closing(sqlite3.connect(path)) as copy:
        source.backup(copy)
    copied = type(items)(filename=str(path))
    copied.copy(items, copyId=False)
    return copied


def withdraw(items: Set, growing: bool) -> None:
    """Remove all the items of a set that has been published."""
    items.close()
    path = Path(items.getFileName())
    emptied = snapshot(items, draft_of(path))
    emptied._getMapper().deleteAll()
    emptied.write()
    release(emptied, path, Publication(growing)).close()
    items.setStreamState(emptied.getStreamState())
    items.load()
    items.close()


def _overwrite(path: Path, draft: Path) -> bool:
    """Copy into the file itself: a reader that has it open would never see a renamed one."""

    def give_up(status: int, remaining: int, total: int) -> None:
        if status in (_BUSY, _LOCKED):
            raise sqlite3.OperationalError("the file is locked")

    source, target = sqlite3.connect(draft), sqlite3.connect(path, timeout=PATIENCE)
    with closing(source), closing(target), suppress(sqlite3.DatabaseError):
        source.backup(target, progress=give_up)
        return True
    logger.warning("%s is busy or damaged, so it is replaced; its readers must reopen it", path)
    return False


def _add(path: Path, draft: Path, replace: bool) -> None:
    """An item that `path` has already stays as it is, unless the draft's is to `replace` it."""
    try:
        _merge(path, draft, replace)
    except sqlite3.OperationalError:
        logger.warning("%s is busy, so it is replaced; its readers must reopen it", path)
        copy = Path(shutil.copy(path, path.with_suffix(".copy")))
        _merge(copy, draft, replace)
        os.replace(copy, path)


def _merge(path: Path, draft: Path, replace: bool) -> None:
    """Copy the draft's items table by table. The members of each class have tables of their own."""
    with closing(sqlite3.connect(path, timeout=PATIENCE, isolation_level=None)) as db:
        db.execute("ATTACH ? AS draft", (str(draft),))
        db.execute("BEGIN EXCLUSIVE")
        schemas = dict(db.execute("SELECT name, sql FROM draft.sqlite_master WHERE type = 'table'"))
        for prefix in (name[: -len("Objects")] for name in schemas if name.endswith("Objects")):
            attributes = quoted(prefix, "Classes")
            objects = quoted(prefix, "Objects")
            if not layout.has_items(db, prefix):
                db.execute(schemas[f"{prefix}Classes"])
                db.execute(schemas[f"{prefix}Objects"])
                db.execute(f"INSERT INTO main.{attributes} SELECT * FROM draft.{attributes}")
            has_rows = db.execute(f"SELECT 1 FROM draft.{objects}").fetchone()
            if not has_rows:
                continue
            columns = layout.attribute_columns(db, prefix)
            if columns != layout.attribute_columns(db, prefix, "draft"):
                raise InputError(f"the items of {path} have other attributes now; restart the run")
            conflict = "REPLACE" if replace else "IGNORE"
            db.execute(f"INSERT OR {conflict} INTO main.{objects} SELECT * FROM draft.{objects}")
        # It finds the time of the latest item at once, for us and for the set's followers.
        db.execute("CREATE INDEX IF NOT EXISTS main.index_creation ON Objects (creation)")
        db.execute(
            "REPLACE INTO main.Properties SELECT * FROM draft.Properties WHERE key != '_size'"
        )
        db.execute("COMMIT")
