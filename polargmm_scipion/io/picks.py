"""Where particles were picked: their micrographs, coordinates and filaments."""

from __future__ import annotations

from typing import Any

import numpy as np

from .columns import as_codes
from .metadata import Metadata

_NO_PRIOR = 999  # RELION's mark, in degrees


def read_picks(
    metadata: Metadata, can_be_filaments: bool = True
) -> tuple[dict[str, Any], list[str]]:
    """Return the fields of `Particles` that the metadata has values for, and lines for the log."""
    picks: dict[str, Any] = {"micrographs": read_micrographs(metadata)}
    coordinates = np.column_stack([_numbers(metadata, f"rlnCoordinate{axis}") for axis in "XY"])
    notes = []
    if fault := _fault(metadata, coordinates):
        given = "rlnCoordinateX" in metadata or "rlnCoordinateY" in metadata
        notes += [f"The coordinates cannot serve the check for duplicates: {fault}."] * given
    else:
        picks.update(_places(metadata, coordinates))
    if "rlnHelicalTubeID" not in metadata and "rlnAnglePsiPrior" not in metadata:
        return picks, notes
    tubes, priors = _numbers(metadata, "rlnHelicalTubeID"), _numbers(metadata, "rlnAnglePsiPrior")
    in_tubes, has_prior = np.isfinite(tubes), np.isfinite(priors) & (priors != _NO_PRIOR)
    if in_tubes.all():
        picks["tubes"] = tubes.astype(np.int64)
    if has_prior.all():
        picks["psi_priors"] = np.radians(priors)
    lacking = np.count_nonzero(~(in_tubes & has_prior))
    if not lacking or not in_tubes.any() or not can_be_filaments:
        return picks, notes
    return picks, [
        *notes,
        f"Some particles are in helical tubes, but {lacking:,} lack a tube or _rlnAnglePsiPrior; "
        "they are treated as filaments only with --filaments.",
    ]


def read_micrographs(metadata: Metadata) -> np.ndarray | None:
    """Number the particles' micrographs from 0, in order of appearance."""
    for label in ("rlnMicrographName", "rlnMicrographId"):
        if label in metadata.table:
            return as_codes(metadata.table[label])
    return None


def _fault(metadata: Metadata, coordinates: np.ndarray) -> str | None:
    known = coordinates[np.isfinite(coordinates).all(axis=1)]
    if not len(known):
        return "no particle has numbers for both _rlnCoordinateX and _rlnCoordinateY"
    if (known == known[:1]).all():
        return "they are all the same, as a converter's placeholders are"
    if "rlnMicrographName" not in metadata.table and "rlnMicrographId" not in metadata.table:
        return "no _rlnMicrographName says which micrograph they are on"
    return None


def _places(metadata: Metadata, coordinates: np.ndarray) -> dict[str, Any]:
    if metadata.opposed_y:
        coordinates[:, 1] *= -1
    # Not rlnMicrographOriginalPixelSize: that is the movies', which motion correction may bin.
    sizes = _numbers(metadata, "rlnMicrographPixelSize")
    is_stated = ((sizes > 0) & (sizes < np.inf)).all()
    return {"coordinates": coordinates, "coordinate_pixel_size": sizes if is_stated else None}


def _numbers(metadata: Metadata, label: str) -> np.ndarray:
    return metadata.numbers(label) if label in metadata else np.full(len(metadata.groups), np.nan)
