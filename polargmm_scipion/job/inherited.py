"""The options of a classification that a map of its particles takes over.

Only those that its particles.star does not hold are here. That file restates the pixel size and the
phase flipping as the run took them, notes the images' folder, and has whole shifts in RELION's
terms, whatever the input's format and whether or not the run started from the input's shifts.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..io import relion
from ..io.columns import as_numbers
from ..io.star import read_blocks
from ..io.text import read_head
from .folder import CTF_CORRECTED, read_record


@dataclass(frozen=True)
class InheritedOptions:
    """The defaults are for another program's classes."""

    no_ctf: bool = False
    duplicate_distance: float | None = None  # Å; None if the run was given none

    @classmethod
    def of(cls, run: Path) -> InheritedOptions:
        """Read them from the folder of a finished run of any release."""
        record = read_record(run)
        corrected = record[CTF_CORRECTED] if CTF_CORRECTED in record else _seems_corrected(run)
        distance = record.get("settings", {}).get("duplicate_distance")
        return cls(no_ctf=not corrected, duplicate_distance=distance)


def _seems_corrected(run: Path) -> bool:
    """Releases 0.2 and 0.3 told only RELION. Release 0.1 shows just whether there was a CTF."""
    optimiser = run / relion.OPTIMISER
    if optimiser.is_file():
        general = read_blocks(optimiser).get("optimiser_general", {})
        if "rlnDoCorrectCtf" in general:
            return bool(as_numbers(general["rlnDoCorrectCtf"]).any())
    head = read_head(run / "particles.star")
    return not head or b"_rlndefocus" in head.lower()
