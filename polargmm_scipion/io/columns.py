"""Columns of metadata. They stay the bytes that the file had: compact, and exact when rewritten."""

from __future__ import annotations

from typing import Dict

import numpy as np
from numpy.typing import ArrayLike

#: Equally long columns by label, without the label's leading underscore.
Table = Dict[str, np.ndarray]

_TRUTH = {b"true": 1.0, b"yes": 1.0, b"false": 0.0, b"no": 0.0}


def length(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def without(table: Table, *labels: str) -> Table:
    return {label: column for label, column in table.items() if label not in labels}


def encode(text: str) -> bytes:
    """Return UTF-8, with the bytes of a file name in any other encoding as they were."""
    return text.encode("utf-8", "surrogateescape")


def decode(word: bytes) -> str:
    return word.decode("utf-8", "surrogateescape")


def characters(column: np.ndarray) -> np.ndarray:
    """View a column of bytes as (rows, width) character codes, padded with zeros."""
    return np.ascontiguousarray(column).view(np.uint8).reshape(len(column), column.itemsize)


def cut_words(codes: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return a column of pieces of a text. The longest must fit after every start."""
    width = max(int(lengths.max()), 1)
    words = np.ndarray(len(codes) - width + 1, f"S{width}", codes.data, strides=(1,))[starts]
    if lengths.min() < width:
        characters(words)[:] *= np.arange(width) < lengths[:, None]
    return words


def as_bytes(values: ArrayLike) -> np.ndarray:
    """Spell numbers, truth values or text as RELION does."""
    column = np.atleast_1d(values)
    if column.dtype.kind == "S":
        return column
    if column.dtype.kind in "iub":
        distinct, places = np.unique(column, return_inverse=True)
        return np.array([b"%d" % value for value in distinct.tolist()], dtype="S")[places]
    if column.dtype.kind == "f" and len(column):
        return _decimals(column.astype(float))
    return np.array([encode(str(value)) for value in column.tolist()], dtype="S")


def _decimals(values: np.ndarray) -> np.ndarray:
    """Spell with six decimals, digit by digit for all at once. Small numbers get an exponent."""
    sizes = np.abs(values)
    small = (sizes < 1e-3) & (sizes > 0)
    scaled = np.where(sizes < 1e3, sizes, np.nan) * 1e6
    # A product near a tie may have been rounded across it.
    plain = ~small & (np.abs(scaled - np.rint(scaled)) < 0.4999) & (scaled < 1e9 - 1)
    left, codes = (
        np.where(plain, np.rint(scaled), 0).astype(np.int32),
        np.zeros((len(values), 22), "u1"),
    )
    digits = 1 + (left >= 10**7) + (left >= 10**8)  # before the point
    for place in (10, 9, 8, 7, 6, 5, 3, 2, 1):
        left, digit = np.divmod(left, 10)
        codes[:, place] = digit + ord("0")
    codes[:, 4], negative = ord("."), np.signbit(values)
    codes[np.flatnonzero(negative), 3 - digits[negative]] = ord("-")
    starts = 4 - digits - negative
    words = cut_words(codes.ravel(), 22 * np.arange(len(values)) + starts, 11 - starts)
    rest = zip(values[~plain].tolist(), small[~plain].tolist())
    others = np.array([(b"%.6e" if tiny else b"%.6f") % value for value, tiny in rest], dtype="S")
    words = words.astype(np.promote_types(words.dtype, others.dtype))
    words[~plain] = others
    return words


def as_text(column: np.ndarray) -> np.ndarray:
    codes = characters(column)
    if codes.max(initial=0) < 128:
        return codes.astype(np.uint32).view(f"U{column.itemsize}").ravel()
    return np.array([decode(word) for word in column.tolist()])


def as_numbers(column: np.ndarray) -> np.ndarray:
    """Return floats, with NaN for whatever is neither a number nor a truth value."""
    try:
        return column.astype(float)
    except ValueError:
        return np.array([_number(word) for word in column.tolist()])


def as_codes(column: np.ndarray) -> np.ndarray:
    """Number the distinct values from 0, in order of appearance."""
    starts = np.flatnonzero(np.r_[len(column) > 0, column[1:] != column[:-1]])  # of runs
    _, first, codes = np.unique(column[starts], return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes].repeat(np.diff(starts, append=len(column)))


def _number(word: bytes) -> float:
    try:
        return float(word)
    except ValueError:
        return _TRUTH.get(word.lower(), np.nan)
