"""The scoring kernel: inner products of images and templates at every angle.

The inner product of a turned image z and a template a is a Fourier series in the angle,

    Re sum_j conj(a_j) z_j exp(i m_j angle) = sum_m u_m cos(m angle) + v_m sin(m angle).

One small matrix product for each order m gives u and v for all pairs. One large product with a
table of cosines and sines then gives all angles.
"""

from __future__ import annotations

import numpy as np

from .basis import SteerableBasis
from .fourier import unit_phasors

STRIP_COLUMNS = 128  # BLAS multiplies a strip this narrow without first copying it
STRIPS = 16  # the scores of this many stay in cache between the product and the maximum


def angle_table(basis: SteerableBasis, angles: np.ndarray) -> np.ndarray:
    """Return cos and sin of each order, interleaved: (angles, 2 * orders) float32."""
    return unit_phasors(np.outer(angles, basis.distinct_orders)).view(np.float32)


class Correlator:
    """Templates laid out for the first product."""

    def __init__(self, basis: SteerableBasis, templates: np.ndarray) -> None:
        stacked = np.concatenate([templates, -1j * templates]).astype(np.complex64, order="C")
        parts = stacked.view(np.float32)
        self._slices = [slice(2 * rows.start, 2 * rows.stop) for rows in basis.order_slices]
        self._blocks = [parts[:, rows].copy() for rows in self._slices]

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Return u and v of (n, functions) images, as (2 * orders, templates * n)."""
        parts = np.ascontiguousarray(coefficients.view(np.float32).T)
        series = np.empty((len(self._blocks), len(self._blocks[0]), parts.shape[1]), np.float32)
        for block, rows, out in zip(self._blocks, self._slices, series):
            np.matmul(block, parts[rows], out=out)
        return series.reshape(2 * len(series), -1)


def peaks(table: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the highest value that each column of `series` takes on the table's angles."""
    highest = np.empty(series.shape[1], np.float32)
    even = len(highest) - len(highest) % STRIP_COLUMNS
    strips = series[:, :even].reshape(len(series), -1, STRIP_COLUMNS).swapaxes(0, 1)
    tops = highest[:even].reshape(-1, STRIP_COLUMNS)
    scores = np.empty((len(table), STRIPS, STRIP_COLUMNS), np.float32)
    for start in range(0, len(strips), STRIPS):
        group = slice(start, start + STRIPS)
        some = strips[group]
        filled = scores[:, : len(some)]
        np.matmul(table, some, out=filled.swapaxes(0, 1))
        filled.max(axis=0, out=tops[group])
    highest[even:] = (table @ series[:, even:]).max(axis=0)
    return highest
