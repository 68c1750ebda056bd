"""Measure the default settings' accuracy on the yardstick's sets, beside RELION 5's.

    python benchmarks/quality.py YARDSTICK --work SETS
    python benchmarks/quality.py YARDSTICK --work SETS --sets paper --models polar marginal

YARDSTICK is a folder with make_set.py and score.py, and the real set in ../data/betagal.
SETS keeps each set as NAME/ and its options as NAME.flags, for the next time.
"""

from __future__ import annotations

import shlex
import shutil
import sys
from argparse import Namespace
from pathlib import Path
from statistics import fmean, median
from typing import Callable, Dict, List, Tuple

import harness
from harness import Dataset

SETS = ("real", "ctf", "dirty", "faint", "rare")
PAPER_SETS = tuple(f"paper-{name}{t}" for t in ("", "-t") for name in ("adh", "bgal", "t20"))
REAL_FLAGS = "--classes 20 --diameter 180 --max-shift 30"
FIGURES = ("explained", "frc", "sorting_f1", "selection_f1", "views_found")
#: RELION 5.0.1 with --cpu on one thread of an AMD EPYC, one run on each set as made by default.
RELION = {
    ("real", "EM"): {"cpu": 1158, "explained": 0.291, "frc": 0.504, "sorting_f1": 0.716},
    ("real", "VDAM"): {"cpu": 2190, "explained": 0.253, "frc": 0.607, "sorting_f1": 0.734},
    ("ctf", "VDAM"): {"cpu": 3882, "explained": 0.520, "frc": 0.929},
    ("dirty", "VDAM"): {"cpu": 3978, "explained": 0.839, "frc": 0.837, "sorting_f1": 0.959},
    ("faint", "VDAM"): {"cpu": 1975, "explained": 0.580, "frc": 0.749},
    ("rare", "VDAM"): {"cpu": 2157, "explained": 0.882, "frc": 0.960, "views_found": 7},
}

#: The figures of each seed, by set and model.
Results = Dict[Tuple[str, str], List[Dict[str, float]]]


def main() -> None:
    parser = harness.parser_for(__doc__, threads=1)
    parser.add_argument("yardstick", type=harness.absolute)
    parser.add_argument("--work", type=harness.absolute, metavar="SETS")
    known = (*SETS, *PAPER_SETS, "paper")
    parser.add_argument("--sets", nargs="+", choices=known, default=SETS, metavar="NAME")
    parser.add_argument("--models", nargs="+", default=["marginal"])
    parser.add_argument("--seeds", type=harness.positive, default=3, help="of the classifier: 3")
    parser.add_argument("--set-seed", type=int, help="make the sets with another seed")
    parser.add_argument("--map", type=harness.absolute, help="make the sets from another map")
    parser.add_argument("--count", type=harness.positive, help="make the sets at another size")
    parser.add_argument("--box", type=harness.positive, help="make the sets with another box")
    args = parser.parse_args()
    if not (args.yardstick / "score.py").exists():
        sys.exit(f"{args.yardstick} holds no score.py; give the yardstick's folder")

    results: Results = {}
    with harness.workspace(args.keep) as work:
        for name in (n for word in args.sets for n in (PAPER_SETS if word == "paper" else [word])):
            data = dataset(name, args.work or work, args)
            for model in args.models:
                trials = (trial(data, work, model, seed, args) for seed in range(args.seeds))
                results[name, model] = list(trials)
            if name != "real" and not (args.work or args.keep):
                shutil.rmtree(data.folder)
    harness.print_machine()
    if ordinary := {key: trials for key, trials in results.items() if key[0] in SETS}:
        print_medians(ordinary, args)
    if paper := {key: trials for key, trials in results.items() if key[0] in PAPER_SETS}:
        print_paper_sets(paper, args.seeds)


def variations(args: Namespace) -> dict[str, object]:
    given = {"seed": args.set_seed, "map": args.map, "count": args.count, "box": args.box}
    return {option: value for option, value in given.items() if value is not None}


def dataset(name: str, sets: Path, args: Namespace) -> Dataset:
    """Find a set, or have the yardstick make it. A varied set has a name of its own."""
    if name == "real":
        return Dataset(args.yardstick.resolve().parent / "data" / "betagal", REAL_FLAGS.split())
    varied = variations(args)
    folder = sets / "-".join([name, *(f"{k}-{getattr(v, 'stem', v)}" for k, v in varied.items())])
    flags = folder.with_name(f"{folder.name}.flags")
    if not (flags.exists() and flags.read_text().strip() and folder.exists()):
        harness.say(f"making {folder.name}")
        options = [f"--{option}={value}" for option, value in varied.items()]
        made = harness.run([sys.executable, args.yardstick / "make_set.py", name, folder, *options])
        flags.write_text(made.output)
    return Dataset(folder, shlex.split(flags.read_text()))


def trial(data: Dataset, work: Path, model: str, seed: int, args: Namespace) -> dict[str, float]:
    out = work / f"{data.folder.name}-{model}-{seed}"
    run = harness.classify(data, out, "--model", model, "--seed", seed, threads=args.threads)
    return {**harness.score_run(args.yardstick, data, out), "cpu": run.cpu}


def print_medians(results: Results, args: Namespace) -> None:
    rows = []
    for name in dict.fromkeys(name for name, _ in results):
        ours = {
            model: {figure: median(t[figure] for t in trials) for figure in trials[0]}
            for (where, model), trials in results.items()
            if where == name
        }
        comparable = name == "real" or not variations(args)
        listed = {f"RELION 5 {how}": x for (at, how), x in RELION.items() if at == name}
        peers = listed if comparable else {}
        fastest = min((figures["cpu"] for figures in peers.values()), default=None)
        for method, figures in {**ours, **peers}.items():
            ratio = f"{fastest / figures['cpu']:.0f}" if fastest and method in ours else ""
            cpu = f"{figures['cpu']:,.{int(method in ours)}f}"
            rows.append([name, method, *harness.cells(figures, FIGURES), cpu, ratio])
    title = f"Median of {args.seeds} seeds; RELION's figures are recorded ones, from an AMD EPYC"
    harness.print_table(title, ["set", "method", *FIGURES, "CPU s", "times less CPU"], rows)


def print_paper_sets(results: Results, seeds: int) -> None:
    def column(trials: list[dict[str, float]], figure: str, worst: Callable) -> str:
        values, digits = [t[figure] for t in trials], 1 if figure == "cpu" else 3
        return f"{fmean(values):.{digits}f} ({worst(values):.{digits}f})"

    worsts = {"acc": min, "ami": min, "ae2": max, "te2": max, "cpu": max}
    rows = [[*key, *(column(t, *pair) for pair in worsts.items())] for key, t in results.items()]
    heads = ["set", "model", "ACC", "AMI", "AE-2", "TE-2", "CPU s"]
    harness.print_table(f"Mean (and worst) of {seeds} seeds", heads, rows)


if __name__ == "__main__":
    main()
