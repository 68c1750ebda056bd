"""A pass over many particles, in rounds that each end with a checkpoint."""

from __future__ import annotations

from functools import partial
from typing import Callable, Iterator

import numpy as np

from .checkpoints import Checkpointer
from .columns import State
from .preparation.whitening import Preparation

#: What each rank reads in a round, which takes a few seconds.
ROUND_PIXELS = 2**28
SHORTEST_ROUND = 512  # particles


def run_pass(
    prepare: Preparation,
    work: Callable[[np.ndarray], Iterator[int]],
    columns: State,
    totals: State,
    checkpointer: Checkpointer,
    section: str,
    report: Callable[[float], None],
) -> None:
    """Go through all rows of the `columns`, or through those that the checkpoint's `section` lacks.

    `work` takes this rank's rows of a round, and yields the size of each block that it finishes.
    It fills in those rows of the `columns`, and adds the sums of all ranks to the `totals`. In the
    end, every rank has all rows.
    """
    pool = prepare.pool
    first_column = next(iter(columns))
    count = len(columns[first_column])
    size = pool.size * max(ROUND_PIXELS // prepare.particles.box**2, SHORTEST_ROUND)

    def state(done: int) -> State:
        return {**totals, **{name: column[:done] for name, column in columns.items()}}

    first = 0
    if stored := checkpointer.recall(section):
        first = len(stored[first_column])
        for name, array in state(first).items():
            array[...] = stored[name]

    for start in range(first, count, size):
        rows = np.arange(start, min(start + size, count))
        mine = pool.share(rows)
        done = start
        for block in work(mine):
            done += block * pool.size
            report(min(done / count, 1))
        for column in columns.values():
            column[rows] = pool.assemble(column[mine], mine - start, len(rows))
        checkpointer.save(section, partial(state, start + len(rows)))
    checkpointer.note(section, state(count))
