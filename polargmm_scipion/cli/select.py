"""Write the particles of the classes that you choose from a finished run.

    polargmm select run1 --classes 1,3-4 --out mine.star
    polargmm select run1 --add 7 --drop 2 --out mine.star --rest others.star
    polargmm select run1 --verdict keep --molecule 2 --out small.star --averages small.mrcs
    polargmm select run1 --balance 0.5 --out even.cs

A class is chosen if it meets every limit given. With no limit, the run's own choice stands.
--add and --drop then amend that set. Extra picks of a particle are always left out.
"""

from __future__ import annotations

import argparse
import re
from pathlib import Path

import numpy as np

from ..choice import (
    VERDICTS,
    Choice,
    Figures,
    check_balance,
    chosen_particles,
    parse_ids,
    spell_ids,
)
from ..engine import Classification
from ..errors import InputError
from ..findings import counted
from ..job.subset import FinishedRun


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="RUN", help="the output folder of polargmm classify")
    add("--out", required=True, type=Path, metavar="FILE", help=".star, or .cs if the input was")
    add("--rest", type=Path, metavar="FILE", help="also write all the other particles")
    add("--averages", type=Path, metavar="FILE", help="also write the chosen averages, as .mrcs")
    add("--overwrite", action="store_true", help="replace these files, whatever they hold")

    add = parser.add_argument_group("limits").add_argument
    add("--classes", action="append", metavar="LIST", help="class numbers, such as 1,3-4")
    add("--min-score", type=float, metavar="X", help="0 for junk to 1 for a real view")
    add("--max-resolution", type=float, metavar="A", help="this good or better, in Å")
    add("--min-size", type=int, metavar="N", help="particles")
    add("--verdict", action="append", metavar="LIST", help=f"any of {','.join(VERDICTS)}")
    add("--molecule", action="append", metavar="LIST", help="numbers from 1, the largest")

    add = parser.add_argument_group("amendments").add_argument
    add("--add", action="append", metavar="LIST", help="classes to keep as well")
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
    if args.averages and args.averages.suffix.lower() not in (".mrcs", ".mrc"):
        raise InputError(f"the averages are a stack; name it {args.averages.stem}.mrcs")
    finished = FinishedRun(args.folder)
    chosen = choice.apply(Figures.of(finished.result))
    kept = chosen_particles(finished.result, chosen, args.balance)
    targets = [path for path in (args.out, args.rest, args.averages) if path]
    finished.check_targets(targets, args.overwrite)
    finished.write_particles({args.out: kept, **({args.rest: ~kept} if args.rest else {})})
    if args.averages:
        finished.write_averages(args.averages, chosen)
    print("\n".join(_summary(args, finished.result, chosen, kept)))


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
    )


def _summary(
    args: argparse.Namespace, result: Classification, chosen: np.ndarray, kept: np.ndarray
) -> list[str]:
    classes, count = result.classes, int(kept.sum())
    total, extra = int(classes.sizes.sum()), int(classes.duplicates[chosen].sum())
    thinned = int(classes.sizes[chosen].sum()) - extra - count
    lines = [
        f"Chose {counted(int(chosen.sum()), 'class')}: {spell_ids(np.flatnonzero(chosen) + 1)}"
    ]
    if extra:
        lines.append(f"Left out {counted(extra, 'duplicate pick')}.")
    if args.balance:
        lines.append(f"Thinned the commonest views by {counted(thinned, 'particle')}.")
    lines.append(f"{counted(count, 'particle')} ({count / total:.0%}): {args.out}")
    if args.rest:
        lines.append(f"The other {total - count:,}: {args.rest}")
    if args.averages:
        lines.append(f"Averages: {args.averages}")
    return lines
