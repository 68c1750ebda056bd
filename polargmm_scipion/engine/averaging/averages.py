"""Class averages, CTF-corrected and filtered by their own FRC."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..estep.posteriors import Matches
from ..inputs import MIN_BOX
from ..operators.fourier import FourierDisc, pixel_positions, soft_disc
from ..operators.kernels.images import add_turned
from ..operators.kernels.simd import LANES
from ..operators.packing import moved_images
from ..shapes import (
    INNER_EDGE,
    OUTER_EDGE,
    padded_weights,
    pixel_radii,
    ray_profiles,
    soft_mask,
    subtract_solvent,
    tube_masks,
)
from .frc import crossing_ring, discounted_correlation, ring_correlation, smoothed, wiener_filter

#: The height of a ring of neighbours over the gap, as a share of the particle's. It is 0.23 to 0.37
#: for real crowded apoferritin and proteasomes; the dark halo of a lone particle reaches 0.18.
NEIGHBOUR_RING = 0.2
NARROW_EDGE = 0.1  # of the radius, where there is no room for the edge of a `soft_mask`
ROUNDING = 0.01  # pixels; keeps a turned point inside the box in single precision
PIXELS_AT_ONCE = 2**18  # a limit on memory: a megabyte of shifted images for each thread


class Aligner:
    """Brings prepared particles into their class's frame, within the circle that the box holds."""

    def __init__(self, disc: FourierDisc) -> None:
        self.disc = disc
        positions = pixel_positions(disc.box)
        distance = np.abs(positions)
        self.radius = (disc.box - 1) // 2 - ROUNDING
        self.inside = distance <= self.radius
        points = np.pad(positions[self.inside], (0, -self.inside.sum() % LANES))
        self._points = np.array([points.real, points.imag], np.float32)
        self.pixels = len(points)
        edge = NARROW_EDGE * self.radius
        self._taper = soft_disc(distance, self.radius - edge, edge)
        # The transfer function of linear interpolation.
        self._blur = np.sinc(np.abs(disc.frequencies) * disc.pixel_size).astype(np.float32) ** 2

    def __call__(self, spectra: np.ndarray, matches: Matches, slots: np.ndarray) -> np.ndarray:
        """Return each slot's sum (slots, pixels): shifted exactly, turned by interpolation."""
        sums = np.zeros((slots.max(initial=-1) + 1, self.pixels), np.float32)
        angles = matches.angles.astype(np.float32)
        step = max(PIXELS_AT_ONCE // self.pixels, 1)
        for start in range(0, len(slots), step):
            some = slice(start, start + step)
            images = moved_images(self.disc, spectra[some], matches.shifts[some])
            mirrored = matches.mirrored[some]
            add_turned(images, angles[some], mirrored, self._points, slots[some], sums)
        return sums

    def spectra(self, aligned: np.ndarray) -> np.ndarray:
        """Return the spectra of (n, pixels) sums of aligned images, without interpolation blur."""
        disc = self.disc
        images = np.zeros((len(aligned), disc.box, disc.box), np.float32)
        images[:, self.inside] = aligned[:, : self.inside.sum()]
        # A prepared image sums to zero, so the corners held the opposite of what the circle holds.
        # Any other level there would add a false disc, which undoing the CTF amplifies.
        corners = 1 - self._taper
        images *= self._taper
        levels = -images.sum(axis=(1, 2), keepdims=True) / corners.sum()
        return disc.transform(images + levels * corners) / self._blur


class Averages(NamedTuple):
    """White particles on a zero background: one class, or all along a first axis."""

    images: np.ndarray  # (box, box)
    spectra: np.ndarray  # (len(disc),)
    frc: np.ndarray  # (rings,)
    resolution: np.ndarray  # Å


def class_average(
    disc: FourierDisc,
    sums: np.ndarray,
    weights: np.ndarray,
    diameter: float,
    filament: bool,
    evidence: float,
    canvas: FourierDisc | None = None,
) -> Averages:
    """Make a class's average from its half sets' `sums` (2, len(disc)) and `weights` (2, rings).

    `evidence` is the members' mean log-likelihood ratio against pure noise. The image is drawn in
    the box of `canvas`, if that is given.
    """
    weights = padded_weights(weights)
    total_weights = weights.sum(axis=0)
    # A zero that all members share holds what the mask has spread there from the rings beside it.
    spilt = np.minimum(smoothed(weights, disc, diameter), np.maximum.accumulate(weights, axis=1))
    divisors = np.maximum(weights, spilt)
    whole = _deconvolved(disc, sums.sum(axis=0, keepdims=True), divisors.sum(axis=0))

    def levelled(images: np.ndarray, circle: np.ndarray) -> np.ndarray:
        band = tube_masks(disc, whole, diameter, len(circle))[0] if filament else np.float32(1)
        # The solvent is what lies beside a tube, or else under the circle's edge.
        solvent = circle * (1 - band + 1e-6 * (1 - circle))
        return subtract_solvent(images, solvent) * band

    radius = diameter / 2
    tight = _circle(disc, radius)
    half_images = levelled(disc.images(sums / disc.spread(divisors)), tight)
    halves = disc.transform(half_images * tight)
    plain_frc, _ = ring_correlation(disc, halves)
    spectra = whole * disc.spread(wiener_filter(smoothed(plain_frc, disc, diameter)))
    frc = discounted_correlation(disc, halves, total_weights, evidence)
    ring = crossing_ring(smoothed(frc, disc, diameter), total_weights)

    canvas = (canvas or disc).cut(disc.rings)
    wide = _circle(canvas, OUTER_EDGE * radius)
    image = levelled(canvas.images(spectra[:, : len(canvas)]), wide)[0]
    if not filament:
        image = _without_neighbours(image, canvas.side, radius)
    resolution = np.array(disc.side / ring)
    return Averages(images=image * wide, spectra=spectra[0], frc=frc, resolution=resolution)


def output_canvas(disc: FourierDisc, pixel_size: float | None) -> FourierDisc:
    """Return the even box whose pixels are nearest to `pixel_size`, and no finer than `disc`'s."""
    if not pixel_size:
        return disc
    box = max(2 * round(disc.side / 2 / pixel_size), MIN_BOX)
    return FourierDisc(box, disc.side / box) if box < disc.box else disc


def _deconvolved(disc: FourierDisc, spectra: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    """Divide (n, len(disc)) spectra by (rings,) `divisors`, in a box twice as wide.

    Undoing the CTF spreads a particle further than a tight box reaches. In its own box it would
    meet its periodic copies on four sides, and come out square.
    """
    box = disc.box
    images = subtract_solvent(disc.images(spectra), pixel_radii(box, box) >= box // 2)
    padded = 2 * box, 2 * box
    frequencies = np.hypot(fft.fftfreq(2 * box)[:, None], fft.rfftfreq(2 * box)) / disc.pixel_size
    ring_centres = disc.ring_means(np.abs(disc.frequencies))
    transfer = np.interp(frequencies, ring_centres, divisors).astype(np.float32)
    images = fft.irfft2(fft.rfft2(images, padded) / transfer)
    return disc.transform(images[:, :box, :box])


@lru_cache(maxsize=4)
def _circle(disc: FourierDisc, radius: float) -> np.ndarray:
    return soft_mask(pixel_radii(disc.box, disc.side), radius, disc.side)


def _without_neighbours(image: np.ndarray, side: float, radius: float) -> np.ndarray:
    """If an average's neighbours form a ring, make the gap inside that ring the solvent."""
    radii, rays = ray_profiles(image, side, OUTER_EDGE * radius)
    profile = rays.mean(axis=0)
    gap = np.where(radii < INNER_EDGE * radius, np.inf, profile).argmin()
    level = profile[gap]
    height = profile[:gap].max() - level
    if not NEIGHBOUR_RING * height < -level < 2 * height:
        return image
    inside_gap = soft_disc(pixel_radii(len(image), side), radii[gap], NARROW_EDGE * radius)
    return (image - level) * inside_gap
