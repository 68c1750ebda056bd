"""Results as STAR files in RELION's convention, and as .cs files for cryoSPARC."""

from __future__ import annotations

from pathlib import Path
from typing import Sequence

import numpy as np

from ..engine import Classification
from ..engine.models.maps.records import Poses
from ..engine.parallel.pool import SERIAL, Pool
from ..engine.results import Rejection
from .columns import Table, as_bytes, as_numbers, length, without
from .csfile import write_records
from .locate import spell
from .marks import stack_column
from .particles import ParticleSet
from .poses import MIRRORED
from .star import write_blocks

CLASSIFIED_CS, SELECTED_CS = "classified.cs", "selected.cs"
DUPLICATE = "polargmmDuplicate"
#: In a map's input, 0 for a particle whose class has no signal. It is in no fingerprint.
HAS_SIGNAL = "polargmmClassHasSignal"
REASON = "polargmmRejection"
STATE = "polargmmState"
STATE_PROBABILITY = "polargmmStateProbability"
#: The column of each field of `Assignments` that judges the particles.
JUDGEMENTS = {
    "scores": "polargmmParticleScore",
    "evidence": "polargmmEvidence",
    "contrast": "polargmmContrast",
    "residual": "polargmmResidual",
}
_OF_EARLIER_RUNS = (
    DUPLICATE,
    HAS_SIGNAL,
    MIRRORED,
    REASON,
    STATE,
    STATE_PROBABILITY,
    *JUDGEMENTS.values(),
)
#: RELION selects only on columns of its own, so this one has the score too, and 0 for a duplicate.
MERIT = "rlnParticleFigureOfMerit"
REASONS = {
    Rejection.NOT_FINITE: "nan_or_inf",
    Rejection.CONSTANT: "constant_image",
    Rejection.UNUSABLE_CTF: "unusable_ctf",
    Rejection.UNREADABLE: "unreadable_stack",
}

#: Written for an infinite resolution or accuracy, as RELION would read "inf" as 0, the best.
UNKNOWN = 999.0


def write_classified(
    folder: Path, source: ParticleSet, result: Classification, mirror: bool, pool: Pool = SERIAL
) -> None:
    """Write particles.star, selected.star and, if any particle was rejected, rejected.star.

    An input from cryoSPARC gets the first two as .cs files too.
    """
    found = result.particles
    kept = found.labels >= 0
    table = without(source.table, *_OF_EARLIER_RUNS)
    table["rlnClassNumber"] = as_bytes(found.labels + 1)
    psi, origins, confidence = pool.together(
        lambda: as_bytes(np.degrees(np.angle(np.exp(1j * found.psi.astype(float))))),
        lambda: _origin_columns(source, found.origins),
        lambda: as_bytes(found.confidence),
    )
    poses = {"rlnAnglePsi": psi, **origins}
    # With a new psi, the other two angles of a 3D pose would describe a pose that nobody found.
    for label in table.keys() & {"rlnAngleRot", "rlnAngleTilt"}:
        poses[label] = as_bytes(0.0).repeat(len(kept))
    if result.no_alignment:  # the input's own columns stay as they are
        poses = without(poses, *table)
    table.update(poses, rlnMaxValueProbDistribution=confidence)
    if result.filaments:
        _complete_priors(table)
    if result.duplicate_distance:
        table[DUPLICATE] = as_bytes(found.duplicate)
    if mirror or (result.no_alignment and found.mirrored.any()):
        table[MIRRORED] = as_bytes(found.mirrored)
    figures = {label: getattr(found, name) for name, label in JUDGEMENTS.items()}
    figures = {label: values for label, values in figures.items() if values is not None}
    table.update(zip(figures, pool.map(as_bytes, list(figures.values()))))
    if found.scores is not None and not _has_own_merit(source.table):
        table[MERIT] = np.where(found.duplicate, b"0.000000", table[JUDGEMENTS["scores"]])
    pool.together(
        lambda: _write_rows(folder / "particles.star", source, table, kept, pool),
        lambda: _write_rows(folder / "selected.star", source, table, result.kept, pool),
    )
    _write_rejected(folder, source, found.rejection)
    if source.records is not None:
        write_records(folder / CLASSIFIED_CS, source.records.take(kept))
        write_records(folder / SELECTED_CS, source.records.take(result.kept))


