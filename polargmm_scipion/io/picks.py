"""Where particles were picked: their micrographs, coordinates and filaments."""

from __future__ import annotations

from typing import Any

import numpy as np

from .columns import as_codes
from .metadata import Metadata

_NO_PRIOR = 999  # RELION's mark, in degrees


def read_picks(metadata: Metadata) -> tuple[dict[str, Any], list[str]]:
    """Return the fields of `Particles` that the metadata has values for, and lines for the log."""
    picks: dict[str, Any] = {"micrographs": read_micrographs(metadata), **_coordinates(metadata)}
    if "rlnHelicalTubeID" not in metadata and "rlnAnglePsiPrior" not in metadata:
        return picks, []
    tubes, priors = _numbers(metadata, "rlnHelicalTubeID"), _numbers(metadata, "rlnAnglePsiPrior")
    in_tubes, has_prior = np.isfinite(tubes), np.isfinite(priors) & (priors != _NO_PRIOR)
    if in_tubes.all():
        picks["tubes"] = tubes.astype(np.int64)
    if has_prior.all():
        picks["psi_priors"] = np.radians(priors)
    lacking = np.count_nonzero(~(in_tubes & has_prior))
    if not lacking or not in_tubes.any():
        return picks, []
    return picks, [
        f"Some particles are in helical tubes, but {lacking:,} lack a tube or _rlnAnglePsiPrior; "
        "they are treated as filaments only with --filaments."
    ]


def read_micrographs(metadata: Metadata) -> np.ndarray | None:
    """Number the particles' micrographs from 0, in order of appearance."""
    for label in ("rlnMicrographName", "rlnMicrographId"):
        if label in metadata.table:
            return as_codes(metadata.table[label])
    return None


def _coordinates(metadata: Metadata) -> dict[str, Any]:
    coordinates = np.column_stack([_numbers(metadata, f"rlnCoordinate{axis}") for axis in "XY"])
    known = coordinates[np.isfinite(coordinates).all(axis=1)]
    if (known == known[:1]).all():  # none, or a converter's placeholder
        return {}
    if metadata.opposed_y:
        coordinates[:, 1] *= -1
    # Not rlnMicrographOriginalPixelSize: that is the movies', which motion correction may bin.
    sizes = _numbers(metadata, "rlnMicrographPixelSize")
    is_stated = ((sizes > 0) & (sizes < np.inf)).all()
    return {"coordinates": coordinates, "coordinate_pixel_size": sizes if is_stated else None}


def _numbers(metadata: Metadata, label: str) -> np.ndarray:
    return metadata.numbers(label) if label in metadata else np.full(len(metadata.groups), np.nan)
