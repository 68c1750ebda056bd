"""How evenly directions of view fill Fourier space.

The sampling compensation factor is that of Baldwin and Lyumkis (2020), Prog. Biophys. Mol. Biol.
150:160: the share of the particles that would give the same signal-to-noise ratio if their
directions were even. SCF* also counts the voxels that no slice reaches.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.symmetry import hemisphere

SCF_RADIUS = 15  # voxels; of the shell that is looked at, about as far out as a first map goes
SCF_DIRECTIONS = 5000  # that are drawn, symmetry mates included; even directions then give 1 ± 0.02
SIDE_VIEWS_SCF = 8 / np.pi**2  # of views from all round one axis, which leave no gap
POOR_SCF = 0.7  # clearly below that
STAGE_TILTS = range(10, 51, 10)  # degrees, as microscopists use them


class Coverage(NamedTuple):
    scf: float
    tilt: int  # the least that would mend a poor SCF*, or else the most; 0 if it is not poor
    tilted_scf: float


def sampling_factor(directions: np.ndarray, group: np.ndarray, tilt: float = 0) -> float:
    """Return SCF* for these (particles, 3) directions, with the stage tilted by some degrees."""
    rng = np.random.default_rng(0)
    drawn = np.resize(rng.permutation(len(directions)), SCF_DIRECTIONS)
    mates = group[rng.integers(len(group), size=SCF_DIRECTIONS)]
    seen = np.einsum("na,nab->nb", directions[drawn], mates)
    aside = np.cross(seen, rng.standard_normal(seen.shape))  # particles lie at any angle in the ice
    aside /= np.linalg.norm(aside, axis=1, keepdims=True)
    angle = np.radians(tilt)
    seen = (np.cos(angle) * seen + np.sin(angle) * aside).astype(np.float32)

    voxels = hemisphere(round(2 * np.pi * SCF_RADIUS**2)).astype(np.float32) * SCF_RADIUS
    hits = np.count_nonzero(np.abs(seen @ voxels.T) < 0.5, axis=0)
    slices = hits[hits > 0] * len(directions) * len(group) / SCF_DIRECTIONS
    filled = len(slices) / len(voxels)
    return float(1 / (filled * slices.mean() * (np.mean(1 / slices) + 1 / filled - 1)))


def coverage(directions: np.ndarray, group: np.ndarray) -> Coverage:
    scf = sampling_factor(directions, group)
    if scf >= POOR_SCF:
        return Coverage(scf, 0, scf)
    for tilt in STAGE_TILTS:
        tilted_scf = sampling_factor(directions, group, tilt)
        if tilted_scf >= SIDE_VIEWS_SCF:
            break
    return Coverage(scf, tilt, tilted_scf)
