"""Measure many particles, and a large box, at the default shift search.

    python benchmarks/scale.py --keep DIR

The defaults write about 9 GB of images. Counts above --distinct list the same images again.
"""

from __future__ import annotations

import shutil
from argparse import Namespace
from itertools import cycle, islice
from pathlib import Path
from typing import Iterator

import harness
from harness import Dataset

RECIPE = ("--ctf", "--snr", 0.1, "--max-shift", 15)
FIGURES = ("acc", "ami")


def main() -> None:
    parser = harness.parser_for(__doc__, threads=harness.CORES)
    for name, default, meaning in (
        ("counts", [100_000, 1_000_000], "particles in each run; give none to skip these runs"),
        ("distinct", 100_000, "images behind those runs"),
        ("classes", 100, "classes in those runs"),
        ("box", 96, "their box"),
        ("boxes", [96, 512], "boxes to compare; give none to skip the comparison"),
        ("box-count", 5000, "particles in that comparison"),
        ("box-classes", 20, "classes in it"),
    ):
        parser.add_argument(
            f"--{name}",
            type=harness.positive,
            nargs="*" if isinstance(default, list) else None,
            default=default,
            help=f"{meaning}: %(default)s",
        )
    args = parser.parse_args()

    runs, rows = {}, []
    with harness.workspace(args.keep) as work:
        for data, count, box, has_truth in cases(work, args):
            out = work / f"{data.folder.name}-classes"
            run = runs[f"{count:,} × {box}"] = harness.classify(data, out, threads=args.threads)
            figures = harness.cells(harness.evaluate(data, out) if has_truth else {}, FIGURES)
            size = f"{count:,}", box, data.flag("--classes")
            rows.append([*size, *run.costs(), f"{1e6 * run.wall / count:,.0f}", *figures])
    harness.print_machine()
    heads = ["particles", "box", "classes", *harness.COST_HEADS, "µs a particle", *FIGURES]
    harness.print_table(f"With --threads {args.threads}; as many views as classes", heads, rows)
    harness.print_stages(runs)


def cases(work: Path, args: Namespace) -> Iterator[tuple[Dataset, int, int, bool]]:
    """Yield each set with its count and box, and whether its truth applies to it."""

    def simulate(count: int, box: int, views: int) -> Dataset:
        options = "--count", count, "--box", box, "--views", views
        data = harness.simulate(work / f"{count}x{box}", *options, *RECIPE)
        return Dataset(
            data.folder, ["--classes", str(views), "--diameter", data.flag("--diameter")]
        )

    def discard(data: Dataset) -> None:
        if not args.keep:
            shutil.rmtree(data.folder)

    if args.counts:
        distinct = min(args.distinct, max(args.counts))
        base = simulate(distinct, args.box, args.classes)
        for count in args.counts:
            data = base if count == distinct else repeated(base, count)
            yield data, count, args.box, data is base
        discard(base)
    for box in args.boxes:
        data = simulate(args.box_count, box, args.box_classes)
        yield data, args.box_count, box, True
        discard(data)


def repeated(base: Dataset, count: int) -> Dataset:
    """Return a set whose STAR file cycles through the images of `base` for `count` rows."""
    folder = base.folder.with_name(f"{base.folder.name}-as-{count}")
    folder.mkdir(exist_ok=True)
    (folder / "particles.mrcs").unlink(missing_ok=True)
    (folder / "particles.mrcs").symlink_to(base.folder / "particles.mrcs")
    lines = (base.folder / "particles.star").read_text().splitlines(keepends=True)
    rows = [line for line in lines if "@" in line]
    with open(folder / "particles.star", "w") as star:
        star.writelines(lines[: lines.index(rows[0])])
        star.writelines(islice(cycle(rows), count))
    return Dataset(folder, base.flags)


if __name__ == "__main__":
    main()
