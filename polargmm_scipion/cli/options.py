"""The options that the jobs share."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..job.runner import Job

_READING = (
    *("pixel_size", "image_root", "ignore_shifts", "phase_flipped", "no_ctf"),
    *("stack", "flip_y", "unflipped"),
)


def add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help="a STAR, .cs or .xmd file, or a stack")
    add("--out", required=True, type=Path, metavar="DIR", help="the output folder")


def add_search(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--diameter", type=float, metavar="A", help="the particle's, in Å (default: estimated)")
    add(
        "--max-shift",
        type=float,
        metavar="A",
        help="radius of the shift search in Å; 0 for none (default: a sixth of the diameter)",
    )


def add_input_and_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("input")
    add = group.add_argument
    add("--pixel-size", type=float, metavar="A", help="in Å; needed for a stack, else overrides")
    add("--image-root", type=Path, metavar="DIR", help="the folder that image paths start from")
    add("--ignore-shifts", action="store_true", help="start from zero, not the input's shifts")
    add("--no-ctf", action="store_true", help="ignore the input's CTF")
    add("--stack", type=Path, metavar="FILE", help="the images of a cisTEM STAR file")
    add_phase_flipping(group)
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--flip-y",
        action="store_const",
        const=True,
        help="count a .cs file's y from the micrograph's last row (default: as fits the file)",
    )
    add("--no-flip-y", action="store_const", const=False, dest="flip_y", help="from its first")
    add_running(parser)


def add_phase_flipping(group: argparse._ArgumentGroup) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--phase-flipped", action="store_true", help="the images are already phase-flipped")
    add("--no-phase-flipped", action="store_true", dest="unflipped", help="they are not")


def add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--threads", type=int, metavar="N", help="for each MPI rank (default: all free to it)")
    add(
        "--scratch", type=Path, metavar="DIR", help="for a cache past its budget (default: $TMPDIR)"
    )
    add("--cache-gb", type=float, metavar="X", help="memory for each rank's cache (default: 1)")
    add("--resume", action="store_true", help="continue this same run, if DIR holds it")
    add("--overwrite", action="store_true", help="replace whatever other run DIR holds")


def job_from(args: argparse.Namespace) -> Job:
    reading = {name: getattr(args, name) for name in _READING}
    resources = args.threads, args.scratch, args.cache_gb
    return Job(args.input, args.out, reading, *resources, args.resume, args.overwrite)
