"""Find the place where aligned particles of one view vary, if there is one."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ...operators.basis import SteerableBasis
from ...operators.fourier import pixel_positions

WIDTHS = 0.06, 0.1, 0.15  # diameters; the standard deviations of the windows that are tried
REACH = 0.44  # diameters from the middle, of a window's centre
WIDENING = 2.0  # of the clearest window, which tends to cut the domain short
AXES = 3  # at most; they tell four states apart
SIGNIFICANT = 3.0  # standard errors of excess variance along an axis
#: Of the variance that is found without a window. With less, the particles differ all over, as by a
#: tilt, and EM's classes stand.
LOCAL_SHARE = 0.7


def local_axes(
    basis: SteerableBasis,
    mean_weights: np.ndarray,
    diameter: float,
    covariances: np.ndarray,
    count: int,
) -> np.ndarray:
    """Return orthonormal columns along which a domain varies, strongest first; perhaps none.

    `covariances` are those of the residuals of two half sets, with `count` particles in all. An
    axis is found on one half and measured on the other, so noise cannot expect any excess.
    """
    excess = np.stack([each - _isotropic(basis, each) for each in covariances])
    pixels, positions = _pixels(basis, mean_weights, diameter)
    overall = _held_out([_strongest(each, AXES) for each in excess], excess).clip(0).sum()
    axes, local = np.empty((len(pixels), 0), np.float32), 0.0
    for _ in range(AXES):  # each in its own window, since one may hold only two of three positions
        window = _best_window(pixels, positions, excess)
        inside = pixels[:, window > 0.05] * np.sqrt(window[window > 0.05])
        *halves, whole = (
            np.linalg.qr(inside @ _strongest(inside.T @ each @ inside, 1))[0]
            for each in (*excess, excess.mean(axis=0))
        )
        variance = _held_out(halves, excess)[0]
        if variance < SIGNIFICANT * np.sqrt(2 / count):
            break
        axes, local = np.hstack([axes, whole]), local + variance
        pixels = pixels - whole @ (whole.T @ pixels)
    return axes if local >= LOCAL_SHARE * overall else axes[:, :0]


def _held_out(axes: list[np.ndarray], excess: np.ndarray) -> np.ndarray:
    """Return the variance of each half set along the other's axes."""
    return np.mean([np.diag(a.T @ other @ a) for a, other in zip(axes, excess[::-1])], axis=0)


def _isotropic(basis: SteerableBasis, covariance: np.ndarray) -> np.ndarray:
    """Return the average over all turns, which holds the noise and the neighbours."""
    same = basis.orders[:, None] == basis.orders
    shared = (covariance[::2, ::2] + covariance[1::2, 1::2]) * same / basis.dimensions
    parts = np.column_stack([np.ones(len(basis)), basis.orders > 0]).ravel().astype(np.float32)
    return np.kron(shared, np.eye(2, dtype=np.float32)) * parts


def _pixels(
    basis: SteerableBasis, mean_weights: np.ndarray, diameter: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the whitened image of each real coefficient, and its pixels' places in diameters."""
    disc, units = basis.disc, np.eye(2 * len(basis), dtype=np.float32).view(np.complex64)
    box = 2 * disc.rings + 2
    positions = pixel_positions(box) * disc.side / box / diameter
    inside = np.abs(positions) < 0.55
    images = disc.images(basis.synthesise(units) * np.sqrt(disc.spread(mean_weights)), box)
    return images[:, inside], positions[inside]


def _best_window(pixels: np.ndarray, positions: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the window in which the half sets' covariances agree most clearly."""
    steps = np.arange(-REACH, REACH + 0.01, REACH / 8)
    centres = (steps[:, None] + 1j * steps).ravel()
    apart = np.abs(centres[np.abs(centres) <= REACH + 0.01, None] - positions)
    windows = np.vstack([np.exp(-0.5 * np.minimum(apart / w, 8) ** 2) for w in WIDTHS]).astype("f4")
    even, odd = (pixels.T @ each @ pixels for each in excess)
    agreement = np.sum(windows @ (even * odd) * windows, axis=1)
    return windows[np.argmax(agreement / np.square(windows).sum(axis=1))] ** (1 / WIDENING**2)


def _strongest(covariance: np.ndarray, count: int) -> np.ndarray:
    last = len(covariance) - 1
    return linalg.eigh(covariance, subset_by_index=[max(last + 1 - count, 0), last])[1][:, ::-1]
