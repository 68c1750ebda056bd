"""A stream's rounds, with the real engine and without Scipion."""

from dataclasses import replace

import numpy as np
import pytest

from polargmm_scipion.engine import Runtime, Settings, classify
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import load_model
from polargmm_scipion.streaming.pace import Pace
from polargmm_scipion.streaming.progress import Assigned, Progress
from polargmm_scipion.streaming.rounds import Rounds

from .engine.sets import DIAMETER, simulated

PACE = Pace(first_fit=80, update_size=20, growth=2)


class Stream:
    """Takes particles in the `order` of these rows of a simulation with three views."""

    def __init__(self, folder, order, classes):
        simulation = three_views()
        self.views = simulation.views[order]
        self.particles = replace(simulation.particles, images=simulation.particles.images[order])
        self.state = None
        self.changes = []
        self.rounds = Rounds(
            folder=folder,
            key="",
            settings=Settings(classes, diameter=DIAMETER, max_shift=25),
            pace=PACE,
            run=self._run,
            attempt=self._run,
            notify=lambda change, count, fit: self.changes.append((count, fit)),
        )

    def _run(self, job, ids, references=None, **changes):
        particles = replace(self.particles, images=self.particles.images[ids])
        settings = replace(self.rounds.settings, **changes)
        start = references and load_model(references)
        return classify(particles, settings, start=start, runtime=Runtime(threads=1))

    def grow(self, total):
        """Return the round that takes the stream to so many particles, or None."""
        count = len(self.state.progress.ids) if self.state else 0
        outcome = self.rounds.next(self.state, np.arange(count, total))
        if outcome is not None:
            self.state = outcome.state
        return outcome

    @property
    def class_ids(self):
        """Each particle's, as it is published."""
        return self.state.class_ids[self.state.progress.found.labels]


def three_views():
    return simulated(box=32, count=240, snr=1.0)


def purity(class_ids, views):
    return sum(np.bincount(views[class_ids == n]).max() for n in set(class_ids)) / len(class_ids)


def test_a_growing_stream_refits_and_gains_classes_if_their_number_is_left_open(tmp_path):
    stream = Stream(tmp_path, np.arange(240), classes=None)
    stream.grow(110)
    first_classes = stream.state.class_ids.tolist()
    assert not stream.grow(140).is_fit
    before = stream.class_ids

    refit = stream.grow(220)
    assert refit.is_fit and not stream.changes
    assert (stream.state.progress.fit, stream.state.progress.fitted) == (2, 220)
    assert refit.new.ids.tolist() == list(range(140, 220))
    assert (first_classes, stream.state.class_ids.tolist()) == ([1, 2], [1, 2, 3, 4])
    np.testing.assert_array_equal(stream.class_ids[:140], before)
    assert purity(stream.class_ids[140:], stream.views[140:220]) > 0.95
    assert not stream.grow(240).is_fit


def test_a_late_view_gets_a_class_of_its_own_under_a_new_id(tmp_path):
    stream = Stream(tmp_path, np.argsort(three_views().views == 2, kind="stable"), classes=4)
    assert 2 not in stream.views[:120]
    stream.grow(90)
    stream.grow(120)
    before = stream.class_ids

    assert stream.grow(230).is_fit
    views = stream.views[:230]
    assert purity(stream.class_ids, views) > 0.95
    assert set(stream.class_ids[views == 2]) == {5}
    np.testing.assert_array_equal(stream.class_ids[:120], before)


def test_a_round_is_due_for_enough_new_particles_or_for_a_refit():
    ids = np.arange(190)
    done = Progress(key="", fit=1, fitted=100, final=False, **Assigned.unreadable(ids)._asdict())
    assert [PACE.is_due(None, count, postponed=0) for count in (79, 80)] == [False, True]
    assert [PACE.is_due(done, count, postponed=0) for count in (9, 10)] == [False, True]
    assert [PACE.is_due(done, count, postponed=10) for count in (10, 11)] == [False, True]
    done = replace(done, fitted=190)
    assert [PACE.is_due(done, count, postponed=5) for count in (24, 25)] == [False, True]


@pytest.mark.parametrize("values", [{"first_fit": 0}, {"update_size": 0}, {"growth": 1}])
def test_a_pace_that_never_waits_is_refused(values):
    with pytest.raises(InputError, match="give"):
        replace(PACE, **values)
