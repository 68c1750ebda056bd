"""Whether the particles are bright or dark, and which of them are unlike the others in that."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..operators.statistics import FALSE_ALARMS
from .measures import SURVEY, Measures, Surveyor

#: Of the strongest blob's contrast. The hole of a thin ring in a box of 1.3 diameters has about
#: half of the ring's, and apoferritin in a raft 0.85 of that of its neighbours.
CLEAR_CONTRAST = 2 / 3


def contrast_signs(surveyor: Surveyor, found: Measures) -> np.ndarray:
    """Return the factors (particles,), 1 or -1, that make each particle bright."""
    read = surveyor.read
    stated = np.ones(read.groups.size, np.int8)
    given = read.particles.signs
    if given is not None and np.min(given) < 0 < np.max(given):
        stated[np.less(given, 0)] = -1
    groups = read.groups[found.rows]
    contrast = found.contrast * stated[found.rows, None]
    blob = _telling_blob(contrast, groups)
    expected = stated if np.median(contrast[:, blob]) >= 0 else -stated

    def agreement(measures: Measures) -> np.ndarray:
        return measures.contrast[:, blob] * expected[measures.rows]

    # A group that leans the other way gets a sign test, on more of its particles.
    count = len(read.group_names)
    leaning = np.flatnonzero(np.bincount(groups, np.sign(agreement(found))) < 0)
    if not leaning.size or count == 1:
        return expected
    more = surveyor.measure_groups(leaning, SURVEY // 2)
    groups = read.groups[more.rows]
    agreeing = np.bincount(groups[agreement(more) > 0], minlength=count)
    tried = np.bincount(groups, minlength=count)
    opposite = special.bdtr(agreeing, tried, 0.5) < FALSE_ALARMS / count
    return np.where(opposite[read.groups], -expected, expected)


def _telling_blob(contrast: np.ndarray, groups: np.ndarray) -> np.intp:
    """Return the column of (n, blobs) `contrast` that outlines the particle.

    That is the first clear peak from the centre outward, since a wider blob that ends at a ring of
    neighbours has the other sign. It is measured within the groups; between them it may cancel.
    """
    present, sizes = np.unique(groups, return_counts=True)
    medians = [np.median(contrast[groups == group], axis=0) for group in present]
    strength = sizes @ np.abs(medians)
    clear = strength >= CLEAR_CONTRAST * strength.max()
    falls_next = np.diff(strength, append=0) <= 0
    return np.argmax(clear & falls_next)
