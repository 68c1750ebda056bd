"""Write the particles of the classes that you choose from a finished run.

    polargmm select run1 --classes 1,3-4 --out mine.star
    polargmm select run1 --add 7 --drop 2 --out mine.star --rest others.star
    polargmm select run1 --verdict keep --molecule 2 --out small.star --averages small.mrcs
    polargmm select run1 --min-particle-score 0.8 --out best.star
    polargmm select run1 --balance 0.5 --out even.cs

With no limit, the run's own choice of classes and particles stands. Otherwise a class is chosen,
whole, if it meets every limit given. --min-particle-score chooses among the members, and --add and
--drop amend the classes. Extra picks of a particle are always left out.
"""

from __future__ import annotations

import argparse
import os
import re
from pathlib import Path
from typing import Callable

import numpy as np

from ..choice import (
    VERDICTS,
    Choice,
    Figures,
    check_balance,
    chosen_particles,
    parse_ids,
    run_id,
    spell_ids,
)
from ..engine import Classification
from ..errors import InputError
from ..findings import counted, dark_particles, percent
from ..job.subset import PARTICLE_ENDINGS, FinishedRun


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="RUN", help="the output folder of polargmm classify")
    particles = _file(*PARTICLE_ENDINGS)
    stack = _file(".mrcs", ".mrc")
    add("--out", required=True, type=particles, metavar="FILE", help="a .star, .cs or .csg file")
    add("--rest", type=particles, metavar="FILE", help="also write all the other particles")
    add("--averages", type=stack, metavar="FILE", help="also write the chosen averages, as .mrcs")
    add("--overwrite", action="store_true", help="replace these files, whatever they hold")
    add("--run-id", metavar="ID", help="refuse any other result than the one that a report shows")

    add = parser.add_argument_group("limits").add_argument
    add("--classes", action="append", metavar="LIST", help="class numbers, such as 1,3-4")
    add("--min-score", type=float, metavar="X", help="class grade: 0 for junk to 1 for a real view")
    add("--max-resolution", type=float, metavar="A", help="this good or better, in Å")
    add("--min-size", type=int, metavar="N", help="particles")
    add("--verdict", action="append", metavar="LIST", help=f"any of {','.join(VERDICTS)}")
    add("--molecule", action="append", metavar="LIST", help="numbers from 1, the largest")

    add = parser.add_argument_group("amendments").add_argument
    add(
        "--min-particle-score",
        type=float,
        metavar="X",
        help="keep the members with at least this score, from 0 to 1 (default: the run's cut, or "
        "0 with any limit)",
    )
    add("--add", action="append", metavar="LIST", help="classes to keep as well, whole")
    add("--drop", action="append", metavar="LIST", help="classes to leave out")
    add(
        "--balance",
        type=float,
        default=0.0,
        metavar="F",
        help="thin the commonest views: 0 changes nothing (default), and 1 levels them",
    )


def run(args: argparse.Namespace) -> None:
    choice = _choice(args)
    check_balance(args.balance)
    finished = FinishedRun(args.folder)
    result = finished.result
    figures = Figures.of(result)
    if args.run_id not in (None, run_id(result)):
        raise InputError(
            f"{finished.path} holds another run than the report that this command came from; "
            "name that run's folder, or choose again in this folder's report.html"
        )
    chosen = choice.apply(figures)
    least = choice.min_scores(figures, result.particles.scores is not None)
    kept = chosen_particles(result, chosen, args.balance, least)
    if not kept.any():
        raise InputError("no particle would be kept; lower --min-particle-score")
    targets = [path for path in (args.out, args.rest, args.averages) if path]
    replaced = finished.check_targets(targets, args.overwrite)
    finished.write_particles({args.out: kept, **({args.rest: ~kept} if args.rest else {})})
    if args.averages:
        finished.write_averages(args.averages, chosen)
    print("\n".join(_summary(args, result, chosen, least, kept)))
    for path in replaced:
        print(f"Replaced the earlier {path}")


def _file(*endings: str) -> Callable[[str], Path]:
    """The ending of a name chooses the format, so take none that would belie the content."""

    def parse(name: str) -> Path:
        if name.endswith("/") or os.path.isdir(name):
            example = Path(name, f"mine{endings[0]}")
            raise argparse.ArgumentTypeError(f"{name} is a folder; name a file, such as {example}")
        if Path(name).suffix.lower() not in endings:
            raise argparse.ArgumentTypeError(f"{name} must end in {' or '.join(endings)}")
        return Path(name)

    return parse


def _choice(args: argparse.Namespace) -> Choice:
    def ids(texts: list[str] | None) -> list[int] | None:
        return None if texts is None else parse_ids(",".join(texts))

    return Choice(
        ids(args.classes),
        args.min_score,
        args.max_resolution,
        args.min_size,
        args.verdict and re.findall(r"[^\s,]+", ",".join(args.verdict).lower()),
        ids(args.molecule),
        ids(args.add) or (),
        ids(args.drop) or (),
        args.min_particle_score,
    )


def _summary(
    args: argparse.Namespace,
    result: Classification,
    chosen: np.ndarray,
    least: np.ndarray,
    kept: np.ndarray,
) -> list[str]:
    classes = result.classes
    count = int(kept.sum())
    total = int(classes.sizes.sum())
    extra = int(classes.duplicates[chosen].sum())
    passing = int(chosen_particles(result, chosen, min_score=least).sum())
    low = int(classes.sizes[chosen].sum()) - extra - passing
    thinned = passing - count
    lines = [
        f"Chose {counted(int(chosen.sum()), 'class')}: {spell_ids(np.flatnonzero(chosen) + 1)}"
    ]
    if extra:
        lines.append(f"Left out {counted(extra, 'duplicate pick')}.")
    if low:
        lines.append(f"Left out {counted(low, 'particle')} with a score under {least.max():g}.")
    if args.balance:
        lines.append(f"Thinned the commonest views by {counted(thinned, 'particle')}.")
    lines.append(f"{counted(count, 'particle')} ({percent(count, total)}): {args.out}")
    if args.rest:
        lines.append(f"The other {total - count:,}: {args.rest}")
    if args.averages:
        lines.append(f"Averages: {args.averages}")
    if args.out.suffix.lower() == ".star" and (warning := dark_particles(result)):
        lines.append(f"Warning: {warning}")
    return lines
