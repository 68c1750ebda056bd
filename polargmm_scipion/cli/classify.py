"""Classify and align particles in 2D.

    polargmm classify particles.star --out run1 --diameter 180
    polargmm classify run1/selected.star --out run2 --classes 100
    polargmm classify more.star --out run3 --references run2 --align-only
    polargmm classify one_view.star --out states --classes 4 --no-alignment
    mpirun -np 8 polargmm classify particles.star --out run4 --classes 200 --resume

Start with DIR/report.html. DIR/selected.star has the particles of the good classes.
"""

from __future__ import annotations

import argparse
from dataclasses import fields

from ..engine import Settings
from ..engine.inputs import MODELS
from ..errors import InputError
from ..io.references import read_references
from ..job.tasks import Classify
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_files(parser)
    add_options(parser)


def add_options(parser: argparse.ArgumentParser) -> None:
    options.add_search(parser)
    add = parser.add_argument
    add(
        "--classes",
        type=int,
        metavar="K",
        help="how many (default: from the number and the strength of the particles, "
        "or one for each reference)",
    )
    add("--seed", type=int, metavar="N", help="the same seed gives the same result (default: 0)")
    add("--mirror", action="store_true", help="also search mirror images, which RELION cannot hold")
    add(
        "--no-alignment",
        action="store_true",
        help="keep the input's angles and shifts, and only sort the particles into classes",
    )
    add(
        "--average-pixel-size",
        type=float,
        metavar="A",
        help="write smaller averages, with pixels of about this size in Å (default: the input's)",
    )
    add("--name", metavar="TEXT", help="the report's title (default: the name of DIR)")

    group = parser.add_argument_group("picks")
    group.add_argument(
        "--duplicate-distance",
        type=float,
        metavar="A",
        help="picks this close in Å, once shifted, are one particle; 0 turns the check off "
        "(default: from the diameter)",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--filaments",
        action="store_const",
        const=True,
        help="the particles are helical segments (default: if they have tubes and psi priors)",
    )
    add("--no-filaments", action="store_const", const=False, dest="filaments", help="they are not")

    add = parser.add_argument_group("references").add_argument
    add(
        "--references",
        metavar="FILE",
        help="start from these averages: a run's folder, a model.npz, a classes.star, "
        "RELION's model.star or optimiser.star, or a stack",
    )
    add("--reference-pixel-size", type=float, metavar="A", help="in Å (default: the file's)")
    add("--align-only", action="store_true", help="keep the references; only align and assign")
    add(
        "--keep-numbers",
        action="store_true",
        help="refine the references so that each keeps its number; new classes follow them",
    )

    _add_method(parser)
    options.add_input_and_running(parser)


def run(args: argparse.Namespace) -> None:
    job = options.job_from(args)
    given = {field.name: getattr(args, field.name, None) for field in fields(Settings)}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    if args.no_alignment and args.ignore_shifts:
        raise InputError("--no-alignment keeps the input's shifts; leave out --ignore-shifts")
    if args.references is not None:
        start, files = read_references(args.references, args.reference_pixel_size)
        job.run(Classify(settings, start, files, args.name))
    elif args.reference_pixel_size is not None:
        raise InputError("--reference-pixel-size has no references; add --references")
    else:
        job.run(Classify(settings, name=args.name))


def _add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method", "By default the model and the data decide these.")
    add = group.add_argument
    add("--model", choices=MODELS, help="marginal (default) for real data; polar is the paper's")
    centering = group.add_mutually_exclusive_group().add_argument
    centering("--centering", action="store_const", const=True, help="start from EM centering")
    centering("--no-centering", action="store_const", const=False, dest="centering", help="do not")
    add("--centering-iterations", type=int, metavar="N", help="iterations of EM centering")
    add("--iterations", type=int, metavar="N", help="iterations of EM")
    add("--components", type=int, metavar="N", help="steerable principal components")
    add("--radius-ratio", type=float, metavar="X", help="radius of the basis over half the box")
    add("--band-limit", type=float, metavar="A", help="finest detail used for alignment, in Å")
    add("--batch-size", type=int, metavar="N", help="particles in each iteration")
    add("--angles", type=int, metavar="N", help="size of the angle grid")
    add("--shift-rings", type=int, metavar="N", help="rings in the shift grid")
