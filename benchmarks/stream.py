"""Measure whether a stream in a real Scipion project keeps up with a microscope.

    python benchmarks/stream.py

At each size of the set it times a fit and two updates. Then it feeds picks at a steady rate, and
notes how long they wait. Particles beyond --distinct list the same images again.
"""

from __future__ import annotations

import sqlite3
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import harness

from polargmm_scipion import headless

RECIPE = ("--ctf", "--snr", 0.1, "--max-shift", 15, "--junk", 0.2)
LOOK_SECONDS = 0.1


def main() -> None:
    parser = harness.parser_for(__doc__, threads=harness.CORES)
    for name, default, meaning in (
        ("sizes", [20_000, 1_000_000], "particles at each fit"),
        ("updates", [1000, 10_000], "new particles in each update"),
        ("distinct", 20_000, "images behind them"),
        ("box", 96, "their box"),
        ("classes", 100, "classes"),
        ("rate", 500_000, "picks an hour"),
        ("seconds", 120, "for which they are fed"),
    ):
        nargs = "+" if isinstance(default, list) else None
        help = f"{meaning}: %(default)s"
        parser.add_argument(
            f"--{name}", type=harness.positive, nargs=nargs, default=default, help=help
        )
    args = parser.parse_args()

    with harness.workspace(args.keep) as work:
        options = "--count", args.distinct, "--box", args.box, "--views", args.classes
        data = harness.simulate(work / "set", *options, *RECIPE)
        headless.configure(work)
        night = Night(data, args.classes, args.threads, min(args.updates), args.sizes[0])
        try:
            rows = []
            for size in args.sizes:
                rows.append(["fit", *night.time_round(size - night.count)])
                rows += [["update", *night.time_round(count)] for count in args.updates]
            waits = night.feed(args.rate / 3600, args.seconds)
        finally:
            night.stop()
    harness.print_machine()
    heads = ["round", "particles", "new", "wall s", "of that, publishing"]
    harness.print_table(f"With {args.threads} threads", heads, rows)
    print(f"\nAt {args.rate:,} picks an hour, the oldest pick of each round waited, in seconds:")
    print(", ".join(f"{wait:.0f}" for wait in waits))


class Night:
    """A running stream, and the open set that it follows."""

    def __init__(
        self, data: harness.Dataset, classes: int, threads: int, update: int, first: int
    ) -> None:
        from polargmm_scipion.protocols import ProtPolarGMMStream2D

        self._project = headless.create_project("night")
        source = open_set(self._project, data)
        self._file = source.outputParticles.getFileName()
        self.count = 0
        with closing(sqlite3.connect(self._file, isolation_level=None)) as db:
            db.execute("CREATE TABLE Images AS SELECT * FROM Objects")
            db.execute("DELETE FROM Objects")
        self._stream = self._project.newProtocol(
            ProtPolarGMMStream2D,
            numberOfClasses=classes,
            particleDiameter=float(data.flag("--diameter")),
            numberOfThreads=threads,
            firstFit=first,
            updateSize=update,
            refitGrowth=2,
            pollSeconds=1,
        )
        self._stream.inputParticles.set(source)
        self._stream.inputParticles.setExtended("outputParticles")
        self._project.launchProtocol(self._stream)

    def time_round(self, count: int) -> list[str]:
        """Publishing lasts from the end of the round's last job until the classes are written."""
        self._add(count)
        started = time.time()
        while self._published() < self.count:
            time.sleep(LOOK_SECONDS)
        ended = time.time()
        records = Path(self._stream._getExtraPath()).glob("*/result/run.json")
        publishing = ended - max(record.stat().st_mtime for record in records)
        harness.say(f"{self.count:,} particles: {ended - started:.0f} s")
        return [f"{self.count:,}", f"{count:,}", f"{ended - started:.1f}", f"{publishing:.1f}"]

    def feed(self, rate: float, seconds: float) -> list[float]:
        """Add `rate` picks a second. Return the longest wait in each round."""
        first = published = self.count
        started = time.time()
        waits = []
        while (elapsed := time.time() - started) < seconds:
            self._add(first + int(rate * elapsed) - self.count)
            if (now := self._published()) > published:
                waits.append(elapsed - (published - first) / rate)
                published = now
            time.sleep(1)
        return waits

    def stop(self) -> None:
        self._project.stopProtocol(self._stream)

    def _add(self, count: int) -> None:
        """Scipion's own objects would take longer than the stream does."""
        with closing(sqlite3.connect(self._file, timeout=600)) as db, db:
            (distinct,) = db.execute("SELECT count(*) FROM Images").fetchone()
            others = ", ".join(row[1] for row in db.execute("PRAGMA table_info(Images)") if row[0])
            db.executemany(
                f"INSERT INTO Objects SELECT ?, {others} FROM Images WHERE rowid = ?",
                ((row + 1, row % distinct + 1) for row in range(self.count, self.count + count)),
            )
        self.count += count

    def _published(self) -> int:
        """Count the members of the classes."""
        from pwem.objects import SetOfClasses2D

        from polargmm_scipion.convert.tables import SetTable

        log = Path(self._stream.getStdoutLog())
        if log.exists() and "Last status is" in log.read_text():
            raise SystemExit(f"the stream has ended:\n{log.read_text()[-2000:]}")
        path = self._stream._getPath("classes2D.sqlite")
        if not Path(path).exists():
            return 0
        return sum(SetTable(path, kind=SetOfClasses2D).read("_size").get("_size", ()))


def open_set(project: Any, data: harness.Dataset) -> Any:
    """Return a finished run whose output is the simulated set, left open."""
    from pwem.protocols import ProtImportParticles
    from pyworkflow.object import Set

    from polargmm_scipion.convert.imports import import_particles

    source = project.newProtocol(ProtImportParticles)
    project.saveProtocol(source)
    source.makePathsAndClean()
    particles = source._createSetOfParticles()
    import_particles(data.folder / "particles.star", particles)
    source._defineOutputs(outputParticles=particles)
    source.setFinished()
    source._store()
    source._updateOutputSet("outputParticles", particles, Set.STREAM_OPEN)
    return source


if __name__ == "__main__":
    main()
