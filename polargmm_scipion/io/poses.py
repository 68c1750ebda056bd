"""The in-plane angles and mirror flags that the input comes with."""

from __future__ import annotations

import numpy as np

from .metadata import Metadata

MIRRORED = "polargmmMirrored"
_NO_ANGLE = -999  # the mark of RELION's pickers, in degrees


def read_angles(metadata: Metadata) -> dict[str, np.ndarray]:
    """Return the fields `psi` and `mirrored` of `Particles`, as far as all particles have them."""
    if "rlnAnglePsi" not in metadata:
        return {}
    degrees = metadata.numbers("rlnAnglePsi")
    if not np.isfinite(degrees).all() or (degrees == _NO_ANGLE).any():
        return {}
    angles = {"psi": np.radians(degrees)}
    if MIRRORED in metadata and not _is_tilted(metadata):
        angles["mirrored"] = metadata.numbers(MIRRORED) > 0
    return angles


def _is_tilted(metadata: Metadata) -> bool:
    """A 3D refinement copies the mirror flags along, but its poses hold no mirror."""
    return "rlnAngleTilt" in metadata and bool(metadata.numbers("rlnAngleTilt").any())
