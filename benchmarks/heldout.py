"""Measure the held-out gain of a classification, which needs no truth, and RELION's beside it.

    python benchmarks/heldout.py particles.star --classes 20 --diameter 180
    python benchmarks/heldout.py particles.star --classes 20 --diameter 180 --relion relion_refine

An eighth of each image's Fourier coefficients get random phases, and the programs classify these
copies. The gain is how well their classes and poses then predict the true coefficients, so that
fitting noise earns nothing. To measure another program, run it on DIR/copies/particles.star, which
--keep DIR leaves, and repeat the command with --score RESULT.star.
"""

from __future__ import annotations

import shlex
import sys
from argparse import Namespace
from pathlib import Path

import harness
from prediction import HeldOut
from relion import Relion

from polargmm_scipion.errors import InputError

FIGURES = ("outline", "detail", "classes_used")


def main() -> None:
    args = arguments()
    relion = Relion.at(args.relion) if args.relion else None
    held = HeldOut(args.star, args.count, args.seed)
    rows, runs = [], []
    with harness.workspace(args.keep) as work:
        flags = ["--classes", str(args.classes), "--diameter", str(args.diameter)]
        data, results = harness.Dataset(work / "copies", flags), {}
        if not args.score:
            held.write_copies(data.folder)
            options = "--seed", args.seed, *args.flags
            for _ in range(2):
                ours = harness.classify(data, work / "polargmm", *options, threads=args.threads)
                if "Compiling" not in ours.output:
                    break
            runs.append(ours)
            results["PolarGMM"] = work / "polargmm" / "particles.star"
        if relion:
            out = work / "relion"
            run, results[str(relion)], _ = relion.classify(data, out, args.threads, args.iterations)
            runs.append(run)
        results.update({str(path): path for path in args.score})
        for index, (name, star) in enumerate(results.items()):
            seconds = runs[index].costs()[:2] if runs else ["", ""]
            rows.append([name, *seconds, *harness.cells(held.score(star, args.diameter), FIGURES)])
    harness.print_machine()
    title = f"{len(held.rows):,} particles; held-out gain, in nats a particle"
    harness.print_table(title, ["program", *harness.COST_HEADS[:2], *FIGURES], rows)
    if relion:
        print(relion.ratio(*runs))


def arguments() -> Namespace:
    parser = harness.parser_for(__doc__, threads=1)
    add, others = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("star", type=Path, help="the particles")
    add("--classes", type=harness.positive, default=50, help="default: 50")
    add("--diameter", type=float, required=True, help="in Å")
    add("--flags", type=shlex.split, default=[], help="more options of `polargmm classify`")
    add("--count", type=harness.positive, help="use a random subset of the particles")
    add("--seed", type=int, default=1, help="of the subset, the hidden part and the fit")
    others("--relion", metavar="PROGRAM", help="also run this relion_refine")
    add("--iterations", type=harness.positive, default=25, help="of RELION; default: 25")
    others("--score", type=Path, nargs="+", default=[], metavar="STAR", help="only measure these")
    return parser.parse_args()


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
