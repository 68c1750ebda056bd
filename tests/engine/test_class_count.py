"""The number of classes, when it is left to the data."""

import pytest

from polargmm_scipion.engine import Runtime, Settings, class_count
from polargmm_scipion.engine.run import open_run

from .sets import DIAMETER, simulated
from .test_runtime import Shelf, assert_same, quick


@pytest.mark.parametrize(
    "count, strength, classes",
    [(1, 30, 1), (5000, 0, 1), (300, 60, 6), (5000, 9, 30), (5000, 36, 60), (10**6, 8, 100)],
)
def test_more_and_stronger_particles_get_more_classes(count, strength, classes):
    assert class_count.class_count(count, strength) == classes


def test_the_strength_follows_the_signal():
    def strength(snr):
        particles = simulated(snr=snr).particles
        with open_run(particles, Settings(diameter=DIAMETER), Runtime(1)) as run:
            return class_count.particle_strength(run, seed=0)

    assert 0 < strength(0.03) < strength(0.3) / 2


def test_a_resumed_job_keeps_its_number_whatever_the_rule_says_now(monkeypatch):
    shelf = Shelf()
    whole = quick(Runtime(1, checkpoints=shelf, checkpoint_seconds=0), classes=None)
    assert whole.chosen_class_count == len(whole.classes.sizes) == 6
    monkeypatch.setattr(class_count, "MOST_CHOSEN_CLASSES", 2)
    resumed = quick(Runtime(1, checkpoints=Shelf(shelf.states[1])), classes=None)
    assert resumed.chosen_class_count == 6
    assert_same(resumed, whole)
