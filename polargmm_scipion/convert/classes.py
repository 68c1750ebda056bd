"""Classes: from the engine's to Scipion's, and from any of Scipion's back to arrays."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import Class2D, Particle, SetOfAverages, SetOfClasses2D, SetOfParticles
from pyworkflow.object import Boolean, Float, Integer, String

from ..choice import Figures
from ..engine import Classification, Model
from ..engine.results import KEPT_SCORE, Assignments
from ..errors import InputError
from ..io import open_images
from ..io.outputs import UNKNOWN
from .export import LOCATION, locate
from .numbering import NUMBERING
from .sets import new_class
from .tables import ENABLED, Rows, SetTable

# The _rln names here are the ones that Scipion's RELION plugin gives.
SCORE = "_rlnClassScore"
RESOLUTION = "_rlnEstimatedResolution"
SELECTED = "_polargmm_selected"
VERDICT = "_polargmm_verdict"
REASON = "_polargmm_reason"
MOLECULE = "_polargmm_molecule"
DISTINCT = "_polargmm_distinctSize"
CUT = "_polargmm_cut"  # on each class, so that a subset of the classes has it too

# On particles.
CONFIDENCE = "_rlnMaxValueProbDistribution"
DUPLICATE = "_polargmm_duplicate"
REJECTION = "_polargmm_rejection"
PARTICLE_SCORE = "_polargmm_particleScore"
#: The attribute of each field of `Assignments` that judges the particles.
JUDGEMENTS = {
    "scores": PARTICLE_SCORE,
    "evidence": "_polargmm_evidence",
    "contrast": "_polargmm_contrast",
    "residual": "_polargmm_residual",
}


def particle_attributes(found: Assignments, numbers: np.ndarray) -> dict[str, list]:
    """Return what particles gain besides their poses. `numbers` are the ids of the classes."""
    attributes = {
        "_classId": numbers[found.labels].tolist(),
        CONFIDENCE: found.confidence.tolist(),
        DUPLICATE: found.duplicate.tolist(),
    }
    for name, attribute in JUDGEMENTS.items():
        if getattr(found, name) is not None:
            attributes[attribute] = getattr(found, name).tolist()
    return attributes


def describe_classes(
    result: Classification, numbers: np.ndarray, numbering: str, stack: Path, like: SetOfParticles
) -> list[Class2D]:
    """Return the classes that have members, with their averages and figures but without those."""
    items = []
    for index in np.flatnonzero(result.classes.sizes).tolist():
        item = describe_class(result, index, int(numbers[index]), stack, like)
        setattr(item, NUMBERING, String(numbering))
        items.append(item)
    return items


def member_rows(
    items: list[Class2D],
    aligned: SetOfParticles,
    ids: np.ndarray,
    found: Assignments,
    numbers: np.ndarray,
) -> list[tuple[Class2D, Rows]]:
    """Pair each class with its members among these `ids`, as they are in the set `aligned`."""
    class_ids = np.where(found.labels >= 0, numbers[found.labels], 0)
    # Scipion's own subsets of classes leave out what is disabled.
    enabled = ~found.duplicate
    members = []
    for item in items:
        own = class_ids == item.getObjId()
        rows = Rows(SetTable.of(aligned), ids[own], {ENABLED: enabled[own].tolist()})
        members.append((item, rows))
    return members


def describe_class(
    result: Classification, index: int, number: int, stack: Path, like: SetOfParticles
) -> Class2D:
    """Return class `index` under the id `number`."""
    classes = result.classes
    share = classes.sizes[index] / classes.sizes.sum()
    average = Particle(location=(index + 1, str(stack)))
    binning = result.average_pixel_size / result.pixel_size
    average.setSamplingRate(like.getSamplingRate() * binning)
    item = new_class(number, like, average)
    figures = {
        "_rlnClassDistribution": share,
        "_rlnclassDistribution": share,  # as that plugin spelt it before version 5
        SCORE: classes.scores[index],
        RESOLUTION: classes.resolution[index],
        "_rlnAccuracyRotations": classes.angular_accuracy[index],
        "_rlnAccuracyTranslationsAngst": classes.shift_accuracy[index],
    }
    for name, value in figures.items():
        setattr(item, name, Float(value if np.isfinite(value) else UNKNOWN))
    setattr(item, SELECTED, Boolean(classes.selected[index]))
    setattr(item, VERDICT, String(str(classes.verdicts[index])))
    setattr(item, REASON, String(str(classes.reasons[index])))
    setattr(item, MOLECULE, Integer(classes.molecules[index]))
    setattr(item, DISTINCT, Integer(classes.distinct_sizes[index]))
    setattr(item, CUT, Float(result.cut))
    return item


def read_figures(classes: SetOfClasses2D) -> Figures:
    """Return whichever figures the enabled classes have. Sizes count no duplicates."""
    wanted = "_size", DISTINCT, SCORE, RESOLUTION, SELECTED, VERDICT, MOLECULE, CUT
    items = SetTable.of(classes).read(*wanted)

    def column(name: str, kind: type, default: Any = None) -> Any:
        return items[name].astype(kind) if name in items else default

    sizes, selected = column("_size", int, np.zeros(0, int)), column(SELECTED, bool)
    if selected is not None and VERDICT not in items:  # release 0.1, read as its result.npz is
        items.update({VERDICT: np.where(selected, "keep", "junk"), MOLECULE: selected})
    cuts = [cut for cut in items.get(CUT, ()) if cut is not None]
    return Figures(
        items["id"],
        np.minimum(sizes, column(DISTINCT, int, sizes)),  # a subset may have lost members since
        column(SCORE, float),
        column(RESOLUTION, float),
        selected,
        column(VERDICT, str),
        column(MOLECULE, int),
        min(cuts, default=KEPT_SCORE),  # they differ only in a union of several runs' classes
    )


def ids_without_signal(figures: Figures) -> np.ndarray:
    """Return the ids of the classes that are known to have no signal."""
    if figures.resolution is None:
        return figures.ids[:0]
    return figures.ids[figures.resolution >= UNKNOWN]


def read_reasons(classes: SetOfClasses2D) -> np.ndarray | None:
    """Return the reason for each enabled class's verdict, if they have any."""
    return SetTable.of(classes).read(REASON).get(REASON)


