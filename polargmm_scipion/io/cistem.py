"""cisTEM's STAR files, translated to RELION's labels."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from ..errors import InputError
from .columns import Table, as_bytes, as_numbers, decode
from .locate import spell
from .metadata import Metadata, link
from .stacks import marked_as_stack

POSITION = "cisTEMPositionInStack"

_LABELS = {
    "cisTEMPixelSize": "rlnImagePixelSize",
    "cisTEMMicroscopeVoltagekV": "rlnVoltage",
    "cisTEMMicroscopeCsMM": "rlnSphericalAberration",
    "cisTEMAmplitudeContrast": "rlnAmplitudeContrast",
    "cisTEMDefocus1": "rlnDefocusU",
    "cisTEMDefocus2": "rlnDefocusV",
    "cisTEMDefocusAngle": "rlnDefocusAngle",
}


def cistem_metadata(path: Path, given: Table, stack: Path | None) -> Metadata:
    """The images are in `stack`, else where the file says, else in the stack named like it."""
    positions = as_numbers(given[POSITION])
    if not ((positions >= 1) & (positions < 2**31)).all():
        raise InputError(f"{path} has a _{POSITION} that is not 1 or more; correct it")
    stacks, files = _stacks(path, given, stack)
    names = [marked_as_stack(name) for name in stacks]
    table = {"rlnImageName": spell(positions.astype(int) - 1, files, names)}
    table.update({label: given[own] for own, label in _LABELS.items() if own in given})
    if "cisTEMPhaseShift" in given:
        # cisTEM writes radians, but reads degrees. No phase plate stays under 2π degrees.
        shifts = as_numbers(given["cisTEMPhaseShift"])
        in_degrees = (np.abs(shifts) > 2 * np.pi).any()
        table["rlnPhaseShift"] = as_bytes(shifts if in_degrees else np.degrees(shifts))
    for axis in "XY":
        if f"cisTEM{axis}Shift" in given:  # Å from the centre to the particle
            table[f"rlnOrigin{axis}Angst"] = as_bytes(0 - as_numbers(given[f"cisTEM{axis}Shift"]))
    if np.any(given.get("cisTEMOriginalImageFilename", np.array([b""])) != b""):
        table["rlnMicrographName"] = given["cisTEMOriginalImageFilename"]
    table[POSITION] = given[POSITION]
    return link(path, table)


def _stacks(path: Path, given: Table, stack: Path | None) -> tuple[list[str], np.ndarray]:
    """Return the stacks' names, and each particle's place among them."""
    first = np.zeros(len(given[POSITION]), int)
    if stack is not None:
        if not stack.is_file():
            raise InputError(f"{stack} is no file; give --stack the stack of {path}")
        return [os.path.abspath(stack)], first
    names, files = np.unique(given.get("cisTEMStackFilename", [b""]), return_inverse=True)
    if all(names.tolist()):
        return [decode(name) for name in names.tolist()], files
    beside = [path.with_suffix(end) for end in (".mrc", ".mrcs") if path.with_suffix(end).is_file()]
    if len(beside) != 1:
        raise InputError(
            f"{path} is a cisTEM STAR file that does not name its stack; give that with --stack"
        )
    return [beside[0].name], first
