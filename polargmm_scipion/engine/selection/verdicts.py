"""Give each class a score, a verdict, a reason and a molecule.

Classes with a clear signal are grouped by their common lines, and the groups that look like protein
are the molecules. Every class is then held against those. A lost view costs far more than kept
junk, so a doubt makes a class unsure, and only a finding makes it junk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .appearance import Appearance, appearance
from .common_lines import CommonLines
from .evidence import ClassEvidence
from .gradients import class_gradients
from .molecules import TOLERANCE, Group, find_groups, mismatch_with

SELECTED, SURE = 0.5, 0.75  # the scores from which a class is unsure, and kept
DOUBTFUL = 0.6  # the score of a class that cannot be judged
HANDFUL = 10  # particles; a smaller class vouches for no other, and is never sure

BLOB = 0.4  # of a protein's structure; ice has 0.05 to 0.4, the end view of a rod 0.45
DIM = 0.4  # of the molecule's strength; a flat view has 0.5, a blur of poor picks under 0.3
STRICT_TOLERANCE = 1.6  # spreads, for both; ice can come within 2 of a blurred ribosome
ONLY_BLOBS = 0.12  # if all other classes have less of the say than this, the specimen is smooth
# A group's likeness to the main molecule is 0.2 for empty micelles, and from 0.6 for proteins of a
# thirtieth to thirty times its mass. A lone class has no other view to vouch for it.
GROUP_LIKENESS, LONE_LIKENESS = 0.35, 0.55
# If this share of a molecule's own particles fit noise better than their class (TRPV1: 0.15, the
# other real sets 0.01), then a class without signal may be made of such particles.
FAINT_SPECIMEN = 0.05
UNRELATED = 0.8  # the mismatch from which not even a faint class can be a view
OWN_MOLECULE = 0.15  # the mismatch from which a lone class counts as another molecule

MATCHES = "matches other views"
LOOSE = "matches other views only loosely"
TOO_FEW = "too few particles to judge"
TOO_FAINT = "too faint to judge"
ALONE = "no other view to compare with"
UNMATCHED = "matches no other view"
FEATURELESS = "featureless, like ice"
NO_FILAMENT = "not a continuous filament"
WEAK = "too little contrast for the molecule"
NO_SIGNAL = "no signal"


class Verdicts(NamedTuple):
    """One entry for each class."""

    scores: np.ndarray  # 0 to 1
    verdicts: np.ndarray  # keep, unsure or junk
    reasons: np.ndarray
    molecules: np.ndarray  # from 1, largest first; 0 for junk

    @property
    def selected(self) -> np.ndarray:
        return self.scores >= SELECTED


class _Finding(NamedTuple):
    score: float
    reason: str
    molecule: int = -1  # any label that its other classes share


def judge(evidence: ClassEvidence) -> Verdicts:
    """Judge all classes."""
    sizes = evidence.sizes
    if (evidence.has_signal & (sizes >= HANDFUL)).any():
        findings = list(map(_Specimen(evidence).examine, range(len(sizes))))
    else:
        few, empty = _Finding(DOUBTFUL, TOO_FEW, 0), _Finding(0.0, NO_SIGNAL)
        findings = [few if signal else empty for signal in evidence.has_signal]
    scores, reasons, labels = map(np.array, zip(*findings))
    # Files hold scores to a few digits, and must agree with the verdicts.
    scores = np.floor(scores * 1000) / 1000
    selected = scores >= SELECTED
    molecules = np.zeros(len(sizes), int)
    labels = np.unique(labels[selected], return_inverse=True)[1]
    largest_first = np.argsort(-np.bincount(labels, sizes[selected]), kind="stable")
    molecules[selected] = 1 + np.argsort(largest_first)[labels]
    verdicts = np.select([scores >= SURE, selected], ["keep", "unsure"], "junk")
    return Verdicts(scores, verdicts, reasons, molecules)


class _Specimen:
    """The molecules of a set, and how each class compares with the nearest of them."""

    def __init__(self, evidence: ClassEvidence) -> None:
        gradients = class_gradients(evidence)
        self._evidence, self._looks = evidence, appearance(evidence, gradients)
        self._vouching = evidence.has_signal & (evidence.sizes >= HANDFUL)
        self._blobs = self._looks.structure < BLOB
        # The root of the log-likelihood, so that neither crowds of faint picks nor gold prevail.
        self._say = np.sqrt(evidence.sizes * evidence.mean_log_ratios.clip(0))
        lines = CommonLines(gradients, evidence.filaments)
        self._molecules = self._find_molecules(lines)

        everyone = np.arange(len(evidence.sizes))
        witnesses = [molecule.witnesses for molecule in self._molecules]
        mismatches = np.array([mismatch_with(lines, everyone, w, self._say) for w in witnesses])
        noise = np.array([np.median(lines.noise(everyone, w), axis=1) for w in witnesses])
        self._nearest = mismatches.argmin(axis=0)
        self._mismatch = mismatches[self._nearest, everyone]
        self._noise = noise[self._nearest, everyone]
        self._typical = [self._typical_of(molecule) for molecule in self._molecules]
        self._faint = [
            np.mean(evidence.log_ratios[np.isin(evidence.labels, members)] < 0) > FAINT_SPECIMEN
            for members, *_ in self._molecules
        ]

    def examine(self, index: int) -> _Finding:
        """Return the best case that can be made for a class."""
        found = self._as_view(index)
        if found.score < SELECTED:
            found = max(found, self._as_stranger(index), key=lambda finding: finding.score)
        if found.score < SELECTED:
            return found._replace(reason=self._fault(index))
        size = float(self._evidence.sizes[index])
        most = SELECTED + (1 - SELECTED) * size**2 / (size**2 + (1.5 * HANDFUL) ** 2)
        reason = TOO_FEW if most < SURE else found.reason
        return _Finding(min(found.score, most), reason, found.molecule)

    def _find_molecules(self, lines: CommonLines) -> list[Group]:
        """Return the groups that look like protein, the main one first."""
        structured, blobs = (np.flatnonzero(self._vouching & (self._blobs == b)) for b in (0, 1))
        smooth = self._say[structured].sum() < ONLY_BLOBS * self._say[self._vouching].sum()
        groups = find_groups(lines, structured, self._say)
        kept = self._like_protein(groups) if groups else []
        if smooth:
            kept = self._like_protein(find_groups(lines, blobs, self._say)) + kept
        return kept

    def _like_protein(self, groups: list[Group]) -> list[Group]:
        looks = [self._typical_of(group) for group in groups]
        claims = [
            self._evidence.sizes[group.members].sum()
            * (look.contrast * min(look.structure, 1)) ** 0.5
            for group, look in zip(groups, looks)
        ]
        main = int(np.argmax(claims))
        return [groups[main]] + [
            group
            for index, (group, look) in enumerate(zip(groups, looks))
            if index != main
            and len(group.members) > 1
            and _likeness(look, looks[main]) >= GROUP_LIKENESS
        ]

    def _look_of(self, index: int) -> Appearance:
        return Appearance(*(values[index] for values in self._looks))

    def _typical_of(self, group: Group) -> Appearance:
        members, say = group.members, self._say[group.members]
        return Appearance(*(np.average(values[members], weights=say) for values in self._looks))

    def _as_view(self, index: int) -> _Finding:
        """Judge a class as a view of the nearest molecule."""
        evidence, nearest = self._evidence, self._nearest[index]
        molecule, mismatch = self._molecules[nearest], self._mismatch[index]
        smooth = self._typical[nearest].structure < BLOB
        if molecule.members.tolist() == [index]:
            return _Finding(DOUBTFUL, ALONE, nearest)
        # A blob has few features to disagree on, and a dim class can match a view's weakest line.
        look, typical = self._look_of(index), self._typical[nearest]
        suspect = look.structure < min(BLOB, typical.structure / 2)
        suspect |= look.strength < DIM * typical.strength
        limit = molecule.spread * (STRICT_TOLERANCE if suspect else TOLERANCE)
        score = _passing(limit / max(mismatch, 1e-6))
        if score >= SELECTED and evidence.has_signal[index]:
            if smooth:
                return _Finding(min(score, DOUBTFUL), self._smoothness, nearest)
            return _Finding(score, MATCHES if score >= SURE else LOOSE, nearest)

        # Noise can leave a class in doubt, but cannot make it match.
        if mismatch <= limit + (0 if suspect else self._noise[index]) and evidence.sizes[index]:
            return _Finding(SELECTED + (DOUBTFUL - SELECTED) * score, TOO_FAINT, nearest)
        weaker = look.strength < typical.strength
        if self._faint[nearest] and weaker and mismatch < UNRELATED and evidence.sizes[index]:
            return _Finding(DOUBTFUL - (DOUBTFUL - SELECTED) * mismatch, TOO_FAINT, nearest)
        return _Finding(score * evidence.has_signal[index], UNMATCHED)

    def _as_stranger(self, index: int) -> _Finding:
        """Judge a class as an odd view, or as the only one of another molecule."""
        if not self._vouching[index] or self._blobs[index]:
            return _Finding(0.0, UNMATCHED)
        look, main = self._look_of(index), self._typical[0]
        detail = look.frequency / main.frequency * np.sqrt(look.structure / main.structure)
        score = _passing(min(look.contrast / main.contrast, 1) * min(detail, 1) / LONE_LIKENESS)
        apart = self._mismatch[index] > max(
            OWN_MOLECULE, 2 * TOLERANCE * self._molecules[self._nearest[index]].spread
        )
        molecule = len(self._molecules) + index if apart else self._nearest[index]
        return _Finding(min(score, DOUBTFUL), UNMATCHED, molecule)

    def _fault(self, index: int) -> str:
        if self._evidence.mean_log_ratios[index] <= 1:
            return NO_SIGNAL
        if self._blobs[index]:
            return self._smoothness
        weak = self._looks.contrast[index] < GROUP_LIKENESS * self._typical[0].contrast
        return WEAK if weak else UNMATCHED

    @property
    def _smoothness(self) -> str:
        return NO_FILAMENT if self._evidence.filaments else FEATURELESS


def _likeness(look: Appearance, main: Appearance) -> float:
    """Return 1 for what could be another protein beside the main molecule."""
    contrast = look.contrast / main.contrast
    structure = look.structure / min(main.structure, 1)
    # A smaller protein is finer and a larger one is stronger. A blur is neither.
    size = max(look.frequency / main.frequency, look.strength / main.strength)
    return float(np.minimum([contrast, structure, size], 1).prod())


def _passing(margin: float) -> float:
    """Return a score that is one half at a margin of 1, and is sure from 1.3."""
    return float(1 - 1 / (1 + float(margin) ** 4))
