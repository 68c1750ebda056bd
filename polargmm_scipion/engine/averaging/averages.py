"""Class averages, CTF-corrected and filtered by their own FRC."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..inputs import MIN_BOX
from ..models.base import Matches
from ..operators.fourier import FourierDisc, pixel_positions, power, soft_disc
from ..operators.kernels.images import add_turned
from ..operators.kernels.simd import LANES
from ..operators.packing import moved_images
from ..operators.tubes import tube_masks
from ..results import FRC_THRESHOLD

SMALLEST_SHARE = 0.05  # the filter damps a ring but never empties it
#: What the search of classes and poses finds in noise. With it, the resolutions of simulated
#: classes with an evidence of 15 to 150 are honest.
SEARCH_NATS = 4.0
SHELLS = 20  # in one radius
#: The height of a ring of neighbours over the gap, as a share of the particle's. It is 0.7 for
#: crowded apoferritin; the dark halo of a lone particle reaches 0.2.
CROWDED = 0.4
PIXELS_AT_ONCE = 2**18


class Aligner:
    """Brings prepared particles into their class's frame, within the circle that the box holds."""

    def __init__(self, disc: FourierDisc) -> None:
        self.disc = disc
        positions = pixel_positions(disc.box)
        self.radius = (disc.box - 1) // 2 - 0.01
        self.inside = np.abs(positions) <= self.radius
        points = np.pad(positions[self.inside], (0, -self.inside.sum() % LANES))
        self._points = np.stack([points.real, points.imag]).astype(np.float32)
        self.pixels = len(points)
        self._taper = soft_disc(np.abs(positions), 0.9 * self.radius, 0.1 * self.radius)
        self._blur = np.sinc(np.abs(disc.frequencies) * disc.pixel_size).astype(np.float32) ** 2

    def __call__(self, spectra: np.ndarray, matches: Matches, slots: np.ndarray) -> np.ndarray:
        """Return each slot's sum (slots, pixels): shifted exactly, turned by interpolation."""
        sums = np.zeros((slots.max(initial=-1) + 1, self.pixels), np.float32)
        step = max(PIXELS_AT_ONCE // self.pixels, 1)
        for some in (slice(start, start + step) for start in range(0, len(slots), step)):
            images = moved_images(self.disc, spectra[some], matches.shifts[some])
            poses = matches.angles[some].astype(np.float32), matches.mirrored[some]
            add_turned(images, *poses, self._points, slots[some], sums)
        return sums

    def spectra(self, aligned: np.ndarray) -> np.ndarray:
        """Return the spectra of sums of aligned images, without the interpolation's blur."""
        disc = self.disc
        images = np.zeros((len(aligned), disc.box, disc.box), np.float32)
        images[:, self.inside] = aligned[:, : self.inside.sum()]
        # The rim's level fills the corners, so that the circle leaves no edge.
        rim = images[:, self.inside & (self._taper < 1)].mean(axis=1)
        return disc.transform((images - rim[:, None, None]) * self._taper) / self._blur


class Averages(NamedTuple):
    """White particles on a zero background: one class, or all along a first axis."""

    images: np.ndarray  # (box, box)
    spectra: np.ndarray  # (len(disc),)
    frc: np.ndarray  # (rings,)
    resolution: np.ndarray  # Å


def padded_weights(weights: np.ndarray) -> np.ndarray:
    """Where the CTF passes next to nothing, dividing by it would only blow up noise."""
    return weights + 0.002 * weights.mean(axis=-1, keepdims=True) + 1e-12


def class_average(
    disc: FourierDisc,
    sums: np.ndarray,
    weights: np.ndarray,
    diameter: float,
    filament: bool,
    evidence: float,
    canvas: FourierDisc | None = None,
) -> Averages:
    """Make a class's average from the summed spectra and ring weights of its two half sets.

    `evidence` is the members' mean log-likelihood ratio against pure noise. The image is drawn in
    the box of `canvas`, if that is given.
    """
    padded = padded_weights(weights)
    # A zero that all members share holds what the mask has spread there from the rings beside it.
    beside = np.minimum(smoothed(padded, disc, diameter), np.maximum.accumulate(padded, axis=1))
    divisors = np.maximum(padded, beside)
    halves = sums / disc.spread(divisors)
    whole = sums.sum(axis=0, keepdims=True) / disc.spread(divisors.sum(axis=0))

    def levelled(images: np.ndarray, circle: np.ndarray) -> np.ndarray:
        """The level under the mask's slope becomes zero, so that the slope does not show."""
        band = tube_masks(disc, whole, diameter, len(circle))[0] if filament else np.float32(1)
        slope = (1 - band) * circle + 1e-3 * circle * (1 - circle)
        return (images - np.tensordot(images, slope / slope.sum())[:, None, None]) * band

    tight = _masks(disc, diameter).tight
    even, odd = disc.transform(levelled(disc.images(halves), tight) * tight)
    cross = disc.ring_sums((even * odd.conj()).real)
    frc = cross / (np.sqrt(disc.ring_sums(power(even)) * disc.ring_sums(power(odd))) + 1e-30)
    spectra = whole * disc.spread(_wiener(smoothed(frc, disc, diameter)))
    round_ = disc.ring_sums(disc.spread(disc.ring_means(even.real)) * odd.real).clip(0)
    frc = _discounted(frc, cross, cross - round_, padded.sum(axis=0), evidence)
    smooth = smoothed(frc, disc, diameter)
    resolution = np.array(disc.side / _reach(smooth, padded.sum(axis=0)))
    canvas = (canvas or disc).cut(disc.rings)
    radii, _, wide = _masks(canvas, diameter)
    image = levelled(canvas.images(spectra[:, : len(canvas)]), wide)[0]
    image = image * wide if filament else _on_solvent(image, radii, wide)
    return Averages(image, spectra[0], frc, resolution)


def output_canvas(disc: FourierDisc, pixel_size: float | None) -> FourierDisc:
    """Return the even box whose pixels are nearest to `pixel_size`, and no finer than `disc`'s."""
    box = max(2 * round(disc.side / 2 / pixel_size), MIN_BOX) if pixel_size else disc.box
    return FourierDisc(box, disc.side / box) if box < disc.box else disc


class _Masks(NamedTuple):
    radii: np.ndarray  # of the pixels, over the particle's
    tight: np.ndarray  # for the FRC
    wide: np.ndarray  # for the picture


@lru_cache(maxsize=4)
def _masks(disc: FourierDisc, diameter: float) -> _Masks:
    radius, distance = diameter / 2 / disc.pixel_size, np.abs(pixel_positions(disc.box))
    tight = soft_disc(distance, min(radius, 0.42 * disc.box), min(0.3 * radius, 0.08 * disc.box))
    outer = min(1.1 * radius, 0.44 * disc.box)
    wide = soft_disc(distance, outer, min(0.5 * radius, 0.5 * disc.box - outer))
    return _Masks(distance / radius, tight, wide)


def _on_solvent(image: np.ndarray, radii: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Mask an average. If its neighbours form a ring, the gap inside that ring is the solvent."""
    shells = (radii * SHELLS).round().astype(int).ravel()
    counts = np.bincount(shells, minlength=2 * SHELLS)
    means = np.bincount(shells, image.ravel(), 2 * SHELLS) / counts.clip(1)
    first = int(0.8 * SHELLS)
    gap = first + means[first : int(1.25 * SHELLS) + 1].argmin()
    height = means[:gap].max() - means[gap]
    if not CROWDED * height < -means[gap] < 2 * height:
        return image * mask
    return (image - np.float32(means[gap])) * soft_disc(radii, gap / SHELLS, 0.1) * mask


def smoothed(frc: np.ndarray, disc: FourierDisc, diameter: float) -> np.ndarray:
    """Average each ring with its neighbours; within 1 / diameter they are not independent."""
    apart = (disc.ring_frequencies[:, None] - disc.ring_frequencies) * diameter
    window = np.exp(-0.5 * apart**2)
    return (frc @ (window / window.sum(axis=0))).astype(np.float32)


def _discounted(
    frc: np.ndarray, cross: np.ndarray, turning: np.ndarray, weights: np.ndarray, evidence: float
) -> np.ndarray:
    """Take out of the signal-to-noise ratio what both halves owe to one reference.

    `turning` is the part of their `cross` product that changes when the average is turned. Only
    that part guides the search for an angle, and only that part can be found in noise.
    """
    cross, turning = cross.clip(0) + 1e-30, turning.clip(0)
    guiding = max(evidence, 0) * (turning @ weights) / (cross @ weights)
    real = 1 - turning / cross * SEARCH_NATS / (guiding + SEARCH_NATS)
    return real * frc / (1 - (1 - real) * frc.clip(0, 1) + 1e-9)


def _wiener(frc: np.ndarray) -> np.ndarray:
    """Return the share of signal in the whole average, falling no faster than avoids ringing."""
    share = 2 * frc.clip(0, 1) / (1 + frc.clip(0, 1))
    return np.maximum(_envelope(share), SMALLEST_SHARE)


def _reach(frc: np.ndarray, weights: np.ndarray) -> float:
    """Return the ring, with a fraction, where the curve falls below the threshold for good.

    That is where its summed lead over the threshold is greatest. A ring near a zero of the CTF has
    little say, so a dip there is passed if the curve recovers.
    """
    lead = frc - FRC_THRESHOLD
    last = np.argmax(np.cumsum(lead * (weights / _envelope(weights)) ** 4))
    if lead[last] < 0 or last + 1 == len(frc):
        return len(frc) if lead[last] >= 0 else 1
    return float(last + 1 + lead[last] / max(lead[last] - lead[last + 1], lead[last], 1e-9))


def _envelope(values: np.ndarray) -> np.ndarray:
    """Return the highest value at each ring or beyond."""
    return np.maximum.accumulate(values[::-1])[::-1]
