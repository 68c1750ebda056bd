"""The inputs as earlier releases read them, by which their results and checkpoints are recognised.

The fingerprint of 0.1 covered the release, every field of the task as it then was, and the stacks'
paths and times. That of 0.2 is today's, of metadata with less translated and nothing mended.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from ..engine import Settings
from ..errors import InputError
from ..io import ParticleSet, Table
from ..io.columns import as_bytes, without
from ..io.cryosparc import add_coordinates, copied_columns, cs_metadata
from ..io.csfile import find_rows, read_fields
from ..io.locate import locate
from ..io.metadata import Metadata, link
from ..io.particles import interpret, star_metadata
from ..io.star import read_blocks
from .fingerprint import digest, stamps

#: Settings that came later, with the values that mean what that release did.
LATER_SETTINGS: dict[str, Any] = {
    "duplicate_distance": 0.0,
    "filaments": False,
    "keep_numbers": False,
    "no_alignment": False,
}

_SETTINGS = (
    *("classes", "diameter", "max_shift", "seed", "model", "mirror", "align_only", "centering"),
    *("centering_iterations", "iterations", "components", "radius_ratio", "band_limit"),
    *("batch_size", "angles", "shift_rings"),
)
_UNREAD_BY_0_2 = re.compile(
    r"cisTEM(BeamTilt.|AssignedSubset|Original.Position)|blob/sign|ctf/tilt_A"
    r"|alignments(3D/split|3D_multi/.*|_class_.*)"
)


def released_fingerprint(source: ParticleSet, settings: Settings, **task: Any) -> str | None:
    """Return None for a job that the release could not run. `task` has its other fields."""
    for name, value in vars(settings).items():
        if name not in _SETTINGS and value not in (None, LATER_SETTINGS.get(name)):
            return None
    task = {"settings": {name: getattr(settings, name) for name in _SETTINGS}, **task}
    particles = source.particles
    understood = particles.pixel_size, particles.ctf, particles.groups, particles.origins
    stacks = stamps(source.located.images)
    return digest("0.1.0", source.table, source.optics, understood, stacks, [task])


def read_as_released(
    release: str, source: ParticleSet, reading: dict[str, Any]
) -> ParticleSet | None:
    """Return the set as that release read it, or None if it could not."""
    if reading.get("unflipped"):
        return None
    if source.path == source.located.images.stacks[0].path:
        return source  # a bare stack
    try:
        metadata = _released_metadata(release, source, reading)
        located = locate(metadata.table["rlnImageName"], source.path, reading.get("image_root"))
        metadata = add_coordinates(metadata, located, reading.get("flip_y"))
        names = reading.keys() & {"pixel_size", "ignore_shifts", "phase_flipped", "no_ctf"}
        return interpret(metadata, located, **{name: reading[name] for name in names})
    except InputError:
        return None


def _released_metadata(release: str, source: ParticleSet, reading: dict[str, Any]) -> Metadata:
    path, records = source.path, source.records
    if records is None:
        blocks = read_blocks(path, verbatim=True)
        blocks = {n: without(t, *filter(_UNREAD_BY_0_2.fullmatch, t)) for n, t in blocks.items()}
        return star_metadata(path, blocks, reading.get("stack"))[0]
    if release == "0.2":
        return cs_metadata(path, records.without(filter(_UNREAD_BY_0_2.fullmatch, records)))
    fields = _released_fields(path)
    if "blob/path" not in fields or "blob/idx" not in fields or reading.get("flip_y") is not None:
        raise InputError(f"release 0.1 could not read {path} like this")
    return link(path, {**copied_columns(fields), **_released_origins(fields)})


def _released_fields(path: Path) -> Table:
    fields = read_fields(path)
    if "ctf/df1_A" not in fields and "uid" in fields:
        for inherited in map(read_fields, sorted(path.parent.glob("*passthrough*.cs"))):
            rows = find_rows(fields["uid"], inherited.get("uid", fields["uid"][:0]))
            if "ctf/df1_A" in inherited and (rows >= 0).all():
                return {**{name: column[rows] for name, column in inherited.items()}, **fields}
    return fields


def _released_origins(fields: Table) -> Table:
    for group in ("alignments3D", "alignments2D"):
        if f"{group}/shift" in fields:
            sizes = fields.get(f"{group}/psize_A", fields.get("blob/psize_A"))
            unit, shifts = "" if sizes is None else "Angst", fields[f"{group}/shift"].T
            x, y = shifts if sizes is None else shifts * sizes
            return {f"rlnOriginX{unit}": as_bytes(x), f"rlnOriginY{unit}": as_bytes(y)}
    return {}
