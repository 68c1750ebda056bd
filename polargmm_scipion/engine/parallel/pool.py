"""The threads and MPI ranks that work on one job."""

from __future__ import annotations

import math
import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Callable, Iterator, Sequence, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..runtime import Runtime
from .cores import available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Freeing one large block teaches glibc to recycle smaller ones. Otherwise it hands each temporary
#: array back to the system, and a tenth of the run goes into page faults. This is 30 MiB, since
#: glibc learns only from blocks of up to 32 MiB.
_RECYCLED_BYTES = 30 * 2**20


class Pool:
    """Threads share out blocks of particles; ranks hold particles and add up their statistics.

    Results come back in order, so no sum depends on the number of threads.
    """

    def __init__(self, threads: int = 1, comm: Any = None) -> None:
        self.threads = threads
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._thread = threading.local()
        self._executor = ThreadPoolExecutor(
            threads,
            thread_name_prefix="polargmm",
            initializer=setattr,
            initargs=(self._thread, "is_worker", True),
        )

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Like the built-in `map`. Work runs only a little ahead, so results cannot pile up.

        The `work` may itself use the pool's threads.
        """
        if min(self.threads, len(items)) <= 1:
            yield from map(work, items)
            return
        pending: deque[tuple[Future[Result], Item]] = deque()
        nested = getattr(self._thread, "is_worker", False)

        def next_result() -> Result:
            # A worker must not wait for an item that no thread may be free to start.
            future, item = pending.popleft()
            return work(item) if nested and future.cancel() else future.result()

        try:
            for item in items:
                pending.append((self._executor.submit(work, item), item))
                if len(pending) > 2 * self.threads:
                    yield next_result()
            while pending:
                yield next_result()
        finally:
            for future, _ in pending:
                future.cancel()

    def starmap(self, work: Callable[..., Result], *columns: Sequence[Any]) -> list[Result]:
        """Like `map`, for a `work` that takes one item of each of the `columns`."""
        return list(self.map(lambda items: work(*items), list(zip(*columns))))

    def together(self, *tasks: Callable[[], Any]) -> list[Any]:
        """Run some unlike tasks side by side, and return their results."""
        return list(self.map(lambda task: task(), tasks))

    def close(self) -> None:
        self._executor.shutdown()

    def share(self, items: np.ndarray) -> np.ndarray:
        """Return this rank's part of `items`."""
        return np.array_split(items, self.size)[self.rank]

    def sum(self, values: Any) -> np.ndarray:
        """Add an array up over the ranks."""
        values = np.asarray(values, order="C")
        if self._comm is None:
            return values
        total = np.empty_like(values)
        self._comm.Allreduce(values, total)
        return total

    def assemble(self, values: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
        """Return the array of `length` entries of which each rank holds those at `places`."""
        kind = np.int8 if values.dtype == bool else values.dtype
        whole = np.zeros((length, *values.shape[1:]), kind)
        whole[places] = values
        return self.sum(whole).astype(values.dtype, copy=False)

    def broadcast(self, value: Result) -> Result:
        """Return rank 0's value on every rank."""
        return value if self._comm is None else self._comm.bcast(value)


SERIAL = Pool()


@contextmanager
def open_pool(runtime: Runtime) -> Iterator[Pool]:
    """Choose the number of threads, and keep the BLAS library from starting any of its own."""
    np.empty(_RECYCLED_BYTES, np.uint8)
    pool = Pool(runtime.threads or available_cores(), runtime.comm)
    try:
        with threadpool_limits(1):
            yield pool
    finally:
        pool.close()


def blocks(items: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut `items` into near-equal blocks of at most `size`: one, or an even number."""
    if len(items) <= size:
        return [items] if len(items) else []
    pairs = math.ceil(len(items) / (2 * size))
    return np.array_split(items, 2 * pairs)
