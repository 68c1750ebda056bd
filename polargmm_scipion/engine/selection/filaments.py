"""Judge classes of filament segments, which lie horizontal.

Their views share only the axis, so common lines say nothing. A filament is what runs through the
whole mask, with solvent on both sides and the contrast of the others.
"""

from __future__ import annotations

import numpy as np

from ..operators.statistics import weighted_quantile
from . import scores
from .appearance import TINY, contrasts
from .evidence import ClassEvidence
from .gradients import Gradients
from .scores import DOUBTFUL, SELECTED, SURE, Finding, passing

# Where each test is just passed. Set on a helix, a tube and a twisted ribbon, which have at least
# twice as much, among ice, carbon and single particles.
LEAST_CONTINUITY, LEAST_RETURN, LEAST_CONTRAST = 0.15, 0.35, 0.25


def examine_filaments(evidence: ClassEvidence, gradients: Gradients) -> list[Finding]:
    """Return a finding for each class. Some class must be able to vouch for others."""
    shape = np.stack([_continuity(gradients) / LEAST_CONTINUITY, _return(gradients) / LEAST_RETURN])
    filaments = evidence.vouches & (shape.min(axis=0) >= 1)
    if not filaments.any():  # short rods, or a diameter far too large: nothing to go by
        filaments, shape = evidence.vouches, np.maximum(shape, 1)
    contrast = contrasts(gradients)
    typical = weighted_quantile(contrast, evidence.say * filaments, 0.5)
    margins = np.vstack([shape, contrast / typical / LEAST_CONTRAST])
    faint = evidence.is_faint(np.flatnonzero(filaments))

    def examine(index: int) -> Finding:
        score = passing(margins[:, index].min())
        if evidence.has_signal[index]:
            fault = (scores.BROKEN, scores.EDGE, scores.WEAK)[margins[:, index].argmin()]
            return Finding(score, scores.FILAMENT if score >= SURE else fault)
        if score >= SELECTED and (faint or evidence.mean_log_ratios[index] > 1):
            return Finding(min(score, DOUBTFUL), scores.TOO_NOISY)
        return Finding(0.0, scores.NO_SIGNAL)

    return list(map(examine, range(len(contrast))))


def _continuity(gradients: Gradients) -> np.ndarray:
    """Return the power across the axis at the weaker end, over that in the middle."""
    windows = np.abs(gradients.positions.real[:, None] - [-0.4, 0.4, 0]) < 0.1
    across = np.square(gradients.signal[:, 1]) - np.square(gradients.noise[:, 1])
    powers = np.maximum(across @ windows, TINY)
    return np.minimum(powers[:, :2].min(axis=1) / powers[:, 2], 1)


def _return(gradients: Gradients) -> np.ndarray:
    """Return the lesser of the rise and the fall of density across the axis, over the greater."""
    rows = np.unique(gradients.positions.imag)
    profiles = gradients.signal[:, 1] @ (gradients.positions.imag[:, None] == rows)
    rise, fall = (np.linalg.norm((sign * profiles).clip(0), axis=1) for sign in (1, -1))
    return np.minimum(rise, fall) / (np.maximum(rise, fall) + TINY)
