"""Projection matching at one level of detail: the classification's E-step, on a map's views."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..inputs import Settings
from ..models.base import put
from ..models.marginal.expectation import (
    BLOCK,
    Expectation,
    Posteriors,
    References,
    Responsibilities,
    Starts,
    expect,
)
from ..models.marginal.plan import Plan
from ..models.marginal.priors import Priors
from ..operators.basis import SteerableBasis, fourier_bessel
from ..operators.kernels.likelihood import STAY
from ..parallel.pool import blocks
from ..preparation.sample import Sample
from .slices import Cube, Slicer
from .symmetry import closeness, distinct_directions, facing

MASK = 1.05  # the map's diameter over the particle's
#: Directions on a hemisphere for each squared cycle across the diameter. Halfway between two, the
#: particle's edge is then a third of the finest period out of place.
DIRECTIONS = 2.0
FEWEST_DIRECTIONS = 36
AFFORDABLE = 1500  # directions, up to which a symmetry's savings are spent on finer steps
CANDIDATES = 12  # projections that are weighed for a particle, at most
CONTRAST = 0.1  # standard deviation of the particles' gains
JUDGES = 1500  # particles on which maps and classes are compared
#: Of the prior on directions. With less, particles flock to one of several views that look alike.
EVEN_SHARE = 0.5


def centred_priors(diameter: float) -> Priors:
    """For particles that their classes have centred, to about a fortieth of the diameter."""
    return Priors(diameter / 6, 0j, (diameter / 40) ** 2, CONTRAST**2)


def finest_band(sample: Sample) -> float:
    """Return the cycles across the diameter that the sample's spectra reach."""
    return float(sample.disc.ring_frequencies[-1] * sample.diameter)


class Sums(NamedTuple):
    """Sufficient statistics, with a row for each reference."""

    images: np.ndarray  # (references, functions)
    weights: np.ndarray  # (references, rings)
    counts: np.ndarray

    @classmethod
    def empty(cls, count: int, basis: SteerableBasis) -> Sums:
        images = np.zeros((count, len(basis)), np.complex64)
        return cls(images, np.zeros((count, basis.disc.rings), "f4"), np.zeros(count, "f4"))

    def add(self, labels: np.ndarray, images: np.ndarray, weights: np.ndarray) -> None:
        """Add aligned images, each wholly to one reference."""
        ones = np.ones(len(labels), np.float32)
        entries = np.arange(len(labels)), labels.astype(np.intp), ones, ones, images
        Responsibilities(*entries).add_to(self, weights)


class Matcher:
    """The directions, basis and voxels for detail up to some `cycles` across the diameter."""

    def __init__(
        self, sample: Sample, cycles: float, group: np.ndarray, fine: bool = False
    ) -> None:
        self.sample, self.cycles, self.group = sample, cycles, group
        radius = min(MASK * sample.diameter, sample.disc.side) / 2
        modes = fourier_bessel(sample.disc, radius, cycles / sample.diameter)
        self.basis, disc = modes.whitened(sample.mean_weights), modes.disc
        self.cube = Cube(radius, disc.ring_frequencies[-1] + 0.5 / disc.side)
        count = DIRECTIONS * cycles**2 + FEWEST_DIRECTIONS
        count = round(max(count, 8 * len(group), fine * min(count * len(group), AFFORDABLE)))
        self.directions = distinct_directions(count, group)
        self.spacing = np.sqrt(2 * np.pi / count)  # radians
        self.poses = facing(self.directions)
        self.slicer = Slicer(self.cube, disc, self.poses, group)

    def slices(self, volume: np.ndarray) -> np.ndarray:
        return self.slicer.project(volume[None])[0]

    def expand(self, slices: np.ndarray) -> np.ndarray:
        return self.basis.expand(slices, self.sample.mean_weights)

    def views(self, volume: np.ndarray) -> np.ndarray:
        return self.expand(self.slices(volume))

    def spectra(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums of images and of weights at each frequency of each slice."""
        spectra = self.basis.synthesise(sums.images, self.sample.mean_weights)
        return spectra, self.basis.disc.spread(sums.weights)

    def focus_on(self, volume: np.ndarray) -> None:
        """Turn the basis so that a few of its functions hold most of this map, for the screen."""
        views = self.views(volume)
        self.basis = self.basis.principal_components(self.basis.covariance(views, views))[0]

    def references(
        self, views: np.ndarray, shares: np.ndarray | None = None, plan: Plan | None = None
    ) -> References:
        """A view from behind is the mirror image, so those are searched too."""
        shares = np.full(len(views), 1 / len(views)) if shares is None else shares
        scales = self.sample.mean_weights, self.sample.diameter
        plan = plan or Plan(
            self.basis, views, shares, *scales, Settings(mirror=True), self.sample.pool
        )
        return References(plan, views, shares)

    def shares(self, directions: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the prior on this matcher's directions, given counts at any others."""
        near = closeness(self.directions, directions, self.group, self.spacing / 2)
        density = near @ counts / (near.sum(axis=1) + 1e-30) + 1e-9
        return (1 - EVEN_SHARE) * density / density.sum() + EVEN_SHARE / len(density)

    def sweep(
        self,
        rows: np.ndarray,
        references: References,
        priors: Priors,
        found: Posteriors,
        reach: int = STAY,
    ) -> Sums:
        """Renew `found` in these of the rank's rows, and return the sums over all ranks."""
        sample, sums = self.sample, Sums.empty(len(references), self.basis)

        def work(part: np.ndarray) -> Expectation:
            starts, steps = Starts(part, found.shifts[part], 0.0, reach), int(reach != STAY)
            return expect(
                sample, references, priors, starts, align=True, steps=steps, candidates=CANDIDATES
            )

        parts = blocks(rows, BLOCK // 2)
        for part, (own, entries, _) in zip(parts, sample.pool.map(work, parts)):
            put(found, part, own)
            entries.add_to(sums, sample.weights)
        return Sums(*map(sample.pool.sum, sums))

    def left_out(
        self, references: list[References], halves: list[np.ndarray], shifts: np.ndarray | int = 0
    ) -> np.ndarray:
        """Return the first particles' log-likelihood ratios under the other half's references."""
        sample, found = self.sample, Posteriors.blank(len(self.sample))
        found.shifts[:] = shifts
        for rows, other in zip(halves, references[::-1]):
            rows = rows[sample.places[rows] < JUDGES]
            self.sweep(rows, other, centred_priors(sample.diameter), found)
        return sample.gather(found.evidence)[:JUDGES].astype(float)
