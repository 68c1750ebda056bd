"""The two things that a job can do with particles: classify them, or only centre them."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import engine
from ..engine import Classification, Forecast, Model, Particles, Runtime, Settings
from ..engine.parallel.pool import Pool
from ..engine.results import Rejection
from ..errors import InputError
from ..findings import chosen_classes, counted, findings, percent, warnings
from ..io import (
    ParticleSet,
    load_result,
    outputs,
    relion,
    result_group,
    save_model,
    save_result,
    write_stack,
)
from .released import LATER_SETTINGS, released_fingerprint

#: Why the engine gave up on coordinates, by whether their pixel size was stated.
_UNPLACED = {
    False: "The coordinates cannot serve the check for duplicates: too few boxes overlap to "
    "measure their pixel size. State it as _rlnMicrographPixelSize in the optics block.",
    True: "The coordinates cannot serve the check for duplicates: they do not fit the images, "
    "as boxes that should overlap hold different noise.",
}


@dataclass(frozen=True)
class Classify:
    settings: Settings
    start: Model | None = None
    files: list[Path] = field(default_factory=list)
    name: str | None = None  # the report's title

    def __post_init__(self) -> None:
        if self.start is None and self.settings.align_only:
            raise InputError("--align-only has nothing to align to; add --references")
        if self.start is None and self.settings.keep_numbers:
            raise InputError("--keep-numbers has no classes to go on from; add --references")

    @property
    def parameters(self) -> dict[str, Any]:
        return {"command": "classify", **_given(self.settings), "start": self.start}

    def extras(self, source: ParticleSet) -> list[str]:
        cs_files = outputs.CLASSIFIED_CS, outputs.SELECTED_CS, *result_group.FILES
        return [*relion.FILES, *(() if source.records is None else cs_files)]

    def released_fingerprint(self, source: ParticleSet) -> str | None:
        return released_fingerprint(source, self.settings, start=self.start, files=self.files)

    def as_released(self) -> Classify:
        return replace(self, settings=replace(self.settings, **LATER_SETTINGS))

    def check(self, particles: Particles) -> list[str]:
        self.settings.check_box(particles.box, particles.pixel_size)
        self.settings.check_poses(particles)
        notes = []
        if self.settings.no_alignment:
            notes.append("No alignment: every particle keeps the input's angle and shift.")
        if self.start is not None:
            verb = "Starting from"
            if self.settings.align_only:
                verb = "Assigning to" if self.settings.no_alignment else "Aligning to"
            references = counted(len(self.start.averages), "reference")
            notes.append(f"{verb} {references} of {self.start.pixel_size:g} Å per pixel.")
        helical = particles.tubes is not None and particles.psi_priors is not None
        if helical and self.settings.model == "polar" and self.settings.filaments is None:
            notes.append(
                "Warning: the polar model takes these filament segments for single particles; "
                "leave out --model to treat them as filaments."
            )
        if self.settings.mirror:
            notes.append(
                f"Warning: RELION's metadata cannot hold a mirror. It goes in _{outputs.MIRRORED}, "
                "which other programs ignore, so they will misalign those particles."
            )
        return notes

    def compute(self, particles: Particles, runtime: Runtime) -> Classification:
        result = engine.classify(particles, self.settings, start=self.start, runtime=runtime)
        wanted = particles.coordinates is not None and self.settings.duplicate_distance != 0
        if wanted and not result.duplicate_distance and runtime.notify:
            runtime.notify(_UNPLACED[particles.coordinate_pixel_size is not None])
        return result

    def load(self, source: ParticleSet, home: Path) -> Classification:
        return load_result(home / "result.npz")

    def write(
        self, result: Classification, source: ParticleSet, folder: Path, home: Path, pool: Pool
    ) -> None:
        from ..report import write_gallery, write_report

        # Large sets spend their time on the tables, and large boxes on the pictures.
        pool.together(
            lambda: write_report(
                folder / "report.html",
                result,
                source.particles,
                self.name,
                run=home,
                source=source.path.absolute(),
                micrographs=source.table.get("rlnMicrographName"),
                pool=pool,
            ),
            lambda: self._write_tables(result, source, folder, home, pool),
            lambda: write_gallery(folder / "classes.png", result),
        )

    def _write_tables(
        self, result: Classification, source: ParticleSet, folder: Path, home: Path, pool: Pool
    ) -> None:
        source = replace(source, table=relion.with_groups(source))
        outputs.write_classified(folder, source, result, self.settings.mirror, pool)
        if source.records is not None:
            result_group.write_groups(folder, source.records, source.path, result)
        relion.write_run(folder, home, source, result)
        outputs.write_classes(folder / "classes.star", home / "classes.mrcs", result)
        write_stack(folder / "classes.mrcs", result.classes.averages, result.average_pixel_size)
        save_model(folder / "model.npz", result.model)
        save_result(folder / "result.npz", result)

    def hand_over(
        self, result: Classification, source: ParticleSet, home: Path
    ) -> tuple[list[str], dict[str, Any]]:
        return [], {}

    def summarise(self, result: Classification, home: Path) -> tuple[list[str], dict[str, Any]]:
        classes, wanted = result.classes, self.settings.classes
        count, kept = len(classes.sizes), int(classes.sizes.sum())
        selected = int(np.count_nonzero(result.kept))
        given = self.settings.diameter is not None or bool(self.start and self.start.diameter)
        estimated = not (given or result.filaments)
        lines = _rejection_lines(result.particles.rejection, home)
        cautions = warnings(result)
        if estimated:
            lines.append(f"Estimated the diameter at {result.diameter:.0f} Å (--diameter sets it).")
        elif not given:
            lines.append(f"Compared {result.diameter:.0f} Å of each segment (--diameter sets it).")
        if chosen := result.chosen_class_count:
            lines.append(f"{chosen_classes(chosen)} (--classes sets it).")
        filled = np.count_nonzero(classes.sizes)
        if wanted and filled < wanted and not self.settings.align_only:
            lines.append(f"The particles fill only {filled:,} of the {wanted:,} classes asked for.")
        lines += [*findings(result), *(f"Warning: {line}" for line in cautions)]
        lines += [
            f"{counted(kept, 'particle')} in {counted(count, 'class')}: {home / 'particles.star'}",
            f"{selected:,} selected ({percent(selected, len(result.kept))}) in "
            f"{counted(int(classes.selected.sum()), 'class')}: {home / 'selected.star'}",
            f"Gallery: {home / 'classes.png'}",
            f"Report: {home / 'report.html'}",
        ]
        return lines, {
            "command": "classify",
            "settings": asdict(self.settings),
            "classes": count,
            "chosen_class_count": result.chosen_class_count,
            "selected": selected,
            "cut": result.cut,
            "forecast": _plain_numbers(result.forecast),
            "rejected": len(result.particles.labels) - kept,
            "diameter": float(result.diameter),
            "diameter_estimated": estimated,
            "max_shift": float(result.max_shift),
            "filaments": bool(result.filaments),
            "duplicate_distance": float(result.duplicate_distance),
            "duplicates": int(np.count_nonzero(result.particles.duplicate)),
            "warnings": cautions,
            "converged": result.converged,
            "band_limit": float(result.band_limit),
            "average_pixel_size": float(result.average_pixel_size),
            "iterations": len(result.diagnostics.log_likelihood),
        }


@dataclass(frozen=True)
class Centered:
    origins: np.ndarray  # (particles, 2) pixels; NaN for a rejected particle
    rejection: np.ndarray

    @classmethod
    def of(cls, particles: Particles, origins: np.ndarray) -> Centered:
        rejection = np.zeros(len(particles), np.int8)
        for row in np.flatnonzero(np.isnan(origins[:, 0])):
            rejection[row] = _reason(particles.images[np.array([row])])
        return cls(origins, rejection)


@dataclass(frozen=True)
class Center:
    settings: Settings  # only the diameter, the maximum shift and the centering iterations count
    files: list[Path] = field(default_factory=list)
    method: str | None = None  # None for the default

    @property
    def parameters(self) -> dict[str, Any]:
        return {"command": "center", **_given(self.settings), "method": self._method}

    def extras(self, source: ParticleSet) -> list[str]:
        return []

    def released_fingerprint(self, source: ParticleSet) -> str | None:
        if self.method == "classes":
            return None
        return released_fingerprint(source, self.settings, files=self.files)

    def as_released(self) -> Center:
        return replace(self, method="em")

    def check(self, particles: Particles) -> list[str]:
        self.settings.check_box(particles.box, particles.pixel_size)
        if self._method == "em":
            return ["Centering each image alone by EM, which needs clearly visible particles."]
        return ["Centering on class averages (--method em takes each image alone)."]

    def compute(self, particles: Particles, runtime: Runtime) -> Centered:
        origins = engine.center(
            particles,
            diameter=self.settings.diameter,
            max_shift=self.settings.max_shift,
            iterations=self.settings.centering_iterations,
            runtime=runtime,
            method=self._method,
        )
        return Centered.of(particles, origins)

    def load(self, source: ParticleSet, home: Path) -> Centered:
        return Centered.of(source.particles, np.load(home / "origins.npy") / _own_pixels(source))

    def write(
        self, result: Centered, source: ParticleSet, folder: Path, home: Path, pool: Pool
    ) -> None:
        outputs.write_centered(folder, source, result.origins, result.rejection)
        np.save(folder / "origins.npy", result.origins * _own_pixels(source))

    def hand_over(
        self, result: Centered, source: ParticleSet, home: Path
    ) -> tuple[list[str], dict[str, Any]]:
        return [], {}

    def summarise(self, result: Centered, home: Path) -> tuple[list[str], dict[str, Any]]:
        rejected = int(np.count_nonzero(result.rejection))
        kept = counted(len(result.origins) - rejected, "particle")
        lines = _rejection_lines(result.rejection, home)
        lines.append(f"Centred {kept}: {home / 'particles.star'}")
        used = {name: getattr(self.settings, name) for name in ("diameter", "max_shift")}
        used.update(iterations=self.settings.centering_iterations, method=self._method)
        return lines, {"command": "center", "settings": used, "rejected": rejected}

    @property
    def _method(self) -> str:
        return self.method or "classes"


def _given(settings: Settings) -> dict[str, Any]:
    defaults = {setting.name: setting.default for setting in fields(settings)}
    return {name: value for name, value in vars(settings).items() if value != defaults[name]}


def _plain_numbers(forecast: Forecast | None) -> dict[str, Any] | None:
    """JSON cannot hold NumPy's numbers."""
    if forecast is None:
        return None
    return {name: np.asarray(value, float).tolist() for name, value in vars(forecast).items()}


def _own_pixels(source: ParticleSet) -> np.ndarray:
    """Return the factors that turn shifts on the common grid into each particle's own pixels."""
    return source.particles.pixel_size / source.pixel_sizes[:, None]


def _reason(image: np.ndarray) -> Rejection:
    if not np.isfinite(image).all():
        return Rejection.NOT_FINITE
    return Rejection.UNUSABLE_CTF if np.ptp(image) else Rejection.CONSTANT


def _rejection_lines(rejection: np.ndarray, home: Path) -> list[str]:
    counts = {
        reason: np.count_nonzero(rejection == code) for code, reason in outputs.REASONS.items()
    }
    if not any(counts.values()):
        return []
    total = counted(sum(counts.values()), "particle")
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
    return [f"Rejected {total} ({reasons}): {home / 'rejected.star'}"]
