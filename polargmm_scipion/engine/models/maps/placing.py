"""Moving a map as a rigid body: to the middle, onto its symmetry axes, or onto another map.

The numbers of the search are a limit on time. With them, the tests find the axes of molecules under
C4, D3, T, O and I.
"""

from __future__ import annotations

from typing import Callable, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ...columns import TINY
from ...operators.slices import Cube, lengths
from ...operators.symmetry import point_group
from ...shapes import CONTOUR

SHAPE_CYCLES = 6.0  # across the diameter: the band in which maps are compared
OUTLINE_SHELLS = 3  # the first of a cube's spectrum, in which any two maps of one size agree
FINER_VOXELS = 3  # times as many along each axis, so that linear interpolation will do
LANDMARKS = 400  # voxels on which a placing is scored; the first trial takes a third of them
RING_ORDER = 13  # more subunits than a coarse map shows, so that it stands for any number
SPINS = 36  # about a ring's axis, for the axes across it
CLIMBING_MOVE = 1 / 4  # radii that the centre moves for each radian of a step

#: Takes (n, 3, 3) rotations, (n, 3) centres in Å and a count of landmarks to n scores.
Score = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


class Effort(NamedTuple):
    """Of a search: rotations are tried from everywhere, and the best then take random steps."""

    turns: int
    climbers: int
    tries: int  # for each step
    steps: np.ndarray  # radians


#: Any rotation is within about 10° of one of these turns.
SUPERPOSING = Effort(turns=3000, climbers=6, tries=30, steps=np.geomspace(0.1, 0.01, 10))
#: A group has 24 or more settings that are equally right, and a refinement mends its axes.
FINDING_AXES = Effort(turns=400, climbers=4, tries=20, steps=np.geomspace(0.12, 0.03, 5))


class Placing(NamedTuple):
    turn: np.ndarray  # (3, 3); its rows become the map's axes
    centre: np.ndarray  # the point in Å that becomes its middle
    score: float = 0.0  # how well that does what was asked


