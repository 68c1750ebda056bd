"""How the noise of each micrograph differs from that of its optics group.

Thick ice adds noise at the particle's own frequencies. The logarithm of the power outside the
particle is taken for the sum of a micrograph's effect and a pick's own scatter, in each of a few
bands of rings. That is a one-way analysis of variance with random effects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..columns import thinned
from ..operators.statistics import FALSE_ALARMS
from ..parallel.pool import blocks
from .coordinates import numbered
from .measures import Measures, Surveyor

BAND_STEP = 1.6  # in frequency, from one band to the next; a judgement, which gives 7 in 64 pixels
#: The standard deviation of the micrographs' effects, in any band, above which they count. Defocus
#: and junk gave up to 0.18 in 48 simulated sets. Two micrographs in 28 that were noisy enough to
#: lose their picks gave 0.27.
LEAST_DIFFERENCE = 0.2
PAIRED_PICKS = 200  # of picks on one micrograph; they give the variance between picks to 10%
READ_ONE_IN = 8  # of the picks, at most; a limit on time
PICKS_PER_MICROGRAPH = 24  # at most; as many as an optics group gets at least
MEASURED_AT_ONCE = 2**14  # images; a limit on memory


class MicrographNoise(NamedTuple):
    """Smooth factors on the noise variance of the optics groups."""

    micrographs: np.ndarray  # (particles,) from 0
    effects: np.ndarray  # (micrographs, bands) the factors' logarithms
    bands: np.ndarray  # (bands, rings) weights, which add up to 1 in each ring

    def factors(self, rows: np.ndarray) -> np.ndarray:
        """Return the factors (n, rings) of these particles."""
        effects = self.effects[self.micrographs[rows]]
        # A matrix product would round differently for different numbers of rows.
        return np.exp((effects[:, :, None] * self.bands).sum(axis=1), dtype=np.float32)


class _Variances(NamedTuple):
    """Of the logarithm of the power, in each band."""

    between: np.ndarray  # (bands,) micrographs
    within: np.ndarray  # (bands,) one micrograph
    chance: np.ndarray  # (bands,) that micrographs which are alike would seem to differ as much

    def show_a_difference(self) -> bool:
        """Tell whether the micrographs differ both surely and widely, in any band."""
        significant = self.chance < FALSE_ALARMS / self.chance.size
        large = self.between > LEAST_DIFFERENCE**2
        return bool(np.any(significant & large))


def micrograph_noise(
    surveyor: Surveyor, found: Measures, variance: np.ndarray
) -> MicrographNoise | None:
    """Return factors on the groups' `variance` (groups, rings), if micrographs clearly differ."""
    read = surveyor.read
    if read.particles.micrographs is None:
        return None
    count = read.groups.size
    # Two collections may use the same names.
    in_groups = numbered(read.particles.micrographs, count) * len(variance) + read.groups
    micrographs = numbered(in_groups, count)
    disc = surveyor.disc
    bands = _bands(disc.rings)

    def log_powers(measures: Measures) -> np.ndarray:
        """Return the logarithms (n, bands) of the power outside the particle, over the group's."""
        weights = bands * disc.ring_sizes
        relative = measures.background / variance[read.groups[measures.rows], : disc.rings]
        return np.log((relative @ weights.T + 1e-20) / (measures.gain @ weights.T + 1e-20))

    def with_more(
        rows: np.ndarray, powers: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the `wanted` picks to the `rows` that were measured, and to their `powers`."""
        for part in blocks(np.setdiff1d(wanted, rows), MEASURED_AT_ONCE):
            more = surveyor.measure(part)
            rows = np.concatenate([rows, more.rows])
            powers = np.concatenate([powers, log_powers(more)])
        return rows, powers

    partners = _partners(micrographs, found.rows)
    rows, powers = with_more(found.rows, log_powers(found), partners)
    variances = _variances(_centred(powers, read.groups[rows]), micrographs[rows])
    if variances is None or not variances.show_a_difference():
        return None

    rows, powers = with_more(rows, powers, _few_of_each(micrographs))
    powers = _centred(powers, read.groups[rows])
    counts, means = _means(powers, micrographs[rows], micrographs.max() + 1)
    shrinkage = counts * variances.between / (counts * variances.between + variances.within)
    # The last band stands for the rings that were not measured.
    all_rings = np.pad(bands, ((0, 0), (0, read.disc.rings - disc.rings)), "edge")
    return MicrographNoise(micrographs=micrographs, effects=shrinkage * means, bands=all_rings)


def _bands(rings: int) -> np.ndarray:
    """Return overlapping triangles (bands, rings), which widen with the frequency."""
    places = np.log(np.arange(1, rings + 1))
    count = round(np.log(rings / 2) / np.log(BAND_STEP)) + 1
    peaks = np.linspace(places[1], places[-1], count)
    return np.array([np.interp(places, peaks, heights) for heights in np.eye(count)])


def _partners(micrographs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return other picks from the micrographs of `rows`, if too few of those share one."""
    seen = np.unique(micrographs[rows])
    if rows.size - seen.size >= PAIRED_PICKS:
        return rows[:0]
    others = np.setdiff1d(np.flatnonzero(np.isin(micrographs, seen)), rows)
    _, firsts = np.unique(micrographs[others], return_index=True)
    count = min(PAIRED_PICKS, micrographs.size // READ_ONE_IN, firsts.size)
    return others[firsts[np.linspace(0, firsts.size - 1, count, dtype=int)]]


def _few_of_each(micrographs: np.ndarray) -> np.ndarray:
    """Return rows from all through each micrograph."""
    order = np.argsort(micrographs, kind="stable")[::READ_ONE_IN]
    members = np.split(order, np.flatnonzero(np.diff(micrographs[order])) + 1)
    return np.concatenate([thinned(rows, PICKS_PER_MICROGRAPH) for rows in members])


def _means(values: np.ndarray, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how many (count, 1) of the (n, bands) `values` have each label, and their means."""
    counts = np.bincount(labels, minlength=count)[:, None]
    sums = np.column_stack([np.bincount(labels, band, count) for band in values.T])
    return counts, sums / np.maximum(counts, 1)


def _centred(powers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return (n, bands) `powers` less the mean of those with the same label."""
    _, means = _means(powers, labels, labels.max() + 1)
    return powers - means[labels]


def _variances(powers: np.ndarray, micrographs: np.ndarray) -> _Variances | None:
    """Split the variance of centred (n, bands) `powers`; None if no two can be compared."""
    _, counts = np.unique(micrographs, return_counts=True)
    freedom_between = counts.size - 1
    freedom_within = micrographs.size - counts.size
    if not freedom_between or not freedom_within:
        return None
    scatter = _centred(powers, micrographs)
    within = np.square(scatter).sum(axis=0) / freedom_within + 1e-12
    mean_square = np.square(powers - scatter).sum(axis=0) / freedom_between
    typical_count = (counts.sum() - np.average(counts, weights=counts)) / freedom_between
    return _Variances(
        between=np.maximum(mean_square - within, 0) / typical_count,
        within=within,
        chance=special.fdtrc(freedom_between, freedom_within, mean_square / within),
    )
