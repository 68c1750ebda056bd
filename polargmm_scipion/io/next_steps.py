"""What to do with a reconstruction: the files that it leaves, and RELION's commands for them."""

from __future__ import annotations

import math
import os
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..engine import Reconstruction
from ..engine.models.maps.filtering import MASK_EDGE
from .maps import ARCHIVE, MAPS, state_files
from .particles import ParticleSet

#: Cycles across the diameter that RELION keeps of the map. They fix the shape, and the half sets
#: that start from it then share no detail.
REFERENCE_CYCLES = 6
MASK_LEVEL = 0.2  # of the map's peak; above the noise, and below the edge of a domain
#: The options of RELION 3.1's "3D auto-refine" job, with the defaults of its form.
_AUTO_REFINE = (
    "--auto_refine --split_random_halves --flatten_solvent --zero_mask --oversampling 1 "
    "--healpix_order 2 --auto_local_healpix_order 4 --offset_range 5 --offset_step 2 "
    "--low_resol_join_halves 40 --norm --scale --pad 2 --dont_combine_weights_via_disc"
)


class RelionCommands(NamedTuple):
    """Lines for a POSIX shell. Each list stands alone, and begins by changing to the `folder`."""

    folder: str  # from which the images' names resolve
    refine: list[str]  # 3D auto-refinement
    postprocess: list[str]  # a mask, and the masked FSC of the half maps


def relion_commands(
    result: Reconstruction, source: ParticleSet, home: Path, state: int = 0
) -> RelionCommands:
    """Return the commands for a state (from 0) of the result in `home`.

    `source` is the set as its STAR files were written.
    """
    folder = next(iter(source.located.roots), Path.cwd()).resolve()
    home = home.resolve()
    home = home.relative_to(folder) if folder in home.parents else home
    if str(home).startswith("-"):  # or it would pass for an option
        home = folder / home
    files = state_files(result)[state]
    out = home / "relion" / Path(files.map).stem
    states = result.each_state
    enter = [_line("cd", folder), _line("mkdir -p", out)]

    refine = list(enter)
    reference = home / files.map
    if result.dark:
        inverted = out / "dark.mrc"
        refine.append(_line("relion_image_handler --multiply_constant -1", i=reference, o=inverted))
        reference = inverted
    off_centre = 0 if result.centre is None else np.linalg.norm(result.centre)
    side = source.particles.box * source.particles.pixel_size
    mask_diameter = min((1 + MASK_EDGE / 2) * result.diameter + 2 * off_centre, side)
    resolution = states.resolution[state]
    low_pass = max(result.diameter / REFERENCE_CYCLES, min(resolution, result.diameter))
    command = _line(
        "mpirun -n 3 relion_refine_mpi",
        i=home / files.particles,
        ref=reference,
        o=out / "run",
        sym=states.symmetries[state] if result.on_axes else "C1",
        particle_diameter=math.floor(mask_diameter),
        ini_high=math.ceil(low_pass),
    )
    refine.append(" ".join([command, *_ctf_flags(source), _AUTO_REFINE]))

    mask = out / "mask.mrc"
    postprocess = [
        *enter,
        _line(
            "relion_mask_create --extend_inimask 2 --width_soft_edge 6",
            i=home / files.map,
            o=mask,
            ini_threshold=f"{MASK_LEVEL * states.volumes[state].max():.3g}",
        ),
        _line(
            "relion_postprocess",
            i=home / files.half1,
            i2=home / files.half2,
            mask=mask,
            angpix=f"{source.particles.pixel_size:.6g}",
            o=out / "postprocess",
        ),
    ]
    return RelionCommands(str(folder), refine, postprocess)


def labelled_scripts(
    result: Reconstruction, source: ParticleSet, home: Path
) -> list[tuple[str, str]]:
    """Return each state's commands as (label, text to paste), the refinements first."""
    refinements = []
    checks = []
    for state, subject in enumerate(subjects(result)):
        commands = relion_commands(result, source, home, state)
        refinements.append((f"To refine {subject} in RELION:", commands.refine))
        checks.append((f"To get RELION's masked FSC of {subject}:", commands.postprocess))
    return [(label, " &&\n".join(lines)) for label, lines in refinements + checks]


def subjects(result: Reconstruction) -> list[str]:
    """Return what a sentence calls each state."""
    if result.states is None:
        return ["the map"]
    return [f"state {state + 1}" for state in range(len(result.states.volumes))]


def output_files(result: Reconstruction) -> dict[str, str]:
    """Return a phrase on each file that the run writes, by name, the most useful first."""
    whose = " of the largest state" if result.states else ""
    volume, half1, half2 = MAPS
    phrases = {
        volume: f"the filtered and masked map{whose}",
        half1: f"the first half map{whose}, unfiltered and unmasked",
        half2: f"the second half map{whose}",
        "selected.star": "the selected particles, with their poses and half sets",
        "particles.star": "all usable picks, with their poses and scores",
    }
    for number, files in enumerate(state_files(result) if result.states else [], 1):
        phrases[files.map] = f"the filtered and masked map of state {number}"
        phrases[files.half1] = f"the first half map of state {number}"
        phrases[files.half2] = f"the second half map of state {number}"
        phrases[files.particles] = f"the selected particles of state {number}"
        if files.difference:
            phrases[files.difference] = f"state {number} minus state 1, both filtered alike"
    if result.particles.rejection.any():
        phrases["rejected.star"] = "the picks whose image or CTF is unusable"
    phrases["report.html"] = "the verdict, the map and its figures"
    phrases["run.json"] = "the settings, the figures and RELION's commands, for scripts"
    phrases[ARCHIVE] = "the whole result, for Python"
    return phrases


def _ctf_flags(source: ParticleSet) -> list[str]:
    ctf = source.particles.ctf
    if ctf is None:
        return []
    flags = ["--ctf", "--ctf_corrected_ref"]
    if np.all(ctf.phase_flipped):
        flags.append("--ctf_phase_flipped")
    return flags


def _line(program: str, *paths: Path, **options: object) -> str:
    words = [os.fspath(path) for path in paths]
    for name, value in options.items():
        words += [f"--{name}", str(value)]
    return f"{program} {shlex.join(words)}"
