"""Moving a map as a rigid body: to the middle, onto its symmetry axes, or onto another map.

A placing is a (3, 3) rotation, whose rows become the map's axes, and the point in Å that becomes
its middle. The numbers of the search are a limit on time; with them, the tests find the axes of
molecules under C4, D3, T, O and I.
"""

from __future__ import annotations

from functools import partial
from typing import Callable

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ...columns import TINY
from ...operators.slices import Cube
from ...shapes import CONTOUR

SHAPE_CYCLES = 6.0  # across the diameter: the band in which maps are compared
OUTLINE_SHELLS = 3  # the first of a cube's spectrum, in which any two maps of one size agree
FINER_VOXELS = 3  # times as many along each axis, so that linear interpolation will do
FIRST_TURNS = 3000  # rotations that are tried; any other is within about 10° of one
LANDMARKS = 400  # voxels on which a placing is scored; the first trial takes a third of them
CLIMBERS = 6  # of the best placings, which then take random steps
CLIMBING_TRIES = 30  # for each step
CLIMBING_STEPS = np.geomspace(0.1, 0.01, 10)  # radians
CLIMBING_MOVE = 1 / 4  # radii that the centre moves for each radian of a step

#: Takes (n, 3, 3) rotations, (n, 3) centres in Å and a count of landmarks to n scores.
Score = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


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
    mass = (volume.ravel() - CONTOUR * volume.max()).clip(0) + TINY  # without the solvent's noise
    points = cube.points.reshape(-1, 3)
    _, axes = np.linalg.eigh(np.cov(points.T, aweights=mass))
    right_handed = axes.T * np.linalg.det(axes)
    return Interpolator(cube, volume).placed(right_handed, mass @ points / mass.sum())


def on_axes(
    cube: Cube, volume: np.ndarray, group: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Place an `upright` map where it is closest to having a symmetry, and impose that."""
    features = _features(cube, volume)
    features_at = Interpolator(cube, features)
    points, values = _landmarks(cube, features)
    mates = np.resize(group[1:], (LANDMARKS, 3, 3))  # each landmark tests one of the rotations

    def score(turns: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
        placed = (points[:count] - centres[:, None]) @ turns.swapaxes(1, 2)
        turned = np.einsum("pab,npb->npa", mates[:count], placed)
        return features_at(turned @ turns + centres[:, None]) @ values[:count]

    turn, centre = _best_placing(score, cube.radius, rng)
    along_axis = turn.T @ group.mean(axis=0) @ turn @ centre  # Cn leaves the height open
    density = Interpolator(cube, volume)
    return np.mean([density.placed(mate @ turn, centre - along_axis) for mate in group], axis=0)


def agreement(given: Cube, one: np.ndarray, other: np.ndarray, rng: np.random.Generator) -> float:
    """Return the mean shell correlation of two maps, superposed in the better hand."""
    cube = Cube(given.radius, (SHAPE_CYCLES + 2) / (2 * given.radius))
    maps = given.filtered(np.stack([one, other]), given.low_pass(SHAPE_CYCLES + 3 / 2))
    one, other = (upright(cube, each) for each in given.resampled(maps, cube.places))
    points, values = _landmarks(cube, _features(cube, one))

    def score(of: Interpolator, turns: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
        return of(points[:count] @ turns + centres[:, None]) @ values[:count]

    def correlation(volume: np.ndarray) -> float:
        features_at = Interpolator(cube, _features(cube, volume))
        placing = _best_placing(partial(score, features_at), cube.radius, rng)
        fsc = cube.fsc(one, Interpolator(cube, volume).placed(*placing))
        # Coarse images may not reach all the shells. The others hold only interpolation's errors.
        reached = max(int(given.reach), OUTLINE_SHELLS + 1)
        return float(fsc[OUTLINE_SHELLS:reached].mean())

    mirrored = np.roll(other[::-1], 1, axis=0)
    return max(correlation(other), correlation(mirrored))


def _features(cube: Cube, volume: np.ndarray) -> np.ndarray:
    """Weigh the map by frequency within the band, so that its outline does not decide alone."""
    return cube.filtered(volume, cube.frequency * cube.low_pass(SHAPE_CYCLES))


def _landmarks(cube: Cube, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (LANDMARKS, 3) strongest points and their values."""
    strongest = np.argsort(-np.abs(features * cube.inside), axis=None)[:LANDMARKS]
    return cube.points.reshape(-1, 3)[strongest], features.ravel()[strongest]


def _best_placing(
    score: Score, radius: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Try rotations from everywhere, then ever smaller steps from ever fewer of the best."""
    turns = Rotation.random(FIRST_TURNS, rng).as_matrix()
    centres = np.zeros((FIRST_TURNS, 3))
    best = np.argsort(-score(turns, centres, LANDMARKS // 3))[:CLIMBERS]
    for index, step in enumerate(CLIMBING_STEPS):
        nudges, moves = rng.normal(0, step, (2, len(best) * CLIMBING_TRIES, 3))
        nudges[::CLIMBING_TRIES] = moves[::CLIMBING_TRIES] = 0  # a climber may stay
        tried = best.repeat(CLIMBING_TRIES)
        turns = Rotation.from_rotvec(nudges).as_matrix() @ turns[tried]
        centres = centres[tried] + CLIMBING_MOVE * radius * moves
        scores = score(turns, centres, LANDMARKS).reshape(-1, CLIMBING_TRIES)
        best = scores.argmax(axis=1) + CLIMBING_TRIES * np.arange(len(scores))
        best = best[np.argsort(-scores.max(axis=1))][: max(CLIMBERS - index, 2)]
    return turns[best[0]], centres[best[0]]
