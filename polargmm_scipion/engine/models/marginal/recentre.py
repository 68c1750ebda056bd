"""Move and turn whole classes, and their members' poses with them."""

from __future__ import annotations

import numpy as np

from ...operators.basis import SteerableBasis
from ...preparation.sample import Sample
from ...shapes import centres_of_mass
from ..base import Matches
from .folds import FoldSums

LONGEST_STEP = 0.08  # of the diameter; a longer one would push density out of the basis


def recentre(
    sample: Sample,
    basis: SteerableBasis,
    spectra: np.ndarray,
    radius: float,
    stats: FoldSums,
    matches: Matches,
) -> FoldSums:
    """Return the statistics with each centre of mass nearer the middle, and move `matches`."""
    moves = -centres_of_mass(basis.disc, spectra, radius)
    if sample.filaments:
        moves = 1j * moves.imag
    moves *= np.minimum(1, LONGEST_STEP * sample.diameter / (np.abs(moves) + 1e-9))
    own = moves[matches.labels]
    matches.shifts[:] += np.where(matches.mirrored, -own.conj(), own) / np.exp(1j * matches.angles)
    return stats.moved(basis, sample, moves)


def turn(basis: SteerableBasis, stats: FoldSums, matches: Matches, angles: np.ndarray) -> FoldSums:
    """Return the statistics with each class turned by its angle, and turn `matches`."""
    matches.angles[:] += np.where(matches.mirrored, -1, 1) * angles[matches.labels]
    return stats._replace(sums=basis.rotate(stats.sums, angles))
