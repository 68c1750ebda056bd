"""The cores and MPI ranks that work on one job."""

from __future__ import annotations

import os
import sys
from contextlib import closing, contextmanager
from typing import Any, Callable, Iterator, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from ..runtime import Runtime
from .workers import Item, Result, Workers


class Pool:
    """Cores share out blocks of particles; ranks hold particles and add up their statistics.

    Blocks never depend on the number of cores and their results come back in order, so neither
    does any sum.
    """

    def __init__(self, cores: int = 1, comm: Any = None) -> None:
        self.cores, self._comm = cores, comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Like the built-in `map`. Of what `work` does, only its result comes back."""
        workers: Workers[None, Item, Result] = Workers(self.cores, lambda _: work)
        with closing(workers):
            yield from workers.map(None, items)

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


@contextmanager
def open_pool(runtime: Runtime) -> Iterator[Pool]:
    """Choose the number of cores, and keep the BLAS library from starting threads of its own."""
    cores = runtime.threads or len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    # Freeing one large block teaches glibc to recycle smaller ones. Otherwise it hands each
    # temporary array back to the system, and a tenth of the run goes into page faults.
    np.empty(30 * 2**20, np.uint8)
    with threadpool_limits(1):
        yield Pool(cores, runtime.comm)


def blocks(items: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut `items` into near-equal blocks of at most `size`: one, or an even number."""
    if len(items) <= size:
        return [items] if len(items) else []
    return np.array_split(items, 2 * -(-len(items) // (2 * size)))
