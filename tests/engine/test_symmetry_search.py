"""Finding a map's symmetry: the groups' lattice, their axes in a map, and whole runs."""

from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine import Runtime, reconstruct
from polargmm_scipion.engine.models.maps.placing import AxisFinder
from polargmm_scipion.engine.operators.slices import Cube, resampled
from polargmm_scipion.engine.operators.symmetry import is_subgroup, point_group
from polargmm_scipion.engine.validation import verdict
from polargmm_scipion.simulate import Recipe, simulate

from .molecules import ASKEW, BOX, VOXEL, density, ring
from .sets import run

NAMES = ["C1", "C2", "C3", "C4", "C5", "C6", "C8", "D2", "D3", "D4", "D5", "D6", "T", "O", "I"]


def angles_of(group):
    """No two of these groups have the same angles of rotation."""
    return tuple(np.sort(np.degrees(group.magnitude()).round()))


def subgroups_of(name):
    """Close every pair of rotations under multiplication; no point group needs more."""
    group = Rotation.create_group(name)
    matrices = group.as_matrix()
    table = np.einsum("aij,bjk,cik->abc", matrices, matrices, matrices).argmax(axis=2)
    closed = set()
    for pair in combinations_with_replacement(range(len(group)), 2):
        members = np.unique(pair)
        while len(more := np.union1d(members, table[np.ix_(members, members)])) > len(members):
            members = more
        closed.add(tuple(members))
    return {angles_of(group[list(members)]) for members in closed}


@pytest.mark.parametrize("larger", NAMES)
def test_subgroups_are_those_that_multiplication_finds(larger):
    found = subgroups_of(larger)
    for smaller in set(NAMES) - {larger}:
        expected = angles_of(Rotation.create_group(smaller)) in found
        assert is_subgroup(smaller, larger) == expected, smaller
    assert not is_subgroup(larger, larger)


def test_a_small_ring_shows_its_order_beside_a_partner():
    lobes = np.concatenate([ring("C5"), [[8, 1, 2]]])
    cube = Cube(22 * VOXEL, 1 / (3 * VOXEL))  # twice the molecule's size
    volume = resampled(density(ASKEW.apply(lobes), 48), 48 * VOXEL, cube.places)
    rng = np.random.default_rng(0)
    finder = AxisFinder(cube, volume, rng)
    scores = {name: finder.find(point_group(name), rng).score for name in NAMES[1:]}
    assert scores.pop("C5") > max(scores.values()) + 0.1


@lru_cache(maxsize=None)
def dihedral():
    recipe = Recipe(count=400, views=0, snr=1.0, max_shift=10.0)
    simulation = simulate(density(ASKEW.apply(ring("D3")), BOX), VOXEL, recipe)
    return simulation.particles, run(simulation.particles, 8, diameter=simulation.diameter)


def test_auto_chooses_the_whole_group_and_ranks_its_rivals():
    shares = []
    runtime = Runtime(threads=1, progress=lambda stage, share: shares.append(share))
    result = reconstruct(*dihedral(), symmetry="auto", runtime=runtime)
    assert result.reliable and result.symmetry == "D3" and result.symmetry_was_chosen
    tried = result.symmetries
    margins = dict(zip(tried.names, tried.margins / (tried.errors + 1e-9)))
    assert tried.names[0] == "D3" and margins["C1"] > 2
    assert np.all(np.diff(shares) >= -1e-9) and shares[-1] == pytest.approx(1)


def test_a_subgroup_is_kept_and_the_whole_group_is_named_as_likely():
    result = reconstruct(*dihedral(), symmetry="C3", runtime=Runtime(threads=1))
    assert result.reliable and result.symmetry == "C3" and not result.symmetry_was_chosen
    assert result.likely_symmetry == "D3"


def test_a_share_that_falls_short_never_reads_as_enough():
    class_gains = np.full(100, 10.0)
    needed = verdict.needed_share(class_gains)
    assert verdict.map_explains_particles(needed, class_gains).passed
    passed, finding = verdict.map_explains_particles(needed - 1e-4, class_gains)
    reached, asked = (int(word[:-1]) for word in finding.split() if word.endswith("%"))
    assert not passed and reached < asked
