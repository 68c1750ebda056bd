"""Centre particles, without references.

    polargmm center particles.star --out centred --diameter 180

DIR/particles.star has the shifts that bring each particle to the middle of its box.
"""

from __future__ import annotations

import argparse
from dataclasses import replace

from ..engine import Settings
from ..engine.inputs import CENTERING_METHODS
from ..job.tasks import Center
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_files(parser)
    options.add_search(parser)
    parser.add_argument(
        "--method",
        choices=CENTERING_METHODS,
        help="classes (default) aligns to class averages; em is the paper's, for clean images",
    )
    parser.add_argument(
        "--iterations",
        type=int,
        metavar="N",
        help=f"of the method em, which this implies (default: {Settings.centering_iterations})",
    )
    options.add_input_and_running(parser)


def run(args: argparse.Namespace) -> None:
    settings, method = Settings(diameter=args.diameter, max_shift=args.max_shift), args.method
    if args.iterations is not None:
        settings, method = replace(settings, centering_iterations=args.iterations), method or "em"
    options.job_from(args).run(Center(settings, method=method))
