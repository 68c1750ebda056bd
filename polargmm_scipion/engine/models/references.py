"""Bring another run's or program's class averages onto our Fourier grid."""

from __future__ import annotations

import numpy as np

from ..inputs import Model
from ..operators.basis import SteerableBasis
from ..operators.fourier import FourierDisc, pixel_positions, power, soft_disc


def reference_coefficients(
    model: Model, basis: SteerableBasis, mean_weights: np.ndarray, radius: float, energy: float
) -> np.ndarray:
    """Return the averages in a basis, on one scale that gives the typical one this `energy`."""
    spectra = reference_spectra(model, basis.disc, radius)
    averages = basis.expand(spectra, mean_weights)
    energies = power(averages).sum(axis=1)
    typical = np.median(energies[energies >= 0.01 * energies.max()])  # empty classes are blank
    return averages * np.float32(np.sqrt(energy / typical))


def reference_spectra(model: Model, disc: FourierDisc, radius: float) -> np.ndarray:
    """Return the averages as white particles within `radius` (Å), at an arbitrary common scale."""
    averages = np.asarray(model.averages, np.float32)
    box = averages.shape[-1]
    distance = np.abs(pixel_positions(box)) * model.pixel_size
    radius = min(radius, 0.45 * box * model.pixel_size)
    solvent = averages[:, distance >= radius].mean(axis=1)
    masked = (averages - solvent[:, None, None]) * soft_disc(distance, radius, 0.1 * radius)
    masked /= np.abs(masked).max() * (1 if masked.sum() >= 0 else -1)

    # A direct Fourier transform, one axis at a time, suits any ratio of pixel sizes.
    steps = np.arange(-disc.rings, disc.rings + 1) / disc.side
    places = (np.arange(box) - box // 2) * model.pixel_size
    waves = np.exp(-2j * np.pi * np.outer(steps, places)).astype(np.complex64)
    index = disc.frequencies * disc.side + disc.rings * (1 + 1j)
    rows, columns = np.rint([index.imag, index.real]).astype(int)
    spectra = np.stack([(waves @ image @ waves.T)[rows, columns] for image in masked])
    return spectra * (np.abs(disc.frequencies) < 0.5 / model.pixel_size)
