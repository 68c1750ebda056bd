"""Several states of one molecule, in whole runs against the truth."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest

from polargmm_scipion.engine import Particles, Runtime, reconstruct
from polargmm_scipion.engine.averaging.final_maps import GAIN_IMAGES
from polargmm_scipion.engine.selection.map_selection import sort_states
from polargmm_scipion.simulate import Recipe, simulate

from .molecules import ASKEW, VOXEL, density, ring
from .sets import run
from .test_averages import CountingImages
from .test_reconstruction import cache_only

PARTNER = [[5.5, 2.0, -4.0]]  # on one subunit of the three
FREE, BOUND = 520, 280  # particles


@lru_cache(maxsize=None)
def mixture(bound=BOUND):
    """Return trimers, of which the last `bound` have the partner, and their classes."""
    core = ring("C3")
    images = []
    for seed, (lobes, count) in enumerate([(core, FREE), ([*core, *PARTNER], bound)]):
        recipe = Recipe(count=max(count, 1), views=0, max_shift=10.0, seed=seed)
        simulation = simulate(density(ASKEW.apply(lobes)), VOXEL, recipe)
        images.append(simulation.clean(np.arange(max(count, 1)))[:count])
    images = np.concatenate(images)
    noise = np.random.default_rng(0).normal(0, images.std(), images.shape)
    particles = Particles((images + noise).astype("f4"), VOXEL)
    return particles, run(particles, 10, diameter=150)


def mapped(bound=BOUND, **options):
    return reconstruct(*mixture(bound), runtime=Runtime(threads=1), **options)


def test_a_partner_on_one_subunit_of_a_symmetric_core_is_a_state():
    result = mapped(symmetry="auto", states="auto")
    states, found = result.states, result.particles
    assert result.reliable and result.symmetry == "C3" and not result.blend
    assert states.supported and list(states.symmetries) == ["C3", "C1"]
    is_right = found.states == (np.arange(FREE + BOUND) >= FREE)
    assert is_right.mean() > 0.95 and found.selected.mean() > 0.95
    assert found.state_probabilities.mean() == pytest.approx(is_right.mean(), abs=0.04)

    assert np.array_equal(result.volume, states.volumes[0])
    difference = states.volumes[1] - states.volumes[0]
    peak = np.unravel_index(difference.argmax(), difference.shape)
    others = np.linalg.norm(np.indices(difference.shape).T - peak, axis=-1).T > 3
    assert difference.max() > 2.5 * np.abs(difference[others]).max()  # one site, in one frame


def test_picks_beyond_the_cache_are_read_once_and_find_their_state(monkeypatch):
    cache_only(600, monkeypatch)
    particles, classes = mixture()
    images = CountingImages(particles.images)

    def forget_the_survey(stage, share):
        if stage == "survey":
            images.reads[:] = 0

    runtime = Runtime(threads=1, progress=forget_the_survey)
    counted = replace(particles, images=images)
    found = reconstruct(counted, classes, symmetry="C3", states=2, runtime=runtime).particles
    assert images.reads.sum() <= FREE + BOUND + 600 + GAIN_IMAGES
    is_right = found.selected & (found.states == (np.arange(FREE + BOUND) >= FREE))
    assert is_right[images.reads == 1].mean() > 0.9


def test_one_map_of_two_states_is_named_a_blend_and_keeps_both():
    result = mapped(symmetry="C3")
    assert result.reliable and result.states is None
    assert result.blend == pytest.approx(BOUND / (FREE + BOUND), abs=0.04)
    assert result.particles.selected[FREE:].mean() > 0.95
    assert not result.particles.states.any()


def test_states_that_were_asked_for_but_are_not_there_are_not_supported():
    result = mapped(bound=0, symmetry="C3", states=2)
    assert len(result.states.volumes) == 2 and not result.states.supported


def test_a_state_with_too_few_members_gives_them_to_their_next_best():
    chances = np.repeat([[0.2, 0.7, 0.1], [0.8, 0.1, 0.1], [0.3, 0.1, 0.6]], [200, 90, 10], axis=0)
    sorting = sort_states(chances, np.ones(300, bool), most=3)
    assert list(sorting.states) == [1, 0] and list(np.bincount(sorting.labels)) == [200, 100]
    assert sorting.probabilities[-1] == pytest.approx(0.75)
    assert "only 2 of the 3" in sorting.doubts(asked=3)[0] and not sorting.doubts(asked=2)