def read_particle_scores(classes: SetOfClasses2D) -> list[np.ndarray] | None:
    """Return the scores of each enabled class's enabled members, without the duplicates."""
    tables = [SetTable.of(item) for item in classes if item.isEnabled()]
    scores = []
    for rows in (table.read(PARTICLE_SCORE, DUPLICATE) for table in tables):
        if PARTICLE_SCORE not in rows:
            return None
        distinct = ~rows.get(DUPLICATE, np.zeros(len(rows["id"]))).astype(bool)
        scores.append(rows[PARTICLE_SCORE][distinct].astype(np.float32))
    return scores


def has_particle_scores(classes: SetOfClasses2D) -> bool:
    tables = [SetTable.of(item) for item in classes]
    return any(PARTICLE_SCORE in table.read(PARTICLE_SCORE) for table in tables[:1])


def find_result(classes: SetOfClasses2D) -> tuple[Path, np.ndarray]:
    """Return the result.npz beside the enabled classes' averages, and their indices in it."""
    items = SetTable.of(classes).read(*(f"_representative.{name}" for name in LOCATION))
    items = {name.rpartition(".")[2]: column for name, column in items.items()}
    if "_filename" in items:
        files, indices = locate(items)
        path = Path(str(files[0])).with_name("result.npz")
        if len(set(files)) == 1 and path.is_file():
            return path, indices
    raise InputError("this needs the classes of one PolarGMM run, with that run's files")


def read_averages(source: SetOfAverages | SetOfClasses2D) -> tuple[np.ndarray, Model]:
    """Return the ids and the images of the enabled averages or classes."""
    prefix = "_representative." if isinstance(source, SetOfClasses2D) else ""
    wanted = [prefix + name for name in (*LOCATION, "_samplingRate")]
    items = SetTable.of(source).read(*wanted, "_size")
    if not len(items["id"]) or wanted[0] not in items or None in items[wanted[0]]:
        raise InputError("the references have no enabled averages; choose others")
    images = open_images(*locate({name: items[prefix + name] for name in LOCATION}))
    pixel_size = (prefix and items[wanted[-1]][0]) or source.getSamplingRate()
    sizes = np.maximum(items["_size"].astype(float), 1) if prefix else np.ones(len(items["id"]))
    return items["id"], Model(images[np.arange(len(sizes))], pixel_size, sizes / sizes.sum())
