"""Share work between the cores of one machine.

The workers are forked processes, because threads would queue for the interpreter lock between
NumPy's many short calls. They inherit all data for free, and only tasks and results are sent.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import pickle
import signal
import time
from contextlib import suppress
from multiprocessing.connection import Pipe
from typing import Any, Callable, Generic, Iterator, NoReturn, Sequence, TypeVar

Brief = TypeVar("Brief")
Item = TypeVar("Item")
Result = TypeVar("Result")

SPIN_SECONDS = 0.02  # waking a sleeping core can take longer than the wait between two tasks
TRAYS, TRAY_BYTES = 2, 2**26  # only the pages that get written take up memory
PR_SET_PDEATHSIG = 1


class Workers(Generic[Brief, Item, Result]):
    """This process and up to `count` - 1 copies of it, made when first needed.

    `begin` turns a brief into the function that works on one item. It sees memory as it was at the
    fork, so whatever changes later must travel in the brief, the items or the results.
    """

    def __init__(self, count: int, begin: Callable[[Brief], Callable[[Item], Result]]) -> None:
        self._count, self._begin = count, begin
        self._copies: list[_Copy] = []

    def map(self, brief: Brief, items: Sequence[Item]) -> Iterator[Result]:
        """Yield each item's result, in order."""
        count = min(self._count, len(items))
        while len(self._copies) < count - 1:
            self._copies.append(_Copy(self._begin))
        for place in range(1, count):
            self._copies[place - 1].hand(brief, items[place::count])
        work = self._begin(brief)
        for index, item in enumerate(items):
            yield self._copies[index % count - 1].collect() if index % count else work(item)

    def close(self) -> None:
        while self._copies:
            self._copies.pop().stop()


class _Copy:
    """A forked process. It lays results on trays of shared memory, so that it need not wait for
    them to be read through a pipe."""

    def __init__(self, begin: Callable[[Any], Callable[[Any], Any]]) -> None:
        self._trays = [mmap.mmap(-1, TRAY_BYTES) for _ in range(TRAYS)]
        ours, theirs = Pipe()
        self._pid = os.fork()
        self._pipe, unused = (ours, theirs) if self._pid else (theirs, ours)
        unused.close()
        if not self._pid:
            self._serve(begin)

    def hand(self, brief: object, items: Sequence[object]) -> None:
        self._handed, self._collected = len(items), 0
        self._pipe.send((brief, items))

    def collect(self) -> Any:
        try:
            message = self._receive()
        except (EOFError, ConnectionError):
            raise ChildProcessError(
                "a worker was killed, most likely for lack of memory; use fewer threads"
            ) from None
        if isinstance(message, Exception):
            raise message
        result = pickle.loads(message or self._trays[self._collected % TRAYS])
        self._collected += 1
        if self._collected + TRAYS <= self._handed:
            with suppress(ConnectionError):  # the next `collect` will say why it has gone
                self._pipe.send(None)  # the tray is free again
        return result

    def stop(self) -> None:
        os.kill(self._pid, signal.SIGKILL)
        os.waitpid(self._pid, 0)
        self._pipe.close()

    def _serve(self, begin: Callable[[Any], Callable[[Any], Any]]) -> NoReturn:
        try:
            ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
            while True:
                brief, items = self._receive()
                work = begin(brief)
                for index, item in enumerate(items):
                    data = pickle.dumps(work(item), pickle.HIGHEST_PROTOCOL)
                    if index >= TRAYS:
                        self._receive()
                    if len(data) <= TRAY_BYTES:
                        self._trays[index % TRAYS][: len(data)], data = data, b""
                    self._pipe.send(data)
        except Exception as error:
            self._pipe.send(error)
            while True:  # leaving now could reset the pipe before the error is read
                self._pipe.recv()
        finally:
            os._exit(1)  # never return into the caller's code, or run its exit handlers

    def _receive(self) -> Any:
        patience = time.monotonic() + SPIN_SECONDS
        while not self._pipe.poll() and time.monotonic() < patience:
            os.sched_yield()
        return self._pipe.recv()
