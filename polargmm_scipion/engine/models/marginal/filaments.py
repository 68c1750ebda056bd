"""Keep the classes of a filament horizontal, and the solvent beside them flat."""

from __future__ import annotations

import numpy as np

from ...inputs import Model
from ...operators.basis import SteerableBasis
from ...operators.fourier import pixel_positions
from ...preparation.sample import Sample
from ...shapes import EQUATOR, tilts, tube_masks
from ..base import Matches
from ..references import reference_spectra

PSI_DEVIATION = np.radians(5)  # of psi around its prior; the search ends at three times this
REACH_ALONG = 0.5  # of the maximum shift; a helix repeats, so a longer slide finds nothing new


def lie_flat(sample: Sample, start: Model) -> bool:
    """Tell whether most of the given averages are horizontal, so that the priors apply to them."""
    disc = sample.disc.within(EQUATOR / sample.diameter)
    found = tilts(disc, reference_spectra(start, disc, sample.diameter / 2), sample.diameter)
    return bool(np.median(np.abs(found)) < PSI_DEVIATION)


def flat_turns(
    sample: Sample, basis: SteerableBasis, spectra: np.ndarray, matches: Matches
) -> np.ndarray:
    """Return the angle that lays each tube flat.

    A class is flat when its members are at their priors on average, or else when it looks flat.
    """
    if sample.psi_priors is None:
        return -tilts(basis.disc, spectra, sample.diameter)
    hands = np.where(matches.mirrored, -1, 1)
    apart = np.exp(2j * hands * (sample.psi_priors[sample.rows] - matches.angles))
    sums = np.zeros(len(spectra), complex)
    np.add.at(sums, matches.labels[sample.usable], apart[sample.usable])
    return np.angle(sample.pool.sum(sums)) / 2


def masked(sample: Sample, basis: SteerableBasis, averages: np.ndarray) -> np.ndarray:
    """Return the averages without what lies beside their tubes."""
    disc, spectra = basis.disc, basis.synthesise(averages)
    images, masks = disc.images(spectra), tube_masks(disc, spectra, sample.diameter, disc.box)
    beside = (1 - masks + 1e-6) * (
        np.abs(pixel_positions(disc.box)) * disc.pixel_size < sample.diameter / 2
    )
    solvent = (images * beside).sum(axis=(1, 2)) / beside.sum(axis=(1, 2))
    unwanted = disc.transform((images - solvent[:, None, None]) * beside)
    return averages - basis.expand(unwanted, sample.mean_weights)
