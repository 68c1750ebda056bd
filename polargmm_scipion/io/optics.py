"""The physics in particle metadata: pixel size, CTF and starting shifts."""

from __future__ import annotations

import numpy as np

from ..engine import Ctf
from ..errors import InputError
from .metadata import Metadata

#: What a microscope can have, with room to spare. A refined Cs may fall a little below 0.
_RANGES = {
    "voltage": (10, 5000, "kV"),
    "spherical_aberration": (-1, 30, "mm"),
    "phase_shift": (-720, 720, "degrees"),
}
_PIXEL_SIZES = 0.05, 500  # Å
_LEAST_DEFOCUS = 20  # Å. No fit comes this near to focus, and no defocus is as many micrometres.


def stated_pixel_sizes(metadata: Metadata) -> np.ndarray:
    """Return each particle's pixel size in Å; NaN where the metadata has no positive one."""
    sizes = np.full(len(metadata.groups), np.nan)
    if "rlnImagePixelSize" in metadata:
        sizes = metadata.numbers("rlnImagePixelSize")
    elif "rlnDetectorPixelSize" in metadata and "rlnMagnification" in metadata:
        with np.errstate(all="ignore"):
            microns = metadata.numbers("rlnDetectorPixelSize")
            sizes = 1e4 * microns / metadata.numbers("rlnMagnification")
    elif "rlnPixelSize" in metadata:
        sizes = metadata.numbers("rlnPixelSize")
    return np.where((sizes > 0) & (sizes < np.inf), sizes, np.nan)


def check_pixel_sizes(metadata: Metadata, sizes: np.ndarray, header: float) -> None:
    """Every particle needs one. A stack's `header` is too often wrong to use."""
    if np.isnan(sizes).any():
        which = "" if np.isnan(sizes).all() else f" for particle {np.isnan(sizes).argmax() + 1:,}"
        hint = f" (the stack's header says {header:g} Å)" if header else ""
        raise InputError(
            f"{metadata.path} states no usable pixel size{which}; give it with --pixel-size{hint}"
        )
    odd = np.flatnonzero((sizes < _PIXEL_SIZES[0]) | (sizes > _PIXEL_SIZES[1]))
    if len(odd):
        raise InputError(
            f"{metadata.path} gives particle {odd[0] + 1:,} a pixel size of {sizes[odd[0]]:g} Å, "
            "which no microscope has; correct it or use --pixel-size"
        )


def check_stated_boxes(metadata: Metadata, boxes: np.ndarray) -> None:
    """Stacks of another size than the metadata states have another pixel size too."""
    if "rlnImageSize" in metadata:
        stated = metadata.numbers("rlnImageSize")
        wrong = np.flatnonzero((stated > 0) & (stated != boxes))
        if len(wrong):
            row = int(wrong[0])
            raise InputError(
                f"{metadata.path} states a box of {stated[row]:g} pixels but "
                f"{metadata.word('rlnImageName', row)} has {boxes[row]}; if the stacks were "
                "binned or cropped since, give their --pixel-size"
            )


def read_origins(
    metadata: Metadata, own: np.ndarray, pixel_size: float, can_ignore: bool = True
) -> np.ndarray | None:
    """Return the shifts as (particles, 2) pixels of `pixel_size`, or None if there are none."""
    remedy = "correct the file or use --ignore-shifts" if can_ignore else "correct the file"
    for unit, scale in (("Angst", pixel_size), ("", pixel_size / own)):
        labels = [f"rlnOrigin{axis}{unit}" for axis in "XY"]
        present = [label in metadata for label in labels]
        if all(present):
            origins = np.stack([metadata.finite(label, remedy) / scale for label in labels], axis=1)
            return origins if origins.any() else None
        if any(present):
            raise InputError(f"{metadata.path} has only one of _{' and _'.join(labels)}; {remedy}")
    return None


def read_ctf(metadata: Metadata, phase_flipped: bool) -> Ctf | None:
    """Return the CTF, or None without defocus values. The engine rejects single unusable rows."""
    if "rlnDefocusU" not in metadata and "rlnDefocusV" not in metadata:
        return None
    for label in ("rlnDefocusU", "rlnVoltage", "rlnSphericalAberration"):
        if label not in metadata:
            raise InputError(
                f"{metadata.path} has defocus values but no _{label}; add it or use --no-ctf"
            )
    labels = {
        "defocus_u": "rlnDefocusU",
        "defocus_v": "rlnDefocusV" if "rlnDefocusV" in metadata else "rlnDefocusU",
        "defocus_angle": "rlnDefocusAngle",
        "voltage": "rlnVoltage",
        "spherical_aberration": "rlnSphericalAberration",
        "amplitude_contrast": "rlnAmplitudeContrast",
        "phase_shift": "rlnPhaseShift",
    }
    values = {name: metadata.numbers(label) for name, label in labels.items() if label in metadata}
    ctf = Ctf(
        **values,
        phase_flipped=phase_flipped or _flag(metadata, "rlnCtfDataArePhaseFlipped"),
        premultiplied=_flag(metadata, "rlnCtfDataAreCtfPremultiplied"),
    )
    usable = ctf.usable()
    if not usable.any():
        first = ", ".join(f"_{labels[name]} {metadata.word(labels[name], 0)}" for name in values)
        raise InputError(
            f"{metadata.path}: no particle has a usable CTF (the first has {first}); "
            "correct the values or use --no-ctf"
        )
    for name, column in values.items():
        _check_unit(metadata, name, labels[name], np.where(usable, column, np.nan))
    return ctf


def _flag(metadata: Metadata, label: str) -> np.ndarray | bool:
    return label in metadata and metadata.finite(label, "write 0 or 1") != 0


def _check_unit(metadata: Metadata, name: str, label: str, values: np.ndarray) -> None:
    """Every row counts, as a merged set may have another unit in a part of it."""
    if name in _RANGES:
        low, high, unit = _RANGES[name]
        wrong, cause = (values < low) | (values > high), "no microscope has"
    elif name in ("defocus_u", "defocus_v"):
        wrong, unit = (values != 0) & (np.abs(values) < _LEAST_DEFOCUS), "Å"
        cause = "looks like micrometres"
    else:
        return
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{metadata.path}: _{label} is {metadata.word(label, row)} for particle {row + 1:,} "
            f"({wrong.sum():,} in all), which {cause}; give it in {unit} or use --no-ctf"
        )
