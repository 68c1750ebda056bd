"""Time PolarGMM, and optionally RELION, on the same particles and cores.

    python benchmarks/speed.py --count 200000
    python benchmarks/speed.py --relion relion_refine
    python benchmarks/speed.py --set SETS/ctf --yardstick YARDSTICK --relion relion_refine

It times one core, and then powers of two up to all of them, as threads and as MPI ranks.
Without --set, particles of the phantom are simulated. A set is a folder with particles.star;
its options come from --flags, or from the file SET.flags beside it.
"""

from __future__ import annotations

import shlex
import shutil
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import mean, median

import harness
from harness import Dataset, Run
from relion import Relion

FIGURES = ("explained", "frc", "sorting_f1", "acc", "ami", "ae2", "te2")


def main() -> None:
    parser = harness.parser_for(__doc__, threads=harness.CORES)
    parser.add_argument("--set", type=harness.absolute, metavar="DIR")
    parser.add_argument(
        "--flags", help="as in --flags='--classes 20 --diameter 180 --max-shift 30'"
    )
    parser.add_argument("--count", type=harness.positive, default=5000, help="to simulate: 5000")
    parser.add_argument("--yardstick", type=harness.absolute, help="measure with its score.py")
    parser.add_argument("--relion", metavar="PROGRAM", help="a relion_refine to compare with")
    parser.add_argument("--relion-iterations", type=harness.positive, default=25, help="25")
    parser.add_argument("--repeats", type=harness.positive, default=3, help="of our runs: 3")
    args = parser.parse_args()
    relion = Relion.at(args.relion) if args.relion else None

    with harness.workspace(args.keep) as work:
        data = dataset(args, work)
        chosen = layouts(args.threads)
        ours, crowded = measure(data, work, chosen, args)
        harness.print_machine()
        print(f"{data.folder.name} with {shlex.join(data.flags)}; median of {args.repeats} runs.")
        print_runs("PolarGMM", ours, base=ours["1 thread"][0])
        for name, (threads, ranks) in chosen.items():
            if (cores := threads * ranks) > 1:
                share = crowded[cores] / cores / ours[name][0].wall
                print(
                    f"{name} reach {share:.0%} of the throughput of {cores} separate jobs, which "
                    f"take {crowded[cores]:.1f} s."
                )
        harness.print_stages({name: run for name, (run, _) in ours.items()})
        if relion:
            name = f"{args.threads} thread{'s' * (args.threads > 1)}"
            compare(relion, data, work / "relion", name, ours[name], args)


def dataset(args: Namespace, work: Path) -> Dataset:
    if not args.set:
        recipe = f"--count {args.count} --views 20 --ctf --snr 0.1 --max-shift 15"
        return harness.simulate(work / "phantom", *recipe.split())
    beside = args.set.with_name(f"{args.set.name}.flags")
    flags = shlex.split(args.flags or (beside.read_text() if beside.exists() else ""))
    if not {"--classes", "--diameter"} <= set(flags):
        sys.exit(f"give --classes and --diameter in --flags or in {beside}")
    return Dataset(args.set, flags)


def layouts(cores: int) -> dict[str, tuple[int, int]]:
    """Return threads and ranks by name: one core, then powers of two, up to all of them."""
    counts = sorted({cores, *(2**power for power in range(cores.bit_length()))})[1:]
    chosen = {"1 thread": (1, 1), **{f"{count} threads": (count, 1) for count in counts}}
    if not (find_spec("mpi4py") and shutil.which("mpirun")):
        harness.say("MPI is not measured: it needs mpi4py and mpirun")
        return chosen
    return {**chosen, **{f"{count} MPI ranks": (1, count) for count in counts}}


def quality(data: Dataset, star: Path, averages: Path, args: Namespace) -> dict[str, float]:
    if args.yardstick and (data.folder / "truth.npz").exists():
        return harness.score(args.yardstick, data, star, averages)
    truth = data.folder / "truth.star"
    has_views = truth.exists() and "_rlnClassNumber" in truth.read_text()
    return harness.evaluate(data, star) if has_views else {}


def measure(
    data: Dataset, work: Path, chosen: dict[str, tuple[int, int]], args: Namespace
) -> tuple[dict[str, tuple[Run, dict[str, float]]], dict[int, float]]:
    """Return each layout's middle run, and the wall seconds of some one-thread jobs at once.

    Those show what the cores can give, if they share caches or a clock. All take turns.
    """
    runs: dict[str, list[Run]] = {name: [] for name in chosen}
    walls: dict[int, list[float]] = {t * r: [] for t, r in chosen.values() if t * r > 1}
    outs = {name: work / f"threads-{t}-ranks-{r}" for name, (t, r) in chosen.items()}
    for _ in range(args.repeats):
        for name, (threads, ranks) in chosen.items():
            runs[name].append(harness.classify(data, outs[name], threads=threads, ranks=ranks))
        for count, seconds in walls.items():
            with ThreadPoolExecutor(count) as jobs:
                folders = (work / f"separate-{index}" for index in range(count))
                done = jobs.map(partial(harness.classify, data, threads=1), folders)
                seconds.append(mean(run.wall for run in done))
    middles = {
        name: (
            sorted(runs[name], key=lambda run: run.wall)[args.repeats // 2],
            quality(data, out / "particles.star", out / "classes.mrcs", args),
        )
        for name, out in outs.items()
    }
    return middles, {count: median(seconds) for count, seconds in walls.items()}


def compare(
    relion: Relion,
    data: Dataset,
    out: Path,
    cores: str,
    ours: tuple[Run, dict[str, float]],
    args: Namespace,
) -> None:
    theirs, star, averages = relion.classify(data, out, args.threads, args.relion_iterations)
    runs = {"PolarGMM": ours, str(relion): (theirs, quality(data, star, averages, args))}
    print_runs(f"Against {args.relion_iterations} iterations of RELION, on {cores}", runs, theirs)
    print(relion.ratio(ours[0], theirs))


def print_runs(title: str, runs: dict[str, tuple[Run, dict[str, float]]], base: Run) -> None:
    names = [name for name in FIGURES if any(name in figures for _, figures in runs.values())]
    rows = [
        [name, *run.costs(), f"{base.wall / run.wall:.2f}", *harness.cells(figures, names)]
        for name, (run, figures) in runs.items()
    ]
    harness.print_table(title, ["run", *harness.COST_HEADS, "speed-up", *names], rows)


if __name__ == "__main__":
    main()
