"""The job that makes a 3D map from classified particles."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from .. import engine
from ..choice import Choice, Figures, choice_for_map
from ..engine import Classified, Particles, Reconstruction, Runtime, Settings
from ..engine.models.maps.records import FILAMENTS
from ..engine.operators.symmetry import point_group
from ..engine.parallel.pool import Pool
from ..errors import InputError
from ..io import ParticleSet, maps, outputs, relion
from ..io.columns import as_numbers
from ..io.metadata import relion_metadata
from ..io.stacks import FORMATS, split_format
from ..io.star import read_blocks
from ..report.reconstruction import map_findings, map_warnings, write_map_report
from .folder import OUTPUTS
from .inherited import InheritedOptions
from .subset import FinishedRun, run_of

SELECTED = "rlnSelected"  # in a STAR file of classified particles, 0 keeps one out of the start
#: The fields of `Classified` that every fingerprint covers, in the order of release 0.3.
_DIGESTED = ("labels", "psi", "origins", "mirrored", "good", "diameter", "ids")


def read_classes(
    path: Path, classes: Sequence[int] | None, molecule: int | None
) -> tuple[Path, Classified]:
    """Return the STAR file of a run's particles, or of another program's, and their classes."""
    choice = choice_for_map(classes, molecule)
    folder = _run_folder(path)
    if folder is None:
        _check_is_star(path)
        if molecule is not None:
            raise InputError(f"{path} names no molecules; give --classes, or the run's folder")
        return path, _listed_classes(path, classes)
    run = FinishedRun(folder)
    run.read_blocks()  # which refuses a file that is no longer the result's
    is_chosen = classes is not None or molecule is not None
    chosen = choice.apply(Figures.of(run.result)) if is_chosen else None
    found = Classified.of(run.result, chosen)
    rows = run.result.particles.labels >= 0
    names = "labels", "psi", "mirrored", "good", "has_signal"
    columns = {name: getattr(found, name)[rows] for name in names}
    # A distance that the run was not given follows the map's diameter, as it did the run's.
    distance = InheritedOptions.of(folder).duplicate_distance
    classified = replace(found, origins=None, duplicate_distance=distance, **columns)
    return folder / "particles.star", classified


def ignores_ctf(path: Path) -> bool:
    """Tell whether `path` stands for a run that did without the CTF."""
    folder = _run_folder(path)
    return folder is not None and InheritedOptions.of(folder).no_ctf


def read_classes_as_0_3(
    path: Path, classes: Sequence[int] | None, molecule: int | None
) -> tuple[Path, Classified]:
    """That release took over no option, and took some of a run's files for another program's."""
    is_own = path.name in OUTPUTS and path.with_name("result.npz").is_file()
    if path.suffix.lower() == ".star" and not is_own and molecule is None:
        return path, _listed_classes(path, classes)
    star, classified = read_classes(path, classes, molecule)
    return star, replace(classified, duplicate_distance=None)


def _run_folder(path: Path) -> Path | None:
    return run_of(path) or (path if path.is_dir() else None)


def _check_is_star(path: Path) -> None:
    """As for `classify`, a file of any other name is taken for STAR text, gzipped or not."""
    if split_format(str(path))[1] in (*FORMATS, "cs", "csg", "npz"):
        raise InputError(
            f"{path} is no STAR file; give one with classes, or the folder of a classify run"
        )


def _listed_classes(path: Path, classes: Sequence[int] | None) -> Classified:
    blocks = read_blocks(path)
    has_particles = any("rlnImageName" in table for table in blocks.values())
    table = relion_metadata(path, blocks).table if has_particles else {}
    if not table.keys() >= {"rlnClassNumber", "rlnAnglePsi"}:
        raise InputError(
            f"{path} has no particles with _rlnClassNumber and _rlnAnglePsi; classify them first, "
            "and give that run's folder or its _data.star"
        )
    count = len(table["rlnImageName"])

    def column(label: str, default: float = 0) -> np.ndarray:
        values = as_numbers(table[label]) if label in table else np.full(count, default)
        if not np.isfinite(values).all():
            raise InputError(f"{path}: _{label} holds something that is no number; mend the file")
        return values

    if "rlnHelicalTubeID" in table:
        raise InputError(f"{path}: {FILAMENTS}")
    numbers = column("rlnClassNumber").astype(int)
    ids, labels, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
    good = (numbers > 0) & (column(SELECTED, 1) > 0) & (column(outputs.DUPLICATE) == 0)
    if classes is not None:
        good &= Choice(classes).apply(Figures(ids, sizes))[labels]
    return Classified(
        labels=labels,
        psi=np.radians(column("rlnAnglePsi")),
        origins=None,
        mirrored=column(outputs.MIRRORED) > 0,
        good=good,
        ids=ids,
    )


@dataclass(frozen=True)
class Reconstruct:
    classified: Classified
    symmetry: str = "C1"
    seed: int = 0
    files: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        point_group(self.symmetry)
        Settings(duplicate_distance=self.classified.duplicate_distance)

    @property
    def parameters(self) -> dict[str, Any]:
        classified = {name: getattr(self.classified, name) for name in _DIGESTED}
        if self.classified.duplicate_distance is not None:
            classified["duplicate_distance"] = float(self.classified.duplicate_distance)
        return {
            "command": "reconstruct",
            "classified": classified,
            "symmetry": self.symmetry.upper(),
            "seed": self.seed,
        }

    def extras(self, source: ParticleSet) -> list[str]:
        return list(maps.FILES)

    def released_fingerprint(self, source: ParticleSet) -> None:
        return None

    def as_released(self) -> Reconstruct:
        return self

    def check(self, particles: Particles) -> list[str]:
        self.classified.check(particles, self.seed)
        return [f"Starting from {np.count_nonzero(self.classified.starters):,} good particles."]

    def compute(self, particles: Particles, runtime: Runtime) -> Reconstruction:
        return engine.reconstruct(
            particles, self.classified, symmetry=self.symmetry, seed=self.seed, runtime=runtime
        )

    def load(self, source: ParticleSet, home: Path) -> Reconstruction:
        return maps.load_reconstruction(home / maps.ARCHIVE)

    def write(
        self, result: Reconstruction, source: ParticleSet, folder: Path, home: Path, pool: Pool
    ) -> None:
        source = replace(source, table=relion.with_groups(source))
        outputs.write_posed(folder, source, result.particles)
        maps.write_maps(folder, result, source.particles.box, source.particles.pixel_size)
        write_map_report(folder / "report.html", result, source, home)

    def summarise(self, result: Reconstruction, home: Path) -> tuple[list[str], dict[str, Any]]:
        selected, warnings = int(result.particles.selected.sum()), map_warnings(result)
        lines = [
            *map_findings(result),
            *(f"Warning: {line}" for line in warnings),
            f"Map: {home / 'map.mrc'}",
            f"{selected:,} selected, with their poses: {home / 'selected.star'}",
            f"Report: {home / 'report.html'}",
        ]
        names = "reliable", "reason", "explained", "agreement", "scf", "tilt", "diameter"
        return lines, {
            "command": "reconstruct",
            "settings": {
                "symmetry": result.symmetry,
                "seed": self.seed,
                "duplicate_distance": self.classified.duplicate_distance,
            },
            **{name: getattr(result, name) for name in (*names, "band_limit")},
            "resolution": min(result.resolution, outputs.UNKNOWN),
            "selected": selected,
            "warnings": warnings,
        }
