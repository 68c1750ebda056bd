"""Find the place where aligned particles of one view vary, if there is one.

Images are real vectors here: the real and imaginary parts of their coefficients, in turns. The
numbers were chosen for a simulated ribosome with a moving arm, and also serve a bound partner.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ...estep.plan import SCREEN_CYCLES
from ...operators.basis import SteerableBasis, fourier_bessel
from ...operators.fourier import pixel_positions
from ...operators.grids import ring_grid
from ...operators.kernels.likelihood import RISK
from ...operators.statistics import significance_threshold
from ...preparation.sample import Sample

WINDOW_WIDTHS = 0.06, 0.1, 0.15  # diameters; the standard deviations of the windows that are tried
WINDOW_FLOOR = 0.05  # where a window is lower, it is zero
DOMAIN_AXES = 3  # at most; they tell four states apart
#: Of the variance that is found without a window. With less, the particles differ all over, as by a
#: tilt, and EM's classes stand.
LOCAL_SHARE = 0.7


class Windows:
    """A coarse basis, and round windows of a few sizes all over the particle."""

    def __init__(self, sample: Sample, radius: float) -> None:
        modes = fourier_bessel(sample.disc, radius, SCREEN_CYCLES / sample.diameter)
        self.basis = modes.whitened(sample.mean_weights)
        disc = self.basis.disc
        box = 2 * disc.rings + 2
        positions = pixel_positions(box) * disc.side / box / sample.diameter
        inside = np.abs(positions) < 0.5 + WINDOW_WIDTHS[0]

        units = np.eye(2 * len(self.basis), dtype=np.float32).view(np.complex64)
        spectra = self.basis.synthesise(units, np.sqrt(sample.mean_weights))
        #: (dimensions, pixels) the whitened image of each real coefficient
        self._pixels = disc.images(spectra, box)[:, inside]

        centres = ring_grid(0.5, round(0.5 / WINDOW_WIDTHS[0]))
        squares = np.abs(centres[:, None] - positions[inside]) ** 2
        windows = np.vstack([np.exp(-squares / (2 * width**2)) for width in WINDOW_WIDTHS])
        #: (windows, pixels); the floor keeps products clear of denormal numbers, which are slow
        self._windows = np.maximum(windows, 1e-14).astype(np.float32)

    def local_axes(self, covariances: np.ndarray, count: int) -> np.ndarray:
        """Return orthonormal columns along which a domain varies, strongest first; perhaps none.

        The (2, dimensions, dimensions) `covariances` are those of the residuals of two half sets,
        with `count` particles in all. An axis is found on one half and measured on the other,
        where noise gives no excess on average.
        """
        excess = np.stack([each - _isotropic(self.basis, each) for each in covariances])
        anywhere = [_strongest(each, DOMAIN_AXES) for each in excess]
        overall = _held_out(anywhere, excess).clip(0).sum()
        # A window is chosen on both halves, as the best of many.
        least = significance_threshold(len(self._windows), RISK) * np.sqrt(2 / count)

        pixels = self._pixels
        axes = np.empty((len(pixels), 0), np.float32)
        local = 0.0
        for _ in range(DOMAIN_AXES):  # each in its own window, which may hold only some positions
            window = self._clearest(pixels, excess)
            inside = window > WINDOW_FLOOR
            images = pixels[:, inside] * np.sqrt(window[inside])
            variance = _held_out([_main_axis(images, each) for each in excess], excess)[0]
            if variance < least:
                break
            axis = _main_axis(images, excess.mean(axis=0))
            axes = np.hstack([axes, axis])
            local += variance
            pixels = pixels - axis @ (axis.T @ pixels)
        return axes if local >= LOCAL_SHARE * overall else axes[:, :0]

    def _clearest(self, pixels: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Return the window where the half sets agree most, twice as wide so as to cut nothing."""
        windows = self._windows
        even, odd = pixels.T @ excess @ pixels
        agreement = np.sum(windows @ (even * odd) * windows, axis=1)
        return windows[np.argmax(agreement / np.square(windows).sum(axis=1))] ** (1 / 4)


def _main_axis(images: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the unit column of most variance among the sums of (dimensions, pixels) `images`."""
    axis = images @ _strongest(images.T @ covariance @ images, 1)
    return axis / np.linalg.norm(axis)


def _held_out(axes: list[np.ndarray], excess: np.ndarray) -> np.ndarray:
    """Return the variance of each half set along the other's axes."""
    return np.mean([np.diag(own.T @ other @ own) for own, other in zip(axes, excess[::-1])], axis=0)


def _isotropic(basis: SteerableBasis, covariance: np.ndarray) -> np.ndarray:
    """Return the average over all turns, which holds the noise and the neighbours."""
    same_order = basis.orders[:, None] == basis.orders
    shared = (covariance[::2, ::2] + covariance[1::2, 1::2]) * same_order / basis.dimensions
    exists = np.ones(len(covariance), np.float32)
    exists[1::2] = basis.orders > 0  # order 0 has no imaginary part
    return np.kron(shared, np.eye(2, dtype=np.float32)) * exists


def _strongest(covariance: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count` principal axes, as columns."""
    last = len(covariance) - 1
    _, vectors = linalg.eigh(covariance, subset_by_index=[max(last + 1 - count, 0), last])
    return vectors[:, ::-1]
