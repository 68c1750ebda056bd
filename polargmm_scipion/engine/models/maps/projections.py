"""The projections of maps as references, and the way back from their sums."""

from __future__ import annotations

import numpy as np

from ...columns import TINY
from ...estep.plan import Plan, References, SearchOptions
from ...estep.posteriors import Matches
from ...estep.priors import LEAST_SHIFT_SCALE, USUAL_SHIFT_LIMIT, broad_priors
from ...estep.sums import Sums
from ...operators.basis import fourier_bessel
from ...operators.kernels.likelihood import Priors
from ...operators.slices import Cube, Slicer
from ...operators.symmetry import closeness, distinct_directions, euler_angles, facing
from ...preparation.sample import Sample

MAP_DIAMETER = 1.05  # over the particle's, which leaves room for a rough diameter
#: Directions on a hemisphere for each squared cycle across the diameter. Halfway between two, the
#: particle's edge is then a third of the finest period out of place.
DIRECTION_DENSITY = 2.0
#: On top of those, so that even the coarsest band has steps under 20°.
EXTRA_DIRECTIONS = 36
FEWEST_DIRECTIONS = 8  # in an asymmetric unit
#: Directions up to which the steps are made finer than a band needs. It bounds the time.
AFFORDABLE_DIRECTIONS = 1500
#: Of the prior on directions. With less, particles flock to one of several views that look alike.
#: With all of it, maps of two faint sets with preferred views explained 0.07 less.
EVEN_SHARE = 0.5


def centred_priors(diameter: float) -> Priors:
    """Return the priors of particles that their 2D classes have centred as well as can be."""
    limit = USUAL_SHIFT_LIMIT * diameter
    return broad_priors(limit)._replace(shift_variance=(LEAST_SHIFT_SCALE * limit) ** 2)


class Projections:
    """The directions, basis and voxels for detail up to some `cycles` across the diameter."""

    def __init__(self, sample: Sample, cycles: float, group: np.ndarray, fineness: int = 1) -> None:
        """`group` is the (order, 3, 3) symmetry. The band stops where the sample's spectra do.

        There are `fineness` times as many directions as the band needs, if that is affordable.
        """
        self.sample = sample
        self.group = group
        self.cycles = min(cycles, float(sample.disc.ring_frequencies[-1] * sample.diameter))
        radius = min(MAP_DIAMETER * sample.diameter, sample.disc.side) / 2
        modes = fourier_bessel(sample.disc, radius, self.cycles / sample.diameter)
        self.basis = modes.whitened(sample.mean_weights)
        self.cube = Cube(radius, (modes.disc.rings + 0.5) / modes.disc.side)

        count = round(DIRECTION_DENSITY * self.cycles**2) + EXTRA_DIRECTIONS
        count = max(count, min(count * fineness, AFFORDABLE_DIRECTIONS))
        count = max(count, FEWEST_DIRECTIONS * len(group))
        self.directions = distinct_directions(count, group)  # (directions, 3)
        self.poses = facing(self.directions)  # (directions, 3, 3)
        self.slicer = Slicer(self.cube, modes.disc, self.poses, group)
        self._spacing = np.sqrt(2 * np.pi / count)  # radians

    def slices(self, volume: np.ndarray) -> np.ndarray:
        """Return the (directions, frequencies) spectra of one map's projections."""
        return self.slicer.project(volume[None])[0]

    def expand(self, slices: np.ndarray) -> np.ndarray:
        """Return (directions, functions) coefficients."""
        return self.basis.expand(slices, self.sample.mean_weights)

    def references(
        self, images: np.ndarray, proportions: np.ndarray | None = None, plan: Plan | None = None
    ) -> References:
        """Lay out (references, functions) `images`, under a new plan unless one is given."""
        sample = self.sample
        if proportions is None:
            proportions = np.ones(len(images))
        if plan is None:
            # A view from behind is the mirror image.
            options = SearchOptions(sample.diameter, mirror=True, sums_all=True)
            plan = Plan(self.basis, images, proportions, sample.mean_weights, options, sample.pool)
        return References(plan, images, proportions)

    def half_references(
        self, even: np.ndarray, odd: np.ndarray, proportions: np.ndarray
    ) -> list[References]:
        """Lay out the slices of two half maps, under one plan."""
        halves = self.expand(even), self.expand(odd)
        plan = self.references((halves[0] + halves[1]) / 2, proportions).plan
        return [self.references(images, proportions, plan) for images in halves]

    def spectra(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums of images and of weights, each as (directions, frequencies)."""
        spectra = self.basis.synthesise(sums.images, self.sample.mean_weights)
        return spectra, self.basis.disc.spread(sums.weights)

    def euler_angles(self, matches: Matches) -> np.ndarray:
        """Return RELION's (particles, 3) rot, tilt and psi for matches with these projections."""
        return euler_angles(self.poses[matches.labels], matches.angles, matches.mirrored)

    def proportions(
        self, directions: np.ndarray, counts: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Return the prior on these directions, given particles counted at others under a group."""
        near = closeness(self.directions, directions, group, self._spacing / 2)
        density = near @ counts / (near.sum(axis=1) + TINY) + TINY
        return (1 - EVEN_SHARE) * density / density.sum() + EVEN_SHARE / len(density)
