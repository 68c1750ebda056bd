"""Find a square lattice under the particles, such as streptavidin's, and take its peaks out.

All images share the lattice's spacing, and each has its own angle and position. The spacing shows
in the autocorrelation of what surrounds the particles. An image's angle is the one that puts most
of its power on the lattice's peaks, and the waves of those peaks are then subtracted.

Lengths are in box sides, and frequencies in cycles across the box.
"""

from __future__ import annotations

from typing import Iterator, NamedTuple

import numpy as np
from scipy import fft

from ..operators.fourier import FourierDisc, power, unit_phasors
from ..operators.packing import floats, moved_images, transformed

SEARCHED_IMAGES = 32  # a limit on time, which every run pays
SEARCHED_RINGS = 32  # likewise; in a box of 600 Å they reach streptavidin's fourth order
#: The shortest steps from a cell to its like. Each has a partner at a right angle.
STEPS = np.array([1, 1 + 1j, 2, 2 + 1j, 2 - 1j])
#: By 1.5%. The steps of a wider cell would leave the box, and those of a smaller one would stay
#: within a filament. A finer lattice is found by a cell that holds several of its own.
CELLS = np.geomspace(0.17, 0.4, 58)
SEARCHED_ANGLES = 48  # in a quarter turn; the longest step moves by two pixels
#: In the standard deviations of `_repeats`. Nine real and sixteen simulated sets without a lattice
#: reach 0.43, and simulated streptavidin 0.75.
LEAST_REPEAT = 0.5
HIGHEST_ORDER = 10  # 8 Å for streptavidin; a limit on time
HIGHEST_RING = 64  # likewise
BINNED_RINGS = 72  # they hold the highest peak's whole width, in the smallest refined cell
OVERSAMPLING = 4  # of a spectrum; a wave that is fitted half a step off leaves 5% of its power
#: The lattice's shares of the power at a peak. A fainter one is lost in the scatter of the
#: searched images. The strongest have 0.85 or more, and up to 0.65 in a particle without noise.
LEAST_SHARE = 1 / 3
CLEAR_SHARE = 0.75
CELL_REFINEMENTS = np.linspace(0.98, 1.02, 11)  # past the neighbouring CELLS, by 0.4%


class Lattice(NamedTuple):
    """What all images of a set have in common."""

    peaks: np.ndarray  # (peaks,) kx + i ky at the angle 0, one of each Friedel pair
    shares: np.ndarray  # (peaks,) of the power there, that is the lattice's
    backgrounds: np.ndarray  # (peaks,) the rest of that power
    spacing: float  # Å
    disc: FourierDisc  # of the images

    def subtract(self, images: np.ndarray) -> np.ndarray:
        """Return (n, box, box) images without the lattice, by a Wiener filter at its peaks."""
        box = images.shape[1]
        turned = _turned(self.peaks)
        weights = self.shares / self.backgrounds
        cleaned = images.copy()
        for image, powers in zip(cleaned, _powers_at(self.disc, images, turned)):
            peaks = turned[np.argmax(powers @ weights)]
            along_x = _waves(peaks.real, box)
            along_y = _waves(peaks.imag, box)
            # As pairs of floats, the complex products with a real image take half the work.
            row_sums = (image @ floats(along_x)).view(np.complex64)
            amplitudes = np.sum(row_sums * along_y, axis=0) * self.shares / box**2
            image -= floats(2 * amplitudes * along_y.conj()) @ floats(along_x).T
        return cleaned


def find_lattice(disc: FourierDisc, images: np.ndarray, outside: np.ndarray) -> Lattice | None:
    """Return the lattice that (n, box, box) images show under the window `outside`, if any."""
    repeats = _repeats(disc.cut(SEARCHED_RINGS), images * outside)
    if repeats.max() < LEAST_REPEAT:
        return None
    return _measure_peaks(disc, images, CELLS[repeats.argmax()])


