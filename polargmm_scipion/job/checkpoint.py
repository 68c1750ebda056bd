"""The engine's latest state on disk, with the marks of the job that it belongs to."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable

import numpy as np

from ..errors import InputError
from ..io.archive import load_archive, save_archive

_STATE = "state."


@dataclass(frozen=True)
class Checkpoint:
    """The engine's `Checkpoints`. One with an empty state only marks the folder as this job's."""

    path: Path
    fingerprint: str
    marks: Callable[[], dict[str, Any]] = dict  # whatever else tells the job from others

    def save(self, state: dict[str, np.ndarray]) -> None:
        arrays = {_STATE + name: array for name, array in state.items()}
        marks = {**self.marks(), "fingerprint": self.fingerprint}
        save_archive(self.path, "checkpoint", {**marks, **arrays})

    def load(self) -> dict[str, np.ndarray] | None:
        marks, state = self.read()
        return state if state and marks.get("fingerprint") == self.fingerprint else None

    def read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the stored marks and state, whoever's. A damaged file holds neither."""
        try:
            arrays = load_archive(self.path, "checkpoint")
        except InputError:
            return {}, {}
        marks = {
            name: mark if mark.ndim else str(mark)
            for name, mark in arrays.items()
            if not name.startswith(_STATE)
        }
        return marks, {name[len(_STATE) :]: arrays[name] for name in arrays if name not in marks}
