"""Show where a job's time goes: what threads can share, and what many cores would gain.

    python benchmarks/shares.py particles.star --classes 100 --diameter 285

All arguments go to `polargmm classify`, which runs twice in this process, on one thread. The first
run gives the seconds and the serial share. The second is cut into the blocks that 64 threads would
get, and its clock skips what those would have done side by side. No job can be faster than the time
for which it holds Python's interpreter lock, so that is sampled too, and the estimate is given with
and without it. Both leave out memory bandwidth.
"""

from __future__ import annotations

import ctypes
import gc
import heapq
import os
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, Callable, Iterator, Sequence
from unittest.mock import Mock, patch

import harness

from polargmm_scipion import cli

CORES, STAGES = 64, ("read", "survey", "prepare", "fit", "average", "restore", "write")


class Meter:
    """Times a job by stage, on a clock that runs as if `cores` shared out each `Pool.map`."""

    def __init__(self, cores: int) -> None:
        self.seconds: Counter[str] = Counter()
        self.shared: Counter[str] = Counter()  # of them, within the items of a map
        self.stage, self._cores, self._skipped, self._depth = STAGES[0], cores, 0.0, 0

    def run(self, arguments: list[str]) -> Meter:
        from polargmm_scipion.engine import checkpoints
        from polargmm_scipion.engine.monitor import Monitor
        from polargmm_scipion.engine.parallel.pool import Pool
        from polargmm_scipion.engine.preparation.reading import Reader

        stage, self._since = Monitor.stage, self._now()

        @contextmanager
        def noted(monitor: Monitor, name: str) -> Iterator[Any]:
            self._begin(name)
            with stage(monitor, name) as report:
                yield report
            self._begin("write" if name == "restore" else name)

        command = ["classify", *arguments, "--threads", str(self._cores), "--out"]
        with ExitStack() as stack:
            stack.enter_context(patch.object(Pool, "map", self._map))
            stack.enter_context(patch.object(Monitor, "stage", noted))
            stack.enter_context(patch.object(Reader, "ahead", read_in_turn))
            # A job that is over sooner writes fewer checkpoints.
            stack.enter_context(patch.object(checkpoints, "time", Mock(monotonic=self._now)))
            stack.enter_context(redirect_stdout(sys.stderr))
            out = stack.enter_context(tempfile.TemporaryDirectory())
            if status := cli.main([*command, out]):
                sys.exit(status)
            self._begin("write")
        return self

    def _now(self) -> float:
        return time.perf_counter() - self._skipped

    def _begin(self, stage: str) -> None:
        self.seconds[self.stage] += self._now() - self._since
        self.stage, self._since = stage, self._now()

    def _map(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Each item takes the first free core, and the caller takes the results in order."""
        free = [self._now()] * self._cores
        for item in items:
            start, self._depth = self._now(), self._depth + 1
            result = work(item)
            spent, self._depth = self._now() - start, self._depth - 1
            self.shared[self.stage] += spent * (len(items) > 1 and not self._depth)
            if self._cores > 1:
                finished = free[0] + spent
                heapq.heapreplace(free, finished)
                self._skipped += self._now() - max(start, finished)
            yield result


def read_in_turn(reader: Any, work: Callable, parts: Sequence[Any], pool: Any) -> Iterator[Any]:
    """Read each block within its item, since threads that read ahead would escape the clock."""
    images = reader.particles.images
    return pool.map(lambda index: work(index, images[parts[index]]), range(len(parts)))


@contextmanager
def lock_samples(meter: Meter) -> Iterator[Counter[str]]:
    """Count the seconds of each stage in which some thread holds the interpreter lock."""
    import numba

    holder = ctypes.CFUNCTYPE(ctypes.c_size_t)(("_PyThreadState_UncheckedGet", ctypes.pythonapi))
    sleep = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint)(("usleep", ctypes.CDLL(None)))

    @numba.njit("int64(int64)", nogil=True)
    def held(samples: int) -> int:
        count = 0
        for _ in range(samples):
            sleep(500)
            count += holder() != 0
        return count

    def watch() -> None:
        while not done.is_set():
            start, stage = time.perf_counter(), meter.stage
            share = held(40) / 40
            seconds[stage] += share * (time.perf_counter() - start)

    seconds: Counter[str] = Counter()
    done, watcher = threading.Event(), threading.Thread(target=watch)
    if sys.version_info < (3, 12):  # later, a thread sees only its own state
        watcher.start()
    try:
        yield seconds
    finally:
        done.set()


def main() -> None:
    if not sys.argv[1:] or {"-h", "--help"} & set(sys.argv):
        print(__doc__)
        return
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="1")
    gc.set_threshold(100_000)  # both as the command does
    import polargmm_scipion.cli.classify  # noqa: F401
    import polargmm_scipion.engine.jobs.classify  # noqa: F401
    from polargmm_scipion.engine.operators.kernels.ahead import compile_all

    compile_all()
    start_up = time.clock_gettime(time.CLOCK_BOOTTIME) - _started()
    one, many = Meter(1).run(sys.argv[1:]), Meter(CORES)
    with lock_samples(many) as locked:
        many.run(sys.argv[1:])

    stages = {"start-up": (start_up,) * 4}
    for name in STAGES:
        alone, spread = one.seconds[name], many.seconds[name]
        stages[name] = alone, alone - one.shared[name], spread, max(spread, locked[name])
    stages["whole job"] = tuple(map(sum, zip(*stages.values())))
    rows = [
        [name, f"{alone:.2f}", f"{serial / alone:.1%}", f"{spread:.2f}", f"{alone / spread:.1f}"]
        + [f"{bound:.2f}", f"{alone / bound:.1f}"] * bool(locked)
        for name, (alone, serial, spread, bound) in stages.items()
    ]
    harness.print_machine()
    heads = ["stage", "seconds", "serial share", f"at {CORES} cores", "speed-up"]
    harness.print_table("Estimated from one thread", [*heads, "with the lock", "speed-up"], rows)


def _started() -> float:
    """Return the seconds from the machine's boot to this process's start."""
    ticks = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19]
    return int(ticks) / os.sysconf("SC_CLK_TCK")


if __name__ == "__main__":
    main()
