"""Compare this checkout with a git revision: time, memory and accuracy, side by side.

    python benchmarks/compare.py HEAD
    python benchmarks/compare.py 8a62e94 --sets dirty large --threads 2
    python benchmarks/compare.py 8a62e94 --star particles.star --flags='--classes 50 --diameter 180'

Both run on this Python and its packages, with their compiled code cached. They take turns, with a
new seed each round, and each figure is the median of the rounds. The checkout includes changes that
are not committed. Without --star, the sets are simulated.
"""

from __future__ import annotations

import shlex
import sys
from argparse import Namespace
from pathlib import Path
from statistics import median
from typing import Dict, List, NamedTuple, Tuple

import harness
from harness import Run

#: The options of `polargmm simulate`, and the classes to ask for.
SETS = {
    "clean": ("--count 5000 --views 20 --snr 0.1", 20),
    "dirty": ("--count 5000 --views 20 --snr 0.04 --junk 0.3", 32),
    "rare": ("--count 5000 --views 10 --snr 0.04 --rarest 0.03", 16),
    "large": ("--count 50000 --views 60 --snr 0.1 --box 64", 100),
}
FIGURES = ("kept", "classes_used", "resolution", "acc", "ami", "ae2", "te2")
USED = 30  # members
#: `python -m` would prefer a package in the current folder, where users' image paths start.
LAUNCH = (
    "import runpy, sys; sys.path[0] = sys.argv.pop(1); "
    "runpy.run_module('polargmm_scipion', run_name='__main__')"
)

#: Each round's run and output folder, by set and version.
Results = Dict[Tuple[str, str], List[Tuple[Run, Path]]]


class Job(NamedTuple):
    star: Path
    flags: list[str]


def main() -> None:
    args = arguments()
    with harness.workspace(args.keep) as work:
        versions = dict([export(args.revision, work), ("checkout", harness.ROOT)])
        jobs = (
            given(args) if args.star else {name: simulated(name, work, args) for name in args.sets}
        )
        warm_up(versions, work, args)
        results: Results = {(name, version): [] for name in jobs for version in versions}
        for name, job in jobs.items():
            for seed in range(args.repeats):
                # Neither should always be the one that finds the images already in memory.
                for version in list(versions)[:: -1 if seed % 2 else 1]:
                    out = work / f"{name}-{version}-{seed}"
                    run = classify(versions[version], job, out, seed, args)
                    results[name, version].append((run, out))
        harness.print_machine()
        print(f"Threads: {args.threads}, ranks: {args.ranks}, rounds: {args.repeats}.")
        for name, job in jobs.items():
            print(f"{name}: {shlex.join(job.flags)}")
        print_costs(results)
        print_quality(results, None if args.star else jobs)


def arguments() -> Namespace:
    parser = harness.parser_for(__doc__, threads=1)
    add, source = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("revision", help="a commit, branch or tag")
    source(
        "--sets", nargs="+", choices=SETS, default=["clean", "dirty"], help="default: clean dirty"
    )
    source("--star", type=harness.absolute, metavar="FILE", help="your own particles")
    add("--flags", type=shlex.split, default=[], help="more options of `polargmm classify`")
    add("--map", type=harness.absolute, help="simulate this map in place of the phantom")
    add("--count", type=harness.positive, help="simulate the sets at another size")
    add("--box", type=harness.positive, help="simulate the sets with another box")
    add("--ranks", type=harness.positive, default=1, help="of MPI; default: 1")
    add("--repeats", type=harness.positive, default=3, help="rounds; default: 3")
    args = parser.parse_args()
    if args.star and (args.map or args.count or args.box):
        parser.error("--map, --count and --box are for simulated sets, not for --star")
    if args.star and not args.star.is_file():
        parser.error(f"{args.star} is no file; check the path")
    return args


