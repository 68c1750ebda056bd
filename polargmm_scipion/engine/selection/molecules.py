"""Find the molecules of a set: the groups of classes that look like protein."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .appearance import SHELL, Appearance
from .common_lines import CommonLines
from .evidence import ClassEvidence
from .groups import Group, find_groups

ONLY_BLOBS = 0.12  # if the other classes have less of the say than this, the specimen is smooth
# Empty micelles and blurs of poor picks reach a likeness of 0.2. Proteins of a thirtieth to thirty
# times the main molecule's mass have 0.45 or more, and a thin rod beside a proteasome 0.3.
LEAST_LIKENESS = 0.28


class Molecule(NamedTuple):
    group: Group
    look: Appearance  # of its typical class
    faint: bool  # its particles cannot be told from noise one by one


def find_molecules(
    evidence: ClassEvidence, lines: CommonLines, looks: Appearance
) -> list[Molecule]:
    """Return the molecules, the main one first. Some class must be able to vouch for others."""

    def described(group: Group) -> Molecule:
        members = group.members
        look = Appearance(*np.average(np.array(looks)[:, members], 1, evidence.say[members]))
        return Molecule(group, look, evidence.is_faint(members))

    structured = evidence.vouches & ~looks.is_blob
    smooth = evidence.say[structured].sum() < ONLY_BLOBS * evidence.say[evidence.vouches].sum()
    candidates = np.flatnonzero(evidence.vouches if smooth else structured)
    found = list(map(described, find_groups(lines, candidates, evidence.say)))
    # Blobs may be ice after all, so they never set the standard for anything else.
    blobs = [one for one in found if one.look.is_blob]
    others = [one for one in found if not one.look.is_blob]
    return _like_protein(others, evidence.sizes) + _like_protein(blobs, evidence.sizes)


def _like_protein(found: list[Molecule], sizes: np.ndarray) -> list[Molecule]:
    """Return the one with the best claim, and the groups that could be proteins beside it."""

    def claim(one: Molecule) -> float:
        quality = one.look.contrast * min(one.look.structure, 1)
        return float(sizes[one.group.members].sum() * np.sqrt(quality))

    ranked = sorted(found, key=claim, reverse=True)
    return ranked[:1] + [
        one
        for one in ranked[1:]
        if len(one.group.members) > 1 and likeness(one.look, ranked[0].look) >= LEAST_LIKENESS
    ]


def likeness(look: Appearance, main: Appearance) -> float:
    """Return 1 for what could well be another protein beside the main molecule, down to 0."""
    # A smaller protein is finer, and loses contrast to the band limit. A larger one is stronger.
    # A blur is neither, and a shell is fine without being small.
    finer = (look.frequency / main.frequency) ** 2
    finer = finer if look.hollowness < SHELL else min(finer, 1)
    size = max(finer, min(look.strength / main.strength, 1))
    density = size * look.contrast / main.contrast
    return float(min(density, 1) * min(look.structure / min(main.structure, 1), 1))
