"""Cores, caches and checkpoints must not change a result."""

import os
import threading
from contextlib import closing

import numpy as np
import pytest

from polargmm_scipion.engine import Runtime, passes
from polargmm_scipion.engine.parallel.pool import Pool
from polargmm_scipion.errors import InputError

from .sets import run, simulated

each_model = pytest.mark.parametrize("model", ["marginal", "polar"])


def quick(runtime, **settings):
    return run(simulated(ctf=True).particles, runtime=runtime, **{"iterations": 9, **settings})


def assert_same(a, b):
    for part in ("particles", "classes", "diagnostics"):
        np.testing.assert_equal(vars(getattr(a, part)), vars(getattr(b, part)))


class Shelf:
    def __init__(self, *states):
        self.states = list(states)

    def load(self):
        return dict(self.states[-1]) if self.states else None

    def save(self, state):
        self.states.append({name: np.array(value) for name, value in state.items()})


@each_model
def test_the_seed_alone_decides_the_result(model, tmp_path):
    alone = quick(Runtime(threads=1), model=model)
    assert_same(alone, quick(Runtime(threads=3, scratch=tmp_path, cache_bytes=0), model=model))
    assert not os.listdir(tmp_path)
    other = quick(Runtime(threads=1), model=model, seed=1)
    assert not np.array_equal(other.particles.psi, alone.particles.psi)


@each_model
def test_resuming_from_any_checkpoint_gives_the_unbroken_result(model, monkeypatch):
    monkeypatch.setattr(passes, "SHORTEST_ROUND", 160)
    monkeypatch.setattr(passes, "ROUND_PIXELS", 0)
    shelf, settings = Shelf(), {"model": model, "batch_size": 200, "iterations": 7}
    whole = quick(Runtime(1, checkpoints=shelf, checkpoint_seconds=0), **settings)
    assert len(shelf.states) == 7 + 2
    for state in shelf.states:
        assert_same(quick(Runtime(1, checkpoints=Shelf(state)), **settings), whole)


def test_a_cache_that_cannot_be_made_names_the_folder(tmp_path):
    with pytest.raises(InputError, match="missing.*scratch folder"):
        quick(Runtime(scratch=tmp_path / "missing", cache_bytes=0))


def test_spaced_previews_still_show_the_first_and_the_last_iteration():
    seen = []
    runtime = Runtime(1, preview=lambda *_: seen.append(runtime.iteration), preview_seconds=1e6)
    quick(runtime)
    assert seen == [(1, 9), (9, 9)]


def test_progress_rises_to_the_end_and_previews_follow_each_iteration():
    shares, previews = [], []
    quick(Runtime(1, progress=lambda _, s: shares.append(s), preview=lambda *p: previews.append(p)))
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)
    assert len(previews) == 9
    assert len(previews[-1][0]) == len(previews[-1][1]) == 3


def test_threads_work_at_once_and_keep_the_order():
    together = threading.Barrier(3)

    def work(item):
        together.wait(timeout=60)
        return item**2

    with closing(Pool(3)) as pool:
        assert list(pool.map(work, range(12))) == [item**2 for item in range(12)]


def test_work_may_use_the_pool_itself_even_when_every_thread_is_taken():
    with closing(Pool(2)) as pool:

        def count(depth):
            return sum(pool.map(count, [depth - 1] * 3)) if depth else 1

        assert pool.together(lambda: count(4), lambda: count(3), lambda: count(0)) == [81, 27, 1]


def test_a_threads_failure_reaches_the_caller():
    def work(item):
        if item == 5:
            raise InputError("stack.mrcs: truncated")

    with closing(Pool(2)) as pool, pytest.raises(InputError, match="stack.mrcs"):
        list(pool.map(work, range(100)))
