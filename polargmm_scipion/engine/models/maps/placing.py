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
from ...shapes import CONTOUR

SHAPE_CYCLES = 6.0  # across the diameter: the band in which maps are compared
OUTLINE_SHELLS = 3  # the first of a cube's spectrum, in which any two maps of one size agree
FINER_VOXELS = 3  # times as many along each axis, so that linear interpolation will do
LANDMARKS = 400  # voxels on which a placing is scored; the first trial takes a third of them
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


def upright(cube: Cube, volume: np.ndarray) -> np.ndarray:
    """Return the map with its centre of mass in the middle and its longest axis along z."""
    turn, centre, _ = _principal_axes(cube, volume)
    return Interpolator(cube, volume).placed(turn, centre)


class AxisFinder:
    """Finds how nearly a map has a symmetry, and about which axes."""

    def __init__(self, cube: Cube, volume: np.ndarray) -> None:
        self.cube = cube
        volume = upright(cube, volume)
        self._density = Interpolator(cube, volume)
        features = _without_shells(cube, _features(cube, volume))  # those have every symmetry
        self._features = Interpolator(cube, features)
        self._points, self._values = _landmarks(cube, features)

    def find(self, group: np.ndarray, rng: np.random.Generator) -> Placing:
        """Its score is the correlation of the map with itself, under the group's rotations."""
        mates = np.resize(group[1:], (LANDMARKS, 3, 3))  # each landmark tests one of them
        values = self._values / (self._values @ self._values + TINY)

        def score(turns: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
            placed = (self._points[:count] - centres[:, None]) @ turns.swapaxes(1, 2)
            turned = (mates[:count] @ placed.transpose(1, 2, 0)).transpose(2, 0, 1)
            return self._features(turned @ turns + centres[:, None]) @ values[:count]

        turn, centre, correlation = _best_placing(score, FINDING_AXES, self.cube.radius, rng)
        along_axis = turn.T @ group.mean(axis=0) @ turn @ centre  # Cn leaves the height open
        return Placing(turn, centre - along_axis, correlation)

    def impose(self, group: np.ndarray, axes: Placing) -> np.ndarray:
        """Return the map on these axes, as the mean of its symmetry mates."""
        mates = [self._density.placed(mate @ axes.turn, axes.centre) for mate in group]
        return np.mean(mates, axis=0)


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


def _principal_axes(cube: Cube, volume: np.ndarray) -> Placing:
    mass = (volume.ravel() - CONTOUR * volume.max()).clip(0) + TINY  # without the solvent's noise
    points = cube.points.reshape(-1, 3)
    _, axes = np.linalg.eigh(np.cov(points.T, aweights=mass))
    right_handed = axes.T * np.linalg.det(axes)
    return Placing(right_handed, mass @ points / mass.sum())


def _features(cube: Cube, volume: np.ndarray) -> np.ndarray:
    """Weigh the map by frequency within the band, so that its outline does not decide alone."""
    return cube.filtered(volume, cube.frequency * cube.low_pass(SHAPE_CYCLES))


def _without_shells(cube: Cube, volume: np.ndarray) -> np.ndarray:
    """Take away the mean at each distance from the middle."""
    shells = np.unique(lengths(cube.places, cube.places).ravel().round(2), return_inverse=True)[1]
    means = np.bincount(shells, volume.ravel()) / np.bincount(shells)
    return volume - means[shells].reshape(volume.shape).astype(np.float32)


def _landmarks(cube: Cube, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (LANDMARKS, 3) strongest points and their values."""
    strongest = np.argsort(-np.abs(features * cube.inside), axis=None)[:LANDMARKS]
    return cube.points.reshape(-1, 3)[strongest], features.ravel()[strongest]


def _best_placing(score: Score, effort: Effort, radius: float, rng: np.random.Generator) -> Placing:
    """Take ever smaller steps, from ever fewer of the best."""
    tries = effort.tries
    turns = Rotation.random(effort.turns, rng).as_matrix()
    centres = np.zeros((effort.turns, 3))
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
