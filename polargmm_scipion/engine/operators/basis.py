"""Steerable bases: Fourier-Bessel functions and their principal components.

A coefficient is complex. Its real and imaginary parts multiply f(r) cos(m theta) and
f(r) sin(m theta), so turning the image by an angle multiplies it by exp(i m angle). At m = 0 it is
real.
"""

from __future__ import annotations

from functools import cached_property
from typing import Callable

import numpy as np
from scipy import fft, special

from .fourier import FourierDisc, unit_phasors
from .kernels.expansion import Expansion, expand_rows, synthesise_rows
from .kernels.steerable import mix_radially
from .packing import floats, pack_basis

#: Bessel roots up to this are always kept. It is just past the second root of J_1, 7.02, so that
#: the smallest basis still has two functions each of orders 0 and 1.
LEAST_ROOT_LIMIT = 7.1
#: J_m(x) dies away fast once m passes x. It is taken to be 0 from m = slope x + offset on, which is
#: a margin against aliasing and not a tuned value.
BESSEL_TAIL_SLOPE = 1.2
BESSEL_TAIL_OFFSET = 32
#: Of the largest eigenvalue. Weaker directions are dropped, as float32 has only seven digits.
RANK_TOLERANCE = 1e-6


class SteerableBasis:
    """Functions of known angular frequency, held as spectra on a Fourier disc.

    Functions of one angular frequency are adjacent, and even frequencies come first. The spectrum
    of an even function is real and that of an odd one imaginary, which halves every transform.
    """

    def __init__(self, disc: FourierDisc, orders: np.ndarray, profiles: np.ndarray) -> None:
        """`profiles` (functions, circles) is the real radial factor of each spectrum."""
        self.disc = disc
        self.orders = orders
        self.profiles = profiles.astype("f4", order="C")
        self.distinct_orders, starts, sizes = np.unique(
            orders, return_index=True, return_counts=True
        )
        self.order_slices = [slice(start, start + size) for start, size in zip(starts, sizes)]
        self.order_bounds = np.r_[np.sort(starts), len(orders)]
        self.order_index = np.searchsorted(self.distinct_orders, orders)

    def __len__(self) -> int:
        return len(self.orders)

    @property
    def dimensions(self) -> np.ndarray:
        """How many real numbers each coefficient holds."""
        return np.where(self.orders > 0, 2, 1).astype(np.float32)

    @cached_property
    def packed(self) -> Expansion:
        return pack_basis(self.disc, self.orders, self.profiles)

    @cached_property
    def ring_power(self) -> np.ndarray:
        """Each function's squared norm within each ring, (functions, rings)."""
        return np.square(self.profiles) @ self.disc.into_rings

    @cached_property
    def ring_overlaps(self) -> np.ndarray:
        """For each function and each of its order up to it, their product within each ring."""
        later, earlier = np.nonzero(np.tril(self.orders[:, None] == self.orders))
        return self.profiles[later] * self.profiles[earlier] @ self.disc.into_rings

    def expand(
        self,
        spectra: np.ndarray,
        ring_weights: np.ndarray | None = None,
        shifts: np.ndarray | complex = 0j,
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the inner products (n, functions) of spectra with the functions.

        Only those in `rows` count, if given. Each is first multiplied by its `ring_weights` and
        moved by its shift, which may both be one for all.
        """
        rows = np.arange(len(spectra)) if rows is None else rows
        out = np.empty((len(rows), len(self)), np.complex64)
        weights = self._each(ring_weights, len(rows))
        moves = np.full(len(rows), shifts, np.complex64)[:, None]
        values = self._checked(spectra, len(self.disc))
        rows = np.ascontiguousarray(rows, np.intp)
        expand_rows(self.packed, values, rows, weights, floats(moves), floats(out))
        return out

    def synthesise(
        self, coefficients: np.ndarray, ring_weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the spectra of sums of the functions; the adjoint of `expand`."""
        out = np.empty((len(coefficients), len(self.disc)), np.complex64)
        values = self._checked(coefficients, len(self))
        weights = self._each(ring_weights, len(out))
        synthesise_rows(self.packed, values, weights, floats(out))
        return out

    def rotate(self, coefficients: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Turn each image by its angle in radians: the paper's rotation operator."""
        phasors = unit_phasors(np.multiply.outer(angles, self.distinct_orders))
        return coefficients * phasors.take(self.order_index, axis=-1)

    def mirror(self, coefficients: np.ndarray) -> np.ndarray:
        """Negate x in each image."""
        return coefficients.conj() * np.where(self.orders % 2, -1, 1).astype(np.float32)

    def mix(self, coefficients: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Multiply by a real matrix that joins only functions of one order."""
        return mix_radially(floats(coefficients), self.order_bounds, matrix).view(np.complex64)

    def slopes(self, spectra: np.ndarray, ring_weights: np.ndarray) -> np.ndarray:
        """Expand the derivatives along x and y, (n, 2, functions), in a `whitened` basis."""
        waves = 2 * np.pi * self.disc.frequencies
        factors = (1j * np.stack([waves.real, waves.imag])).astype(np.complex64)
        both = (spectra[:, None] * factors).reshape(-1, len(waves))
        return self.expand(both, ring_weights).reshape(len(spectra), 2, len(self))

    def overlaps(self, other: SteerableBasis, ring_weights: np.ndarray) -> np.ndarray:
        """Return the matrix that takes coefficients to another basis. Both are `whitened`."""
        smaller = min(self, other, key=lambda basis: len(basis.disc))
        weights = smaller._on_circles(ring_weights).astype(np.float32)
        circles = len(weights)
        overlaps = self.profiles[:, :circles] * weights @ other.profiles[:, :circles].T
        return overlaps * (self.orders[:, None] == other.orders)

    def whitened(self, ring_weights: np.ndarray) -> SteerableBasis:
        """Return the same span, orthonormal when each ring counts with its weight."""
        weights = self._on_circles(ring_weights)

        def whiten(rows: slice) -> np.ndarray:
            profiles = self.profiles[rows].astype(float)
            values, vectors = np.linalg.eigh(profiles * weights @ profiles.T)
            kept = values > RANK_TOLERANCE * values[-1]
            return (vectors[:, kept] / np.sqrt(values[kept])).T

        return self._recombined(whiten)

    def principal_components(self, covariance: np.ndarray) -> tuple[SteerableBasis, np.ndarray]:
        """Steerable PCA: return the basis that makes `covariance` diagonal, and the diagonal."""
        values, vectors = self.eigenvectors(covariance)
        return self._recombined(lambda rows: vectors[rows, rows].T), values

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Sum a conj(b) for each real dimension, over the rows and their turns and mirrors."""
        out = np.zeros((len(self), len(self)), np.float32)
        real, other = (np.concatenate([each.real, each.imag]).T for each in (a, b))
        for order, rows in zip(self.distinct_orders, self.order_slices):
            block = real[rows] @ other[rows].T
            dimensions = 2 if order else 1
            out[rows, rows] = (block + block.T) * (0.5 / dimensions)
        return out

    def eigenvectors(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Diagonalise a `covariance` order by order; return eigenvalues and column vectors."""
        values = np.empty(len(self), np.float32)
        vectors = np.zeros(covariance.shape, np.float32)
        for rows in self.order_slices:
            values[rows], vectors[rows, rows] = np.linalg.eigh(covariance[rows, rows])
        return values, vectors

    def take(self, functions: np.ndarray, disc: FourierDisc | None = None) -> SteerableBasis:
        """Return some of the functions, given in rising order, optionally cut to a smaller disc."""
        disc = disc or self.disc
        if len(functions) == len(self) and len(disc) == len(self.disc):
            return self
        profiles = self.profiles[functions, : len(disc.radii)]
        return SteerableBasis(disc, self.orders[functions], profiles)

    def _on_circles(self, ring_weights: np.ndarray) -> np.ndarray:
        """Return the weight of all the frequencies of each circle."""
        return self.disc.into_rings @ ring_weights[: self.disc.rings]

    def _each(self, ring_weights: np.ndarray | None, count: int) -> np.ndarray:
        """Return a row of weights for each of `count` images, or no rows."""
        if ring_weights is None:
            return np.empty((0, 0), np.float32)
        return np.full((count, self.disc.rings), ring_weights[..., : self.disc.rings], np.float32)

    @staticmethod
    def _checked(values: np.ndarray, columns: int) -> np.ndarray:
        """The kernels would read past the end of rows that are too short."""
        if values.shape[1] < columns:
            raise ValueError(f"expected rows of {columns} or more values, not {values.shape[1]}")
        return floats(values)

    def _recombined(self, mixing: Callable[[slice], np.ndarray]) -> SteerableBasis:
        slices = sorted(self.order_slices, key=lambda rows: rows.start)
        parts = [mixing(rows) @ self.profiles[rows] for rows in slices]
        orders = np.repeat([self.orders[rows.start] for rows in slices], [len(p) for p in parts])
        return SteerableBasis(self.disc, orders, np.concatenate(parts))


def fourier_bessel(disc: FourierDisc, radius: float, frequency: float) -> SteerableBasis:
    """Return the functions within `radius` (Å), up to `frequency` (1/Å) (Zhao and Singer 2013).

    The mode J_m(z r / radius), for a root z of J_m, has its spectrum in closed form (Lommel's
    integral), peaked where 2 pi radius k = z.
    """
    disc = disc.within(frequency + 0.5 / radius)
    circumference = 2 * np.pi * radius
    limit = max(circumference * min(frequency, disc.ring_frequencies[-1]), LEAST_ROOT_LIMIT)
    x = circumference * disc.radii
    scale = 2 * np.sqrt(2 * np.pi) * radius / disc.side
    # exp(i x sin t) has the Fourier coefficients J_m(x) (Jacobi and Anger).
    samples = fft.next_fast_len(int(limit + BESSEL_TAIL_SLOPE * x[-1]) + BESSEL_TAIL_OFFSET)
    turn = np.linspace(0, 2 * np.pi, samples, endpoint=False)
    bessels = fft.fft(np.exp(1j * np.sin(turn)[:, None] * x), axis=0).real / samples
    orders = []
    profiles = []
    for order in sorted(range(int(limit)), key=lambda m: m % 2):
        roots = special.jn_zeros(order, int((limit - order) / np.pi) + 1)
        roots = roots[roots <= limit, None]
        sign = (-1) ** ((order + 1) // 2) * np.sign(special.jv(order + 1, roots))
        profiles.append(scale * sign * roots * bessels[order] / (roots**2 - x**2))
        orders += [order] * len(roots)
    return SteerableBasis(disc, np.array(orders), np.concatenate(profiles))
