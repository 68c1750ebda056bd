"""How evenly directions of view fill Fourier space.

The sampling compensation factor is that of Baldwin and Lyumkis (2020), Prog. Biophys. Mol. Biol.
150:160: the share of the particles that would give the same signal-to-noise ratio if their
directions were even. SCF* also counts the voxels that no slice reaches. It depends on the shell
and on the number of particles; both are as in the authors' program, CommandLineSCF.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.symmetry import distinct_directions

#: That program's defaults: the shell's radius in voxels, and limits on the voxels and particles.
SCF_RADIUS = 50
SCF_VOXELS = 5000
SCF_PARTICLES = 10_000
EMPTY_VOXEL = 1 / 2  # what it adds to the mean of 1 / hits for each voxel that has none
#: Voxels; about as far out as a first map goes. Further out, the steps between our directions and
#: a small number of particles leave gaps too, which are no reason to tilt the stage.
COARSE_RADIUS = 15
SIDE_VIEWS_SCF = 8 / np.pi**2  # of views from all round one axis, which leave no gap
POOR_SCF = 0.7  # clearly below that
STAGE_TILTS = range(10, 51, 10)  # degrees, as microscopists use them


class Coverage(NamedTuple):
    scf: float
    tilt: int  # the least that would fill the gaps at COARSE_RADIUS, or else the most; 0 for none
    tilted_scf: float
    coarse_scf: float  # at COARSE_RADIUS, without a tilt


def sampling_factor(
    directions: np.ndarray, group: np.ndarray, tilt: float = 0, radius: int = SCF_RADIUS
) -> float:
    """Return SCF* for these (particles, 3) directions, with the stage tilted by some degrees."""
    rng = np.random.default_rng(0)
    seen = directions[rng.permutation(len(directions))[:SCF_PARTICLES]]
    aside = np.cross(seen, rng.standard_normal(seen.shape))  # particles lie at any angle in the ice
    aside /= np.linalg.norm(aside, axis=1, keepdims=True)
    angle = np.radians(tilt)
    seen = (np.cos(angle) * seen + np.sin(angle) * aside).astype(np.float32)

    # One asymmetric unit of the shell stands for all, and is hit wherever one of its mates is.
    count = min(round(2 * np.pi * radius**2), SCF_VOXELS)
    voxels = radius * distinct_directions(count, group)
    mates = (voxels @ group).swapaxes(0, 1).astype(np.float32)
    hits = np.array([np.count_nonzero(np.abs(each @ seen.T) < 0.5) for each in mates])
    empty_per_filled = np.mean(hits == 0) / np.mean(hits > 0)
    return float(1 / (hits.mean() * (np.mean(1 / hits[hits > 0]) + EMPTY_VOXEL * empty_per_filled)))


def coverage(directions: np.ndarray, group: np.ndarray) -> Coverage:
    scf = sampling_factor(directions, group)
    coarse_scf = sampling_factor(directions, group, radius=COARSE_RADIUS)
    if coarse_scf >= POOR_SCF:
        return Coverage(scf, 0, scf, coarse_scf)
    for tilt in STAGE_TILTS:
        if sampling_factor(directions, group, tilt, COARSE_RADIUS) >= SIDE_VIEWS_SCF:
            break
    return Coverage(scf, tilt, sampling_factor(directions, group, tilt), coarse_scf)
