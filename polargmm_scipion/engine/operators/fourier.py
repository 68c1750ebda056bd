"""Images as packed spectra: the Fourier samples of a half disc, lowest frequency first."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

#: A binned box's Nyquist frequency over its outermost ring's. It is a compromise: interpolation
#: then aliases little of that ring, and the cost grows as the square.
BINNED_OVERSAMPLING = 1.25
_CACHED_DISCS = 32  # a choice of cache size, which changes no result
PICTURE_BOX = 48  # pixels; a smaller picture would look coarse


def pixel_positions(box: int) -> np.ndarray:
    """Return x + iy of every pixel, in pixels from the centre."""
    steps = np.arange(box) - box // 2
    return steps + 1j * steps[:, None]


def soft_disc(distance: np.ndarray, radius: float, edge: float) -> np.ndarray:
    """Return 1 within `radius`, falling as a raised cosine to 0 at `radius + edge`."""
    return (0.5 + 0.5 * np.cos(np.pi * np.clip((distance - radius) / edge, 0, 1))).astype("f4")


def unit_phasors(phase: np.ndarray) -> np.ndarray:
    """Return exp(i phase) as complex64; several times faster than `np.exp`."""
    phase = phase.astype(np.float32, copy=False)
    out = np.empty(phase.shape, np.complex64)
    out.real = np.cos(phase)
    out.imag = np.sin(phase)
    return out


class FourierDisc:
    """The frequencies of rings 1 to `rings` of a square box, one of each Friedel pair.

    Spectra are complex64 with the phase origin at pixel box // 2, and scaled so that
    Re(sum(a conj(b))) is the inner product of the two images. White noise of variance 1 thus has
    variance 1 in each real and imaginary part. The mean is left out, since an image's offset is
    arbitrary. A smaller disc is a prefix of a larger one.
    """

    def __init__(self, box: int, pixel_size: float, rings: int | None = None) -> None:
        self.box = box
        self.pixel_size = pixel_size
        self.side = box * pixel_size
        self.rings = min(rings or box, (box - 1) // 2)
        self._columns = self.rings + 1  # of a half plane
        y, x = np.mgrid[-self.rings : self._columns, : self._columns]
        index = (x + 1j * y)[(x > 0) | (y > 0)]
        index = index[np.argsort(index.real**2 + index.imag**2, kind="stable")]
        index = index[np.abs(index) < self.rings + 0.5]
        self._x = index.real.astype(int)
        self._y = index.imag.astype(int)
        self._places = self._y % box * self._columns + self._x  # in a flat half plane
        self._factors = self._centring(box) * np.float32(2**0.5 / box)  # from there to a spectrum
        self.frequencies = index / self.side  # kx + i ky, in 1/Å
        self.ring = np.rint(np.abs(index)).astype(int) - 1  # from 0
        self.ring_sizes = np.bincount(self.ring)
        self.ring_frequencies = np.arange(1, self.rings + 1) / self.side
        self._ring_starts = np.cumsum(self.ring_sizes) - self.ring_sizes
        self._slopes = (-2 * np.pi / self.side * np.stack([self._x, self._y])).astype(np.float32)
        squares, starts, circle = np.unique(
            self._x**2 + self._y**2, return_index=True, return_inverse=True
        )
        self.circle = circle  # frequencies of equal length lie on one circle
        self.radii = np.sqrt(squares) / self.side  # of the circles, in 1/Å
        self.circle_starts = starts
        self.circle_rings = self.ring[starts]

    @cached_property
    def quadrant(self) -> np.ndarray:
        """For each frequency with y >= 0: x, y, its place, and that of its reflection (x, -y).

        One on an axis has the place len(disc) for that.
        """
        upper = np.flatnonzero(self._y >= 0)
        x = self._x[upper]
        y = self._y[upper]
        places = np.full((self._columns, 2 * self.rings + 1), len(self))
        places[self._x, self._y] = np.arange(len(self))
        return np.column_stack([x, y, upper, np.where(y > 0, places[x, -y], len(self))])

    @cached_property
    def into_rings(self) -> np.ndarray:
        """(circles, rings) takes values that are the same all round a circle to `ring_sums`."""
        members = self.circle_rings[:, None] == np.arange(self.rings)
        return (members * np.bincount(self.circle)[:, None]).astype(np.float32)

    def __len__(self) -> int:
        return len(self.ring)

    def within(self, frequency: float) -> FourierDisc:
        """Return the smallest disc that reaches `frequency` (1/Å), or this one's reach."""
        return self.cut(int(np.ceil(frequency * self.side)))

    def cut(self, rings: int) -> FourierDisc:
        """Return the disc of the first `rings`, or of all that this one has."""
        return _disc(self.box, self.pixel_size, min(rings, self.rings))

    def binned(self, rings: int) -> FourierDisc:
        """Return `rings` in the smallest box in which images turn well; this disc if no smaller."""
        box = 2 * fft.next_fast_len(int(np.ceil(BINNED_OVERSAMPLING * rings)), real=True)
        return _disc(box, self.side / box, rings) if box < self.box else self

    def transform(self, images: np.ndarray) -> np.ndarray:
        """Return the spectra (n, frequencies) of (n, box, box) images."""
        rows = fft.rfft(images.astype(np.float32, copy=False))[..., : self._columns]
        half = fft.fft(rows, axis=1).reshape(len(images), self.box * self._columns)
        return half.take(self._places, axis=1) * self._factors

    def images(self, spectra: np.ndarray, box: int | None = None) -> np.ndarray:
        """Return the images of spectra, resampled to `box` pixels (above 2 * rings) if given."""
        box = box or self.box
        values = spectra * (self._centring(box).conj() * np.float32(box**2 / self.box / 2**0.5))
        half = np.zeros((len(spectra), box, self._columns), np.complex64)
        half[:, self._y, self._x] = values
        # The column x = 0 holds both members of its Friedel pairs.
        half[:, : -self._columns : -1, 0] = half[:, 1 : self._columns, 0].conj()
        return fft.irfft(fft.ifft(half, axis=1, overwrite_x=True), box)

    def pictures(self, spectra: np.ndarray, least_box: int = PICTURE_BOX) -> np.ndarray:
        """Return the `images` of spectra in the smallest box that shows them well."""
        return self.images(spectra, max(2 * self.rings + 2, least_box))

    def ramps(self, shifts: np.ndarray) -> np.ndarray:
        """Return the factors (n, frequencies) that move an image by `shifts` (x + iy, Å)."""
        return unit_phasors(shifts.astype(np.complex64)[:, None].view(np.float32) @ self._slopes)

    def ring_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis within each ring."""
        return np.add.reduceat(values, self._ring_starts, axis=-1)

    def ring_means(self, values: np.ndarray) -> np.ndarray:
        """Average the last axis within each ring."""
        return self.ring_sums(values) / self.ring_sizes.astype(np.float32)

    def spread(self, ring_values: np.ndarray) -> np.ndarray:
        """Give every frequency its ring's value. Rings beyond this disc are ignored."""
        return np.repeat(ring_values[..., : self.rings], self.ring_sizes, axis=-1)

    def _centring(self, box: int) -> np.ndarray:
        return unit_phasors(2 * np.pi / box * ((self._x + self._y) * (box // 2) % box))


_disc = lru_cache(maxsize=_CACHED_DISCS)(FourierDisc)


def power(values: np.ndarray) -> np.ndarray:
    """Return |values|² without a square root."""
    return np.square(values.real) + np.square(values.imag)
