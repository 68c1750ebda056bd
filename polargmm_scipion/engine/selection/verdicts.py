"""Give each class a score, a verdict, a reason and a molecule.

A lost view costs far more than kept junk. So a doubt makes a class unsure, which is selected, and
only a finding makes it junk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .evidence import HANDFUL, ClassEvidence
from .filaments import examine_filaments
from .gradients import class_gradients
from .particles import examine_particles
from .scores import DOUBTFUL, EMPTY, NO_SIGNAL, SELECTED, SURE, TOO_FEW, Finding


class Verdicts(NamedTuple):
    """One entry for each class."""

    scores: np.ndarray  # 0 to 1
    verdicts: np.ndarray  # keep, unsure or junk
    reasons: np.ndarray
    molecules: np.ndarray  # from 1, largest first; 0 for junk

    @property
    def selected(self) -> np.ndarray:
        return self.scores >= SELECTED


def judge(evidence: ClassEvidence) -> Verdicts:
    """Judge all classes."""
    sizes = evidence.sizes
    if evidence.vouches.any():
        examine = examine_filaments if evidence.filaments else examine_particles
        findings = examine(evidence, class_gradients(evidence))
    else:
        few, empty = Finding(DOUBTFUL, TOO_FEW), Finding(0.0, NO_SIGNAL)
        findings = [few if signal else empty for signal in evidence.has_signal]
    scores, reasons, labels = map(np.array, zip(*map(_limited, findings, sizes.tolist())))
    # Files hold a few digits of a score, and rounding must not lift it over a limit.
    scores = np.floor(scores * 1000) / 1000
    selected = scores >= SELECTED
    molecules = np.zeros(len(sizes), int)
    molecules[selected] = _largest_first(labels[selected], sizes[selected])
    verdicts = np.select([scores >= SURE, selected], ["keep", "unsure"], "junk")
    return Verdicts(scores, verdicts, reasons, molecules)


def _limited(found: Finding, size: int) -> Finding:
    """Hold a small class's score down. It can be sure from one and a half handfuls."""
    if not size:
        return Finding(0.0, EMPTY)
    most = SELECTED + (1 - SELECTED) * size**2 / (size**2 + (1.5 * HANDFUL) ** 2)
    too_few = most < SURE and found.score >= SELECTED
    return Finding(min(found.score, most), TOO_FEW if too_few else found.reason, found.molecule)


def _largest_first(labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Renumber labels from 1, by the sum of their sizes."""
    labels = np.unique(labels, return_inverse=True)[1]
    return 1 + np.argsort(np.argsort(-np.bincount(labels, sizes), kind="stable"))[labels]
