"""Made-up protein complexes: the phantom, and random ones with a point-group symmetry."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.distance import cdist

from ..engine.operators.symmetry import point_group

PHANTOM_FIELD = 300.0  # Å across the phantom's box; the molecule spans about 180
_HELIX_WIDTH = 3.0  # Å, standard deviation across a helix
_BEAD_SPACING = 4.0  # Å between the Gaussians along a helix

_RADIUS = 90.0  # Å, of a random molecule; the phantom's is about the same
_DOMAINS = 16  # in a random molecule, unless its subunits need more
_FEWEST_DOMAINS = 3  # in a subunit, so that it has no twofold axis of its own
_CONTACT = 1.7  # domain radii between the centres of two domains that touch
_TRIALS = 300  # places that are tried for each domain
_VOLUME_PER_HELIX = 3000.0  # Å³, as in the phantom's lobes

# Centre and semi-axes in Å, and the number of helices packed inside.
_LOBES = [
    ((-26, -30, 0), (38, 28, 28), 38),
    ((32, -42, 20), (28, 24, 26), 24),
    ((-46, 14, -28), (22, 32, 22), 21),
    ((-22, 40, 52), (20, 20, 20), 12),
    ((8, -42, -40), (18, 18, 26), 12),
]
# Both ends and the radius in Å, the number of helices, and how far they wind in radians.
_BARRELS = [
    ((14, 8, -18), (44, 36, 12), 20, 11, 0.8),  # a pore's lining
    ((16, 10, -16), (42, 34, 10), 30, 17, 0.5),  # and its outer wall
    ((-28, -14, 16), (-24, 32, 46), 8, 5, 2.5),  # a stalk
    ((-46, -38, 4), (-64, -42, 36), 6, 3, 2.5),  # a spur
]


def phantom(box: int) -> np.ndarray:
    """Return an asymmetric molecule as a float32 cube of `box` voxels and PHANTOM_FIELD Å."""
    rng = np.random.RandomState(7)  # NumPy keeps this generator's stream fixed
    parts = [_lobe(*lobe, rng) for lobe in _LOBES] + [_barrel(*barrel) for barrel in _BARRELS]
    beads = np.concatenate(parts)
    return _density(1.1 * (beads - beads.mean(axis=0)), box)


def random_molecule(box: int, symmetry: str = "C1", seed: int = 0) -> np.ndarray:
    """Return a molecule in RELION's setting of a point group, on the same grid as `phantom`."""
    group = point_group(symmetry)
    rng = np.random.RandomState(np.random.MT19937(seed))
    centres = _subunit(group, rng)
    centres -= _with_mates(centres, group).mean(axis=0)
    domain_radius = _RADIUS / (np.linalg.norm(centres, axis=1).max() + 1)
    domains = []
    for centre in domain_radius * centres:
        axes = domain_radius * rng.uniform(0.75, 1.25, 3)
        helices = math.ceil(4 / 3 * np.pi * axes.prod() / _VOLUME_PER_HELIX)
        domains.append(_lobe(tuple(centre), tuple(axes), helices, rng))
    return _density(_with_mates(np.concatenate(domains), group), box)


def _subunit(group: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """Return the (domains, 3) centres of one subunit, in domain radii.

    The first domain lies as near to the middle as its mates allow. Each later one touches an
    earlier one.
    """
    count = max(math.ceil(_DOMAINS / len(group)), _FEWEST_DOMAINS)
    outwards = np.geomspace(0.5, len(group), _TRIALS)[:, None]
    trials = outwards * _unit(rng.normal(size=(_TRIALS, 3)))
    centres = np.empty((0, 3))
    for _ in range(count):
        centres = np.vstack([centres, _first_with_room(trials, centres, group)])
        anchors = centres[rng.randint(len(centres), size=_TRIALS)]
        trials = anchors + _CONTACT * _unit(rng.normal(size=(_TRIALS, 3)))
    return centres


def _first_with_room(trials: np.ndarray, centres: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the first trial that overlaps no domain and no mate, or the one that does least."""
    to_domains = cdist(trials, _with_mates(centres, group))
    to_own_mates = np.linalg.norm(trials @ group[1:] - trials, axis=2).T
    room = np.hstack([to_domains, to_own_mates]).min(axis=1, initial=0.99 * _CONTACT)
    return trials[room.argmax()]


def _with_mates(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    return (points @ group).reshape(-1, 3)


def _density(beads: np.ndarray, box: int) -> np.ndarray:
    """Return a [z, y, x] map with a Gaussian at each of the (n, 3) points x, y, z in Å."""
    voxel = PHANTOM_FIELD / box
    width = max(_HELIX_WIDTH, 0.7 * voxel)  # any narrower would alias
    axis = (np.arange(box) - box // 2) * voxel
    distances = (axis - beads.T[:, :, None]) / width
    x, y, z = np.where(abs(distances) < 5, np.exp(-0.5 * distances**2), 0).astype(np.float32)
    volume = np.stack([(y[w > 0].T * w[w > 0]) @ x[w > 0] for w in z.T])
    return volume / volume.max()


def _lobe(centre: tuple, axes: tuple, helices: int, rng: np.random.RandomState) -> np.ndarray:
    """Pack short helices into an ellipsoid, each where it finds the most room."""
    along = np.arange(-3, 4)[:, None] * _BEAD_SPACING
    beads = np.full((1, 3), 1e3)
    for _ in range(helices):
        places, directions = (_unit(rng.normal(size=(6, 1, 3))) for _ in range(2))
        trials = 0.9 * places * np.cbrt(rng.uniform(size=(6, 1, 1))) * axes + along * directions
        room = ((trials[:, ::3, None] - beads) ** 2).sum(axis=-1).min(axis=(1, 2))
        beads = np.concatenate([beads, trials[room.argmax()]])
    return beads[1:] + centre


def _barrel(start: tuple, end: tuple, radius: float, helices: int, twist: float) -> np.ndarray:
    """Wind helices to the right around the line from `start` to `end`."""
    axis = np.subtract(end, start)
    u = _unit(np.cross(axis, (0, 0, 1)))
    v = _unit(np.cross(axis, u))
    length = np.hypot(np.linalg.norm(axis), radius * twist)
    along = np.linspace(0, 1, int(length / _BEAD_SPACING) + 1)[:, None, None]
    angle = twist * along + 2 * np.pi * np.arange(helices)[:, None] / helices
    return (start + along * axis + radius * (np.cos(angle) * u + np.sin(angle) * v)).reshape(-1, 3)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
