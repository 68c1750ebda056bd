"""How much of the stacks a job reads, and how long it takes behind a slow disk.

    python benchmarks/reading.py particles.star --flags='--classes 100 --diameter 180'
    python benchmarks/reading.py particles.star --revision 8a62e94 --rate 50 --latency 5

Each job runs twice: as it is, and with its reads of MRC stacks held to a rate that all its threads
share. `reconstruct` starts from the classes. The last column compares the first run with the least
that any program must do, which is to read each image and transform it once, here with SciPy on as
many threads. The stacks should fit in memory, so that the real disk plays no part.
"""

from __future__ import annotations

import json
import math
import os
import shlex
import sys
import threading
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import compare
import harness

COMMANDS = ("classify", "reconstruct")
HEADS = (
    "command",
    "version",
    "times read",
    "reading alone s",
    "unlimited s",
    "limited s",
    "over the longer",
    "times the least",
)
#: Calls a function of this file, in a process that imports the package from a given folder.
LAUNCH = (
    "import sys; sys.path[:1] = sys.argv[1:3]; import reading; "
    "getattr(reading, sys.argv[3])(*sys.argv[4:])"
)


class Measured(NamedTuple):
    seconds: float
    bytes: int  # read from the stacks


class SlowDisk:
    """Latencies overlap, as over a network, and transfers queue for one line."""

    def __init__(self, rate: float, latency: float) -> None:
        self.bytes = 0
        self._rate = rate  # bytes a second
        self._latency = latency  # seconds
        self._free_at = 0.0
        self._lock = threading.Lock()

    def reserve(self, size: int, asked_at: float) -> float:
        """Return the time at which a request for `size` bytes will have been served."""
        with self._lock:
            self.bytes += size
            self._free_at = max(self._free_at, asked_at + self._latency) + size / self._rate
            return self._free_at


def main() -> None:
    args = arguments()
    with harness.workspace(args.keep) as work:
        versions = dict([compare.export(args.revision, work)] if args.revision else [])
        versions["checkout"] = harness.ROOT
        least = measure(harness.ROOT, "transform_once", args.star, args.threads)
        rows = []
        for command in args.commands:
            found = take_turns(command, versions, work, args)
            for version, (unlimited, limited) in found.items():
                rows.append([command, version, *cells(unlimited, limited, least, args.rate)])
    harness.print_machine()
    print(f"Threads: {args.threads}. Disk: {args.rate:g} MB/s, {args.latency:g} ms for each open.")
    print(f"Reading and transforming {least.bytes / 1e6:,.0f} MB once: {least.seconds:.2f} s.")
    harness.print_table("Reading, and wall time", HEADS, rows)


def arguments() -> Namespace:
    parser = harness.parser_for(__doc__, threads=1)
    add = parser.add_argument
    add("star", type=harness.absolute, help="particles in MRC stacks")
    add("--flags", type=shlex.split, default=[], help="options of `polargmm classify`")
    add("--revision", help="a commit, branch or tag to take turns with")
    add("--rate", type=harness.positive, default=100, help="MB/s; default: 100")
    add("--latency", type=float, default=0, help="ms for each opening of a stack; default: 0")
    add(
        "--classify-only",
        dest="commands",
        action="store_const",
        const=COMMANDS[:1],
        default=COMMANDS,
        help="leave out `reconstruct`",
    )
    return parser.parse_args()


def take_turns(
    command: str, versions: dict[str, Path], work: Path, args: Namespace
) -> dict[str, list[Measured]]:
    """Return each version's unlimited and limited run."""
    found: dict[str, list[Measured]] = {version: [] for version in versions}
    for disk in ((math.inf, 0), (args.rate * 1e6, args.latency / 1e3)):
        for version, tree in versions.items():
            source = [work / f"classify-{version}"]
            if command == "classify":
                source = [args.star, *args.flags]
            options = "--out", work / f"{command}-{version}", "--threads", args.threads
            run = measure(tree, "run_job", *disk, command, *source, *options, "--overwrite")
            harness.say(f"{command}, {version}: {run.seconds:.1f} s")
            found[version].append(run)
    return found


def cells(unlimited: Measured, limited: Measured, least: Measured, rate: float) -> list[str]:
    reading = limited.bytes / (rate * 1e6)
    return [
        f"{limited.bytes / least.bytes:.2f}",
        f"{reading:,.1f}",
        f"{unlimited.seconds:,.1f}",
        f"{limited.seconds:,.1f}",
        f"{limited.seconds / max(reading, unlimited.seconds):.2f}",
        f"{unlimited.seconds / least.seconds:,.1f}",
    ]


def measure(tree: Path, function: str, *words: object) -> Measured:
    """Call one of the functions below. Unless it times itself, start-up counts."""
    command = [sys.executable, "-c", LAUNCH, tree, Path(__file__).parent, function, *words]
    run = harness.run(command)
    if "Compiling" in run.output:
        run = harness.run(command)
    return Measured(**{"seconds": run.wall, **json.loads(run.output.splitlines()[-1])})


def run_job(rate: str, latency: str, *words: str) -> None:
    # The command would do this before NumPy loads, but here the reader is imported first.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    from polargmm_scipion import cli
    from polargmm_scipion.io.mrc import MrcStack

    disk = SlowDisk(float(rate), float(latency))
    read = MrcStack.read

    def read_slowly(stack, indices):
        asked_at = time.perf_counter()
        images = read(stack, indices)
        wait = disk.reserve(images.nbytes, asked_at) - time.perf_counter()
        if wait > 0:
            time.sleep(wait)
        return images

    MrcStack.read = read_slowly
    status = cli.main(list(words))
    print(json.dumps({"bytes": disk.bytes}))
    sys.exit(status)


def transform_once(star: str, threads: str) -> None:
    import numpy as np
    from scipy import fft

    from polargmm_scipion.engine.parallel.pool import blocks
    from polargmm_scipion.engine.parallel.reads import block_size
    from polargmm_scipion.io import read_particles

    images = read_particles(star).located.images
    parts = [
        (stack, images.indices[block])
        for stack, rows in images.by_stack(np.arange(len(images)))
        for block in blocks(rows, block_size(stack.shape[1]))
    ]

    def transform(part):
        stack, indices = part
        stored = stack.read(indices)
        fft.rfft2(stored.astype(np.float32, copy=False))
        return stored.nbytes

    start = time.perf_counter()
    with ThreadPoolExecutor(int(threads)) as pool:
        size = sum(pool.map(transform, parts))
    print(json.dumps({"seconds": time.perf_counter() - start, "bytes": size}))


if __name__ == "__main__":
    main()
