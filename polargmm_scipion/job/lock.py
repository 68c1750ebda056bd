"""One job at a time in a folder, whichever machines they run on."""

from __future__ import annotations

import errno
import fcntl
import os
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Callable, Iterator

from ..errors import InputError

NAME = ".lock"


@contextmanager
def locked(folder: Path, tries: int) -> Iterator[None]:
    """Hold the folder, trying every tenth of a second. The system frees the locks of a dead job."""
    for _ in range(tries):
        with ExitStack() as held:
            if _acquire(folder, held):
                yield
                return
        time.sleep(0.1)
    raise InputError(f"another job is writing to {folder}; stop it or choose another --out")


def _acquire(folder: Path, held: ExitStack) -> bool:
    # A lock on the folder stays on this machine, but it is the one that release 0.1 takes.
    directory = os.open(folder, os.O_RDONLY)
    held.callback(os.close, directory)
    if not _lock(fcntl.flock, directory):
        return False
    # Network file systems pass a record lock on a file to the other machines.
    path = folder / NAME
    file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    held.callback(os.close, file)
    if not _lock(fcntl.lockf, file) or not _is_at(file, path):
        return False
    held.callback(_remove, path)
    return True


def _lock(call: Callable[[int, int], object], descriptor: int) -> bool:
    try:
        call(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other error is a file system with no locks
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _is_at(descriptor: int, path: Path) -> bool:
    """The last holder may have removed the file after we opened it."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
