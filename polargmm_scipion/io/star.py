"""STAR files, as RELION 1.4 to 5 write them and as editors leave them."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Container, Iterable, Iterator, Mapping

import numpy as np

from ..engine.parallel.pool import SERIAL, Pool
from ..errors import InputError
from .atomic import replacing
from .columns import Table, as_bytes, as_text, characters, cut_words, decode, encode, length
from .labels import respelt
from .text import LONGEST_LINE, read_pieces

_CHUNK = 1 << 14  # rows that exist as Python objects at any one time
_WRITTEN = 1 << 12  # rows that a thread lays out at once
_LONGEST_VALUE = 4096  # bytes, as for a path. Every row of a column is as wide as its longest.

# A quote closes only before white space. RELION keeps one open there by adding a bell character.
_WORD = re.compile(rb"""(\d+@)?(?:"(.*?)"|'(.*?)')(?=\s|$)|#.*|(\S+)""")
_RESERVED = (b"_", b"#", b"'", b'"', b";", b"data_", b"loop_")


def read_star(path: str | Path) -> dict[str, Table]:
    """Return the blocks by name, every column as strings. Label-value pairs make one row."""
    return {
        name: {label: as_text(column) for label, column in table.items()}
        for name, table in read_blocks(Path(path)).items()
    }


def write_star(path: str | Path, blocks: Mapping[str, Table]) -> None:
    """Write one loop for each table, atomically, in the layout of RELION 3.1 and later."""
    write_blocks(Path(path), blocks)


def read_blocks(path: Path, verbatim: bool = False) -> dict[str, Table]:
    """Like `read_star`, with columns of bytes, which take a quarter of the memory.

    Known labels get their usual spelling, unless they are wanted `verbatim`.
    """
    blocks = {"": _BlockParser()}
    block, done = blocks[""], 0
    for text in read_pieces(path):
        lines = [] if block.add_rows(text) else text.split(b"\n")
        for number, line in enumerate(lines, done + 1):
            try:
                block = _add_line(blocks, block, line)
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
        done += text.count(b"\n")
    tables = {name: block.table() for name, block in blocks.items() if block.labels}
    return tables if verbatim else {name: respelt(table) for name, table in tables.items()}


def write_blocks(
    path: Path,
    blocks: Mapping[str, Table],
    comments: Iterable[str] = (),
    rows: Mapping[str, np.ndarray] | None = None,
    pairs: Container[str] = (),
    pool: Pool = SERIAL,
) -> None:
    """Like `write_star`. `rows` picks the rows of the blocks that it names, without a copy.

    The blocks named in `pairs` have one row, which is written as labels with their values.
    """
    with replacing(path) as file:
        file.writelines(encode(f"# {comment}\n") for comment in comments)
        for name, table in blocks.items():
            if len({len(column) for column in table.values()}) > 1:
                raise ValueError(f"the columns of data_{name} differ in length")
            file.write(encode(f"\n# version 30001\n\ndata_{name}\n\n"))
            if name in pairs:
                file.writelines(encode(f"_{k} ") + _lines([v]) for k, v in table.items())
                continue
            labels = "".join(f"_{label} #{i}\n" for i, label in enumerate(table, 1))
            file.write(encode(f"loop_\n{labels}"))
            chosen = rows[name] if rows and name in rows else np.arange(length(table))
            parts = [chosen[start : start + _WRITTEN] for start in range(0, len(chosen), _WRITTEN)]
            file.writelines(pool.map(partial(_rows, table), parts))
            file.write(b"\n")


