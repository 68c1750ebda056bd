"""Picks that are one particle. Lengths are in Å, and origins are x + iy."""

from __future__ import annotations

import numpy as np

from ..operators.neighbours import connected, near_pairs, survey
from ..parallel.pool import Pool
from .coordinates import PickPositions, locate_picks
from .whitening import Preparation

#: Of the diameter. Once aligned, 600 simulated copies were within 0.15, and on four real sets of
#: 11,189 picks only two pairs were within 0.3.
DISTANCE_SHARE = 0.2
LARGEST_GROUP = 8  # picks, unless their links are the shortest; it keeps the folds of like size
LINK_LENGTHS = 0.7 ** np.arange(8, 0, -1)  # of the reach; each has half the area of the next
CROSSING = np.radians(30)  # segments at a wider angle belong to different filaments; a judgement
SAME_SEGMENT = 0.45  # of the step between segments: under half, so that no copy is near two of them
STEP_QUANTILE = 0.1  # of the gaps in a tube; low, since an earlier selection may have left holes


class DuplicateCheck:
    """The check of one run: which picks might be copies before the fit, and which are after it."""

    def __init__(self, prepare: Preparation, distance: float | None, max_shift: float) -> None:
        distance = default_distance(prepare.diameter) if distance is None else distance
        self._prepare = prepare
        self._picks = locate_picks(prepare.particles) if distance else None
        #: 0 if there is no check.
        self.distance = 0.0 if self._picks is None else float(distance)
        #: For each pick, the lowest row of those that it must not be scored against.
        self.copies = np.arange(len(prepare.particles))
        if self._picks is not None:
            reach = distance + 2 * max_shift
            self.copies = possible_copies(self._picks, prepare.origins, reach, prepare.pool)

    def extra(
        self,
        shifts: np.ndarray,
        angles: np.ndarray,
        evidence: np.ndarray,
        rejection: np.ndarray,
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return `extra_picks` for the poses found, of all picks or of those in `rows`."""
        prepare = self._prepare
        if self._picks is None:
            return np.zeros(len(shifts), bool)
        rows = np.arange(len(shifts)) if rows is None else rows
        picks = PickPositions._make(column[rows] for column in self._picks)
        # Segments overlap by design, even when they were classified as single particles.
        priors = prepare.particles.psi_priors
        psi = None if priors is None else priors[rows]
        if prepare.filaments:
            psi = angles
        origins = prepare.origins[rows] + shifts
        evidence = np.where(rejection, np.nan, evidence)
        return extra_picks(picks, origins, evidence, self.distance, psi, prepare.pool)


def default_distance(diameter: float) -> float:
    """Return the distance within which two aligned picks are one particle."""
    return DISTANCE_SHARE * diameter


def possible_copies(
    picks: PickPositions, origins: np.ndarray, reach: float, pool: Pool | None = None
) -> np.ndarray:
    """Return for each pick the lowest row of its group: those that shifts could make one particle.

    Picks within `reach` of each other, once moved by their starting `origins`, are linked. In a
    crowded field or along a filament the links would join everything, so the shortest are made
    first, and a group stops growing before it gets large.
    """
    positions = picks.centres - origins
    pairs = _pairs(picks, positions, np.isfinite(positions), reach, pool)
    lengths = np.abs(positions[pairs[0]] - positions[pairs[1]])
    rounds = np.digitize(lengths, reach * LINK_LENGTHS, right=True)
    groups = joined = connected(pairs[:, rounds == 0], len(positions))
    for index in range(1, len(LINK_LENGTHS) + 1):
        joined = connected(joined[pairs[:, rounds == index]], len(joined))[joined]
        groups = np.where(np.bincount(joined)[joined] <= LARGEST_GROUP, joined, groups)
    return groups


def extra_picks(
    picks: PickPositions,
    origins: np.ndarray,
    evidence: np.ndarray,
    distance: float,
    filament_psi: np.ndarray | None = None,
    pool: Pool | None = None,
) -> np.ndarray:
    """Tell for each pick whether a better one that stays is within `distance`, both being aligned.

    A pick whose `evidence` is NaN takes no part. Give `filament_psi`, the angles that lay them
    horizontal, if the picks are segments of filaments.
    """
    positions = picks.centres - origins
    usable = np.isfinite(positions) & ~np.isnan(evidence)
    if filament_psi is None:
        pairs = _pairs(picks, positions, usable, distance, pool)
    else:
        pairs = _same_segments(picks, origins, np.exp(-1j * filament_psi), usable, distance)
    a, b = np.sort(pairs, axis=0)
    better, worse = np.where(evidence[a] >= evidence[b], [a, b], [b, a])
    extra = np.zeros(len(evidence), bool)
    while len(better):
        in_doubt = np.zeros_like(extra)
        in_doubt[worse] = True
        extra[worse[~in_doubt[better]]] = True
        # An extra pick displaces no other, or a chain of near ones would leave only its best.
        undecided = ~(extra[better] | extra[worse])
        better = better[undecided]
        worse = worse[undecided]
    return extra


def _pairs(
    picks: PickPositions,
    positions: np.ndarray,
    usable: np.ndarray,
    radius: float,
    pool: Pool | None = None,
) -> np.ndarray:
    """Return the rows (2, pairs) of usable picks of one micrograph within `radius`."""
    rows = np.flatnonzero(usable)
    return rows[near_pairs(picks.micrographs[rows], positions[rows], radius, pool)]


def _same_segments(
    picks: PickPositions, origins: np.ndarray, axes: np.ndarray, usable: np.ndarray, distance: float
) -> np.ndarray:
    """Return the pairs that lie on one filament, well under a step between segments apart."""
    # A shift along the tube may slide a segment onto the next, so only that across it counts.
    positions = picks.centres - 1j * axes * (origins / axes).imag
    a, b = pairs = _pairs(picks, positions, usable, distance)
    along = np.abs(((picks.centres[a] - picks.centres[b]) / axes[a]).real)
    parallel = np.abs((axes[a] / axes[b]).imag) < np.sin(CROSSING)
    return pairs[:, parallel & (along < SAME_SEGMENT * _segment_step(picks))]


def _segment_step(picks: PickPositions) -> float:
    """Return the distance between successive segments; inf if no tube has three."""
    rows = np.flatnonzero(np.isfinite(picks.centres))
    tubes = (picks.micrographs * len(picks.tubes) + picks.tubes)[rows]
    # The nearest may be a copy, so the second nearest is taken.
    found = survey(tubes, picks.centres[rows])
    second = [np.sort(np.where(gaps, gaps, np.inf))[:, 1] for _, gaps in found]
    steps = np.concatenate([np.empty(0), *second])
    steps = steps[np.isfinite(steps)]
    return float(np.quantile(steps, STEP_QUANTILE)) if len(steps) else np.inf
