"""Judge classes of filament segments, which lie horizontal.

Their views share only the axis, so common lines say nothing. A filament is what runs through the
whole mask, with solvent on both sides and the contrast of the others.
"""

from __future__ import annotations

import numpy as np

from ..columns import TINY
from ..operators.statistics import weighted_quantile
from .appearance import contrasts
from .evidence import ClassEvidence
from .gradients import Gradients, class_gradients
from .molecules import Objects

# A helix, a tube and a twisted ribbon have at least twice as much of each.
LEAST_CONTINUITY = 0.15
LEAST_RETURN = 0.35
LEAST_CONTRAST = 0.25


def find_filaments(evidence: ClassEvidence, candidates: np.ndarray) -> Objects:
    """Test the `candidates`, which are marked among the classes. All filaments are one group."""
    gradients = class_gradients(evidence)
    is_edge = _return(gradients) < LEAST_RETURN
    filaments = candidates & ~is_edge & (_continuity(gradients) >= LEAST_CONTINUITY)
    if not filaments.any():  # short rods, or a diameter far too large: nothing to go by
        filaments = candidates
    contrast = contrasts(gradients)
    typical = weighted_quantile(contrast, evidence.votes * filaments, 0.5)
    views = filaments & (contrast >= LEAST_CONTRAST * typical)
    return Objects(groups=np.where(candidates, 0, -1), views=views, featureless=is_edge)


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