def _repeats(disc: FourierDisc, images: np.ndarray) -> np.ndarray:
    """Return how well the images repeat with each of the CELLS, each at its own best angle.

    That is the autocorrelation at the STEPS, in standard deviations. Of two steps at a right angle
    the weaker counts, so that a filament or an edge earns nothing.
    """
    correlations = _autocorrelations(disc, images)
    lags_per_side = len(correlations) / 2
    turns = np.exp(1j * np.linspace(0, np.pi, 2 * SEARCHED_ANGLES, endpoint=False))
    total = np.zeros((len(CELLS), SEARCHED_ANGLES, len(images)), np.float32)
    for step in STEPS:
        lags = np.round(lags_per_side * step * np.outer(CELLS, turns))
        values = correlations[lags.imag.astype(int), lags.real.astype(int)]
        values -= values.mean(axis=1, keepdims=True)
        values /= values.std(axis=(1, 2), keepdims=True) + 1e-20
        total += np.minimum(*np.split(values, 2, axis=1))
    return total.max(axis=1).mean(axis=1) / len(STEPS)


def _autocorrelations(disc: FourierDisc, images: np.ndarray) -> np.ndarray:
    """Return those of the whitened images as (lags, lags, n), over two sides of the box."""
    spectra = transformed(disc, images)
    spectra /= disc.spread(np.sqrt(disc.ring_means(power(spectra)) + 1e-20))
    box = disc.binned(disc.rings).box
    padded = 2 * box, 2 * box
    powers = power(fft.rfft2(disc.images(spectra, box), padded))
    return np.ascontiguousarray(fft.irfft2(powers).transpose(1, 2, 0))


def _measure_peaks(disc: FourierDisc, images: np.ndarray, rough_cell: float) -> Lattice | None:
    """Refine the cell, and return the peaks that stand out from the rest of their circles."""
    h, k = np.mgrid[: HIGHEST_ORDER + 1, -HIGHEST_ORDER : HIGHEST_ORDER + 1]
    orders = (h + 1j * k)[(h > 0) | (k > 0)]
    reach = min(HIGHEST_ORDER, rough_cell * min(disc.rings, HIGHEST_RING))
    orders = orders[np.abs(orders) <= reach]
    cells = rough_cell * CELL_REFINEMENTS
    candidates = _turned(orders / rough_cell) / CELL_REFINEMENTS[:, None, None]

    each_image = _powers_at(disc, images, candidates)
    powers = np.stack(list(each_image))  # (images, cells, angles, peaks)
    # Most angles miss a peak, and the median of noise's power is log(2) of its mean.
    medians = np.median(powers[:, len(cells) // 2], axis=1)
    backgrounds = medians.mean(axis=0) / np.log(2) + 1e-20
    scores = powers @ (1 / backgrounds).astype(np.float32)
    best = scores.max(axis=2).sum(axis=0).argmax()
    angles = scores[:, best].argmax(axis=1)
    at_peaks = powers[np.arange(len(images)), best, angles].mean(axis=0) + 1e-20

    shares = 1 - backgrounds / at_peaks
    clear = orders[shares > CLEAR_SHARE]
    if not np.isin(1j * clear, [clear, -clear]).any():  # stripes have no peak at a right angle
        return None
    strong = shares > LEAST_SHARE
    peaks = orders[strong] / cells[best]
    # The cell that was found may hold several of the lattice's own.
    gaps = np.abs(np.r_[0, peaks][:, None] - peaks)
    spacing = disc.side / gaps[gaps > 0].min()
    return Lattice(peaks, shares[strong], backgrounds[strong], float(spacing), disc)


def _turned(peaks: np.ndarray) -> np.ndarray:
    """Return (angles, peaks) over a quarter turn, as finely as the spectra are sampled."""
    step = 1 / (OVERSAMPLING * np.abs(peaks).max())
    return np.outer(np.exp(1j * np.arange(0, np.pi / 2, step)), peaks)


def _powers_at(
    disc: FourierDisc, images: np.ndarray, frequencies: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each image's power at any frequencies, from the nearest of an oversampled spectrum."""
    binned = disc.binned(BINNED_RINGS)
    if binned.box < disc.box:
        images = moved_images(binned, transformed(disc.cut(BINNED_RINGS), images))
    places = np.round(OVERSAMPLING * np.where(frequencies.real < 0, -frequencies, frequencies))
    x = places.real.astype(int)
    y = places.imag.astype(int)
    size = OVERSAMPLING * images.shape[1]
    reach = x.max() + 1
    for image in images:
        columns = fft.rfft(image, size)[:, :reach]
        yield power(fft.fft(columns, size, axis=0)[y, x])


def _waves(frequencies: np.ndarray, box: int) -> np.ndarray:
    """Return exp(-2 pi i k x) as (box, frequencies)."""
    return unit_phasors(-2 * np.pi / box * np.outer(np.arange(box), frequencies))
