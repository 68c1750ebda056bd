"""Judge classes of single particles, by holding each against the molecules of the set."""

from __future__ import annotations

import numpy as np

from . import scores
from .appearance import Appearance, appearance
from .common_lines import CommonLines
from .evidence import ClassEvidence
from .gradients import Gradients
from .groups import TOLERANCE, mismatch_with
from .molecules import LEAST_LIKENESS, find_molecules, likeness
from .scores import DOUBTFUL, SELECTED, SURE, Finding, passing

DIM = 0.4  # of the molecule's strength; a flat view has 0.5, a blur of poor picks under 0.3
STRICT_TOLERANCE = 1.6  # spreads, for dim classes and blobs; ice comes within 2 of a ribosome
UNRELATED = 0.8  # the mismatch from which not even a faint class can be a view; TRPV1's reach 0.6
#: A class without signal may hold this many particles of a lesser molecule for each in its own
#: classes. TRPV1's largest holds 0.6; empty picks beside a few fragments hold 3.
MOST_LOST = 2.0
OUTLINE = 3.0  # cycles across the diameter that survive when views are mixed
OUTLINE_LIMIT = 0.018  # mixed views of real ribosomes reach 0.014, and junk starts at 0.022
#: Contrast times strength, each over the molecule's. Mixed views of round particles have 0.09 or
#: more, and a blur of real beta-galactosidase's poor picks up to 0.04.
FAINTEST_MIXTURE = 0.06
SURROUNDINGS = 2.5  # cycles across the diameter, up to which neighbours change an average
DETAIL_LIMIT = 0.05  # beyond them; crowded apoferritin reaches 0.05, and junk starts at 0.075
OWN_MOLECULE = 0.15  # the mismatch from which a lone class is no odd view; stain reaches 0.05


def examine_particles(evidence: ClassEvidence, gradients: Gradients) -> list[Finding]:
    """Return a finding for each class. Some class must be able to vouch for others."""
    return list(map(_Specimen(evidence, gradients).examine, range(len(evidence.sizes))))


