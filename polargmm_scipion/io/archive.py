"""Results, models and previews as versioned NumPy archives, never pickled."""

from __future__ import annotations

import os
import sys
import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, Mapping

import numpy as np

from ..engine import Classification, Model
from ..errors import InputError
from .atomic import replacing

#: It rises when a member changes its meaning. Readers pass over members that they do not know.
VERSION = 1


def save_result(path: str | Path, result: Classification) -> None:
    save_archive(path, "result", flatten(result))


def load_result(path: str | Path) -> Classification:
    """Read a result.npz. Its particles are in the input's order, the rejected ones included."""
    return rebuild(Classification, load_archive(path, "result"))


def save_model(path: str | Path, model: Model) -> None:
    save_archive(path, "model", flatten(model))


def load_model(path: str | Path) -> Model:
    return rebuild(Model, load_archive(path, "model"))


def save_preview(
    path: Path,
    averages: np.ndarray,
    sizes: np.ndarray,
    pixel_size: float,
    iteration: tuple[int, int] = (0, 0),
) -> None:
    """`iteration` counts those that are done and all that there will be."""
    arrays = {"averages": averages, "sizes": sizes, "pixel_size": pixel_size}
    save_archive(path, "preview", {**arrays, "iteration": np.array(iteration)})


def load_preview(path: str | Path) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a running job's latest averages, their sizes and their pixel size in Å."""
    arrays = load_archive(path, "preview")
    return arrays["averages"], arrays["sizes"], float(arrays["pixel_size"])


def save_archive(path: str | Path, kind: str, arrays: Mapping[str, Any]) -> None:
    """Unlike `np.savez`, refuse to pickle, and close the archive even when the disk is full."""
    members = {"format": f"polargmm {kind}", "version": VERSION, **arrays}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)


def load_archive(path: str | Path, kind: str) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] | None
    try:
        with open(path, "rb") as file:
            is_archive = file.read(2) == b"PK"
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False)) if is_archive else {}
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    except (ValueError, EOFError, zipfile.BadZipFile):
        arrays = None
    if arrays is None or not os.path.getsize(path):
        raise InputError(f"{path} is damaged; restore it, or repeat its run with --overwrite")
    if str(arrays.pop("format", "")) != f"polargmm {kind}":
        raise InputError(f"{path} is not a PolarGMM {kind}; give the {kind}.npz of a run")
    version = int(arrays.pop("version"))
    if version > VERSION:
        raise InputError(f"{path} has format {version}, not {VERSION}; update PolarGMM to read it")
    return arrays


def flatten(record: Any, prefix: str = "") -> dict[str, Any]:
    """Name each array of nested dataclasses by its path, such as `classes.sizes`."""
    arrays = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            arrays.update(flatten(value, f"{prefix}{field.name}."))
        elif value is not None:
            arrays[prefix + field.name] = value
    return arrays


def rebuild(kind: Any, arrays: dict[str, np.ndarray], prefix: str = "") -> Any:
    """Undo `flatten`. A field that was not stored takes its default."""
    values: dict[str, Any] = {}
    for field in fields(kind):
        name = prefix + field.name
        # Not get_type_hints: before Python 3.10 it fails on any field of the type `X | None`.
        type_name = str(field.type).replace(" | None", "")
        if name in arrays and type_name.startswith("tuple["):
            values[field.name] = tuple(arrays[name].tolist())
        elif name in arrays:
            values[field.name] = arrays[name] if arrays[name].ndim else arrays[name].item()
        elif any(key.startswith(f"{name}.") for key in arrays):
            part = getattr(sys.modules[kind.__module__], type_name)
            values[field.name] = rebuild(part, arrays, f"{name}.")
    return kind(**values)
