"""Bring each class's centre of mass to the middle of the box."""

from __future__ import annotations

import numpy as np

from ...operators.basis import SteerableBasis
from ...operators.fourier import FourierDisc, pixel_positions
from ...preparation.sample import Sample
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
    """Return the moved statistics, and move the shifts of `matches` to agree with them."""
    moves = -centres_of_mass(basis.disc, spectra, radius)
    if sample.filaments:
        moves = 1j * moves.imag
    moves *= np.minimum(1, LONGEST_STEP * sample.diameter / (np.abs(moves) + 1e-9))
    own = moves[matches.labels]
    matches.shifts[:] += np.where(matches.mirrored, -own.conj(), own) / np.exp(1j * matches.angles)
    return stats.moved(basis, basis, sample.mean_weights, moves)


def centres_of_mass(disc: FourierDisc, spectra: np.ndarray, radius: float) -> np.ndarray:
    """Return x + iy in Å of the density that stands out from the solvent beyond `radius`."""
    disc = disc.within(3 / radius)
    box = 2 * disc.rings + 4
    blur = np.exp(-2 * (np.abs(disc.frequencies) * radius / 3) ** 2).astype(np.float32)
    images = disc.images(spectra[:, : len(disc)] * blur, box).reshape(len(spectra), -1)
    positions = pixel_positions(box).ravel() * disc.side / box
    images -= images[:, np.abs(positions) >= radius].mean(axis=1, keepdims=True)
    # Among close neighbours, most of a hollow particle lies below the mean level.
    sunken = images.max(axis=1) < -images.min(axis=1)
    images[sunken] = np.abs(images[sunken])
    mass = np.maximum(images - 0.1 * images.max(axis=1, keepdims=True), 0)
    return mass @ positions / (mass.sum(axis=1) + 1e-20)
