"""The fingerprint of release 0.1, by which its results and checkpoints are still recognised.

It covered the release, every field of the task as it then was, and the stacks' paths and times.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..engine import Settings
from ..io import ParticleSet, Table
from ..io.columns import as_bytes
from ..io.cryosparc import copied_columns
from ..io.csfile import find_rows, read_fields
from ..io.locate import locate
from ..io.metadata import link
from ..io.particles import interpret
from .fingerprint import digest, stamps

#: Settings that came later, with the values that mean what that release did.
LATER_SETTINGS: dict[str, Any] = {"duplicate_distance": 0.0, "filaments": False}

_SETTINGS = (
    *("classes", "diameter", "max_shift", "seed", "model", "mirror", "align_only", "centering"),
    *("centering_iterations", "iterations", "components", "radius_ratio", "band_limit"),
    *("batch_size", "angles", "shift_rings"),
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


def read_as_released(source: ParticleSet, reading: dict[str, Any]) -> ParticleSet | None:
    """Return the set as that release read it. Only a .cs file has gained anything since."""
    if source.records is None:
        return source
    fields = _released_fields(source.path)
    if "blob/path" not in fields or "blob/idx" not in fields or reading.get("flip_y") is not None:
        return None
    metadata = link(source.path, {**copied_columns(fields), **_released_origins(fields)})
    located = locate(metadata.table["rlnImageName"], source.path, reading.get("image_root"))
    names = reading.keys() & {"pixel_size", "ignore_shifts", "phase_flipped", "no_ctf"}
    return interpret(metadata, located, **{name: reading[name] for name in names})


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
