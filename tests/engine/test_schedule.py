"""The schedule of a fit of 2D classes, driven by made-up likelihoods and no image."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import pytest

from polargmm_scipion.engine.schedule import ClassSchedule, FixedSchedule, Phase, Progress, Step

CLASSES = 10
ERROR = 0.1


class Iteration(NamedTuple):
    phase: Phase
    band: int
    classes: int


def follow(schedule, rise, bands=3, paying=None, is_round=False, through_checkpoints=None):
    """Play the model's part. The likelihood gains `rise(iterations done)` in each iteration."""
    iterations = []
    likelihood = 0.0
    band = 0
    classes = schedule.first_classes
    while not schedule.done:
        iterations.append(Iteration(schedule.phase, band, classes))
        likelihood += rise(schedule.iteration)
        foreseen = schedule.may_split(band)
        pays = band + 1 < (paying or bands)
        step = schedule.advance(Progress(likelihood, ERROR, band, pays, is_round))
        assert (step is Step.FINISH) == schedule.done
        if step is Step.SPLIT_AND_MERGE:
            assert foreseen
            classes = min(schedule.target_classes, 2 * classes)
        band += step is Step.OPEN_BAND
        if through_checkpoints:
            state = schedule.state()
            schedule = through_checkpoints()
            schedule.restore(state)
    return iterations


def test_the_phases_come_in_order_and_the_spare_classes_come_and_go():
    schedule = ClassSchedule(CLASSES, 4)
    iterations = follow(schedule, lambda done: 0.0, bands=4)
    phases = [phase for phase, _ in groupby(each.phase for each in iterations)]
    assert phases == [Phase.OUTLINES, Phase.SPLITTING, Phase.MERGING, Phase.SHARPENING]
    counts = [each.classes for each in iterations]
    assert counts[0] < CLASSES == counts[-1] < max(counts)
    assert schedule.converged and iterations[-1].band == 3


def test_a_band_that_does_not_pay_is_not_opened():
    schedule = ClassSchedule(CLASSES, 4)
    last = follow(schedule, lambda done: 0.0, bands=4, paying=2)[-1]
    assert schedule.converged and (last.band, last.classes) == (1, CLASSES)


@pytest.mark.parametrize("bands", [1, 3, 5])
@pytest.mark.parametrize("rise", [0.0, 1.0])
def test_a_set_number_of_iterations_is_kept_and_ends_with_the_classes_asked_for(rise, bands):
    for count in range(1, 45):
        iterations = follow(ClassSchedule(CLASSES, bands, count), lambda done: rise, bands)
        assert (len(iterations), iterations[-1].classes) == (count, CLASSES)
        assert count < 2 * bands or iterations[-1].band == bands - 1


def test_a_phase_lasts_while_the_likelihood_rises_by_more_than_its_error():
    easy = ClassSchedule(CLASSES, 3)
    slow = ClassSchedule(CLASSES, 3)
    quick = follow(easy, lambda done: 0.9 * ERROR)
    long = follow(slow, lambda done: 1.1 * ERROR if done < 20 else 0.0)
    assert easy.converged and slow.converged and quick[-1].classes == CLASSES
    assert len(quick) < 20 and long[19].phase is Phase.OUTLINES


def test_a_likelihood_that_jitters_below_that_of_noise_ends_the_fit():
    schedule = ClassSchedule(CLASSES, 3)
    jitter = np.random.default_rng(0).normal(size=100)
    jitter[0] = -99
    assert len(follow(schedule, jitter.__getitem__)) < 20 and schedule.converged is True


def test_a_fit_that_never_stalls_meets_its_cap_and_has_not_converged():
    schedule = ClassSchedule(CLASSES, 3)
    iterations = follow(schedule, lambda done: np.float64(1))
    assert (len(iterations), *iterations[-1]) == (schedule.limit, Phase.SETTLING, 2, CLASSES)
    assert schedule.converged is False  # and not NumPy's, which run.json cannot hold


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("count", [None, 15])
def test_the_stored_state_is_all_that_a_schedule_knows(seed, count):
    rise = np.random.default_rng(seed).normal(ERROR, ERROR, 100).__getitem__

    def new():
        return ClassSchedule(CLASSES, 4, count)

    assert follow(new(), rise, 4, through_checkpoints=new) == follow(new(), rise, 4)


def test_a_fixed_schedule_only_continues_and_finishes():
    schedule = FixedSchedule(3)
    assert [schedule.advance(None) for _ in range(3)] == [Step.CONTINUE] * 2 + [Step.FINISH]
    assert schedule.done and schedule.converged is None


def test_a_round_particle_is_fitted_while_its_likelihood_rises_at_all():
    def rise(done):
        return ERROR / 10 if done < 40 else 0.0

    schedule = ClassSchedule(CLASSES, 4)
    iterations = follow(schedule, rise, bands=4, is_round=True)
    assert schedule.converged and len(iterations) > 40
    assert len(follow(ClassSchedule(CLASSES, 4), rise, bands=4)) < 25