class _Specimen:
    """The molecules of a set, and how each class compares with the nearest of them."""

    def __init__(self, evidence: ClassEvidence, gradients: Gradients) -> None:
        lines, looks = CommonLines.of(gradients), appearance(evidence, gradients)
        self._evidence, self._molecules = evidence, find_molecules(evidence, lines, looks)
        self._outlines, self._details = lines.blurred(OUTLINE), lines.beyond(SURROUNDINGS)
        self._looks = [Appearance(*figures) for figures in zip(*looks)]

        everyone = np.arange(len(evidence.sizes))
        witnesses = [molecule.group.witnesses for molecule in self._molecules]
        mismatches = np.array([mismatch_with(lines, everyone, w, evidence.say) for w in witnesses])
        noise = np.array([np.median(lines.noise(everyone, w), axis=1) for w in witnesses])
        self._nearest = mismatches.argmin(axis=0)
        self._mismatch = mismatches[self._nearest, everyone]
        self._noise = noise[self._nearest, everyone]

    def examine(self, index: int) -> Finding:
        """Return the best case that can be made for a class."""
        found = self._as_view(index)
        if found.score < SELECTED:
            cases = self._as_mixture, self._as_crowded, self._as_stranger
            found = max(found, *(case(index) for case in cases))
        return found if found.score >= SELECTED else Finding(found.score, self._fault(index))

    def _as_view(self, index: int) -> Finding:
        """Judge a class as a view of the nearest molecule."""
        nearest, mismatch, look = self._nearest[index], self._mismatch[index], self._looks[index]
        group, typical, faint = self._molecules[nearest]
        if group.members.tolist() == [index]:
            return Finding(DOUBTFUL, scores.ALONE, nearest)
        # A blob has few features to disagree on, and a dim class can match a view's weakest line.
        suspect = look.is_blob & (look.structure < typical.structure / 2)
        suspect |= look.strength < DIM * typical.strength
        limit = group.spread * (STRICT_TOLERANCE if suspect else TOLERANCE)
        score, has_signal = passing(limit / max(mismatch, 1e-6)), self._evidence.has_signal[index]
        if score >= SELECTED and has_signal:
            if typical.is_blob:
                return Finding(min(score, DOUBTFUL), scores.FEATURELESS, nearest)
            return Finding(score, scores.MATCHES if score >= SURE else scores.LOOSE, nearest)

        # Noise can leave a class in doubt, but cannot make it match.
        doubt = limit + (0 if suspect else self._noise[index])
        sizes = self._evidence.sizes
        too_many = nearest > 0 and sizes[index] > MOST_LOST * sizes[group.members].sum()
        if faint and look.strength < typical.strength and not too_many:
            doubt = UNRELATED
        if mismatch <= doubt:
            score = DOUBTFUL - (DOUBTFUL - SELECTED) * mismatch / doubt
            return Finding(score, scores.TOO_NOISY, nearest)
        return Finding(score * has_signal, scores.UNMATCHED)

    def _as_mixture(self, index: int) -> Finding:
        """Judge a class as the rare views of a molecule, which had too few classes to part them.

        It has lost their detail and some of their contrast, but not their outline and mass.
        """
        nearest, look = self._nearest[index], self._looks[index]
        group, typical, _ = self._molecules[nearest]
        contrast = look.contrast / typical.contrast
        visible = contrast * look.strength > FAINTEST_MIXTURE * typical.strength
        if not (self._evidence.vouches[index] and visible and contrast < 1):
            return Finding(0.0, scores.UNMATCHED)
        one = np.array([index])
        mismatch = mismatch_with(self._outlines, one, group.witnesses, self._evidence.say)[0]
        score = passing(OUTLINE_LIMIT / max(mismatch, 1e-6))
        return Finding(min(score, DOUBTFUL), scores.BLURRED, nearest)

    def _as_crowded(self, index: int) -> Finding:
        """Judge a class as a view in other surroundings, which change its lowest frequencies."""
        nearest, one = self._nearest[index], np.array([index])
        witnesses = self._molecules[nearest].group.witnesses
        if not self._evidence.vouches[index] or witnesses.tolist() == [index]:
            return Finding(0.0, scores.UNMATCHED)
        mismatch = mismatch_with(self._details, one, witnesses, self._evidence.say)[0]
        score = passing(DETAIL_LIMIT / max(mismatch, 1e-6))
        return Finding(min(score, DOUBTFUL), scores.LOOSE, nearest)

    def _as_stranger(self, index: int) -> Finding:
        """Judge a class as an odd view, or as the only one of another molecule."""
        look, main, nearest = self._looks[index], self._molecules[0].look, self._nearest[index]
        if not self._evidence.vouches[index] or look.is_blob:
            return Finding(0.0, scores.UNMATCHED)
        # The less the other views vouch for it, the more of the molecule's detail it has to show.
        detail = (look.frequency / main.frequency) ** 2 * look.structure / main.structure
        detail = min(detail, 1) ** min(self._mismatch[index] / OWN_MOLECULE, 1)
        score = passing(likeness(look, main) * detail / LEAST_LIKENESS)
        # One class sets no standard of contrast: it may be the end view of a rod.
        if len(self._molecules[0].group.members) == 1 and look.strength > DIM * main.strength:
            score = max(score, passing(2 * look.structure / main.structure))
        reach = max(OWN_MOLECULE, 2 * TOLERANCE * self._molecules[nearest].group.spread)
        molecule = len(self._molecules) + index if self._mismatch[index] > reach else nearest
        return Finding(min(score, DOUBTFUL), scores.UNMATCHED, molecule)

    def _fault(self, index: int) -> str:
        """Name what is most plainly wrong with a class that is junk."""
        look, main = self._looks[index], self._molecules[0].look
        if look.strength <= 1:
            return scores.NO_SIGNAL
        faults = {
            scores.UNMATCHED: 0.5,
            scores.WEAK: look.contrast / main.contrast,
            scores.FEATURELESS: look.structure / main.structure,
        }
        return min(faults, key=faults.__getitem__)
