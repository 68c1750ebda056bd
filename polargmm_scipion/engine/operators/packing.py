"""Lay bases, angles and spectra out for the compiled kernels."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ..ctf import phase_terms
from .fourier import FourierDisc, unit_phasors
from .kernels.expansion import TRIO, Expansion
from .kernels.simd import LANES
from .kernels.steerable import Angles
from .kernels.transforms import PANEL, transform, transform_back

#: A function of high order has next to nothing at low frequencies. This share of its squared norm
#: may be left out, which is a thousandth of its amplitude.
SKIPPED = 1e-6
FFT_RINGS = 192  # for more, an FFT is faster than plain sums, whose cost grows with the rings
#: A grid of angles has four quarter turns, and the kernels take the angles of each two at a time.
ANGLE_MULTIPLE = 8
_CACHED_TABLES = 16  # a choice of cache size, which changes no result


def pack_basis(disc: FourierDisc, orders: np.ndarray, profiles: np.ndarray) -> Expansion:
    """Lay out the functions of a `SteerableBasis`."""
    starts = np.flatnonzero(np.diff(orders, prepend=-1))
    distinct = orders[starts]
    count = len(starts)
    even = int(np.sum(distinct % 2 == 0))
    firsts = np.r_[0:even:TRIO, even:count:TRIO]
    norms = np.add.reduceat(np.square(profiles), starts) * disc.into_rings.sum(axis=1)
    norms = norms.cumsum(axis=1)
    skipped_circles = (norms < SKIPPED * norms[:, -1:]).sum(axis=1)
    innermost = np.minimum.reduceat(skipped_circles, firsts)

    members = distinct[np.minimum(firsts[:, None] + np.arange(TRIO), count - 1)][:, None]
    angles = np.angle(disc.frequencies[disc.quadrant[:, 2]])[:, None]
    turns = unit_phasors(members * angles) * np.where(members, 2**0.5, 1).astype(np.float32)
    rows = np.searchsorted(disc.quadrant[:, 2], np.r_[disc.circle_starts, len(disc)])
    padded = np.zeros(np.add(profiles.shape, TRIO), np.float32)
    padded[:-TRIO, :-TRIO] = profiles
    return Expansion(
        quadrant=disc.quadrant,
        circles=np.column_stack([rows, np.r_[disc.circle_rings, 0]]),
        trios=np.column_stack([firsts, np.r_[firsts[1:], count], innermost]),
        turns=turns.view(np.float32),
        profiles=padded,
        orders=np.column_stack([distinct, starts, np.r_[starts[1:], len(orders)]]),
        even_orders=even,
        frequencies=len(disc),
        rings=disc.rings,
        side=float(disc.side),
    )


def pack_angles(basis: Expansion, count: int, deviation: float | None = None) -> Angles:
    """Return a grid with at least `count` angles to the turn.

    With a `deviation` in radians the prior is normal around 0 and pi, and ends at three of them.
    """
    step = 2 * np.pi / (ANGLE_MULTIPLE * math.ceil(count / ANGLE_MULTIPLE))
    reach = np.pi / 2
    if deviation is not None:
        step = min(step, deviation)
        reach = min(3 * deviation, reach)
    in_quarter = 2 * np.ceil(reach / step / 2 - 1e-9)
    values = ((np.arange(in_quarter) + 0.5) * step).astype(np.float32)
    log_prior = -0.5 * (values / np.float32(deviation or np.inf)) ** 2
    table = unit_phasors(np.outer(values, basis.orders[:, 0]))[..., None].view(np.float32)
    log_total = float(np.log(4 * np.exp(log_prior).sum()))
    return Angles(
        values=values, table=table, log_prior=log_prior, log_total=log_total, step=float(step)
    )


@lru_cache(maxsize=_CACHED_TABLES)
def padded_phase_terms(disc: FourierDisc) -> np.ndarray:
    """Return the CTF's `phase_terms` on a disc, in rows of whole vectors."""
    terms = phase_terms(disc.frequencies.real, disc.frequencies.imag)
    return np.pad(terms, ((0, 0), (0, -len(disc) % LANES)))


def floats(values: np.ndarray) -> np.ndarray:
    """Return complex values as the kernels take them: each as two float32."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def tiles(items: np.ndarray) -> list[np.ndarray]:
    """Cut `items` into the parts that a kernel takes at once."""
    return np.split(items, range(LANES, len(items), LANES))


def transformed(
    disc: FourierDisc,
    images: np.ndarray,
    gains: np.ndarray | float = 1.0,
    shifts: np.ndarray | complex = 0j,
) -> np.ndarray:
    """Return `disc.transform(images)`, each times its gain and moved by its shift."""
    gains = np.full(len(images), gains, "f4")
    shifts = np.full(len(images), shifts, complex)
    if disc.rings > FFT_RINGS:
        return disc.transform(images) * disc.ramps(shifts) * gains[:, None]
    out = np.empty((len(images), len(disc)), "c8")
    waves = _waves(disc.box, disc.rings, back=False)
    images = np.ascontiguousarray(images, np.float32)
    transform(images, disc.rings, waves, disc.quadrant, gains, shifts / disc.side, out)
    return out


def moved_images(
    disc: FourierDisc, spectra: np.ndarray, shifts: np.ndarray | complex = 0j
) -> np.ndarray:
    """Return `disc.images(spectra)`, each moved by its shift. The spectra may reach further."""
    spectra = np.ascontiguousarray(spectra, np.complex64)
    shifts = np.full(len(spectra), shifts, complex)
    if disc.rings > FFT_RINGS:
        return disc.images(spectra[:, : len(disc)] * disc.ramps(shifts))
    out = np.empty((len(spectra), disc.box, disc.box), np.float32)
    waves = _waves(disc.box, disc.rings, back=True)
    transform_back(spectra, len(disc), waves, disc.quadrant, shifts / disc.side, out)
    return out


@lru_cache(maxsize=_CACHED_TABLES)
def _waves(box: int, rings: int, back: bool) -> np.ndarray:
    """Return cosines and sines, in panels of frequencies or, on the way `back`, of distances."""
    farthest = box // 2 if box % 2 else box // 4
    distances = np.arange(farthest + 1)[:, None]
    cycles = np.arange(rings // 2 + 1) * 2 + np.arange(2)[:, None, None]
    waves = np.exp(2j * np.pi / box * distances * cycles) * (2**0.5 / box) ** 0.5
    # The kernel meets the pixels at the centre, and those half way to the edge, twice.
    waves = waves.swapaxes(1, 2) if back else waves * np.where(4 * distances % box, 1, 0.5)
    parts = np.stack([waves.real, waves.imag], axis=1).reshape(4, *waves.shape[1:])
    parts = np.pad(parts, ((0, 0), (0, 0), (0, -parts.shape[2] % PANEL)))
    return parts.reshape(*parts.shape[:2], -1, PANEL).swapaxes(1, 2).astype("f4", order="C")
