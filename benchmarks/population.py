"""Measure the default settings on a population of random specimens, whose truth is known.

    python benchmarks/population.py 1 32
    python benchmarks/population.py 1 24 --maps
    python benchmarks/population.py 1 32 --revision HEAD

Each number draws one specimen, and always the same. One set's figures are noisy, so compare
versions on the same numbers, and judge a change on other numbers than those it was developed on.
This checkout simulates and measures, whichever revision runs.
"""

from __future__ import annotations

import math
import random
import shutil
import sys
from argparse import Namespace
from pathlib import Path
from statistics import fmean
from typing import Dict, NamedTuple

import harness

sys.path.insert(0, str(harness.ROOT))

import accuracy
import compare

from polargmm_scipion.io import load_result
from polargmm_scipion.io.maps import load_reconstruction
from polargmm_scipion.simulate import Recipe, Simulation, random_molecule, simulate
from polargmm_scipion.simulate.files import write_set

SYMMETRIES = "C1", "C1", "C1", "C2", "C3", "C4", "C6", "D2", "D3", "D7", "T", "O", "I"
BOX = 64
CLASSES = 20
SNR_RANGE = 0.0125, 0.2
FAINT_SNR = 0.05  # the middle of that range, which is drawn evenly in the logarithm

FIGURES = "lost", "junk", "error", "unsorted", "cycles", "cpu"
MAP_FIGURES = "map_right", "symmetry_right", "states_right", "map_cpu"
Figures = Dict[str, float]


class Specimen(NamedTuple):
    symmetry: str
    field: float  # Å across the molecule's map, of which it spans three fifths
    recipe: Recipe


def main() -> None:
    args = arguments()
    specimens = {number: draw(number) for number in range(args.first, args.last + 1)}
    with harness.workspace(args.keep) as work:
        versions = {"checkout": harness.ROOT}
        if args.revision:
            versions = dict([compare.export(args.revision, work), *versions.items()])
        found: dict[str, dict[int, Figures]] = {version: {} for version in versions}
        for number, specimen in specimens.items():
            folder = work / str(number)
            simulation = simulated(specimen, folder)
            for version, tree in versions.items():
                figures = measure(specimen, simulation, folder / version, tree, args)
                found[version][number] = figures
                harness.say(f"set {number}, {version}: error {figures['error']:.3f}")
            if not args.keep:
                shutil.rmtree(folder)
    names = FIGURES + MAP_FIGURES if args.maps else FIGURES
    harness.print_machine()
    print_sets(specimens, found, names)
    print_means(specimens, found, names)


def arguments() -> Namespace:
    parser = harness.parser_for(__doc__, threads=1)
    add = parser.add_argument
    add("first", type=harness.positive, help="the first specimen's number")
    add("last", type=harness.positive, help="the last one's")
    add("--maps", action="store_true", help="reconstruct too, finding the symmetry and the states")
    add("--revision", help="a commit, branch or tag to run beside the checkout")
    args = parser.parse_args()
    if args.last < args.first:
        parser.error("the last number is below the first; swap them")
    return args


def draw(number: int) -> Specimen:
    rng = random.Random(number)
    symmetry = rng.choice(SYMMETRIES)
    field = rng.uniform(200, 400)
    recipe = Recipe(
        count=rng.randrange(2000, 5001, 100),
        box=BOX,
        fill=rng.uniform(0.5, 0.7),
        views=rng.choice([0, 0, 3, 6]),
        jitter=rng.uniform(10, 25),
        rarest=0.2,
        snr=math.exp(rng.uniform(*map(math.log, SNR_RANGE))),
        max_shift=field / 20,
        ctf=True,
        junk=rng.uniform(0, 0.6),
        seed=number,
        junk_kinds="empty,ice,carbon,broken,lump,aggregate,membrane",
        neighbours=rng.choice([0, 1, 2]),
        second_state=rng.choice([0, 0, rng.uniform(0.2, 0.5)]),
    )
    return Specimen(symmetry, field, recipe)


def simulated(specimen: Specimen, folder: Path) -> Simulation:
    volume = random_molecule(BOX, specimen.symmetry, specimen.recipe.seed)
    simulation = simulate(volume, specimen.field / BOX, specimen.recipe)
    folder.mkdir(exist_ok=True)
    write_set(folder, simulation, specimen.symmetry)
    return simulation


def measure(
    specimen: Specimen, simulation: Simulation, out: Path, tree: Path, args: Namespace
) -> Figures:
    """Run the code in `tree` on the set that lies beside `out`."""
    options = "--overwrite", "--threads", args.threads
    command = "classify", out.with_name("particles.star"), "--out", out, *options
    run = compare.run_version(
        tree, [*command, "--classes", CLASSES, "--diameter", round(simulation.diameter)]
    )
    result = load_result(out / "result.npz")
    figures = accuracy.selection_errors(simulation.junk == 0, result.kept)
    figures.update(cycles=accuracy.true_cycles(simulation, result), cpu=run.cpu)
    if not args.maps:
        return figures

    maps = out.with_name(f"{out.name}-map")
    try:
        run = compare.run_version(
            tree, ["reconstruct", out, "--out", maps, *options, "--symmetry=auto", "--states=auto"]
        )
    except SystemExit as failure:  # as when too few particles were selected
        harness.say(str(failure))
        return {**figures, "map_right": False}
    found = load_reconstruction(maps / "reconstruction.npz")
    return {
        **figures,
        **accuracy.map_figures(simulation, specimen.symmetry, found),
        "map_cpu": run.cpu,
    }


def print_sets(
    specimens: dict[int, Specimen], found: dict[str, dict[int, Figures]], names: tuple[str, ...]
) -> None:
    rows = []
    for number, (symmetry, _, recipe) in specimens.items():
        states = 2 if recipe.second_state else 1
        drawn = number, symmetry, recipe.count, f"{recipe.snr:.3f}", recipe.views or "even", states
        for version, sets in found.items():
            rows.append([*drawn, version, *harness.cells(sets[number], names)])
    heads = ["set", "symmetry", "picks", "SNR", "views", "states", "version", *names]
    harness.print_table("Each set", heads, rows)


def print_means(
    specimens: dict[int, Specimen], found: dict[str, dict[int, Figures]], names: tuple[str, ...]
) -> None:
    faint = [number for number, each in specimens.items() if each.recipe.snr < FAINT_SNR]
    strong = [number for number in specimens if number not in faint]
    rows = []
    for group, numbers in {"all": list(specimens), "faint": faint, "strong": strong}.items():
        for version, sets in found.items():
            figures = means([sets[number] for number in numbers])
            rows.append([group, len(numbers), version, *harness.cells(figures, names)])
    title = f"Means; a faint set has an SNR under {FAINT_SNR}"
    harness.print_table(title, ["sets", "count", "version", *names], rows)


def means(sets: list[Figures]) -> Figures:
    """Average each figure over the sets that have it."""
    names = {name for figures in sets for name in figures}
    return {name: fmean(figures[name] for figures in sets if name in figures) for name in names}


if __name__ == "__main__":
    main()
