"""What a stream decides from its results, on made-up ones."""

from dataclasses import replace

import numpy as np
import pytest

from polargmm_scipion.engine.results import Classes
from polargmm_scipion.streaming.change import find_change, find_takeover
from polargmm_scipion.streaming.class_ids import continued_ids
from polargmm_scipion.streaming.progress import Assigned, Progress
from polargmm_scipion.streaming.state import State
from polargmm_scipion.streaming.timeline import Timeline, effective_views

from .report.runs import known_result


@pytest.fixture
def result():
    """400 picks in four recommended classes of 100, each of which earns 20 nats."""
    blank = Assigned.unreadable(np.arange(400)).found
    labels = np.arange(400) // 100
    found = replace(blank, labels=labels, evidence=np.full(400, 20.0), scores=np.ones(400))
    averages = np.random.default_rng(0).standard_normal((4, 16, 16))
    classes = Classes(averages, np.full(4, 100), *np.ones((5, 4)), selected=np.ones(4, bool))
    return replace(known_result(), particles=found, classes=classes)


@pytest.mark.parametrize("seed", range(5))
def test_a_class_keeps_its_id_and_the_smaller_part_of_a_split_gets_a_new_one(seed):
    rng = np.random.default_rng(seed)
    old_ids = np.array([2, 3, 7, 9])
    old = rng.integers(-1, 4, 1000)
    order = rng.permutation(5)
    new = order[np.where((old == 1) & (rng.random(1000) < 0.3), 4, old)]
    new[old < 0] = -1
    assert continued_ids(old, old_ids, new, 5)[order].tolist() == [2, 3, 7, 9, 10]


def test_only_classes_that_earn_much_more_on_their_own_are_a_change(result):
    def change(*earlier):
        return find_change(result, replace(result.particles, evidence=np.repeat(earlier, 100)))

    assert change(16, 16, 25, 25) is None
    found = change(-2, 20, 5, 20)
    assert found.share == 0.5
    np.testing.assert_array_equal(found.classes.averages, result.classes.averages[[0, 2]])
    assert found.added_to(result.model, 0.2).proportions == pytest.approx([0.2] * 4 + [0.05] * 2)

    result.classes.selected[[0, 2]] = False  # new junk is no new specimen
    assert change(-2, 20, 5, 20) is None


def test_a_class_is_taken_over_only_if_late_particles_have_driven_out_its_members(result):
    published = np.arange(200) // 50
    done = Progress(
        key="",
        fit=1,
        fitted=200,
        final=False,
        ids=np.arange(200),
        found=replace(result.particles, labels=published),
    )

    def takeover(early, late):
        """The refit has these labels for four groups of early particles, and of late ones."""
        labels = np.repeat([*early, *late], 50)
        return find_takeover(
            done, replace(result, particles=replace(result.particles, labels=labels))
        )

    assert takeover(early=[0, 1, 3, 2], late=[0, 1, 2, 3]) is None  # all are as common as before
    assert takeover(early=[0, 1, 2, 2], late=[0, 1, 2, 2]) is None  # a class has only emptied
    found = takeover(early=[0, 1, 2, 2], late=[0, 1, 3, 3])
    assert found.share == 0.5
    np.testing.assert_array_equal(found.classes.averages, result.classes.averages[[3]])

    published[150:] = 2  # so the refit has founded the class
    assert takeover(early=[0, 1, 2, 2], late=[0, 1, 3, 3]) is None


def test_a_doubtful_pick_waits_for_the_last_fit_and_a_former_duplicate_for_ever(result):
    ids = np.arange(400)
    result.particles.scores[:10] = 0.7
    found = result.particles
    done = Progress(key="", fit=1, fitted=400, final=False, ids=ids, found=found, copies=ids[-1:])

    def waiting(progress):
        return ids[~State(progress, result).safe(done.particles)].tolist()

    assert waiting(done) == [*range(10), 399]
    assert waiting(replace(done, final=True)) == [399]


def test_views_count_by_how_even_they_are(result):
    def views(*numbers):
        return effective_views(
            replace(result, classes=replace(result.classes, views=np.r_[numbers]))
        )

    assert (views(1, 2, 3, 4), views(1, 1, 1, 1)) == pytest.approx((4, 1))
    assert views(1, 1, 1, 2) == pytest.approx(4 / 3**0.75)


def test_a_yield_falls_only_against_earlier_picks_and_if_there_are_enough():
    timeline = Timeline(picks=np.r_[100, 100, 10, 100, 0], kept=np.r_[30, 90, 0, 30, 0])
    assert timeline.has_fallen.tolist() == [False, False, False, True, False]
