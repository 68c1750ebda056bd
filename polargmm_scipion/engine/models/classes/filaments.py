"""Keep the classes of a filament horizontal, and the solvent beside them flat."""

from __future__ import annotations

import numpy as np

from ...columns import TINY
from ...estep.posteriors import Matches
from ...inputs import Model
from ...operators.basis import SteerableBasis
from ...preparation.sample import Sample
from ...shapes import OUTLINE_CYCLES, pixel_radii, tilts, tube_masks
from ..references import reference_spectra

#: Of psi around its prior: a judgement of how well tubes are traced. The search ends at 3 of them.
PSI_DEVIATION = np.radians(5)
REACH_ALONG = 0.5  # of the maximum shift; a helix repeats, so a longer slide finds nothing new


def lie_flat(sample: Sample, start: Model) -> bool:
    """Tell whether most of the given averages are horizontal, so that the priors apply to them."""
    disc = sample.disc.within(OUTLINE_CYCLES / sample.diameter)
    angles = tilts(disc, reference_spectra(start, disc, sample.diameter / 2), sample.diameter)
    return bool(np.median(np.abs(angles)) < PSI_DEVIATION)


def flat_turns(
    sample: Sample, basis: SteerableBasis, spectra: np.ndarray, matches: Matches
) -> np.ndarray:
    """Return the angle that lays the tube of each of the (classes, frequencies) `spectra` flat.

    A class is flat when its members are at their priors on average, or else when it looks flat.
    """
    if sample.psi_priors is None:
        return -tilts(basis.disc, spectra, sample.diameter)
    apart = sample.psi_priors[sample.rows] - matches.angles
    axes = np.exp(2j * np.where(matches.mirrored, -apart, apart))
    sums = np.zeros(len(spectra), complex)
    np.add.at(sums, matches.labels[sample.usable], axes[sample.usable])
    return np.angle(sample.pool.sum(sums)) / 2


def masked(sample: Sample, basis: SteerableBasis, averages: np.ndarray) -> np.ndarray:
    """Return (classes, functions) averages without what lies beside their tubes."""
    disc = basis.disc
    spectra = basis.synthesise(averages)
    images = disc.images(spectra)
    inside = pixel_radii(disc.box, disc.side) < sample.diameter / 2
    beside = (1 - tube_masks(disc, spectra, sample.diameter, disc.box) + TINY) * inside
    solvent = np.average(images, axis=(1, 2), weights=beside)
    unwanted = disc.transform((images - solvent[:, None, None]) * beside)
    return averages - basis.expand(unwanted, sample.mean_weights)
