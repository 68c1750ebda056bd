"""Xmipp's metadata (.xmd), translated to RELION's labels."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from .columns import Table, as_numbers
from .metadata import Metadata, link

IMAGE = "image"

_LABELS = {
    IMAGE: "rlnImageName",
    "itemId": "rlnImageId",
    "micrograph": "rlnMicrographName",
    "micrographId": "rlnMicrographId",
    "xcoor": "rlnCoordinateX",
    "ycoor": "rlnCoordinateY",
    "samplingRate": "rlnImagePixelSize",  # not ctfSamplingRate, which is the micrograph's
    "ctfVoltage": "rlnVoltage",
    "ctfSphericalAberration": "rlnSphericalAberration",
    "ctfQ0": "rlnAmplitudeContrast",
    "ctfDefocusU": "rlnDefocusU",
    "ctfDefocusV": "rlnDefocusV",
    "ctfDefocusAngle": "rlnDefocusAngle",
    "ctfVPPphaseshift": "rlnPhaseShift",
}


def xmipp_metadata(path: Path, given: Table) -> Metadata:
    """Leave out the particles that are disabled."""
    enabled = as_numbers(given["enabled"]) > 0 if "enabled" in given else slice(None)
    table = {label: given[own][enabled] for own, label in _LABELS.items() if own in given}
    notes = []
    if any(np.any(as_numbers(given[name])) for name in given.keys() & {"shiftX", "shiftY"}):
        notes.append("Xmipp's shifts are not used; the search starts from the middle of the box.")
    if "rlnDefocusU" in table:
        notes.append("Xmipp's files do not say if images are phase-flipped (--phase-flipped does).")
    return replace(link(path, table), notes=notes)
