"""Ways to shift an image that is wanted as steerable coefficients. Shifts are x + iy in Å."""

from __future__ import annotations

import numpy as np

from .basis import SteerableBasis
from .fourier import power

CACHE_FLOATS = 2**16  # the working set of one step, kept within a core's cache


def translate(
    source: SteerableBasis,
    target: SteerableBasis,
    coefficients: np.ndarray,
    shifts: np.ndarray,
    ring_weights: np.ndarray,
) -> np.ndarray:
    """The paper's vanilla operator: decode, move each image by its own shift, and encode.

    The bases are orthonormal under `ring_weights`, and `target` reaches at least as far out.
    """
    spectra = np.zeros((len(coefficients), len(target.disc)), np.complex64)
    spectra[:, : len(source.disc)] = source.synthesise(coefficients)
    return target.expand(spectra * target.disc.ramps(shifts) * target.disc.spread(ring_weights))


class CachedTranslation:
    """The paper's cached operator: `translate` as one matrix for each shift of a grid."""

    def __init__(
        self,
        source: SteerableBasis,
        target: SteerableBasis,
        grid: np.ndarray,
        ring_weights: np.ndarray,
    ) -> None:
        units = np.eye(2 * len(source), dtype=np.float32).view(np.complex64)
        matrices = [
            translate(source, target, units, shift, ring_weights) for shift in grid[:, None]
        ]
        self._matrix = np.concatenate(matrices, axis=1).view(np.float32)
        self._shape = len(grid), len(target)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Return every image at every shift, (n, shifts, functions)."""
        shifted = coefficients.view(np.float32) @ self._matrix
        return shifted.view(np.complex64).reshape(len(coefficients), *self._shape)


def expand_on_grid(basis: SteerableBasis, spectra: np.ndarray, ramps: np.ndarray) -> np.ndarray:
    """Expand every spectrum under every one of the disc's `ramps`, (shifts, n, functions).

    Unlike the paper's operators this loses nothing that a shift brings into the basis, and needs
    no set-up, so the grid may change at will.
    """
    size = len(basis.disc)
    real, imag = spectra.real.copy(), spectra.imag.copy()
    out = np.empty((len(ramps), len(spectra), len(basis)), np.complex64)
    step = max(CACHE_FLOATS // real.size, 1)
    for start in range(0, len(ramps), step):
        some = ramps[start : start + step, None]
        x, y = np.empty((2, len(some), *real.shape), np.float32)
        _multiply(real, imag, some.real.copy(), some.imag.copy(), x, y)
        rows = out[start : start + step].reshape(-1, len(basis))
        basis.expand_parts(x.reshape(-1, size), y.reshape(-1, size), rows)
    return out


def expand_blurred(
    basis: SteerableBasis,
    spectra: np.ndarray,
    rows: np.ndarray,
    shifts: np.ndarray,
    variances: np.ndarray,
) -> np.ndarray:
    """Expand `spectra[rows]`, each averaged over normal shifts of the given mean and variance."""
    disc = basis.disc
    if not (shifts.any() or variances.any()):
        return basis.expand(spectra)[rows]
    blur = -power(2 * np.pi * disc.frequencies).astype(np.float32) / 2
    real, imag = spectra.real.copy(), spectra.imag.copy()
    x, y = np.empty((2, len(rows), len(disc)), np.float32)
    step = max(CACHE_FLOATS // (2 * len(disc)), 1)
    for start in range(0, len(rows), step):
        some = slice(start, start + step)
        phases, damping = disc.phases(shifts[some]), np.exp(variances[some, None] * blur)
        cos, sin = np.cos(phases) * damping, np.sin(phases) * damping
        _multiply(real[rows[some]], imag[rows[some]], cos, sin, x[some], y[some])
    out = np.empty((len(rows), len(basis)), np.complex64)
    basis.expand_parts(x, y, out)
    return out


def _multiply(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Set x + iy = (a + ib)(c + id). Separate parts are what the matrix products want."""
    np.multiply(a, c, out=x)
    x -= b * d
    np.multiply(a, d, out=y)
    y += b * c
