"""Give each class a score, a verdict, a reason and a molecule.

A lost view costs far more than kept junk. So a doubt makes a class unsure, which is selected, and
only a finding makes it junk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..parallel.pool import SERIAL, Pool
from . import scores
from .evidence import MIN_RELIABLE_SIZE, PICKING_GAIN, ClassEvidence
from .filaments import examine_filaments
from .gradients import class_gradients
from .molecules import examine_particles
from .scores import DOUBTFUL, KEEP, SELECTED, Finding


class Verdicts(NamedTuple):
    """One entry for each class."""

    scores: np.ndarray  # 0 to 1
    verdicts: np.ndarray  # keep, unsure or junk
    reasons: np.ndarray
    molecules: np.ndarray  # from 1, largest first; 0 for junk

    @property
    def selected(self) -> np.ndarray:
        return self.scores >= SELECTED


def examine(evidence: ClassEvidence, pool: Pool = SERIAL) -> list[Finding]:
    """Return a finding for each class."""
    if evidence.reliable.any() and evidence.filaments:
        findings = examine_filaments(evidence, class_gradients(evidence))
    elif evidence.reliable.any():
        findings = examine_particles(evidence, class_gradients(evidence), pool)
    else:
        few = Finding(DOUBTFUL, scores.TOO_FEW)
        empty = Finding(0.0, scores.NO_SIGNAL)
        findings = [few if signal else empty for signal in evidence.has_signal]
    return list(map(_limited, findings, evidence.sizes, evidence.mean_log_ratios))


def pronounce(findings: list[Finding], sizes: np.ndarray) -> Verdicts:
    """Return the verdicts on classes that have ended with these sizes."""
    empty = Finding(0.0, scores.EMPTY)
    values, reasons, labels = map(
        np.array, zip(*(f if n else empty for f, n in zip(findings, sizes)))
    )
    # Files hold a few digits of a score, and rounding must not lift it over a limit.
    values = np.floor(values * 1000) / 1000
    selected = values >= SELECTED
    molecules = np.zeros(len(sizes), int)
    molecules[selected] = _largest_first(labels[selected], sizes[selected])
    verdicts = np.select([values >= KEEP, selected], ["keep", "unsure"], "junk")
    return Verdicts(scores=values, verdicts=verdicts, reasons=reasons, molecules=molecules)


def picking_doubts(evidence: ClassEvidence, selected: np.ndarray) -> list[str]:
    """Return a warning if all the selected classes might be made of noise."""
    if not selected.any() or evidence.mean_log_ratios[selected].max() >= PICKING_GAIN:
        return []
    return [
        "No class holds more signal than picking could have put there: noise that a picker chose "
        "averages to its template. Pick again without a template, or at a stricter threshold, and "
        "trust only features that the template did not have."
    ]


def _limited(found: Finding, size: int, log_ratio: float) -> Finding:
    """Hold the score of a small or a faint class down. It can be kept from 1.5 handfuls."""
    most = SELECTED + (1 - SELECTED) * size**2 / (size**2 + (1.5 * MIN_RELIABLE_SIZE) ** 2)
    if found.score >= SELECTED and most < KEEP:
        return found._replace(score=min(found.score, most), reason=scores.TOO_FEW)
    if found.score >= SELECTED and log_ratio < PICKING_GAIN:
        return found._replace(score=min(found.score, DOUBTFUL), reason=scores.PICKED)
    return found._replace(score=min(found.score, most))


def _largest_first(labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Renumber labels from 1, by the sum of their sizes."""
    labels = np.unique(labels, return_inverse=True)[1]
    return 1 + np.argsort(np.argsort(-np.bincount(labels, sizes), kind="stable"))[labels]
