"""Runs programs as a user would, measures them, and prints Markdown tables.

This module imports no NumPy: Linux counts a parent's memory into its child's peak.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Iterable, Iterator, Sequence

import psutil

ROOT = Path(__file__).resolve().parent.parent
POLARGMM = (sys.executable, "-m", "polargmm_scipion")
CORES = len(os.sched_getaffinity(0))
COST_HEADS = ("wall s", "CPU s", "peak MB")


@dataclass(frozen=True)
class Run:
    """What a program and all its descendants took, start-up and output included."""

    wall: float  # seconds
    cpu: float  # seconds, user and system
    peak: float  # bytes of resident memory
    output: str
    stages: dict[str, float] = field(default_factory=dict)  # wall seconds

    def costs(self) -> list[str]:
        return [f"{self.wall:,.1f}", f"{self.cpu:,.1f}", f"{self.peak / 1e6:,.0f}"]


@dataclass(frozen=True)
class Dataset:
    folder: Path  # holds particles.star
    flags: list[str]  # --classes, --diameter and --max-shift

    def flag(self, name: str) -> str:
        return self.flags[self.flags.index(name) + 1]


def run(command: Iterable[object], cwd: Path | None = None) -> Run:
    """Run a command to its end. A failure ends the benchmark with the program's last words."""
    words = [str(word) for word in command]
    if not shutil.which(words[0]):
        sys.exit(f"{words[0]} is not a program; install it or give its path")
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(
            words, cwd=cwd, env=_environment(), stdin=subprocess.DEVNULL, stdout=out, stderr=errors
        )
        with _memory_samples(process.pid) as samples:
            _, process.returncode, usage = os.wait4(process.pid, 0)
            wall = time.perf_counter() - start
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{shlex.join(words)} failed:\n{(errors.read() or out.read())[-2000:]}")
        peak = max([1024 * usage.ru_maxrss, *samples])
        return Run(wall, usage.ru_utime + usage.ru_stime, peak, out.read())


def _environment() -> dict[str, str]:
    """Measure this checkout, with compiled modules cached as they are in an installation."""
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return {**os.environ, "PYTHONPATH": paths, "PYTHONDONTWRITEBYTECODE": ""}


@contextmanager
def _memory_samples(pid: int) -> Iterator[list[int]]:
    """The kernel knows only the largest process's peak, so sample the sum over all of them."""
    samples: list[int] = []
    done = threading.Event()

    def sample() -> None:
        while not done.wait(0.25):
            with suppress(psutil.Error):
                tree = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
                samples.append(sum(process.memory_info().rss for process in tree))

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


def simulate(folder: Path, *options: object) -> Dataset:
    say(f"simulating {folder.name}")
    advice = run([*POLARGMM, "simulate", "--out", folder, "--overwrite", *options]).output.split()
    return Dataset(folder, advice[advice.index("--classes") :])


def classify(data: Dataset, out: Path, *options: object, threads: int, ranks: int = 1) -> Run:
    launcher = ["mpirun", "-np", ranks] if ranks > 1 else []
    command = ["classify", data.folder / "particles.star", "--out", out, "--overwrite"]
    done = run([*launcher, *POLARGMM, *command, *data.flags, "--threads", threads, *options])
    say(f"{out.name}: {done.cpu:.1f} CPU s")
    return replace(done, stages=json.loads((out / "run.json").read_text())["seconds"])


def evaluate(data: Dataset, result: Path) -> dict[str, float]:
    """Return the paper's metrics for a set from `polargmm simulate`."""
    figures = json.loads(run([*POLARGMM, "evaluate", result, data.folder, "--json"]).output)
    return {name: float("nan") if value is None else value for name, value in figures.items()}


def score(yardstick: Path, data: Dataset, *files: object) -> dict[str, float]:
    """Return the accuracy that the yardstick measures for a STAR file, averages and options."""
    return json.loads(run([sys.executable, yardstick / "score.py", data.folder, *files]).output)


def score_run(yardstick: Path, data: Dataset, out: Path) -> dict[str, float]:
    files = out / "particles.star", out / "classes.mrcs"
    return score(yardstick, data, *files, "--selected", out / "selected.star")


def parser_for(doc: str | None, threads: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--threads", type=positive, default=threads, help="default: %(default)s")
    parser.add_argument("--keep", type=absolute, metavar="DIR", help="keep the files here")
    return parser


def absolute(path: str) -> Path:
    return Path(path).absolute()


def positive(word: str) -> int:
    if int(word) < 1:
        raise argparse.ArgumentTypeError("give 1 or more")
    return int(word)


@contextmanager
def workspace(keep: Path | None) -> Iterator[Path]:
    """Yield the folder to keep, or a temporary one."""
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
        yield keep
    else:
        with tempfile.TemporaryDirectory(prefix="polargmm-benchmark-") as folder:
            yield Path(folder)


def say(words: str) -> None:
    print(words, file=sys.stderr, flush=True)


def print_machine() -> None:
    models = [x for x in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in x]
    name = models[0].partition(":")[2].strip() if models else platform.machine()
    print(f"\n{name}, {CORES} cores, Python {platform.python_version()}")


def print_table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table whose columns line up in a terminal too."""
    lines = [list(heads), *([*map(str, row), *[""] * (len(heads) - len(row))] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def print_stages(runs: dict[str, Run]) -> None:
    """Print each run's wall time by stage, a column for each run."""
    stages = dict.fromkeys(stage for done in runs.values() for stage in done.stages)
    rows = [[stage, *(f"{r.stages.get(stage, 0):.2f}" for r in runs.values())] for stage in stages]
    rest = (f"{done.wall - sum(done.stages.values()):.2f}" for done in runs.values())
    print_table("Wall seconds by stage", ["stage", *runs], [*rows, ["start-up and other", *rest]])


def cells(figures: dict[str, float], names: Iterable[str]) -> list[str]:
    """Format the named figures, leaving a blank for any that is absent."""
    digits = {"views_found": 0, "classes_used": 0}
    return [f"{figures[n]:.{digits.get(n, 3)}f}" if n in figures else "" for n in names]
