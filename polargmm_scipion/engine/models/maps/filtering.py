"""From two half maps to their FSC, their resolution, and the filtered map of both.

A map of a large box takes a gigabyte, so whatever needs temporary arrays goes plane by plane.
"""

from __future__ import annotations

from typing import Iterable, NamedTuple, Sequence

import numpy as np
from scipy import fft

from ...columns import TINY
from ...operators.fourier import power, soft_disc
from .halves import FSC_THRESHOLD, shells_above

MASK_RADIUS = 1.0  # of the particle's; the mask is 1 up to there
MASK_EDGE = 0.2  # of that radius, which leaves room for a rough diameter


class FinalMap(NamedTuple):
    """The fields are as in `Reconstruction`."""

    volume: np.ndarray
    half_maps: np.ndarray
    fsc: np.ndarray
    resolution: float
    at_nyquist: bool


class CoarseMap(NamedTuple):
    """A filtered map in the halves' box, which is better than theirs as far as it goes."""

    volume: np.ndarray  # on any grey scale
    band_limit: float  # Å


class Shells:
    """The shells of a cubic map's `rfftn`."""

    def __init__(self, size: int) -> None:
        steps = fft.fftfreq(size, 1 / size)
        squares = steps[:, None] ** 2 + steps[: size // 2 + 1] ** 2
        self.index = np.stack([np.rint(np.sqrt(squares + z**2)).astype(np.int16) for z in steps])
        self._count = int(self.index.max()) + 1

    def sums(self, planes: Iterable[np.ndarray]) -> np.ndarray:
        """Sum the planes of a spectrum within each shell, out to the corners."""
        totals = np.zeros(self._count)
        for index, plane in zip(self.index, planes):
            totals += np.bincount(index.ravel(), plane.ravel(), self._count)
        return totals


def spherical_mask(
    box: int, voxel_size: float, diameter: float, centre: np.ndarray | None = None
) -> np.ndarray:
    """Return the soft mask of a particle whose `centre` is at x, y and z in Å, or in the middle."""
    centre = np.zeros(3) if centre is None else centre
    x, y, z = (np.arange(box) - box // 2) * voxel_size - centre[:, None]
    radius = MASK_RADIUS * diameter / 2
    squares = y[:, None] ** 2 + x**2
    mask = np.empty((box,) * 3, np.float32)
    for plane, height in zip(mask, z):
        plane[...] = soft_disc(np.sqrt(squares + height**2), radius, MASK_EDGE * radius)
    return mask


def join_halves(
    half_maps: np.ndarray,
    sampling: Sequence[np.ndarray],
    mask: np.ndarray,
    voxel_size: float,
    coarse: CoarseMap | None = None,
) -> FinalMap:
    """`sampling` has the weight behind each entry of each half's `rfftn`."""
    box = len(mask)
    shells = Shells(box)
    one, other = (fft.rfftn(half * mask) for half in half_maps)
    cross = shells.sums((a * b.conj()).real for a, b in zip(one, other))
    powers = shells.sums(map(power, one)) * shells.sums(map(power, other))
    fsc = (cross / np.sqrt(powers + TINY**3))[: (box + 1) // 2]
    resolved = shells_above(fsc, FSC_THRESHOLD)
    at_nyquist = resolved == len(fsc) - 1
    resolution = box * voxel_size / resolved if resolved else np.inf

    ratios = _signal_to_noise(shells, one, other, sampling)
    ratios[shells_above(fsc, 0) + 1 :] = 0  # whatever correlates further out does so by chance
    for index, a, b, weight_a, weight_b in zip(shells.index, one, other, *sampling):
        ratio = ratios[index]
        a[...] = (weight_a * a + weight_b * b) * (ratio / (ratio * (weight_a + weight_b) + 1))
    del other
    if coarse is not None:
        in_band = shells.index <= box * voxel_size / coarse.band_limit
        better = fft.rfftn(coarse.volume)[in_band].astype(complex)
        scale = np.vdot(better, one[in_band]).real / (np.vdot(better, better).real + TINY**3)
        one[in_band] = scale * better
    volume = fft.irfftn(one, mask.shape, overwrite_x=True)
    volume *= mask
    return FinalMap(
        volume=volume,
        half_maps=half_maps,
        fsc=fsc,
        resolution=2 * voxel_size if at_nyquist else resolution,
        at_nyquist=at_nyquist,
    )


def difference_map(
    halves: np.ndarray, base_halves: np.ndarray, fsc: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    """Return one map less another, both under the Wiener filter that one `fsc` calls for."""
    shells = Shells(len(mask))
    kept = fsc[: shells_above(fsc, FSC_THRESHOLD) + 1].clip(0)
    gains = np.zeros(max(shells.index.max() + 1, len(kept)), np.float32)
    gains[: len(kept)] = 2 * kept / (1 + kept)
    gains[0] = gains[1]
    spectrum = fft.rfftn(halves.mean(axis=0) - base_halves.mean(axis=0))
    spectrum *= gains[shells.index]
    return fft.irfftn(spectrum, mask.shape, overwrite_x=True) * mask


def _signal_to_noise(
    shells: Shells, one: np.ndarray, other: np.ndarray, sampling: Sequence[np.ndarray]
) -> np.ndarray:
    """Return each shell's ratio for a weight of 1. The noise's power falls as 1 / weight."""

    def precisions() -> Iterable[np.ndarray]:
        """Of the difference between the halves."""
        return (a * (b / (a + b + TINY)) for a, b in zip(*sampling))

    signal = shells.sums(w * (a * b.conj()).real for w, a, b in zip(precisions(), one, other))
    noise = shells.sums(w * power(a - b) for w, a, b in zip(precisions(), one, other))
    sizes = shells.sums(w > 0 for w in precisions())
    signal = signal.clip(0)
    noise += np.finfo(np.float32).eps * signal  # images without noise still have their rounding
    ratios = signal * sizes / (noise * shells.sums(precisions()) + TINY**3)
    ratios[0] = ratios[1]
    return ratios
