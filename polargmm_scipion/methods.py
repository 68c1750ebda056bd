"""Paragraphs for the methods of a paper. Scipion turns the citation's key into a link."""

from __future__ import annotations

from pathlib import Path
from typing import Sequence

import numpy as np

from .choice import Choice
from .engine import Classification
from .findings import counted, joined, listed, percent
from .job.folder import read_record

CITATION = "[Chockchowwat2022]"


def recorded_version(run: Path) -> str | None:
    """Return the version that made the result in this folder, which may not be the present one."""
    return read_record(run).get("polargmm")


def program(version: str | None) -> str:
    """Name and cite the program, with its version if that is known."""
    package = f"scipion-em-polargmm {version}" if version else "scipion-em-polargmm"
    return f"PolarGMM {CITATION} ({package})"


def classification_methods(
    result: Classification,
    *,
    version: str | None,
    model: str,
    ctf_corrected: bool,
    input_tag: str,
    classes_tag: str,
) -> str:
    """Describe a classification and its recommendation. The tags name its input and its output."""
    sentences = [
        _sorting(result, version, model, input_tag, classes_tag),
        _search(result),
        _ctf(model, ctf_corrected),
        _unusable(result),
        _duplicates(result),
        _recommendation(result),
    ]
    return " ".join(filter(None, sentences))


def selection_methods(
    choice: Choice,
    *,
    version: str,
    input_tag: str,
    min_score: float,
    balance: float,
    duplicates: int,
    classes: int,
    kept: int,
    rejected: int,
) -> str:
    """Describe a selection. `min_score` is the particle score that was needed, or 0 for none."""
    sentences = [f"With {program(version)}, we selected {_criteria(choice)} from {input_tag}."]
    if choice.add:
        sentences.append(f"We added {_numbered('class', 'classes', choice.add)}, whole.")
    if choice.drop:
        sentences.append(f"We dropped {_numbered('class', 'classes', choice.drop)}.")
    if min_score:
        members = "Members of the other selected classes" if choice.add else "Their members"
        sentences.append(f"{members} needed a particle score of at least {min_score:g}.")
    if duplicates:
        sentences.append(f"We removed {counted(duplicates, 'duplicate pick')}.")
    if balance:
        sentences.append(f"The commonest views were thinned, with a balance of {balance:g}.")
    sentences.append(f"This kept {_share(kept, kept + rejected)} in {counted(classes, 'class')}.")
    return " ".join(sentences)


def _sorting(
    result: Classification, version: str | None, model: str, input_tag: str, classes_tag: str
) -> str:
    sizes = result.classes.sizes
    particles = counted(int(sizes.sum()), "filament segment" if result.filaments else "particle")
    classes = counted(np.count_nonzero(sizes), "class")
    iterations = len(result.diagnostics.log_likelihood)
    if iterations:
        way = f"by {counted(iterations, 'iteration')} of expectation maximisation"
    else:
        way = "by comparison with fixed references"
    verb = "took" if result.no_alignment else "aligned"
    return (
        f"With {program(version)}, we {verb} {particles} of {input_tag} and sorted them into "
        f"{classes}, {classes_tag}, {way} on steerable principal components, with the {model} "
        "model."
    )


def _search(result: Classification) -> str:
    if result.no_alignment:
        return (
            f"The diameter was {result.diameter:.0f} Å, the particles kept their earlier poses, "
            f"and the sorting used detail to a band limit of {result.band_limit:.1f} Å."
        )
    shifts = "no shifts were searched"
    if result.max_shift:
        shifts = f"shifts of up to {result.max_shift:.0f} Å were searched"
    return (
        f"The diameter was {result.diameter:.0f} Å, {shifts}, and the alignment used detail to a "
        f"band limit of {result.band_limit:.1f} Å."
    )


def _ctf(model: str, corrected: bool) -> str:
    if not corrected:
        return "No CTF was corrected."
    if model == "polar":
        return "The CTF of each particle was corrected in the averages, but not in the alignment."
    return "The CTF of each particle was corrected."


def _unusable(result: Classification) -> str | None:
    count = np.count_nonzero(result.particles.labels < 0)
    if not count:
        return None
    return f"We left out {counted(count, 'further particle')} whose image or CTF was unusable."


def _duplicates(result: Classification) -> str:
    if not result.duplicate_distance:
        return "Duplicate picks were not looked for."
    count = np.count_nonzero(result.particles.duplicate)
    within = f"within {result.duplicate_distance:.0f} Å of a better one"
    if not count:
        return f"No pick lay {within}."
    return f"We excluded {counted(count, 'duplicate pick')} {within}."


def _recommendation(result: Classification) -> str:
    labels = result.particles.labels
    kept = labels[result.kept]
    if not len(kept):
        return "The automatic selection kept no particle."
    members = "the members"
    if result.particles.scores is not None:
        members = f"the members with a particle score of at least {result.cut:g}"
    return (
        "The automatic selection took the classes with a grade of at least 0.5, and of those "
        f"{members}. This kept {_share(len(kept), np.count_nonzero(labels >= 0))} in "
        f"{counted(len(np.unique(kept)), 'class')}."
    )


def _criteria(choice: Choice) -> str:
    limits = []
    if choice.verdicts is not None:
        limits.append(f"the verdict {' or '.join(choice.verdicts)}")
    if choice.min_score is not None:
        limits.append(f"a grade of at least {choice.min_score:g}")
    if choice.max_resolution is not None:
        limits.append(f"a resolution of {choice.max_resolution:g} Å or better")
    if choice.min_size is not None:
        limits.append(f"at least {counted(choice.min_size, 'particle')}")

    words = "the classes"
    if choice.classes is not None:
        named = _numbered("class", "classes", choice.classes)
        words = f"those of {named}" if limits or choice.molecules else named
    elif not limits and choice.molecules is None:
        return "the recommended classes"
    if choice.molecules is not None:
        words += f" showing {_numbered('molecule', 'molecules', choice.molecules)}"
    return f"{words} with {joined(limits)}" if limits else words


def _numbered(singular: str, plural: str, ids: Sequence[int]) -> str:
    return f"{singular if len(set(ids)) == 1 else plural} {listed(ids)}"


def _share(kept: int, total: int) -> str:
    return f"{kept:,} of {counted(total, 'particle')} ({percent(kept, total)})"
