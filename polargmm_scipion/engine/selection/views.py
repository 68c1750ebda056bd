"""Group classes into views: those that are alike up to rotation, mirror and shift.

Lengths here are in diameters, and frequencies in cycles across the diameter.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..operators.grids import ring_grid
from ..parallel.pool import SERIAL, Pool
from ..results import Classification
from .sampling import CYCLES, FINEST_CYCLES, LINE_DIRECTIONS, SHIFT_REACH, mask

#: Classes are one view if they differ by less than this share of their detail, which is all that
#: changes when they turn. For most molecules that is a tilt of 10° to 20°.
SAME_VIEW = 0.25
SHIFTED_PAIRS = 40_000  # past this many, only a class's nearest get the search over shifts

# What follows from the sampling. The coarsest ring is the same in all views.
_RINGS = CYCLES[1:]
_FREQUENCIES = np.outer(_RINGS, LINE_DIRECTIONS[::2])
_SHIFTS = ring_grid(2 / 3 * SHIFT_REACH, 4)  # what is left after centring
_ORDERS = np.arange(int(np.pi * _RINGS[-1]))  # a particle has no higher angular frequency
# A thumbnail's pixels.
_STEPS = np.arange(-1.8 * FINEST_CYCLES, 1.8 * FINEST_CYCLES) / (2.5 * FINEST_CYCLES)


def correlations(result: Classification, pool: Pool = SERIAL) -> np.ndarray:
    """Return the correlation of every two averages at their best rotation, mirror and shift."""
    return _correlations(_rings(result, np.arange(len(result.classes.sizes))), pool)


def group_views(result: Classification, chosen: np.ndarray, pool: Pool = SERIAL) -> np.ndarray:
    """Return each class's view: from 1, commonest first, and 0 where it is not `chosen`.

    Classes of different molecules are never one view, and a class without signal joins none.
    """
    classes = result.classes
    chosen = np.asarray(chosen, bool)
    groups = np.arange(len(chosen))
    clear = chosen & np.isfinite(classes.resolution)
    for molecule in np.unique(classes.molecules[clear]):
        rows = np.flatnonzero(clear & (classes.molecules == molecule))
        if len(rows) > 1:
            distances = _distances(_rings(result, rows), _signal_shares(result, rows), pool)
            tree = hierarchy.linkage(squareform(distances, checks=False), "average")
            found = hierarchy.fcluster(tree, SAME_VIEW, "distance")
            groups[rows] = rows[np.argmax(found == found[:, None], axis=1)]
    weights = (classes.distinct_sizes + 1e-3) * chosen  # `align_only` keeps empty classes
    order = np.argsort(-np.bincount(groups, weights), kind="stable")
    return np.where(chosen, np.argsort(order)[groups] + 1, 0)


def _distances(rings: np.ndarray, signal: np.ndarray, pool: Pool) -> np.ndarray:
    """Return how much classes differ, noise aside, over how much detail they have.

    The round part of an image is nearly all of a shell's, and says nothing of its view.
    """
    power = np.abs(_harmonics(rings)) ** 2
    # Noise lowers a correlation by a known factor. The floor keeps pure noise from matching all.
    attenuation = np.sqrt((power.sum(axis=2) * signal).sum(axis=1).clip(min=0.6))
    differences = 1 - _correlations(rings, pool) / np.outer(attenuation, attenuation)
    detail = power[..., 1:].sum(axis=(1, 2)) + 1e-3
    return 2 * differences.clip(min=0) / (detail + detail[:, None])


def _signal_shares(result: Classification, rows: np.ndarray) -> np.ndarray:
    """Return the share of signal in each ring, (classes, rings), from the FRC."""
    frc = np.nan_to_num(result.classes.frc[rows, 1:]).clip(0, 1)
    side = result.classes.averages.shape[1] * result.average_pixel_size
    places = np.minimum(_RINGS * side / result.diameter, frc.shape[1])
    window = np.exp(-0.5 * (np.arange(1, frc.shape[1] + 1)[:, None] - places) ** 2)
    frc = frc @ (window / window.sum(axis=0))
    return 2 * frc / (1 + frc)


def _rings(result: Classification, rows: np.ndarray) -> np.ndarray:
    """Return the spectra of centred, masked averages on the rings, weighted by their area."""
    images = _thumbnails(result, rows)
    positions = (_STEPS + 1j * _STEPS[:, None]).ravel().astype(np.complex64)
    # The centre of mass, of either polarity, under a mask that follows it.
    mass = (np.abs(images) - 0.15).clip(min=0)
    soft = mask(positions)
    for _ in range(4):
        centres = (mass * soft) @ positions / ((mass * soft).sum(axis=1) + 1e-30)
        soft = mask(positions - centres[:, None])
    along_x = _ramps(_STEPS)
    along_y = _ramps(1j * _STEPS)
    transform = (along_y[:, None] * along_x).reshape(len(positions), -1)
    spectra = ((images * soft) @ transform).reshape(len(rows), *_FREQUENCIES.shape)
    return spectra * _ramps(-centres) * np.sqrt(_RINGS[:, None], dtype=np.float32)


def _thumbnails(result: Classification, rows: np.ndarray) -> np.ndarray:
    """Return the averages resampled to the thumbnail's pixels, flattened and of unit height."""
    averages = result.classes.averages
    box = averages.shape[1]
    places = _STEPS * result.diameter / result.average_pixel_size
    apart = (places[:, None] - (np.arange(box) - box // 2)) / max(places[1] - places[0], 1)
    lanczos = (np.sinc(apart) * np.sinc(apart / 4) * (np.abs(apart) < 4)).astype(np.float32)
    images = np.stack([(lanczos @ averages[row] @ lanczos.T).ravel() for row in rows])
    return images / np.maximum(np.abs(images).max(axis=1, keepdims=True), 1e-30)


def _ramps(shifts: np.ndarray) -> np.ndarray:
    """Return the factors on the rings that move an image by each of `shifts` (x + iy)."""
    phases = 2 * np.pi * (shifts[:, None, None] * _FREQUENCIES.conj()).real
    return np.exp(-1j * phases).astype(np.complex64)


def _harmonics(rings: np.ndarray) -> np.ndarray:
    """Return angular transforms (n, rings, orders) such that Re(sum(a conj(b))) correlates two."""
    # The Hartley transform holds what the Fourier transform does and turns with it, but is real.
    whole = np.concatenate([rings.real - rings.imag, rings.real + rings.imag], axis=2)
    harmonics = np.fft.rfft(whole)[..., _ORDERS].astype(np.complex64)
    harmonics[..., 0] /= np.sqrt(2)
    return harmonics / np.maximum(np.linalg.norm(harmonics, axis=(1, 2), keepdims=True), 1e-30)


def _correlations(rings: np.ndarray, pool: Pool) -> np.ndarray:
    count = len(rings)
    harmonics = _harmonics(rings)
    ramps = _ramps(_SHIFTS)
    turns = np.r_[LINE_DIRECTIONS, -LINE_DIRECTIONS][:, None] ** _ORDERS
    synthesis = turns.astype(np.complex64).view(np.float32)

    def by_order(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values.real, values.imag], axis=1).transpose(2, 0, 1).copy()

    def best(versions: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Correlate versions of one class with other classes, at every angle and in both hands."""
        hands = np.concatenate([versions, versions.conj()])
        terms = by_order(np.concatenate([hands, 1j * hands])) @ others.transpose(0, 2, 1)
        peaks = (synthesis @ terms.reshape(2 * len(_ORDERS), -1)).max(axis=0)
        return peaks.reshape(len(hands), -1).max(axis=0)

    everyone = by_order(harmonics)
    found = np.eye(count, dtype=np.float32)

    def compare(wanted: np.ndarray, versions: Callable[[int], np.ndarray]) -> None:
        def work(row: int) -> None:
            marks = later[row]
            found[row, marks] = found[marks, row] = best(versions(row), everyone[:, marks])

        later = np.triu(wanted | wanted.T, 1)
        list(pool.map(work, np.flatnonzero(later.any(axis=1)).tolist()))

    wanted = np.ones((count, count), bool)
    if count * (count - 1) // 2 > SHIFTED_PAIRS:
        compare(wanted, lambda row: harmonics[[row]])
        wanted = found >= np.sort(found)[:, -1 - SHIFTED_PAIRS // count, None]
    compare(wanted, lambda row: _harmonics(rings[row] * ramps))
    return found.clip(max=1)
