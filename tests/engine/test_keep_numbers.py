"""Classes that go on from an earlier fit, each under its number and in its frame."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
from matplotlib.figure import Figure

from polargmm_scipion import plots
from polargmm_scipion.engine import Model, Runtime
from polargmm_scipion.errors import InputError

from .sets import figures, run, simulated
from .test_runtime import Shelf, assert_same

EARLY = 120


def head(count):
    particles = simulated().particles
    return replace(particles, images=particles.images[:count])


@lru_cache(maxsize=None)
def early_fit():
    return run(head(EARLY), iterations=10)


def go_on(particles, classes, averages, **settings):
    start = Model(averages, particles.pixel_size)
    return run(particles, classes, start, keep_numbers=True, **settings)


def test_numbers_and_frames_outlast_the_growth_of_the_set():
    early = early_fit()
    # Smallest first and off centre, so that sorting or recentring would show.
    averages = np.roll(early.classes.averages[::-1], 1, axis=2)
    found = go_on(head(200), 3, averages, iterations=5).particles
    before = early.particles
    np.testing.assert_array_equal(found.labels[:EARLY], 2 - before.labels)
    turns = np.angle(np.exp(1j * (found.psi[:EARLY] - before.psi)))
    assert np.median(np.abs(turns)) < 0.06
    moves = (found.origins[:EARLY] - before.origins) @ [1, 1j] * np.exp(1j * before.psi)
    assert abs(moves.mean() - 1) < 0.3


def test_further_classes_come_last_even_in_a_short_fit():
    early = early_fit()
    result = go_on(head(300), 3, early.classes.averages[:2], iterations=4)
    assert figures(simulated(), result)["acc"] > 0.97
    assert result.chosen_class_count is None
    # The class that took in the third view leaves the smaller part to the new one.
    stayed = result.particles.labels[:EARLY] == early.particles.labels
    assert max(stayed[early.particles.labels == label].mean() for label in (0, 1)) > 0.97


def test_the_data_may_choose_more_classes():
    averages = early_fit().classes.averages
    more = go_on(head(200), None, averages, iterations=3)
    assert more.chosen_class_count == len(more.classes.sizes) == 4


def test_the_polar_model_keeps_the_numbers_and_adds_no_class():
    early = early_fit()
    result = go_on(head(200), None, early.classes.averages[::-1], model="polar", iterations=2)
    np.testing.assert_array_equal(result.particles.labels[:EARLY], 2 - early.particles.labels)
    assert result.chosen_class_count is None
    assert len(result.classes.sizes) == 3


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_blank_reference_stays_empty_and_can_be_plotted():
    early = early_fit()
    result = go_on(head(EARLY), 2, np.insert(early.classes.averages, 0, 0, axis=0))
    np.testing.assert_array_equal(result.particles.labels, early.particles.labels + 1)
    assert result.classes.selected.tolist() == [False, True, True, True]
    for plot in plots.PLOTS.values():
        plot(Figure(), result)
    plots.plot_class(Figure(), result, 0)
    plots.plot_power_spectrum(Figure(), result, [0])


def test_more_references_than_particles_all_stay():
    result = go_on(head(2), None, early_fit().classes.averages, iterations=3)
    assert len(result.classes.sizes) == 3
    assert result.chosen_class_count is None
    assert result.classes.sizes.sum() == 2
    assert np.isfinite(result.classes.averages).all()


def test_a_resumed_fit_gives_the_unbroken_result():
    arguments = head(EARLY), 4, early_fit().classes.averages
    shelf = Shelf()
    whole = go_on(*arguments, runtime=Runtime(1, checkpoints=shelf, checkpoint_seconds=0))
    before_the_split = Shelf(shelf.states[1])
    assert_same(go_on(*arguments, runtime=Runtime(1, checkpoints=before_the_split)), whole)


def test_there_must_be_classes_to_go_on_from():
    with pytest.raises(InputError, match="give references"):
        run(head(EARLY), keep_numbers=True)
