"""The one way in for particles: RELION's, cryoSPARC's, cisTEM's or Xmipp's file, or a stack."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..engine import Ctf, Particles
from ..engine.inputs import MAX_PARTICLES, Images
from ..errors import InputError
from ..findings import counted
from . import cistem, optics, xmd
from .columns import Table, as_bytes, length, without
from .cryosparc import SIGN, add_coordinates, read_cs_metadata
from .csfile import Records
from .locate import Located, locate, spell
from .marks import with_current_marks
from .metadata import (
    GRID_LABELS,
    Metadata,
    complete_optics,
    link,
    relion_metadata,
    settle_optics,
    split_groups,
)
from .picks import read_picks
from .poses import read_angles
from .resampling import SAME_SIZE, CommonGrid
from .stacks import FORMATS, StackImages, marked_as_stack, open_stack, split_format
from .star import read_blocks
from .tomography import check_images_are_2d, tilt_warnings


@dataclass(frozen=True)
class ParticleSet:
    """Particles for the engine, and their metadata as RELION 3.1 would have it."""

    path: Path
    particles: Particles
    table: Table  # columns of bytes, a row for each particle
    optics: Table  # likewise, a row for each optics group
    located: Located
    notes: list[str]  # how the input was understood, for the log
    pixel_sizes: np.ndarray  # Å, each particle's own; `particles` are on a grid common to all
    records: Records | None = None  # the fields of a cryoSPARC file, as they were
    translated: bool = False  # the input was no RELION STAR file, so the images' names are ours


def read_particles(
    path: str | Path,
    *,
    pixel_size: float | None = None,
    image_root: str | Path | None = None,
    ignore_shifts: bool = False,
    phase_flipped: bool = False,
    no_ctf: bool = False,
    stack: str | Path | None = None,
    flip_y: bool | None = None,
    unflipped: bool = False,
    for_map: bool = False,
) -> ParticleSet:
    """Read the metadata and check it against every stack's header. No image is kept in memory.

    `pixel_size` (Å) overrides the metadata's. `image_root` is the folder that image paths start
    from. `phase_flipped` says that the images are, and `unflipped` that they are not, whatever the
    metadata says. `stack` has the images of a cisTEM file. `flip_y` says how to write a cryoSPARC
    file's coordinates. `for_map` says that they are classified single particles, whose shifts are
    part of their poses, so that no message offers to ignore those or to treat filaments.
    """
    if pixel_size is not None and not 0 < pixel_size < np.inf:
        raise InputError(f"the pixel size is {pixel_size:g} Å; give a positive one")
    name, translated = os.fspath(path), True
    if split_format(name)[1] in FORMATS:
        metadata, located = _open_stack(name)
    else:
        metadata, translated = _read_metadata(Path(name), Path(stack) if stack else None)
        _check_count(metadata.path, length(metadata.table))
        check_images_are_2d(metadata)
        root = Path(image_root) if image_root else None
        located = locate(metadata.table["rlnImageName"], metadata.path, root)
    if stack and not (translated and cistem.POSITION in metadata):
        raise InputError(f"{name} is no cisTEM STAR file, which alone needs --stack; leave it out")
    if flip_y is not None and metadata.records is None:
        raise InputError(f"{name} is no .cs file, so its y stays as it is; leave the option out")
    metadata = add_coordinates(metadata, located, flip_y)
    metadata = with_current_marks(metadata, located.images, phase_flipped, unflipped)
    metadata = settle_optics(metadata, keep_copies=not translated)
    source = interpret(
        metadata,
        located,
        pixel_size=pixel_size,
        ignore_shifts=ignore_shifts,
        phase_flipped=phase_flipped,
        no_ctf=no_ctf,
        for_map=for_map,
    )
    table = without(source.table, *GRID_LABELS)
    return replace(source, table=table, records=metadata.records, translated=translated)


def interpret(
    metadata: Metadata,
    located: Located,
    pixel_size: float | None = None,
    ignore_shifts: bool = False,
    phase_flipped: bool = False,
    no_ctf: bool = False,
    for_map: bool = False,
) -> ParticleSet:
    """Turn metadata in RELION's terms into particles, with the options of `read_particles`."""
    stacks, stated = located.images, optics.stated_pixel_sizes(metadata)
    if pixel_size is None:
        optics.check_pixel_sizes(metadata, stated, stacks.stacks[0].pixel_size)
        optics.check_stated_boxes(metadata, stacks.boxes)
    try:
        grid = CommonGrid(stacks, pixel_size or stated)
    except InputError as error:
        raise InputError(f"{metadata.path}: {error}") from None
    metadata, own = split_groups(metadata, grid.kinds), grid.pixel_sizes
    images: Images = grid if len(grid.grids) > 1 else stacks
    ctf = None if no_ctf else optics.read_ctf(metadata, phase_flipped)
    origins = None
    if not ignore_shifts:
        origins = optics.read_origins(metadata, own, grid.pixel_size, can_ignore=not for_map)
    used, groups = np.unique(metadata.groups, return_inverse=True)
    picks, remarks = read_picks(metadata, can_be_filaments=not for_map)
    picks.update(read_angles(metadata))
    signs = np.where(metadata.numbers(SIGN) < 0, -1, 1) if SIGN in metadata else None
    particles = Particles(images, grid.pixel_size, ctf, groups, origins, **picks, signs=signs)
    particles = replace(particles, group_names=metadata.optics["rlnOpticsGroup"][used].astype(str))

    notes = [_describe(particles, len(stacks.stacks), groups.max() + 1), *metadata.notes, *remarks]
    notes += tilt_warnings(metadata.table)
    if len(grid.grids) > 1:
        shown = ", ".join(f"{box} pixels of {size:g} Å" for size, box in grid.grids[:6])
        notes.append(f"Resampled to that grid from {shown}{', …' * (len(grid.grids) > 6)}.")
    overridden = not np.allclose(stated, own, rtol=SAME_SIZE)
    if overridden and not np.isnan(stated).all():
        low, high = float(np.nanmin(stated)), float(np.nanmax(stated))
        known = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        notes.append(f"The given pixel size replaces the file's {known} Å.")
    if ctf is not None and "rlnAmplitudeContrast" not in metadata:
        notes.append(f"The file has no amplitude contrast; using {Ctf.amplitude_contrast!r}.")
    if ctf is not None and np.any(ctf.phase_flipped):
        notes.append(
            "RELION ignores _rlnCtfDataArePhaseFlipped in particle files; "
            "give its jobs --ctf_phase_flipped. If the mark is wrong, add --no-phase-flipped."
        )
    if signs is not None and np.ptp(signs):
        notes.append("Warning: the set mixes dark and bright images, which RELION cannot take.")
    if origins is not None and not for_map:
        notes.append("The input's shifts are the starting point (--ignore-shifts starts from 0).")
    table, optics_table = _restate(metadata, grid, overridden, phase_flipped)
    table["rlnImageName"] = located.names
    return ParticleSet(metadata.path, particles, table, optics_table, located, notes, own)