class Interpolator:
    """A map as a function of (..., 3) points x, y, z in Å."""

    def __init__(self, cube: Cube, volume: np.ndarray) -> None:
        size = FINER_VOXELS * cube.size
        self._cube = cube
        self._step = cube.side / size
        self._fine = cube.resampled(volume, (np.arange(size) - size // 2) * self._step)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        places = np.moveaxis(points[..., ::-1], -1, 0) / self._step + len(self._fine) // 2
        return ndimage.map_coordinates(self._fine, places, order=1)

    def placed(self, turn: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return self(self._cube.points @ turn + centre) * self._cube.inside

    def mean_of_mates(self, group: np.ndarray, turn: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return np.mean([self.placed(mate @ turn, centre) for mate in group], axis=0)


def upright(cube: Cube, volume: np.ndarray) -> np.ndarray:
    """Return the map with its centre of mass in the middle and its longest axis along z."""
    turn, centre, _ = _principal_axes(cube, volume)
    return Interpolator(cube, volume).placed(turn, centre)


def symmetrised(cube: Cube, volume: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the mean of the symmetry mates of a map that is on its axes."""
    return Interpolator(cube, volume).mean_of_mates(group, np.eye(3), np.zeros(3))


class AxisFinder:
    """Finds how nearly a map has a symmetry, and about which axes."""

    def __init__(self, cube: Cube, volume: np.ndarray, rng: np.random.Generator) -> None:
        self.cube = cube
        volume = upright(cube, volume)
        self._density = Interpolator(cube, volume)
        # A ring may be far smaller than the diameter, which also holds its partner.
        cycles = SHAPE_CYCLES * cube.radius / _outer_radius(cube, volume)
        features = _without_shells(cube, _features(cube, volume, cycles))
        self._features = Interpolator(cube, features)
        self._points, self._values = _landmarks(cube, features)
        # A ring's axis is easy to find, even if a partner has drawn the centre of mass off it.
        ring = self._search(point_group(f"C{RING_ORDER}"), SUPERPOSING, None, rng)
        spins = Rotation.from_rotvec(np.outer(np.linspace(0, np.pi, SPINS, False), [0, 0, 1]))
        self._about_ring = ring._replace(turn=spins.as_matrix() @ ring.turn)

    def find(self, group: np.ndarray, rng: np.random.Generator) -> Placing:
        """Its score is the correlation of the map with itself, under the group's rotations."""
        return self._search(group, FINDING_AXES, self._about_ring, rng)

    def impose(self, group: np.ndarray, axes: Placing) -> np.ndarray:
        """Return the map on these axes, as the mean of its symmetry mates."""
        return self._density.mean_of_mates(group, axes.turn, axes.centre)

    def _search(
        self, group: np.ndarray, effort: Effort, hints: Placing | None, rng: np.random.Generator
    ) -> Placing:
        mates = np.resize(group[1:], (LANDMARKS, 3, 3))  # each landmark tests one of them
        values = self._values / (self._values @ self._values + TINY)

        def score(turns: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
            placed = (self._points[:count] - centres[:, None]) @ turns.swapaxes(1, 2)
            turned = (mates[:count] @ placed.transpose(1, 2, 0)).transpose(2, 0, 1)
            return self._features(turned @ turns + centres[:, None]) @ values[:count]

        turn, centre, correlation = _best_placing(score, effort, self.cube.radius, rng, hints)
        along_axis = turn.T @ group.mean(axis=0) @ turn @ centre  # Cn leaves the height open
        return Placing(turn, centre - along_axis, correlation)


def superposition(
    cube: Cube, fixed: np.ndarray, moving: np.ndarray, rng: np.random.Generator
) -> Placing:
    """Lay one map on another. If the mirror image fits better, the turn's determinant is -1.

    The score is their mean shell correlation, beyond the outline.
    """
    middle = _principal_axes(cube, fixed).centre
    offset = _principal_axes(cube, moving).centre
    points, values = _landmarks(cube, _features(cube, fixed))
    features_at = Interpolator(cube, _features(cube, moving))
    density = Interpolator(cube, moving)

    def in_hand(hand: int) -> Placing:
        def score(turns: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
            turned = hand * (points[:count] - middle) @ turns
            return features_at(turned + offset + centres[:, None]) @ values[:count]

        turn, centre, _ = _best_placing(score, SUPERPOSING, cube.radius, rng)
        turn = hand * turn
        centre = offset + centre - middle @ turn
        fsc = cube.fsc(fixed, density.placed(turn, centre))
        return Placing(turn, centre, float(fsc[min(OUTLINE_SHELLS, len(fsc) - 1) :].mean()))

    return max(in_hand(1), in_hand(-1), key=lambda placing: placing.score)


def agreement(given: Cube, one: np.ndarray, other: np.ndarray, rng: np.random.Generator) -> float:
    """Return the mean shell correlation of two maps' shapes, superposed in the better hand."""
    frequency = min((SHAPE_CYCLES + 2) / (2 * given.radius), given.reach / given.side)
    cube = Cube(given.radius, frequency)
    maps = given.filtered(np.stack([one, other]), given.low_pass(SHAPE_CYCLES + 3 / 2))
    one, other = cube.regridded(maps, given)
    return superposition(cube, one, other, rng).score


def _mass(volume: np.ndarray) -> np.ndarray:
    """Return the flat map without the solvent's noise."""
    return (volume.ravel() - CONTOUR * volume.max()).clip(0) + TINY


def _outer_radius(cube: Cube, volume: np.ndarray) -> float:
    """Return that of the solid ball with the same radius of gyration, within the cube's own."""
    squares = np.square(cube.points).sum(axis=3).ravel()
    radius = np.sqrt(5 / 3 * np.average(squares, weights=_mass(volume)))
    return float(np.clip(radius, cube.side / cube.size, cube.radius))


def _principal_axes(cube: Cube, volume: np.ndarray) -> Placing:
    mass = _mass(volume)
    points = cube.points.reshape(-1, 3)
    _, axes = np.linalg.eigh(np.cov(points.T, aweights=mass))
    right_handed = axes.T * np.linalg.det(axes)
    return Placing(right_handed, mass @ points / mass.sum())


def _features(cube: Cube, volume: np.ndarray, cycles: float = SHAPE_CYCLES) -> np.ndarray:
    """Weigh the map by frequency within the band, so that its outline does not decide alone."""
    return cube.filtered(volume, cube.frequency * cube.low_pass(cycles))


def _without_shells(cube: Cube, volume: np.ndarray) -> np.ndarray:
    """Take away the mean at each distance from the middle, which has every symmetry."""
    shells = np.unique(lengths(cube.places, cube.places).ravel().round(2), return_inverse=True)[1]
    means = np.bincount(shells, volume.ravel()) / np.bincount(shells)
    return volume - means[shells].reshape(volume.shape).astype(np.float32)


def _landmarks(cube: Cube, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (LANDMARKS, 3) strongest points and their values."""
    strongest = np.argsort(-np.abs(features * cube.inside), axis=None)[:LANDMARKS]
    return cube.points.reshape(-1, 3)[strongest], features.ravel()[strongest]


def _best_placing(
    score: Score,
    effort: Effort,
    radius: float,
    rng: np.random.Generator,
    hints: Placing | None = None,
) -> Placing:
    """Take ever smaller steps, from ever fewer of the best. `hints` has more turns to try."""
    tries = effort.tries
    turns = Rotation.random(effort.turns, rng).as_matrix()
    centres = np.zeros((effort.turns, 3))
    if hints is not None:
        turns[: len(hints.turn)] = hints.turn
        centres[: len(hints.turn)] = hints.centre
    best = np.argsort(-score(turns, centres, LANDMARKS // 3))[: effort.climbers]
    for index, step in enumerate(effort.steps):
        nudges, moves = rng.normal(0, step, (2, len(best) * tries, 3))
        nudges[::tries] = moves[::tries] = 0  # a climber may stay
        tried = best.repeat(tries)
        turns = Rotation.from_rotvec(nudges).as_matrix() @ turns[tried]
        centres = centres[tried] + CLIMBING_MOVE * radius * moves
        scores = score(turns, centres, LANDMARKS).reshape(-1, tries)
        best = scores.argmax(axis=1) + tries * np.arange(len(scores))
        best = best[np.argsort(-scores.max(axis=1))][: max(effort.climbers - index, 2)]
    return Placing(turns[best[0]], centres[best[0]], float(scores.max()))
