"""Make a first 3D map from classified particles. It needs no reference.

    polargmm reconstruct run1 --out map1
    polargmm reconstruct run1 --out map2 --molecule 2 --symmetry D7
    polargmm reconstruct run1 --out map3 --symmetry auto --states auto
    polargmm reconstruct Class2D/job008/run_it025_data.star --out map4 --classes 1,3-9

DIR gets the map, its half maps, the particles with their 3D poses, and a report that says whether
to believe the map. Without a reference, its hand is arbitrary. Any output of a run stands for the
run, whose selection, diameter, duplicate distance and reading of the input are taken over.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..choice import parse_ids
from ..engine import Classified, ReferenceMap
from ..engine.models.maps.records import MOST_STATES
from ..errors import InputError
from ..io import read_particles
from ..io.reference_map import read_reference_map
from ..job.fingerprint import job_digest
from ..job.reconstruct import Reconstruct, ignores_ctf, read_classes, read_classes_as_0_3
from ..job.runner import Job
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="RUN", help="a run of classify, or a STAR file with poses")
    add("--out", required=True, type=Path, metavar="DIR", help="the output folder")
    add(
        "--molecule", type=int, metavar="N", help="use this one's classes (default: 1, the largest)"
    )
    add("--classes", action="append", metavar="LIST", help="use these classes, such as 1,3-4")
    add(
        "--symmetry",
        default="C1",
        metavar="GROUP",
        help="Cn, Dn, T, O, I or I1 to I4; auto has it found (default: none)",
    )
    add(
        "--states",
        default="1",
        metavar="N",
        help=f"sort the particles into 1 to {MOST_STATES} maps; auto into as many as they support "
        "(default: 1)",
    )
    add("--reference", type=Path, metavar="MAP", help="start from this MRC map, in its frame")
    add("--reference-pixel-size", type=float, metavar="A", help="in Å; overrides that map's")
    add("--flip-hand", action="store_true", help="give the mirror image of the map, and its poses")
    add("--diameter", type=float, metavar="A", help="in Å (default: the run's, or estimated)")
    add("--seed", type=int, default=0, metavar="N", help="of the random starts (default: 0)")
    add(
        "--duplicate-distance",
        type=float,
        metavar="A",
        help="picks this close in Å, once shifted, are one particle; 0 turns the check off "
        "(default: the run's, or from the diameter)",
    )

    group = parser.add_argument_group("input", "By default it is read as the run read it.")
    add = group.add_argument
    add("--pixel-size", type=float, metavar="A", help="in Å; overrides the file's")
    add("--image-root", type=Path, metavar="DIR", help="the folder that image paths start from")
    add = group.add_mutually_exclusive_group().add_argument
    add("--no-ctf", action="store_true", help="ignore the particles' CTF")
    add("--ctf", action="store_true", help="use it, even if the run did not")
    options.add_phase_flipping(group)
    options.add_running(parser)


def run(args: argparse.Namespace) -> None:
    star, classified = read_classes(args.folder, _class_numbers(args), args.molecule)
    reading = {
        "pixel_size": args.pixel_size,
        "image_root": args.image_root,
        "no_ctf": args.no_ctf or (not args.ctf and ignores_ctf(args.folder)),
        "phase_flipped": args.phase_flipped,
        "unflipped": args.unflipped,
        "for_map": True,
    }
    job = Job(
        input=str(star),
        out=args.out,
        reading=reading,
        threads=args.threads,
        scratch=args.scratch,
        cache_gb=args.cache_gb,
        resume=args.resume,
        overwrite=args.overwrite,
        fingerprint_in_0_3=lambda: _fingerprint_in_0_3(args, reading),
    )
    job.run(_task(args, classified))


def _class_numbers(args: argparse.Namespace) -> list[int] | None:
    return args.classes and parse_ids(",".join(args.classes))


def _task(args: argparse.Namespace, classified: Classified) -> Reconstruct:
    if args.diameter is not None:
        classified = replace(classified, diameter=args.diameter)
    if args.duplicate_distance is not None:
        classified = replace(classified, duplicate_distance=args.duplicate_distance)
    return Reconstruct(
        classified=classified,
        symmetry=args.symmetry,
        seed=args.seed,
        files=[args.reference] if args.reference else [],
        states=args.states,
        reference=_reference(args),
        flip_hand=args.flip_hand,
    )


def _reference(args: argparse.Namespace) -> ReferenceMap | None:
    if args.reference is not None:
        return read_reference_map(args.reference, args.reference_pixel_size)
    if args.reference_pixel_size is not None:
        raise InputError("--reference-pixel-size is given without a map; add --reference")
    return None


def _fingerprint_in_0_3(args: argparse.Namespace, reading: dict[str, Any]) -> str | None:
    """Return None if that release refused this input."""
    try:
        star, classified = read_classes_as_0_3(args.folder, _class_numbers(args), args.molecule)
        source = read_particles(star, **{**reading, "no_ctf": args.no_ctf})
    except InputError:
        return None
    return job_digest(source, _task(args, classified).parameters)
