"""Putting a finished set in the place of an earlier one, while other protocols read it."""

from __future__ import annotations

import logging
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import TypeVar

from pyworkflow.object import Set

from .tables import SetTable

logger = logging.getLogger(__name__)

AnySet = TypeVar("AnySet", bound=Set)
PATIENCE = 60.0  # seconds to wait for a reader that is in the middle of a query
_BUSY, _LOCKED = 5, 6  # SQLite's result codes


def draft_of(path: Path) -> Path:
    """Return a free place to build the set that will be at `path`."""
    draft = path.with_suffix(".draft")
    for ending in ("", "-journal", "-wal", "-shm"):
        Path(f"{draft}{ending}").unlink(missing_ok=True)
    return draft


def release(items: AnySet, path: Path, growing: bool) -> AnySet:
    """Move a draft to `path` in one transaction, its stream state included."""
    draft = Path(items.getFileName())
    items.close()
    items.load()
    items._mapperPath.set([str(path), ""])
    items.setStreamState(Set.STREAM_OPEN if growing else Set.STREAM_CLOSED)
    items.write()
    items.close()
    if path.exists() and _overwrite(path, draft):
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
    release(emptied, path, growing).close()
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
