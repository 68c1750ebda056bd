"""Simulate particles with known views and poses, from a map or a made-up molecule.

polargmm simulate --out sim --ctf --max-shift 15
polargmm simulate --out sim --map emd.mrc --box 150 --fill 0.6 --count 10000 --dark
polargmm simulate --out sim --symmetry D3 --second-state 0.4 --views 0 --junk 0.2 --ctf
"""

from __future__ import annotations

import argparse
import math
import shlex
from dataclasses import fields
from pathlib import Path

from ..engine.operators.symmetry import GROUP_NAMES
from ..errors import InputError
from ..simulate import PHANTOM_FIELD, Recipe, Simulation, phantom, random_molecule, simulate
from ..simulate.files import check_folder, read_map, write_set
from ..simulate.junk import KINDS

_PHANTOM_BOX = 96
_PHANTOM_DETAIL = 128  # voxels; more would show nothing new
_CLASSES_FOR_EVERY_DIRECTION = 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def option(name: str, kind: type, metavar: str, words: str) -> None:
        default = getattr(Recipe, name.replace("-", "_"), None)
        words += "" if default is None else " (default: %(default)s)"
        parser.add_argument(f"--{name}", type=kind, metavar=metavar, default=default, help=words)

    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder to write")
    option("map", Path, "FILE", "cubic MRC map (default: the built-in phantom)")
    option("pixel-size", float, "ANGSTROM", "the map's pixel size, in place of its header's")
    option("count", int, "N", "particles")
    option("box", int, "PIXELS", f"image size (default: the map's; {_PHANTOM_BOX} for the phantom)")
    option("fill", float, "X", "crop or pad the map until the particle spans this share of the box")
    option("views", int, "N", "distinct views; 0 for every direction")
    option("jitter", float, "DEGREES", "standard deviation of the tilts around a view")
    option("rarest", float, "X", "population of the rarest view over that of the commonest")
    option("snr", float, "X", "signal variance over noise variance; inf for no noise")
    option("max-shift", float, "ANGSTROM", "radius of the disc of random shifts")
    option("junk", float, "X", "share of picks that are junk")
    option("junk-kinds", str, "NAMES", f"all, or any of {', '.join(KINDS[1:])}")
    option("neighbours", int, "N", "other particles around each pick, up to 6")
    option("seed", int, "N", "random seed")
    parser.add_argument("--ctf", action="store_true", help="apply a CTF and colour the noise")
    parser.add_argument("--dark", action="store_true", help="dark particles in place of white ones")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier set in DIR")
    option("symmetry", str, "GROUP", f"draw a random molecule with this symmetry: {GROUP_NAMES}")
    option("second-state", float, "X", "share of particles that have a partner bound")


def run(args: argparse.Namespace) -> None:
    simulation = _from_map(args) if args.map else _made_up(args)
    check_folder(args.out, args.overwrite)
    write_set(args.out, simulation, args.symmetry)
    print(
        f"Wrote {args.count:,} particles of {simulation.box} pixels of "
        f"{simulation.pixel_size:.4g} Å to {args.out}. To classify them:"
    )
    diameter = math.floor(simulation.diameter)  # never past the box, even if it fills it
    print(
        f"polargmm classify {shlex.quote(str(args.out / 'particles.star'))} "
        f"--out {shlex.quote(str(args.out / 'classes'))} "
        f"--classes {args.views or _CLASSES_FOR_EVERY_DIRECTION} "
        f"--diameter {diameter} --max-shift {args.max_shift:g}"
    )


def _recipe(args: argparse.Namespace, box: int | None) -> Recipe:
    values = {field.name: getattr(args, field.name) for field in fields(Recipe)}
    return Recipe(**{**values, "box": box})


def _made_up(args: argparse.Namespace) -> Simulation:
    box = _PHANTOM_BOX if args.box is None else args.box
    recipe, side = _recipe(args, box), min(box, _PHANTOM_DETAIL)
    field = PHANTOM_FIELD if args.pixel_size is None else args.pixel_size * box
    if args.symmetry is None:
        return simulate(phantom(side), field / side, recipe)
    return simulate(random_molecule(side, args.symmetry, args.seed), field / side, recipe)


def _from_map(args: argparse.Namespace) -> Simulation:
    if args.symmetry is not None:
        raise InputError("--symmetry draws a molecule in place of --map; give one of the two")
    recipe = _recipe(args, args.box)
    volume, stated = read_map(args.map)
    if args.pixel_size is None and not stated:
        raise InputError(f"{args.map} states no pixel size; give it with --pixel-size")
    try:
        return simulate(volume, stated if args.pixel_size is None else args.pixel_size, recipe)
    except InputError as error:
        raise InputError(f"{args.map}: {error}") from None
