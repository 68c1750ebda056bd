"""Where a protocol keeps the input and the outputs of a command."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class JobFiles:
    """The files of one run of the command line."""

    folder: Path

    @property
    def star(self) -> Path:
        return self.folder / "input.star"

    @property
    def ids(self) -> Path:
        """The Scipion id of each row of `star`."""
        return self.folder / "ids.npy"

    @property
    def out(self) -> Path:
        return self.folder / "result"