def export(revision: str, work: Path) -> tuple[str, Path]:
    """Write a revision's files, leaving the repository alone. Return its short name and folder."""
    git = "git", "-C", harness.ROOT
    name = harness.run([*git, "rev-parse", "--short", f"{revision}^{{commit}}"]).output.strip()
    folder, archive = work / name, work / f"{name}.tar"
    folder.mkdir(exist_ok=True)
    harness.run([*git, "archive", "--output", archive, name])
    harness.run(["tar", "-xf", archive, "-C", folder])
    archive.unlink()
    if not (folder / "polargmm_scipion" / "__main__.py").exists():
        sys.exit(f"{revision} has no command line to run; give a later revision")
    return name, folder


def given(args: Namespace) -> dict[str, Job]:
    return {args.star.stem: Job(args.star, args.flags)}


def simulated(name: str, work: Path, args: Namespace) -> Job:
    recipe, classes = SETS[name]
    varied = [f"--{key}={value}" for key in ("map", "count", "box") if (value := vars(args)[key])]
    data = harness.simulate(work / name, "--ctf", "--max-shift=15", *recipe.split(), *varied)
    flags = ["--classes", str(classes), "--diameter", data.flag("--diameter"), *args.flags]
    return Job(data.folder / "particles.star", flags)


def warm_up(versions: dict[str, Path], work: Path, args: Namespace) -> None:
    """Have each version compile its modules and kernels, on a tiny set."""
    data = harness.simulate(work / "warm-up", "--count=100", "--box=32", "--views=2", "--ctf")
    job = Job(data.folder / "particles.star", ["--classes=2", f"--image-root={data.folder}"])
    for version, tree in versions.items():
        classify(tree, job, work / f"warm-up-{version}", 0, args, again=False)


def classify(
    tree: Path, job: Job, out: Path, seed: int, args: Namespace, again: bool = True
) -> Run:
    options = "--out", out, "--overwrite", "--threads", args.threads, "--seed", seed, *job.flags
    run = run_version(tree, ["classify", job.star, *options], args.ranks, again)
    harness.say(f"{out.name}: {run.cpu:.1f} CPU s")
    return run


def run_version(tree: Path, words: list[object], ranks: int = 1, again: bool = True) -> Run:
    """Run the `polargmm` in this folder, and `again` if it had to compile a kernel."""
    launcher = ["mpirun", "-np", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, "-c", LAUNCH, tree, *words]
    run = harness.run(command)
    return harness.run(command) if again and "Compiling" in run.output else run


def print_costs(results: Results) -> None:
    rows, bases = [], {}
    for (name, version), rounds in results.items():
        walls, cpus, peaks = zip(*((run.wall, run.cpu, run.peak) for run, _ in rounds))
        middle = Run(median(walls), median(cpus), median(peaks), "")
        base = bases.setdefault(name, middle)
        ratios = f"{base.wall / middle.wall:.2f}", f"{base.cpu / middle.cpu:.2f}"
        rows.append(
            [name, version, *middle.costs(), f"{min(walls):,.1f} to {max(walls):,.1f}", *ratios]
        )
    heads = ["set", "version", *harness.COST_HEADS, "wall range", "speed-up", "times less CPU"]
    harness.print_table("Cost of the whole process", heads, rows)


def print_quality(results: Results, truths: dict[str, Job] | None) -> None:
    # Only now that nothing more is measured may this process grow.
    sys.path.insert(0, str(harness.ROOT))
    from polargmm_scipion.evaluate import evaluate_files
    from polargmm_scipion.io import load_result

    def figures(name: str, out: Path) -> dict[str, float]:
        result = load_result(out / "result.npz")
        classes = result.classes
        return {
            "kept": result.kept.mean(),
            "classes_used": (classes.sizes >= USED).sum(),
            "resolution": median(classes.resolution),
            **(evaluate_files(out, truths[name].star.parent) if truths else {}),
        }

    rows, names = [], FIGURES if truths else FIGURES[:3]
    for (name, version), rounds in results.items():
        found = [figures(name, out) for _, out in rounds]
        middle = {figure: median(each[figure] for each in found) for figure in names}
        rows.append([name, version, *harness.cells(middle, names)])
    title = "Accuracy; resolution is the median that the classes claim, in Å"
    harness.print_table(title, ["set", "version", *names], rows)


if __name__ == "__main__":
    main()
