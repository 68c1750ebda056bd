"""The job that makes a 3D map from classified particles."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from .. import engine
from ..choice import Choice, Figures
from ..engine import Classified, Particles, Reconstruction, Runtime
from ..engine.parallel.pool import Pool
from ..engine.reconstruction.records import FILAMENTS
from ..engine.reconstruction.symmetry import point_group
from ..errors import InputError
from ..io import ParticleSet, maps, outputs, relion
from ..io.columns import as_numbers
from ..io.star import read_blocks
from ..report.reconstruction import map_findings, map_warnings, write_map_report
from .folder import OUTPUTS
from .subset import FinishedRun

SELECTED = "rlnSelected"  # in a STAR file of classified particles, 0 keeps one out of the start


def read_classes(
    path: Path, classes: Sequence[int] | None, molecule: int | None
) -> tuple[Path, Classified]:
    """Return the STAR file of a run's particles, or of another program's, and their classes."""
    in_run = path.name in OUTPUTS and path.with_name("result.npz").is_file()
    if path.suffix.lower() == ".star" and not in_run:
        if molecule is not None:
            raise InputError(f"{path} names no molecules; give --classes, or the run's folder")
        return path, _listed_classes(path, classes)
    run = FinishedRun(path)
    result, chosen = run.result, None
    run.read_blocks()  # which refuses a file that is no longer the result's
    if classes is not None or molecule is not None:
        choice = Choice(classes, molecules=None if molecule is None else [molecule])
        chosen = choice.apply(Figures.of(result))
    found, rows = Classified.of(result, chosen), result.particles.labels >= 0
    columns = {name: getattr(found, name)[rows] for name in ("labels", "psi", "mirrored", "good")}
    return run.path / "particles.star", replace(found, origins=None, **columns)


def _listed_classes(path: Path, classes: Sequence[int] | None) -> Classified:
    tables = [table for table in read_blocks(path).values() if "rlnImageName" in table]
    if not tables or not tables[0].keys() >= {"rlnClassNumber", "rlnAnglePsi"}:
        raise InputError(
            f"{path} has no particles with _rlnClassNumber and _rlnAnglePsi; classify them first"
        )
    table, count = tables[0], len(tables[0]["rlnImageName"])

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
    psi, mirrored = np.radians(column("rlnAnglePsi")), column(outputs.MIRRORED) > 0
    return Classified(labels, psi, None, mirrored, good, ids=ids)


@dataclass(frozen=True)
class Reconstruct:
    classified: Classified
    symmetry: str = "C1"
    seed: int = 0
    files: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        point_group(self.symmetry)

    @property
    def parameters(self) -> dict[str, Any]:
        options = {"symmetry": self.symmetry.upper(), "seed": self.seed}
        return {"command": "reconstruct", "classified": self.classified, **options}

    def extras(self, source: ParticleSet) -> list[str]:
        return list(maps.FILES)

    def released_fingerprint(self, source: ParticleSet) -> None:
        return None

    def as_released(self) -> Reconstruct:
        return self

    def check(self, particles: Particles) -> list[str]:
        self.classified.check(particles, self.seed)
        return [f"Starting from {np.count_nonzero(self.classified.good):,} good particles."]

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
            "settings": {"symmetry": result.symmetry, "seed": self.seed},
            **{name: getattr(result, name) for name in (*names, "band_limit")},
            "resolution": min(result.resolution, outputs.UNKNOWN),
            "selected": selected,
            "warnings": warnings,
        }
