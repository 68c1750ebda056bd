"""Whether the ids of a set of classes still mean the classes that they once did."""

from __future__ import annotations

import hashlib

import numpy as np
from pwem.objects import SetOfClasses2D, SetOfParticles

from ..errors import InputError
from ..io import open_images
from .export import LOCATION, locate
from .tables import SetTable

#: On each class: a token that stays the same exactly as long as the ids mean the same classes.
NUMBERING = "_polargmm_numbering"


def read_numbering(classes: SetOfClasses2D) -> str:
    """Return the classes' token or, if they have none, a digest of their averages."""
    tokens = SetTable.of(classes).read(NUMBERING, disabled=True).get(NUMBERING, ())
    distinct = dict.fromkeys(filter(None, tokens))  # several in a union of runs
    return " ".join(distinct) or _digest(classes)


def has_numbering(classes: SetOfClasses2D, numbering: str) -> bool:
    """A digest still holds once Continue has given the same classes a token."""
    return numbering == read_numbering(classes) or numbering == _digest(classes)


def members_stayed(classes: SetOfClasses2D, particles: SetOfParticles) -> bool:
    """Tell whether each class still holds most of the particles that have its id as theirs."""
    earlier = SetTable.of(particles).read("_classId")
    if "_classId" not in earlier:
        return True
    for item in classes:
        former = earlier["id"][earlier["_classId"] == item.getObjId()]
        present = SetTable.of(item).read(disabled=True)["id"]
        if np.isin(former, present).sum() < len(former) / 2:
            return False
    return True


def _digest(classes: SetOfClasses2D) -> str:
    """Disabled classes count, as disabling one renumbers none."""
    table = SetTable.of(classes)
    items = table.read("_size", disabled=True)
    averages = _averages(table)
    content = items.get("_size", items["id"]).astype(np.int64) if averages is None else averages
    return hashlib.sha256(items["id"].tobytes() + content.tobytes()).hexdigest()


def _averages(table: SetTable) -> np.ndarray | None:
    """Return None if the classes have no averages that can be read."""
    items = table.read(*(f"_representative.{name}" for name in LOCATION), disabled=True)
    items = {name.rpartition(".")[2]: column for name, column in items.items()}
    if "_filename" not in items or None in items["_filename"]:
        return None
    try:
        return open_images(*locate(items))[:]
    except InputError:
        return None
