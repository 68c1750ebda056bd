"""What a job tells its observers: progress, time by stage, previews and notices."""

from __future__ import annotations

import time
from contextlib import contextmanager
from typing import Callable, Iterator

from .models.class_model import ClassModel
from .parallel.pool import Pool
from .runtime import Runtime

#: Microseconds that it takes to read and prepare a pixel, roughly. The costs of the stages
#: only steer the estimate of the time remaining.
PIXEL_COST = 0.012


def part_of(report: Callable[[float], None], part: int, parts: int) -> Callable[[float], None]:
    """Return the function that reports on one of a stage's equal parts, counted from 0."""
    return lambda share: report((part + share) / parts)


class Monitor:
    """Speaks to the Runtime's observers, on rank 0 only. All ranks make the same calls."""

    def __init__(self, runtime: Runtime, pool: Pool) -> None:
        self._runtime = runtime
        self._speaks = pool.rank == 0
        self._preview_due = time.monotonic()
        self._costs: dict[str, float] = {}
        self._finished: set[str] = set()
        self._done = 0.0

    def expect(self, **costs: float) -> None:
        """Say what the present stage or coming ones will cost, in any one unit."""
        self._costs.update(costs)

    @contextmanager
    def stage(self, name: str) -> Iterator[Callable[[float], None]]:
        """Time a stage. Yields a function to call with the share of the stage that is done."""
        start = time.perf_counter()
        if name in self._finished:  # a stage that comes again adds to the whole
            self._costs[f"{name} again"] = self._costs.get(name, 0)

        def report(share: float) -> None:
            if self._runtime.progress and self._speaks:
                done = self._done + self._costs.get(name, 0) * share
                self._runtime.progress(name, min(done / (sum(self._costs.values()) or 1), 1))

        report(0)
        yield report
        report(1)
        self._finished.add(name)
        self._done += self._costs.get(name, 0)
        seconds = self._runtime.seconds
        seconds[name] = seconds.get(name, 0) + time.perf_counter() - start

    def notify(self, sentence: str) -> None:
        if self._runtime.notify and self._speaks:
            self._runtime.notify(sentence)

    def preview(self, model: ClassModel) -> None:
        """Show the averages of the iteration that has just ended, if a preview is due."""
        runtime = self._runtime
        schedule = model.schedule
        due = schedule.done or time.monotonic() >= self._preview_due
        if runtime.preview and due and self._speaks:
            images = model.basis.disc.pictures(model.class_spectra())
            pixel_size = model.basis.disc.side / images.shape[-1]
            runtime.iteration = schedule.iteration, schedule.expected_iterations
            runtime.preview(images, model.sizes.round().astype(int), pixel_size)
            self._preview_due = time.monotonic() + runtime.preview_seconds
