"""Tables as named tuples of arrays, which have a row for each particle."""

from __future__ import annotations

from typing import Dict, Sequence, TypeVar

import numpy as np

Columns = TypeVar("Columns", bound=tuple)
#: Arrays by name, as a checkpoint holds them.
State = Dict[str, np.ndarray]
#: Added to a divisor that is zero for a blank image or an empty class. It changes nothing else.
TINY = 1e-20


def put(table: Sequence[np.ndarray], rows: np.ndarray, values: Sequence[np.ndarray]) -> None:
    """Write `values` into some rows of each column."""
    for column, value in zip(table, values):
        column[rows] = value


def take(table: Columns, rows: np.ndarray | slice) -> Columns:
    """Return some rows of each column."""
    return type(table)(*(column[rows] for column in table))


def thinned(rows: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` evenly spaced `rows`."""
    return rows[:: max(rows.size - 1, 0) // count + 1]