def write_posed(
    folder: Path, source: ParticleSet, poses: Poses, state_files: Sequence[str] = ()
) -> None:
    """Write the STAR files of `write_classified`, with 3D poses and the scores against the map.

    Each of the `state_files` gets one state's selected particles.
    """
    angles = [f"rlnAngle{name}" for name in ("Rot", "Tilt", "Psi")]
    priors = [f"{label}Prior" for label in angles]
    table = without(source.table, *_OF_EARLIER_RUNS, *priors, "rlnSelected")
    table.update(zip(angles, map(as_bytes, np.degrees(poses.angles).T)))
    table.update(_origin_columns(source, poses.origins))
    table["rlnRandomSubset"] = as_bytes(poses.halves + 1)
    table[DUPLICATE], table[JUDGEMENTS["scores"]] = map(as_bytes, (poses.duplicate, poses.scores))
    if not _has_own_merit(source.table):
        table[MERIT] = as_bytes(poses.scores * ~poses.duplicate)
    if poses.states is not None:
        table[STATE] = as_bytes(poses.states + 1)
    if poses.state_probabilities is not None:
        table[STATE_PROBABILITY] = as_bytes(poses.state_probabilities)
    _write_rows(folder / "particles.star", source, table, poses.rejection == Rejection.NONE)
    _write_rows(folder / "selected.star", source, table, poses.selected)
    for state, name in enumerate(state_files):
        _write_rows(folder / name, source, table, poses.selected & (poses.states == state))
    _write_rejected(folder, source, poses.rejection)


def write_centered(
    folder: Path, source: ParticleSet, origins: np.ndarray, rejection: np.ndarray
) -> None:
    """Write particles.star and, if any particle was rejected, rejected.star."""
    table = {**without(source.table, REASON), **_origin_columns(source, origins)}
    _write_rows(folder / "particles.star", source, table, rejection == Rejection.NONE)
    _write_rejected(folder, source, rejection)


def write_classes(path: Path, stack: Path, result: Classification) -> None:
    """Write the table that RELION takes as references. `stack` is where the averages will be."""
    write_blocks(path, {"model_classes": class_table(stack, result)})


def class_table(stack: Path, result: Classification) -> Table:
    classes = result.classes
    indices = np.arange(len(classes.sizes))

    def finite(values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values, UNKNOWN)

    table = {
        "rlnReferenceImage": spell(indices, np.zeros_like(indices), [str(stack)]),
        "rlnClassNumber": indices + 1,
        "rlnClassDistribution": classes.sizes / classes.sizes.sum(),
        "rlnAccuracyRotations": finite(classes.angular_accuracy),
        "rlnAccuracyTranslationsAngst": finite(classes.shift_accuracy),
        "rlnEstimatedResolution": finite(classes.resolution),
        "rlnClassScore": classes.scores,
        "rlnSelected": classes.selected,
        "polargmmClassSize": classes.sizes,
        "polargmmVerdict": classes.verdicts,
        # One word, as many scripts split a STAR file's rows at every space.
        "polargmmReason": np.char.replace(classes.reasons, " ", "_"),
        "polargmmMolecule": classes.molecules,
    }
    if classes.views is not None:
        table["polargmmView"] = classes.views
    return table


def _complete_priors(table: Table) -> None:
    """Add what RELION's helical jobs require. Its own Class2D leaves given priors alone too."""
    table.setdefault("rlnAnglePsiPrior", table["rlnAnglePsi"])
    table.setdefault("rlnAngleTiltPrior", as_bytes(90.0).repeat(length(table)))
    table.setdefault("rlnAnglePsiFlipRatio", as_bytes(0.5).repeat(length(table)))


def _has_own_merit(table: Table) -> bool:
    """Tell whether the input has figures of merit that no earlier run of ours gave it."""
    if MERIT not in table or JUDGEMENTS["scores"] not in table:
        return MERIT in table
    merits, scores = as_numbers(table[MERIT]), as_numbers(table[JUDGEMENTS["scores"]])
    return not ((merits == 0) | (np.abs(merits - scores) < 1e-5)).all()


def _origin_columns(source: ParticleSet, origins: np.ndarray) -> Table:
    """Return the shifts in Å, and anew in every other column of the input that restates them."""
    columns = {}
    for axis, pixels in zip("XY", origins.astype(float).T):
        angstroms = as_bytes(pixels * source.particles.pixel_size)
        columns[f"rlnOrigin{axis}Angst"] = angstroms
        if f"rlnOrigin{axis}PriorAngst" in source.table:
            columns[f"rlnOrigin{axis}PriorAngst"] = angstroms
        for label in source.table.keys() & {f"rlnOrigin{axis}", f"rlnOrigin{axis}Prior"}:
            columns[label] = as_bytes(pixels * source.particles.pixel_size / source.pixel_sizes)
    return columns


def _write_rejected(folder: Path, source: ParticleSet, rejection: np.ndarray) -> None:
    if rejection.any():
        words = as_bytes([REASONS.get(code, "") for code in Rejection])
        table = {**source.table, REASON: words[rejection]}
        _write_rows(folder / "rejected.star", source, table, rejection != Rejection.NONE)


def _write_rows(
    path: Path, source: ParticleSet, table: Table, chosen: np.ndarray, pool: Pool = SERIAL
) -> None:
    table = {**table, **stack_column(table, source.optics, source.located.images)}
    blocks = {"optics": source.optics, "particles": table}
    rows = {"particles": np.flatnonzero(chosen)}
    if source.translated:  # RELION would number groups anew that are out of order
        rows["optics"] = np.argsort(as_numbers(source.optics["rlnOpticsGroup"]))
    write_blocks(path, blocks, source.located.comments, rows, pool=pool)
