"""Find the molecules of a set of single particles, and hold each class against them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..parallel.pool import Pool
from . import scores
from .appearance import Appearance, appearance
from .common_lines import CommonLines
from .evidence import EXPLAINED_SHARE, MIN_RELIABLE_SIZE, PICKING_GAIN, ClassEvidence
from .fragments import Overlap, Overlaps
from .gradients import Gradients
from .groups import Group, find_groups, mismatch_with
from .sampling import FINEST_CYCLES
from .scores import DOUBTFUL, KEEP, SELECTED, Finding, passing

MINORITY = 0.1  # of the main molecule's particles: what an odd kind of class needs to count


def examine_particles(evidence: ClassEvidence, gradients: Gradients, pool: Pool) -> list[Finding]:
    """Return a finding for each class. Some class must be reliable."""
    specimen = _Specimen(evidence, gradients, pool)
    return list(map(specimen.examine, range(len(evidence.sizes))))


class _Molecule:
    """A group of classes, and how every class of the set compares with it."""

    def __init__(self, specimen: _Specimen, group: Group) -> None:
        self.group = group
        self._specimen = specimen
        self.size = specimen.evidence.sizes[group.members].sum()
        votes = specimen.evidence.votes[group.members]
        self.look = Appearance(*np.average(np.array(specimen.looks)[:, group.members], 1, votes))
        self._known: dict[int, Overlap] = {}

    @property
    def claim(self) -> float:
        """The main molecule has many particles, which are dense and have structure."""
        return float(self.size * np.sqrt(self.look.contrast) * min(self.look.structure, 1))

    @property
    def slack(self) -> float:
        """The factor by which what is measured on so few views may be off."""
        return 1 + 1 / len(self.group.members)

    @cached_property
    def mismatch(self) -> np.ndarray:
        return self.mismatch_of(np.arange(len(self._specimen.votes)), self._specimen.lines)

    def mismatch_of(self, classes: np.ndarray, lines: CommonLines) -> np.ndarray:
        return mismatch_with(lines, classes, self.group.references, self._specimen.votes)

    def overlap(self, index: int) -> Overlap:
        if index not in self._known:
            self._known[index] = self._overlaps(index)
        return self._known[index]

    @cached_property
    def _overlaps(self) -> Overlaps:
        return Overlaps(self._specimen.evidence, self.group.references)


class _Specimen:
    def __init__(self, evidence: ClassEvidence, gradients: Gradients, pool: Pool) -> None:
        self.evidence = evidence
        self.looks = appearance(gradients)
        self.lines = CommonLines.of(gradients, pool)
        self._outlines = self.lines.blurred(FINEST_CYCLES / 3)
        # Ice has little weight, unless nothing has more structure.
        self.votes = evidence.votes * self.looks.structure.clip(max=1)
        groups = find_groups(self.lines, np.flatnonzero(evidence.reliable), self.votes)
        main, *others = sorted((_Molecule(self, g) for g in groups), key=lambda m: -m.claim)
        self._molecules = [main]
        # A few classes set no high standard of contrast: they may be the end views of a rod.
        self._standard = main.look._replace(contrast=main.look.contrast / main.slack**2)
        self._variants: list[int] = []  # the classes of a molecule in other ice or stain
        for other in others:
            self._admit(other)

    def examine(self, index: int) -> Finding:
        evidence = self.evidence
        number = self._nearest(index)
        molecule = self._molecules[number]
        if evidence.least_log_ratios[index] <= 0:
            return Finding(0.0, scores.NO_SIGNAL)
        if evidence.explained[index] < EXPLAINED_SHARE:
            return Finding(SELECTED * evidence.explained[index], scores.SHAPELESS)
        if molecule.group.members.tolist() == [index]:
            return Finding(DOUBTFUL, scores.ALONE, number)

        # Ice has few features to disagree on, so it must match as well as a typical view does.
        look = self._look(index)
        mismatch = max(molecule.mismatch[index], 1e-6)
        icy = look.is_smoother_than(molecule.look)
        score = passing((molecule.group.spread if icy else molecule.group.limit) / mismatch)
        if score >= SELECTED and molecule.look.is_blob:
            return Finding(min(score, DOUBTFUL), scores.SMOOTH, number)
        if score >= SELECTED:
            return Finding(score, scores.MATCHES if score >= KEEP else scores.LOOSE, number)
        if not evidence.has_signal[index]:
            return Finding(0.0, scores.NO_SIGNAL)
        selected, reason = self._explain(index, molecule)
        return Finding(SELECTED + score / 5 if selected else score, reason, number)

    def _explain(self, index: int, molecule: _Molecule) -> tuple[bool, str]:
        """Tell whether a class that shares no line with a molecule may be a view, and why."""
        look = self._look(index)
        if index in self._variants:
            return True, scores.LOOSE
        if self._is_blurred(index, molecule):
            return True, scores.BLURRED
        if look.is_smoother_than(molecule.look):
            return False, scores.FEATURELESS
        whole, part, contrast = molecule.overlap(index)
        if part > max(whole, EXPLAINED_SHARE):
            return False, scores.FEATURELESS if look.is_blob else scores.FRAGMENT
        if whole > EXPLAINED_SHARE:
            # Its members lose nothing, for they are tried in the other classes.
            return (True, scores.LOOSE) if contrast**2 > EXPLAINED_SHARE else (False, scores.COPY)
        if not look.could_be_protein(self._standard):
            return False, scores.FEATURELESS if look.is_blob else scores.WEAK
        if self.evidence.mean_log_ratios[index] < PICKING_GAIN:
            return False, scores.WEAK
        return bool(self.evidence.reliable[index] and self._fit_well([index])), scores.UNMATCHED

    def _is_blurred(self, index: int, molecule: _Molecule) -> bool:
        """Rare views that share a class lose their detail and some contrast, but not their outline.

        What a blur of poor picks earns is a small part of what particles do.
        """
        earned = self.evidence.mean_log_ratios
        group = molecule.group
        outline = molecule.mismatch_of(np.array([index]), self._outlines)[0]
        return bool(
            outline < (group.spread + group.limit) / 2
            and self.looks.contrast[index] < EXPLAINED_SHARE * molecule.look.contrast
            and earned[index] > (1 - EXPLAINED_SHARE) * np.median(earned[group.members])
        )

    def _admit(self, other: _Molecule) -> None:
        """Take a group for a molecule if it has the standing of the main one, and is new."""
        main = self._molecules[0]
        members = other.group.members
        many = other.size >= MINORITY * main.size
        if (
            other.size < 5 * MIN_RELIABLE_SIZE
            or not (many or len(members) > 1)
            or other.look.is_blob
        ):
            return
        earned = self.evidence.least_log_ratios[members]
        sizes = self.evidence.sizes[members]
        if np.average(earned, weights=sizes) < PICKING_GAIN:
            return
        votes = self.votes[members]
        nearest = self._molecules[self._nearest(members[0])]
        overlaps = [nearest.overlap(index) for index in other.group.references]
        whole, part, _ = np.median(overlaps, axis=0)
        if max(whole, part) > EXPLAINED_SHARE:
            if many and whole >= part:
                self._variants.extend(members)
        elif other.look.could_be_protein(self._standard) and self._fit_well(members):
            mismatch = np.average(nearest.mismatch[members], weights=votes)
            if mismatch > other.slack * nearest.group.limit:
                self._molecules.append(other)

    def _fit_well(self, classes: np.ndarray | list[int]) -> bool:
        """Their members fit as the main molecule's do, or leave half of what any class may."""
        explained = self.evidence.explained
        least = min(explained[self._molecules[0].group.members].min(), (1 + EXPLAINED_SHARE) / 2)
        return bool(np.median(explained[classes]) >= least)

    def _nearest(self, index: int) -> int:
        return int(np.argmin([molecule.mismatch[index] for molecule in self._molecules]))

    def _look(self, index: int) -> Appearance:
        return Appearance(*(figure[index] for figure in self.looks))