class _BlockParser:
    """Collects one data block, line by line."""

    def __init__(self) -> None:
        self.labels: list[str] = []
        self._is_loop = False
        self._has_rows = False
        self._words: list[bytes] = []
        self._chunks: list[list[np.ndarray]] = []

    def add(self, words: list[bytes], line: bytes) -> None:
        if self._has_rows and len(words) == len(self.labels):
            self._add_row(words)
        elif line.lstrip().startswith(b"_") and not self._has_rows:
            self._add_label(decode(words[0][1:]), words[1:])
        elif words[0].lower() == b"loop_" and not self.labels:
            self._is_loop = True
        elif self._is_loop and len(words) == len(self.labels):
            self._has_rows = True
            self._add_row(words)
        elif self._is_loop:
            raise ValueError(
                f"{len(words)} values stand under {len(self.labels)} labels; "
                "complete or remove the line, and put quotes around values with spaces"
            )
        else:
            raise ValueError(
                f"expected data_, loop_ or a label but found {decode(words[0][:30])!r}; "
                "give a STAR file, with # before any comment"
            )

    def add_rows(self, text: bytes) -> bool:
        """Take many lines at once, if they are all plain rows. Tell whether they were."""
        if not (self._has_rows and len(self.labels) > 1 and _is_plain(text)):
            return False
        codes = np.frombuffer(b" " + text + b"\n", np.uint8)
        blank = (codes == 32) | (codes - np.uint8(9) < 5)  # as for bytes.split
        starts, ends = (np.flatnonzero(blank[1:] != blank[:-1]) + 1).reshape(-1, 2).T
        breaks, lengths = np.flatnonzero(codes == 10), ends - starts
        counts = np.diff(np.searchsorted(starts, breaks), prepend=0)
        if not len(starts) or (counts[counts > 0] != len(self.labels)).any():
            return False
        if lengths.max() > _LONGEST_VALUE or np.diff(breaks, prepend=0).max() > LONGEST_LINE:
            return False
        self._pack()
        codes = np.pad(codes, (0, int(lengths.max())))
        for i, chunks in enumerate(self._chunks):
            own = slice(i, None, len(self.labels))
            chunks.append(cut_words(codes, starts[own], lengths[own]))
        return True

    def table(self) -> Table:
        self._pack()
        # Joining and freeing one column at a time keeps the peak near the size of the result.
        return {label: np.concatenate(self._chunks.pop(0)) for label in self.labels}

    def _add_label(self, label: str, values: list[bytes]) -> None:
        if label in self.labels:
            raise ValueError(f"the label _{label} is there twice; remove one of the two columns")
        if not self._is_loop and len(values) != 1:
            raise ValueError(f"_{label} needs one value, or a loop_ line above it; add that")
        self.labels.append(label)
        self._chunks.append([])
        if not self._is_loop:
            self._words += values

    def _add_row(self, words: list[bytes]) -> None:
        self._words += words
        if len(self._words) >= _CHUNK * len(words):
            self._pack()

    def _pack(self) -> None:
        for i, chunks in enumerate(self._chunks):
            chunks.append(np.array(self._words[i :: len(self.labels)], dtype="S"))
        self._words = []


def _add_line(blocks: dict[str, _BlockParser], block: _BlockParser, line: bytes) -> _BlockParser:
    """Return the block that the next line belongs to."""
    if len(line) > LONGEST_LINE:
        raise ValueError(f"it is longer than {LONGEST_LINE:,} bytes; put each row on its own line")
    words = line.split() if _is_plain(line) else _split(line)
    if len(line) > _LONGEST_VALUE and max(map(len, words), default=0) > _LONGEST_VALUE:
        raise ValueError(f"a value is longer than {_LONGEST_VALUE:,} bytes; shorten or remove it")
    if len(words) == 1 and line.lstrip()[:5].lower() == b"data_":
        return _begin_block(blocks, decode(words[0][5:]))
    if words:
        block.add(words, line)
    return block


def _is_plain(text: bytes) -> bool:
    return not (35 in text or 34 in text or 39 in text)  # no #, " or '


def _begin_block(blocks: dict[str, _BlockParser], name: str) -> _BlockParser:
    if name in blocks and blocks[name].labels:
        raise ValueError(f"data_{name} is there twice; join files with relion_star_handler")
    blocks[name] = _BlockParser()
    return blocks[name]


def _split(line: bytes) -> list[bytes]:
    """Split a line that may hold quotes or a comment."""
    return [
        word[4] or (word[1] or b"") + (word[2] or word[3] or b"").replace(b'"\a', b'"')
        for word in _WORD.finditer(line)
        if not word[0].startswith(b"#")
    ]


def _rows(table: Table, rows: np.ndarray) -> bytes:
    return _lines(np.asarray(column)[rows] for column in table.values())


def _lines(columns: Iterable[np.ndarray]) -> bytes:
    """Lay the columns side by side as padded characters, then drop the padding."""
    codes = np.concatenate(list(_spaced(columns)), axis=1)
    codes[:, -1] = ord("\n")
    return codes[codes != 0].tobytes()


def _spaced(columns: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for column in columns:
        yield characters(_quoted(as_bytes(column)))
        yield np.full((len(column), 1), ord(" "), np.uint8)


def _quoted(column: np.ndarray) -> np.ndarray:
    codes = characters(column)
    suspect_start = np.isin(codes[:, 0], list(b"\0_#';dDlL")).any()  # empty, or maybe reserved
    if suspect_start or ((codes != 0) & (codes <= ord('"'))).any():  # white space or a quote
        return np.array([_quote(word) for word in column.tolist()], dtype="S")
    return column


def _quote(word: bytes) -> bytes:
    if b"\n" in word or b"\r" in word:
        raise InputError(f"{decode(word)!r} has a line break, which STAR cannot hold; rename it")
    if word.split() == [word] and not word.lower().startswith(_RESERVED) and b'"' not in word:
        return word
    return b'"' + re.sub(rb'"(?=\s|$)', b'"\a', word) + b'"'
