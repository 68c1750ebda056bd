"""The job that makes a 3D map from classified particles."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from .. import engine
from ..choice import Choice, Figures, choice_for_map
from ..engine import Classified, Particles, Reconstruction, ReferenceMap, Runtime, Settings
from ..engine.models.maps.records import AUTO, FILAMENTS, MOST_STATES, check_map_options
from ..engine.models.maps.view_classes import view_classes
from ..engine.parallel.pool import Pool
from ..errors import InputError
from ..io import ParticleSet, maps, outputs, relion
from ..io.columns import as_numbers
from ..io.metadata import relion_metadata
from ..io.next_steps import labelled_scripts, output_files, relion_commands, subjects
from ..io.stacks import FORMATS, split_format
from ..io.star import read_blocks
from ..report.reconstruction import map_findings, map_warnings, write_map_report
from .folder import OUTPUTS
from .inherited import InheritedOptions
from .subset import FinishedRun, run_of

CLASS_NUMBER = "rlnClassNumber"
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
    count = len(table.get("rlnImageName", ()))

    def column(label: str, default: float = 0) -> np.ndarray:
        values = as_numbers(table[label]) if label in table else np.full(count, default)
        if not np.isfinite(values).all():
            raise InputError(f"{path}: _{label} holds something that is no number; mend the file")
        return values

    angles = np.radians([column(f"rlnAngle{name}") for name in ("Rot", "Tilt", "Psi")]).T
    in_3d = bool((angles[:, :2] != angles[:1, :2]).any())
    if "rlnAnglePsi" not in table or not (in_3d or CLASS_NUMBER in table):
        raise InputError(
            f"{path} has no particles with _{CLASS_NUMBER} and _rlnAnglePsi, or with 3D angles; "
            "classify them first, and give that run's folder or its _data.star"
        )
    if "rlnHelicalTubeID" in table:
        raise InputError(f"{path}: {FILAMENTS}")
    if classes is not None and CLASS_NUMBER not in table:
        raise InputError(f"{path} has no _{CLASS_NUMBER}; leave out --classes")

    numbers = column(CLASS_NUMBER, 1).astype(int)
    ids, labels, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
    good = (numbers > 0) & (column(SELECTED, 1) > 0) & (column(outputs.DUPLICATE) == 0)
    if classes is not None:
        good &= Choice(classes).apply(Figures(ids, sizes))[labels]
    if in_3d:
        return view_classes(angles, good)
    return Classified(
        labels=labels,
        psi=np.radians(column("rlnAnglePsi")),
        origins=None,
        mirrored=column(outputs.MIRRORED) > 0,
        good=good,
        ids=ids,
        has_signal=column(outputs.HAS_SIGNAL, 1) > 0,
    )


@dataclass(frozen=True)
class Reconstruct:
    classified: Classified
    symmetry: str = "C1"
    seed: int = 0
    files: list[Path] = field(default_factory=list)  # the reference's, if there is one
    states: int | str = 1
    reference: ReferenceMap | None = None
    flip_hand: bool = False

    def __post_init__(self) -> None:
        symmetry, states = check_map_options(self.symmetry, self.states)
        object.__setattr__(self, "symmetry", symmetry)
        object.__setattr__(self, "states", states)
        Settings(duplicate_distance=self.classified.duplicate_distance)

    @property
    def parameters(self) -> dict[str, Any]:
        classified = {name: getattr(self.classified, name) for name in _DIGESTED}
        if self.classified.duplicate_distance is not None:
            classified["duplicate_distance"] = float(self.classified.duplicate_distance)
        parameters: dict[str, Any] = {
            "command": "reconstruct",
            "classified": classified,
            "symmetry": self.symmetry,
            "seed": self.seed,
        }
        if self.states != 1:
            parameters["states"] = self.states
        if self.reference is not None:
            parameters["reference"] = self.reference
        if self.flip_hand:
            parameters["flip_hand"] = True
        return parameters

    def extras(self, source: ParticleSet) -> list[str]:
        most = MOST_STATES if self.states == AUTO else int(self.states)
        return [*maps.FILES, *maps.state_names(most)]

    def released_fingerprint(self, source: ParticleSet) -> None:
        return None

    def as_released(self) -> Reconstruct:
        return self

    def check(self, particles: Particles) -> list[str]:
        self.classified.check(particles, self.seed)
        if self.reference is not None:
            self.reference.check(self.classified.diameter)
        return [f"Starting from {np.count_nonzero(self.classified.starters):,} good particles."]

    def compute(self, particles: Particles, runtime: Runtime) -> Reconstruction:
        return engine.reconstruct(
            particles,
            self.classified,
            symmetry=self.symmetry,
            seed=self.seed,
            runtime=runtime,
            states=self.states,
            reference=self.reference,
            flip_hand=self.flip_hand,
        )

    def load(self, source: ParticleSet, home: Path) -> Reconstruction:
        return maps.load_uncropped(home, source.particles.box, source.particles.pixel_size)

    def write(
        self, result: Reconstruction, source: ParticleSet, folder: Path, home: Path, pool: Pool
    ) -> None:
        source = replace(source, table=relion.with_groups(source))
        state_files = [files.particles for files in maps.state_files(result) if result.states]
        outputs.write_posed(folder, source, result.particles, state_files)
        maps.write_maps(folder, result, source.particles.box, source.particles.pixel_size)
        commands = labelled_scripts(result, source, home)
        files = list(output_files(result).items())
        write_map_report(folder / "report.html", result, source, home, commands, files)

    def hand_over(
        self, result: Reconstruction, source: ParticleSet, home: Path
    ) -> tuple[list[str], dict[str, Any]]:
        lines = []
        entries = []
        for state, subject in enumerate(subjects(result)):
            commands = relion_commands(result, source, home, state)
            entries.append(commands._asdict())
            if result.reliable:
                lines.append(f"To refine {subject} in RELION:")
                lines += [f"    {command}" for command in commands.refine]
        return lines, {"relion": entries}

    def summarise(self, result: Reconstruction, home: Path) -> tuple[list[str], dict[str, Any]]:
        selected, warnings = int(result.particles.selected.sum()), map_warnings(result)
        states = _state_entries(result)
        map_lines = [
            f"State {number}, of {state['particles']:,} particles: {home / state['files']['map']}"
            for number, state in enumerate(states, 1)
        ]
        lines = [
            *map_findings(result),
            *(f"Warning: {line}" for line in warnings),
            f"Map: {home / 'map.mrc'}",
            *(map_lines if result.states else []),
            f"{selected:,} selected, with their poses: {home / 'selected.star'}",
            f"Report: {home / 'report.html'}",
        ]
        names = "reliable", "reason", "remedy", "explained", "agreement", "scf", "tilt", "diameter"
        return lines, {
            "command": "reconstruct",
            "settings": {
                "symmetry": self.symmetry,
                "seed": self.seed,
                "duplicate_distance": self.classified.duplicate_distance,
                "states": self.states,
                "reference": str(self.files[0].absolute()) if self.files else None,
                "flip_hand": self.flip_hand,
            },
            **{name: getattr(result, name) for name in (*names, "coarse_scf", "band_limit")},
            "resolution": min(result.resolution, outputs.UNKNOWN),
            "at_nyquist": bool(result.at_nyquist),
            "symmetry": result.symmetry,
            "symmetries": _symmetry_entries(result),
            "likely_symmetry": result.likely_symmetry or None,
            "states": states,
            "blend": float(result.blend),
            "dark": bool(result.dark),
            "selected": selected,
            "warnings": warnings,
        }


def _symmetry_entries(result: Reconstruction) -> list[dict[str, Any]]:
    tried = result.symmetries
    if tried is None:
        return []
    return [
        {"symmetry": str(name), "margin": float(margin), "error": float(error)}
        for name, margin, error in zip(tried.names, tried.margins, tried.errors)
    ]


def _state_entries(result: Reconstruction) -> list[dict[str, Any]]:
    states = result.each_state
    found = result.particles
    labels = np.zeros(len(found.selected), int) if result.states is None else found.states
    return [
        {
            "particles": int(np.count_nonzero(found.selected & (labels == state))),
            "resolution": min(float(states.resolution[state]), outputs.UNKNOWN),
            "symmetry": str(states.symmetries[state]),
            "files": {role: name for role, name in files._asdict().items() if name},
        }
        for state, files in enumerate(maps.state_files(result))
    ]
