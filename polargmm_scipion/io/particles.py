"""The one way in for particles: a STAR file, a cryoSPARC file or a bare stack."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..engine import Ctf, Particles
from ..engine.inputs import MAX_PARTICLES
from ..errors import InputError
from ..findings import counted
from . import optics
from .columns import Table, as_bytes, length
from .cryosparc import read_cs_metadata
from .locate import Located, locate, spell
from .metadata import Metadata, complete_optics, link, read_star_metadata
from .picks import read_picks
from .stacks import FORMATS, StackImages, marked_as_stack, open_stack, split_format


@dataclass(frozen=True)
class ParticleSet:
    """Particles for the engine, and their metadata as RELION 3.1 would have it."""

    path: Path
    particles: Particles
    table: Table  # columns of bytes, a row for each particle
    optics: Table  # likewise, a row for each optics group
    located: Located
    notes: list[str]  # how the input was understood, for the log


def read_particles(
    path: str | Path,
    *,
    pixel_size: float | None = None,
    image_root: str | Path | None = None,
    ignore_shifts: bool = False,
    phase_flipped: bool = False,
    no_ctf: bool = False,
) -> ParticleSet:
    """Read the metadata and check it against every stack's header. No image is kept in memory.

    `pixel_size` (Å) overrides the metadata's. `image_root` is the folder that image paths start
    from. `phase_flipped` says that the images are, where the metadata does not.
    """
    if pixel_size is not None and not 0 < pixel_size < np.inf:
        raise InputError(f"the pixel size is {pixel_size:g} Å; give a positive one")
    metadata, located = _open(os.fspath(path), Path(image_root) if image_root else None)
    images = located.images
    stated = optics.stated_pixel_sizes(metadata)
    if pixel_size is None:
        pixel_size = optics.common_pixel_size(metadata, stated, images.stacks[0].pixel_size)
        optics.check_stated_box(metadata, images.shape[1])
    ctf = None if no_ctf else optics.read_ctf(metadata, phase_flipped)
    origins = None if ignore_shifts else optics.read_origins(metadata, pixel_size)
    groups = np.unique(metadata.groups, return_inverse=True)[1]
    picks, remarks = read_picks(metadata)
    particles = Particles(images, pixel_size, ctf, groups, origins, **picks)

    notes = [_describe(particles, len(images.stacks), groups.max() + 1), *remarks]
    overridden = not np.allclose(stated, pixel_size, rtol=optics.SAME_SIZE)
    if overridden and not np.isnan(stated).all():
        low, high = float(np.nanmin(stated)), float(np.nanmax(stated))
        known = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        notes.append(f"The given pixel size replaces the file's {known} Å.")
    if ctf is not None and "rlnAmplitudeContrast" not in metadata:
        notes.append(f"The file has no amplitude contrast; using {Ctf.amplitude_contrast!r}.")
    if origins is not None:
        notes.append("The input's shifts are the starting point (--ignore-shifts starts from 0).")
    table, optics_table = _restate(metadata, particles, overridden, phase_flipped)
    table["rlnImageName"] = located.names
    return ParticleSet(metadata.path, particles, table, optics_table, located, notes)


def _open(name: str, image_root: Path | None) -> tuple[Metadata, Located]:
    file, format = split_format(name)
    path = Path(file)
    if format in FORMATS:
        stack = open_stack(name)
        _check_count(path, stack.shape[0])
        indices, files = np.arange(stack.shape[0]), np.zeros(stack.shape[0], np.int32)
        metadata = link(path, {"rlnImageName": spell(indices, files, [marked_as_stack(name)])})
        images, roots = StackImages([stack], files, indices), [Path.cwd()]
        return metadata, Located(images, metadata.table["rlnImageName"], roots)
    metadata = read_cs_metadata(path) if format == "cs" else read_star_metadata(path)
    _check_count(path, length(metadata.table))
    subtomograms = "rlnTomoName" in metadata or (
        "rlnImageDimensionality" in metadata
        and (metadata.numbers("rlnImageDimensionality") == 3).any()
    )
    if subtomograms:
        raise InputError(f"{path} lists subtomograms; give 2D particle images")
    return metadata, locate(metadata.table["rlnImageName"], path, image_root)


def _check_count(path: Path, count: int) -> None:
    if count > MAX_PARTICLES:
        raise InputError(f"{path} has {count:,} particles; split it into {MAX_PARTICLES:,} or less")


def _describe(particles: Particles, stacks: int, groups: int) -> str:
    ctf = particles.ctf
    state = "no CTF" if ctf is None else "with CTF"
    if ctf is not None:
        state += " (premultiplied)" if np.any(ctf.premultiplied) else ""
        state += " (phase-flipped)" if np.any(ctf.phase_flipped) else ""
    return (
        f"{counted(len(particles), 'particle')} in {counted(stacks, 'stack')}: box "
        f"{particles.box}, {particles.pixel_size:g} Å per pixel, "
        f"{counted(groups, 'optics group')}, {state}."
    )


def _restate(
    metadata: Metadata, particles: Particles, overridden: bool, phase_flipped: bool
) -> tuple[Table, Table]:
    """Make the tables say what the run takes to be true."""
    table, groups = dict(metadata.table), complete_optics(metadata)
    settled: dict[str, float] = {"rlnImageSize": particles.box, "rlnImageDimensionality": 2}
    if overridden or "rlnImagePixelSize" not in groups:
        settled["rlnImagePixelSize"] = float(particles.pixel_size)
    if phase_flipped:
        settled["rlnCtfDataArePhaseFlipped"] = 1
    groups.update({label: as_bytes(v).repeat(length(groups)) for label, v in settled.items()})
    if overridden:
        settled.update(rlnDetectorPixelSize=float(particles.pixel_size), rlnMagnification=1e4)
    for label in settled.keys() & table.keys():
        table[label] = as_bytes(settled[label]).repeat(length(table))
    return table, groups
