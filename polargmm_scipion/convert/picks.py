"""Where the particles were picked, and along which filaments, as STAR columns.

No pixel size goes with the coordinates. Extraction scales them to the particles' pixels, while an
import leaves them in the micrographs', and a set does not say which; the job measures it.
"""

from __future__ import annotations

import logging
import os
from pathlib import Path

import numpy as np

from ..io import Table, read_star
from ..io.columns import as_codes
from ..io.text import read_head
from ..plots.particles import Picks
from .tables import SetTable

logger = logging.getLogger(__name__)

POSITION = {"rlnCoordinateX": "_coordinate._x", "rlnCoordinateY": "_coordinate._y"}
#: By preference. Two imports of one micrograph share its name, but not its id.
MICROGRAPH = ("_coordinate._micName", "_micId", "_coordinate._micId")
DEFOCUS = ("_ctfModel._defocusU", "_ctfModel._defocusV")
#: Scipion has no fields for filaments. Plugins keep a RELION label as an attribute of that name.
HELICAL = {
    "rlnHelicalTubeID": int,
    "rlnAnglePsiPrior": float,
    "rlnAngleTiltPrior": float,
    "rlnAnglePsiFlipRatio": float,
    "rlnHelicalTrackLengthAngst": float,
}
OWNERS = ("_", "_coordinate._")
ATTRIBUTES = (
    *POSITION.values(),
    *MICROGRAPH,
    *(owner + label for label in HELICAL for owner in OWNERS),
)


def describe(items: Table, imported: Path | None = None) -> Table:
    """Return the columns that these particles can fill. `items` holds locations and `ATTRIBUTES`.

    Scipion's import drops the helical columns, so they are looked up in the file it `imported`.
    """
    columns = {**_places(items), **(_helical_columns(imported, items) if imported else {})}
    for label, kind in HELICAL.items():
        values = _first(items, *(owner + label for owner in OWNERS))
        if _given(values).all():
            columns[label] = values.astype(float).astype(kind)
    return columns


def micrograph_names(items: Table) -> Table:
    """Return the column of the micrographs, with or without coordinates, if all have one."""
    micrographs = _first(items, *MICROGRAPH)
    return {"rlnMicrographName": micrographs.astype(str)} if _given(micrographs).all() else {}


def read_picks(table: SetTable, ids: np.ndarray) -> Picks:
    """Return the micrograph and the defocus of each of `ids`. One that the set lacks gets any."""
    items = table.read(*MICROGRAPH, *DEFOCUS)
    rows = np.searchsorted(items["id"], ids).clip(max=len(items["id"]) - 1)
    names = micrograph_names(items).get("rlnMicrographName")
    defocus = [items[name][rows].astype(float) for name in DEFOCUS if name in items]
    return Picks(
        micrographs=None if names is None else as_codes(names)[rows],
        names=None if names is None else names[rows],
        defocus=np.mean(defocus, axis=0) if defocus and np.isfinite(defocus).all() else None,
    )


def _helical_columns(star: Path, items: Table) -> Table:
    """Return the rows for these particles, if the file names each of their images once."""
    if b"_rlnhelicaltubeid" not in read_head(star).lower():  # or it has been moved since
        return {}
    table = next((block for block in read_star(star).values() if "rlnImageName" in block), {})
    names = [name.partition("@") for name in table.get("rlnImageName", ())]
    rows = {_image(index, stack): row for row, (index, _, stack) in enumerate(names)}
    found = [rows.get(_image(*location)) for location in zip(items["_index"], items["_filename"])]
    if len(rows) < len(names) or None in found:
        return {}
    return {label: table[label][found] for label in HELICAL if label in table}


def _image(index: object, stack: str) -> tuple[str, str]:
    return str(index).lstrip("0"), os.path.basename(stack)


def _places(items: Table) -> Table:
    micrographs = _first(items, *MICROGRAPH)
    position = {label: _first(items, attribute) for label, attribute in POSITION.items()}
    placed = np.all([_given(values) for values in (micrographs, *position.values())], axis=0)
    if not placed.any():
        if _given(position["rlnCoordinateX"]).any():
            logger.info("The coordinates name no micrograph, so they cannot show duplicates")
        return {}
    # In a joined set, a particle without a place is alone on a micrograph of its own.
    micrographs[~placed] = [f"unknown-{number}" for number in items["id"][~placed]]
    columns = {label: np.where(placed, v, 0).astype(float) for label, v in position.items()}
    return {"rlnMicrographName": micrographs.astype(str), **columns}


def _first(items: Table, *attributes: str) -> np.ndarray:
    """Return for each particle the first of these attributes that it has a value for."""
    values = np.full(len(items["id"]), None)
    for attribute in filter(items.__contains__, reversed(attributes)):
        values = np.where(_given(items[attribute]), items[attribute], values)
    return values


def _given(values: np.ndarray) -> np.ndarray:
    return np.array([value is not None and value != "" for value in values.tolist()], bool)
