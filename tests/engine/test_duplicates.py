"""Placing picks on their micrographs, and finding those that are one particle."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from polargmm_scipion.engine import Particles
from polargmm_scipion.engine.operators.neighbours import connected, near_pairs
from polargmm_scipion.engine.preparation.coordinates import PickPositions, locate_picks
from polargmm_scipion.engine.preparation.duplicates import (
    LARGEST_GROUP,
    extra_picks,
    possible_copies,
)

pytestmark = pytest.mark.filterwarnings("error")
PIXEL = 3.0


def scattered(rng, count, side):
    return rng.uniform(0, side, (count, 2)) @ [1, 1j]


def picks_at(centres, micrographs=0, tubes=0):
    centres = np.asarray(centres, complex)
    zeros = np.zeros(len(centres), int)
    return PickPositions(zeros + micrographs, centres, zeros + tubes)


def extracted(box=32, count=90, side=8, seed=0):
    """Return boxes cut from three micrographs of coloured noise, and their centres in Å."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(3, (side + 1) * box, (side + 1) * box))
    noise += 8 * ndimage.gaussian_filter(noise, (0, 3, 3))
    micrographs, corners = rng.integers(3, size=count), rng.integers(side * box, size=(count, 2))
    images = np.array(
        [noise[m, y : y + box, x : x + box] for m, (x, y) in zip(micrographs, corners)]
    )
    particles = Particles(images, PIXEL, micrographs=micrographs, coordinates=corners + box // 2)
    return particles, particles.coordinates @ [PIXEL, 1j * PIXEL]


def assert_placed(picks, centres, rows=slice(None), tolerance=0.02):
    """Only the distances between picks matter, not where they are counted from."""
    found, true = picks.centres[rows], centres[rows]
    assert np.abs(found - true - (found - true).mean()).max() < tolerance * np.abs(true).max() / 2


@pytest.mark.parametrize("seed, radius", list(enumerate([0, 1e-6, 3, 8, 20])))
def test_near_pairs_and_their_components_agree_with_a_dense_search(seed, radius):
    rng = np.random.default_rng(seed)
    micrographs, points = rng.integers(3, size=400), scattered(rng, 400, 100).round() - 30
    dense = (micrographs == micrographs[:, None]) & (np.abs(points - points[:, None]) <= radius)
    pairs = near_pairs(micrographs, points, radius)
    assert sorted(np.sort(pairs.T).tolist()) == np.argwhere(np.triu(dense, 1)).tolist()
    labels = connected_components(dense)[1]
    assert np.array_equal(connected(pairs, 400), (labels == labels[:, None]).argmax(axis=1))


@pytest.mark.parametrize("box, binning", [(32, 1), (32, 3.7), (33, 0.5), (100, 4)])
def test_the_scale_of_coordinates_is_measured(box, binning):
    particles, centres = extracted(box)
    particles = replace(particles, coordinates=(binning * particles.coordinates).round(1))
    assert_placed(locate_picks(particles), centres)


@pytest.mark.parametrize("stated", [None, PIXEL])
@pytest.mark.parametrize("axes", [[[1, 0], [0, -1]], [[-1, 0], [0, 1]], [[0, 1], [1, 0]]])
def test_flipped_axes_are_found(axes, stated):
    particles, centres = extracted()
    flipped = 300 + particles.coordinates @ axes
    particles = replace(particles, coordinates=flipped, coordinate_pixel_size=stated)
    assert_placed(locate_picks(particles), centres)


def test_a_stated_scale_stands_unless_the_images_contradict_it():
    particles, centres = extracted()
    nearly = locate_picks(replace(particles, coordinate_pixel_size=1.01 * PIXEL))
    assert np.allclose(nearly.centres, 1.01 * centres)
    assert_placed(locate_picks(replace(particles, coordinate_pixel_size=PIXEL / 2)), centres)


def test_merged_collections_have_their_own_scales():
    particles, centres = extracted(count=150)
    groups = particles.micrographs
    coordinates = particles.coordinates * np.array([1, 2, 4])[groups, None]
    stated = np.where(groups == 2, PIXEL / 4, np.nan)
    merged = replace(
        particles, groups=groups, coordinates=coordinates, coordinate_pixel_size=stated
    )
    assert_placed(locate_picks(merged), centres)


def test_broken_images_and_coordinates_spoil_no_others():
    particles, centres = extracted()
    images, coordinates = particles.images.copy(), particles.coordinates.astype(float)
    images[::9], images[1::9, 3, 3], images[2::9, 5, 5] = 7, np.nan, 1e9
    coordinates[:3, 0] = np.nan, np.inf, 1e30
    picks = locate_picks(replace(particles, images=images, coordinates=coordinates))
    assert np.isnan(picks.centres[:3]).all()
    assert_placed(picks, centres, slice(3, None))


def test_without_overlap_only_a_stated_scale_serves():
    particles = extracted()[0]
    assert locate_picks(replace(particles, coordinates=None)) is None
    assert locate_picks(replace(particles, micrographs=None)) is None
    apart = replace(particles, coordinates=100 * np.indices((9, 10)).reshape(2, -1).T)
    for sparse in (apart, replace(particles, micrographs=np.arange(90))):
        assert locate_picks(sparse) is None
        picks = locate_picks(replace(sparse, coordinate_pixel_size=2))
        assert np.array_equal(picks.centres, sparse.coordinates @ [2, 2j])


@pytest.mark.parametrize("spread", [0, 10])
def test_placeholder_coordinates_are_not_believed(spread):
    particles = extracted(side=40)[0]
    made_up = np.random.default_rng(0).uniform(0, spread, (90, 2))
    assert locate_picks(replace(particles, coordinates=made_up, coordinate_pixel_size=1)) is None


@pytest.mark.parametrize("seed", range(5))
def test_extra_picks_agree_with_taking_the_best_one_by_one(seed):
    rng = np.random.default_rng(seed)
    picks = picks_at(scattered(rng, 300, 200), rng.integers(2, size=300))
    origins, evidence = scattered(rng, 300, 30), rng.integers(20, size=300).astype(float)
    evidence[:10], picks.centres[10:20] = np.nan, np.nan
    positions, kept, expected = picks.centres - origins, [], np.zeros(300, bool)
    for row in sorted(range(20, 300), key=lambda row: -evidence[row]):
        near = np.abs(positions[kept] - positions[row]) <= 15
        expected[row] = (near & (picks.micrographs[kept] == picks.micrographs[row])).any()
        kept += [row] * (not expected[row])
    assert expected.sum() > 50
    assert np.array_equal(extra_picks(picks, origins, evidence, 15), expected)


def test_shifts_decide_which_picks_are_one_particle():
    picks, evidence = picks_at([0, 50, 200, 210]), np.array([1.0, 2, 3, 4])
    origins = np.array([-25, 25, 30, -30])
    assert extra_picks(picks, origins, evidence, 20).tolist() == [True, False, False, False]


@pytest.mark.parametrize("share", [1, 0.4])
@pytest.mark.parametrize("tubes", [True, False])
def test_overlapping_segments_are_not_duplicates_but_one_picked_twice_is(tubes, share):
    rng = np.random.default_rng(0)
    tube, step = np.argwhere(rng.random((2, 200)) < share).T
    psi = np.array([0.4, 1.9])[tube]  # the two cross in their middles
    centres = 18 * (step - 100) * np.exp(-1j * psi)
    twice = rng.permutation(len(tube))[:60]
    rows = np.r_[: len(tube), twice]
    off_axis = np.r_[np.zeros(len(tube)), rng.uniform(-40, 40, 60)] * tubes
    along = np.r_[np.zeros(len(tube)), rng.uniform(-2, 2, 60)]
    axes = np.exp(-1j * psi[rows])
    picks = picks_at(centres[rows] + (along + 1j * off_axis) * axes, tubes=tubes * tube[rows])
    origins = (rng.uniform(-15, 15, len(rows)) + 1j * off_axis) * axes
    either_way = psi[rows] + np.pi * rng.integers(2, size=len(rows))
    extra = extra_picks(picks, origins, -np.arange(len(rows), dtype=float), 30, either_way)
    assert np.array_equal(np.flatnonzero(extra), len(tube) + np.arange(60))


@pytest.mark.parametrize("field", ["sparse", "crowded", "filament"])
def test_copies_share_a_group_and_groups_stay_small(field):
    rng = np.random.default_rng(0)
    lattice = np.indices((20, 20)).reshape(2, -1).T @ [1, 1j]
    places = {"sparse": 300 * lattice, "crowded": 90 * lattice, "filament": 35 * np.arange(400)}
    centres = np.tile(places[field], 2) + scattered(rng, 800, 8)
    origins = scattered(rng, 800, 200)
    groups = possible_copies(picks_at(centres + origins), origins, 100)
    assert np.array_equal(groups[:400], groups[400:])
    assert np.bincount(groups).max() <= (2 if field == "sparse" else LARGEST_GROUP)
    assert np.array_equal(groups[groups], groups)


def test_a_pile_of_copies_stays_together_and_leaves_one():
    picks, origins = picks_at(np.r_[np.zeros(60), 500, np.nan]), np.zeros(62)
    assert possible_copies(picks, origins, 100).tolist() == [0] * 60 + [60, 61]
    assert np.flatnonzero(~extra_picks(picks, origins, origins, 20)).tolist() == [0, 60, 61]
    assert not extra_picks(picks, origins, origins + np.nan, 20, origins).any()
