"""Where a classification runs and whom it tells. Nothing here decides the result."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Callable, Protocol

import numpy as np


class Checkpoints(Protocol):
    """A place for the latest state of one job. Only rank 0 uses it."""

    def load(self) -> dict[str, np.ndarray] | None:
        """Return what `save` last received for these particles and settings, if anything."""

    def save(self, state: dict[str, np.ndarray]) -> None:
        """Replace the stored state atomically."""


@dataclass
class Runtime:
    """Resources and observers. Callbacks run on rank 0, in the calling process."""

    threads: int | None = None  # cores to work on; None for all that this process may use
    comm: Any = None  # an mpi4py communicator; every rank calls `classify` and gets the result
    scratch: Path | None = None  # where a cache past the budget goes; None for the system's choice
    cache_bytes: int = 2**30  # the budget, for each rank
    checkpoints: Checkpoints | None = None
    checkpoint_seconds: float = 30.0  # the least time between two checkpoints
    #: Called with the stage's name and the share of the whole job that is done.
    progress: Callable[[str, float], None] | None = None
    #: Called after each iteration with small averages, their sizes and their pixel size in Å.
    preview: Callable[[np.ndarray, np.ndarray, float], None] | None = None
    #: Filled in by the run: wall seconds for each stage.
    seconds: dict[str, float] = field(default_factory=dict)
    #: Called with a sentence for the user, such as that a first run is compiling.
    notify: Callable[[str], None] | None = None
    #: Filled in before each preview: the iterations that are done, and all that there will be.
    iteration: tuple[int, int] = (0, 0)
    preview_seconds: float = 0.0  # the least time between two previews; the last is always made
    #: Called on every rank, unlike the others, just before rank 0 saves a checkpoint.
    before_checkpoint: Callable[[], None] | None = None
