"""EM centering: find each particle as a blob among the pixels of its own image.

Every pixel (x, y, value) is either signal, normal in all three, or background, normal in value and
uniform in position. The signal's mean position is the centre. The mixing weight is learnt too.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..operators.fourier import FourierDisc, pixel_positions
from ..shapes import OUTER_EDGE, low_pass, padded_weights

DETAIL = 5.0  # cycles across the diameter that are kept; finer ones only add noise
#: The least standard deviations, which keep a component from collapsing onto a few pixels.
LEAST_WIDTH = 0.08  # in diameters; about a pixel
LEAST_SCATTER = 0.2  # of the values, in the image's standard deviations


def em_centres(
    disc: FourierDisc,
    spectra: np.ndarray,
    weights: np.ndarray,
    diameter: float,
    max_shift: float,
    iterations: int,
) -> np.ndarray:
    """Return the shifts (n,), as x + iy in Å, that centre prepared particles within `max_shift`."""
    cutoff = DETAIL / diameter
    disc = disc.within(cutoff)
    gains = low_pass(disc, cutoff) / padded_weights(weights[:, : disc.rings])
    box = 2 * disc.rings + 4
    images = disc.images(spectra[:, : len(disc)] * disc.spread(gains), box)
    positions = pixel_positions(box) * disc.side / box
    near = np.abs(positions) <= OUTER_EDGE * diameter / 2 + max_shift
    shifts = -diameter * fit_blobs(images[:, near], positions[near] / diameter, iterations)
    shifts *= np.minimum(1, max_shift / (np.abs(shifts) + 1e-9))
    return shifts.astype(np.complex64)


def fit_blobs(values: np.ndarray, positions: np.ndarray, iterations: int) -> np.ndarray:
    """Return the centres (n,) of white blobs in (n, pixels) `values`, in diameters as x + iy."""
    values = values - values.mean(axis=1, keepdims=True)
    values /= values.std(axis=1, keepdims=True) + 1e-20
    positions = positions.astype(np.complex64)
    points = np.stack(np.broadcast_arrays(positions.real, positions.imag, values), axis=1)
    squared_radii = np.abs(positions) ** 2
    log_area = np.log(np.pi * squared_radii.max())

    signal = special.expit(2 * values - 4 * squared_radii)  # at first, what is bright and central
    for _ in range(iterations):
        blob = _log_weighted_density(points, signal, [LEAST_WIDTH, LEAST_WIDTH, LEAST_SCATTER])
        background = _log_weighted_density(values[:, None], 1 - signal, [LEAST_SCATTER]) - log_area
        signal = special.expit(blob - background)
    return signal @ positions / (signal.sum(axis=1) + 1e-6)


def _log_weighted_density(
    points: np.ndarray, responsibilities: np.ndarray, least_deviations: list[float]
) -> np.ndarray:
    """Fit a Gaussian to each image's (n, dimensions, pixels) points, as one mixture component.

    Return the logarithm (n, pixels) of its mass times its density.
    """
    mass = responsibilities.sum(axis=1, keepdims=True) + 1e-6
    shares = responsibilities / mass
    offsets = points - points @ shares[..., None]
    covariance = offsets * shares[:, None] @ offsets.transpose(0, 2, 1)
    covariance += np.diag(least_deviations) ** 2
    mahalanobis = np.sum(np.linalg.inv(covariance) @ offsets * offsets, axis=1)
    _, log_volume = np.linalg.slogdet(2 * np.pi * covariance)
    return np.log(mass) - (log_volume[:, None] + mahalanobis) / 2