def _open_stack(name: str) -> tuple[Metadata, Located]:
    stack, spellings = open_stack(name), [marked_as_stack(name)]
    _check_count(stack.path, stack.shape[0])
    indices, files = np.arange(stack.shape[0]), np.zeros(stack.shape[0], np.int32)
    metadata = link(stack.path, {"rlnImageName": spell(indices, files, spellings)})
    images = StackImages([stack], files, indices)
    return metadata, Located(images, metadata.table["rlnImageName"], [Path.cwd()], spellings)


def _read_metadata(path: Path, stack: Path | None) -> tuple[Metadata, bool]:
    """Also tell whether the file had to be translated to RELION's terms."""
    if path.suffix.lower() == ".cs":
        return read_cs_metadata(path), True
    return star_metadata(path, read_blocks(path), stack)


def star_metadata(
    path: Path, blocks: dict[str, Table], stack: Path | None
) -> tuple[Metadata, bool]:
    """Recognise RELION's, cisTEM's or Xmipp's blocks. Also tell whether they were translated."""
    if not any("rlnImageName" in table for table in blocks.values()):
        for name, table in blocks.items():
            if cistem.POSITION in table:
                return cistem.cistem_metadata(path, table, stack), True
            if xmd.IMAGE in table and not name.startswith("class"):
                return xmd.xmipp_metadata(path, table), True
    return relion_metadata(path, blocks), False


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
    metadata: Metadata, grid: CommonGrid, overridden: bool, phase_flipped: bool
) -> tuple[Table, Table]:
    """Make the tables say what the run takes to be true of each group's own images."""
    table, groups, members = dict(metadata.table), complete_optics(metadata), metadata.members
    sizes, ones = grid.pixel_sizes[members], np.ones(len(members), int)
    settled = {"rlnImageSize": grid.boxes[members], "rlnImageDimensionality": 2 * ones}
    if overridden or "rlnImagePixelSize" not in groups:
        settled["rlnImagePixelSize"] = sizes
    if phase_flipped:
        settled["rlnCtfDataArePhaseFlipped"] = ones
    groups.update({label: as_bytes(values) for label, values in settled.items()})
    if overridden:
        settled.update(rlnDetectorPixelSize=sizes, rlnMagnification=1e4 * ones)
    for label in settled.keys() & table.keys():
        table[label] = as_bytes(settled[label])[metadata.groups]
    return table, groups
