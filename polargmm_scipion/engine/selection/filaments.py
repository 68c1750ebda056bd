"""Judge classes of filament segments, which lie horizontal.

Their views share only the axis, so common lines say nothing. A filament is what runs through the
whole mask, with solvent on both sides and the contrast of the others.
"""

from __future__ import annotations

import numpy as np

from ..operators.statistics import weighted_quantile
from . import scores
from .appearance import contrasts
from .evidence import EXPLAINED_SHARE, ClassEvidence
from .gradients import Gradients
from .scores import KEEP, SELECTED, Finding, passing

#: Where the tests of continuity, solvent and contrast are just passed. A helix, a tube and a
#: twisted ribbon have at least twice as much.
LIMITS = np.array([0.15, 0.35, 0.25])


def examine_filaments(evidence: ClassEvidence, gradients: Gradients) -> list[Finding]:
    """Return a finding for each class. Some class must be reliable."""
    shape = np.column_stack([_continuity(gradients), _return(gradients)]) / LIMITS[:2]
    filaments = evidence.reliable & (shape.min(axis=1) >= 1)
    if not filaments.any():  # short rods, or a diameter far too large: nothing to go by
        filaments = evidence.reliable
        shape = np.maximum(shape, 1)
    contrast = contrasts(gradients)
    typical = weighted_quantile(contrast, evidence.votes * filaments, 0.5)
    margins = np.column_stack([shape, contrast / typical / LIMITS[2]])

    def examine(index: int) -> Finding:
        if evidence.least_log_ratios[index] <= 0:
            return Finding(0.0, scores.NO_SIGNAL)
        if evidence.explained[index] < EXPLAINED_SHARE:
            return Finding(SELECTED * evidence.explained[index], scores.SHAPELESS)
        score = passing(margins[index].min())
        fault = (scores.BROKEN, scores.EDGE, scores.WEAK)[margins[index].argmin()]
        return Finding(score, scores.FILAMENT if score >= KEEP else fault)

    return list(map(examine, range(len(contrast))))


def _continuity(gradients: Gradients) -> np.ndarray:
    """Return the power across the axis at the weaker end, over that in the middle."""
    windows = np.abs(gradients.positions.real[:, None] - [-0.4, 0.4, 0]) < 0.1
    across = np.square(gradients.signal[:, 1]) - np.square(gradients.noise[:, 1])
    powers = np.maximum(across @ windows, 1e-20)
    return np.minimum(powers[:, :2].min(axis=1) / powers[:, 2], 1)


def _return(gradients: Gradients) -> np.ndarray:
    """Return the lesser of the rise and the fall of density across the axis, over the greater."""
    rows = np.unique(gradients.positions.imag)
    profiles = gradients.signal[:, 1] @ (gradients.positions.imag[:, None] == rows)
    rise, fall = (np.linalg.norm((sign * profiles).clip(0), axis=1) for sign in (1, -1))
    return np.minimum(rise, fall) / (np.maximum(rise, fall) + 1e-20)
