"""From a set of particles to the STAR file that the command line reads."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Iterable

import numpy as np
from pwem.objects import SetOfParticles

from ..engine.inputs import Images
from ..errors import InputError
from ..io import Table, open_images, read_star, write_star
from ..io.columns import as_bytes, as_text, without
from ..io.outputs import HAS_SIGNAL
from . import optics, picks, poses
from .poses import Convention
from .tables import SetTable

logger = logging.getLogger(__name__)

LOCATION = ("_filename", "_index")
MATRIX = "_transform._matrix"


def locate(items: Table) -> tuple[list[str], np.ndarray]:
    """Return file names and zero-based indices. Scipion gives index 0 to a file's only image."""
    indices = np.nan_to_num(items["_index"].astype(float)).astype(np.int64)
    return items["_filename"].tolist(), np.maximum(indices - 1, 0)


def open_set(particles: SetOfParticles, only: np.ndarray | None = None) -> Images:
    """Open the enabled particles' images, or raise InputError if any is out of reach."""
    items = SetTable.of(particles).read(*LOCATION, only=only)
    _require_particles(items)
    return open_images(*locate(items))


def open_tables(tables: Iterable[SetTable]) -> Images:
    """Like `open_set`, for the members of several classes."""
    parts = [items for table in tables if len((items := table.read(*LOCATION))["id"])]
    joined = {name: np.concatenate([items[name] for items in parts]) for name in LOCATION}
    return open_images(*locate(joined))


def export_particles(
    particles: SetOfParticles,
    path: Path,
    *,
    only: np.ndarray | None = None,
    use_ctf: bool = True,
    use_shifts: bool = True,
    convention: Convention | None = None,
    need_picks: bool = False,
    imported: Path | None = None,
    columns: Table | None = None,
    use_tubes: bool = True,
    use_angles: bool = False,
) -> np.ndarray:
    """Write the enabled particles, or those with the ids in `only`, and return each row's id.

    `convention` is that of an incoming 2D alignment; None finds it from the images. `imported` is
    the STAR file that the particles came from. `columns` are written too. Without `use_tubes`,
    nothing says which filament a particle is from. An alignment gives its angles only with
    `use_angles`.

    Release 0.1 exported no picks. If `path` holds its export of these same particles, none are
    added unless `need_picks`, since its job could then no longer resume. Nor are the names
    of micrographs added to an export that lacks only them.
    """
    attributes = *LOCATION, MATRIX, *optics.ATTRIBUTES, *picks.ATTRIBUTES
    items = SetTable.of(particles).read(*attributes, only=only)
    _require_particles(items)
    files, indices = locate(items)
    images = open_images(files, indices)
    pixel_size = particles.getSamplingRate()

    groups, rows = optics.describe(particles, items, use_ctf)
    count = len(groups["rlnOpticsGroup"])
    groups["rlnImagePixelSize"] = np.full(count, repr(pixel_size))
    groups["rlnImageSize"] = np.full(count, images.shape[1])
    groups["rlnImageDimensionality"] = np.full(count, 2)
    names = [f"{index:06d}@{file}" for index, file in zip((indices + 1).tolist(), files)]
    rows = {"rlnImageName": np.array(names), "rlnImageId": items["id"], **rows}
    rows.update(columns or {})
    aligned = particles.hasAlignment2D() or particles.hasAlignmentProj()
    if use_shifts and aligned and MATRIX in items:
        matrices = poses.parse_matrices(items[MATRIX])
        origins = _origins(particles, matrices, images, convention)
        rows["rlnOriginXAngst"], rows["rlnOriginYAngst"] = pixel_size * origins.T
        if use_angles:
            rows.update(poses.angle_columns(matrices, particles.hasAlignmentProj()))
    places = picks.describe(items, imported)
    if not use_tubes:
        places.pop("rlnHelicalTubeID", None)
    if places and (need_picks or not _holds(path, rows)):
        rows.update(places)
    if "rlnMicrographName" not in rows and not _holds(path, rows):
        rows.update(picks.micrograph_names(items))
    write_star(path, {"optics": groups, "particles": rows})
    return items["id"]


def export_classified(
    particles: SetOfParticles,
    path: Path,
    good: str,
    *,
    use_ctf: bool,
    use_tubes: bool,
    without_signal: np.ndarray,
) -> np.ndarray:
    """Write the particles with their classes and 2D poses. The attribute `good` selects some.

    `without_signal` has the ids of the classes that show none.
    """
    items = SetTable.of(particles).read("_classId", MATRIX, good)
    if MATRIX not in items:
        raise InputError("the particles of these classes have no alignment; classify them again")
    matrices = poses.parse_matrices(items[MATRIX])
    numbers = items["_classId"].astype(int)
    columns = {
        "rlnClassNumber": numbers,
        **poses.angle_columns(matrices, is_projection=False),
        "rlnSelected": items[good].astype(bool),
        HAS_SIGNAL: ~np.isin(numbers, without_signal),
    }
    return export_particles(
        particles, path, use_ctf=use_ctf, need_picks=True, columns=columns, use_tubes=use_tubes
    )


def _holds(path: Path, rows: Table) -> bool:
    stored = read_star(path).get("particles", {}) if path.exists() else {}
    stored = without(stored, HAS_SIGNAL)  # as a job's fingerprint leaves it out
    rows = without(rows, HAS_SIGNAL)
    return stored.keys() == rows.keys() and all(
        np.array_equal(stored[label], as_text(as_bytes(column))) for label, column in rows.items()
    )


def _origins(
    particles: SetOfParticles, matrices: np.ndarray, images: Images, convention: Convention | None
) -> np.ndarray:
    if particles.hasAlignmentProj():
        return poses.origins_projection(matrices)
    if convention is None:
        convention = poses.detect_convention(matrices, images)
        logger.info("The input's shifts centre the images best in %s's convention", convention.name)
    return poses.origins_2d(matrices, convention)


def _require_particles(items: Table) -> None:
    if not len(items["id"]):
        raise InputError("the input set has no enabled particles; choose another set")
