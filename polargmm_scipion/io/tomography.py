"""Particles from tilt series. One 2D image of each can be classified, and nothing else."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..findings import counted
from .columns import Table, as_codes, as_numbers, length
from .metadata import Metadata

_SCALE = "rlnCtfScalefactor"
_LABELS = (
    "rlnImageName",
    "rlnMicrographName",
    "rlnGroupName",
    "rlnGroupNumber",
    "rlnTomoName",
    "rlnTomoParticleName",
    "rlnTomoParticleId",
    "rlnCtfBfactor",
    _SCALE,
)
_REMEDY = "give 2D particle images, such as those in RELION 5's particles_for_class2d.star"


def check_images_are_2d(metadata: Metadata) -> None:
    """A volume or a stack of tilts is named as a whole file, and a 2D image as 21@file."""
    label = "rlnImageDimensionality"
    if label in metadata and (metadata.numbers(label) == 3).any():
        raise InputError(f"{metadata.path} lists subtomograms; {_REMEDY}")
    if "rlnTomoName" in metadata and (np.char.find(metadata.table["rlnImageName"], b"@") < 0).any():
        raise InputError(f"{metadata.path} lists subtomograms or stacks of tilts; {_REMEDY}")


def tilt_warnings(table: Table) -> list[str]:
    """Return a line for the log if the rows are the tilts of fewer particles."""
    table = _in_any_case(table)
    particles = _count_tilted_particles(table)
    if particles is None:
        return []
    images = _count_distinct(table, "rlnImageName")  # symmetry expansion repeats an image
    if images <= particles:
        return []
    return [
        f"Warning: the {images:,} images seem to be tilts of {counted(particles, 'particle')}. "
        "Each is taken for a particle of its own, so a selection splits the series, and half sets "
        "share particles. Keep one image of each particle, such as the least tilted."
    ]


def _in_any_case(table: Table) -> Table:
    """The reader must leave these labels as they are spelt, since runs' fingerprints hold them."""
    lowered = {label.lower(): column for label, column in table.items()}
    return {label: lowered[label.lower()] for label in _LABELS if label.lower() in lowered}


def _count_tilted_particles(table: Table) -> int | None:
    """Return None unless the table says which particle of a tomogram each row shows."""
    if "rlnTomoParticleName" in table:
        return _count_distinct(table, "rlnTomoName", "rlnTomoParticleName")
    if "rlnTomoParticleId" in table:  # Warp counts from 1 in each tomogram
        return _count_distinct(table, "rlnTomoName", "rlnTomoParticleId")
    for group in ("rlnGroupName", "rlnGroupNumber"):
        if group in table and _groups_are_tilt_series(table, group):
            return _count_distinct(table, group)
    return None


def _groups_are_tilt_series(table: Table, group: str) -> bool:
    """Warp and M make each particle a group, and scale each image by the cosine of its tilt.

    Single particles have these columns too. Their scale is 1 unless RELION has fitted it. It then
    scatters around 1, or is shared, with the B-factor, by the particles of a micrograph.
    """
    if _SCALE not in table:
        return False
    if _count_distinct(table, group, _SCALE) == _count_distinct(table, group):
        return False
    if not (as_numbers(table[_SCALE]) <= 1).all():
        return False
    exposures = _count_distinct(table, group, _SCALE, "rlnCtfBfactor", "rlnMicrographName")
    return exposures == len(table[group])


def _count_distinct(table: Table, *labels: str) -> int:
    """Count the rows that differ in those of these columns that the table has."""
    rows = length(table)
    codes = np.zeros(rows, np.int64)
    for label in table.keys() & labels:
        codes = as_codes(codes * rows + as_codes(table[label]))
    return int(codes.max()) + 1
