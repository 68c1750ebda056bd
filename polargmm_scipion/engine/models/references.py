"""Bring another run's or program's class averages onto our Fourier grid."""

from __future__ import annotations

import numpy as np

from ..inputs import Model
from ..operators.basis import SteerableBasis
from ..operators.fourier import FourierDisc, power, unit_phasors
from ..shapes import pixel_radii, soft_mask, subtract_solvent

EMPTY_CLASS = 0.01  # of the greatest energy; an average with a tenth of the contrast is blank
LEAST_SIGNAL = 0.01  # noise variances; what each function is taken to hold, however little it shows


def reference_coefficients(
    model: Model, basis: SteerableBasis, mean_weights: np.ndarray, radius: float, energy: float
) -> np.ndarray:
    """Return the averages (classes, functions), scaled so that the typical one has `energy`."""
    spectra = reference_spectra(model, basis.disc, radius)
    averages = basis.expand(spectra, mean_weights)
    energies = power(averages).sum(axis=1)
    typical = np.median(energies[energies >= EMPTY_CLASS * energies.max()])
    return averages * np.sqrt(energy / typical, dtype=np.float32)


def reference_spectra(model: Model, disc: FourierDisc, radius: float) -> np.ndarray:
    """Return (classes, len(disc)) white particles within `radius` (Å), at one arbitrary scale."""
    averages = np.asarray(model.averages, np.float32)
    box = averages.shape[-1]
    side = box * model.pixel_size
    mask = soft_mask(pixel_radii(box, side), radius, side)
    masked = subtract_solvent(averages, mask < 1) * mask
    masked /= np.copysign(np.abs(masked).max(), masked.sum())
    return _resampled(masked, model.pixel_size, disc)


def _resampled(images: np.ndarray, pixel_size: float, disc: FourierDisc) -> np.ndarray:
    """Return the spectra on `disc` of images of any pixel size, by a direct Fourier transform."""
    box = images.shape[-1]
    frequencies = np.arange(-disc.rings, disc.rings + 1) / disc.side
    places = (np.arange(box) - box // 2) * pixel_size
    waves = unit_phasors(-2 * np.pi * np.outer(frequencies, places))
    index = disc.frequencies * disc.side
    rows, columns = np.rint([index.imag, index.real]).astype(int) + disc.rings
    spectra = np.stack([(waves @ image @ waves.T)[rows, columns] for image in images])
    below_nyquist = np.abs(disc.frequencies) < 0.5 / pixel_size
    return spectra * below_nyquist
