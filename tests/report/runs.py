"""A job's real output folder, for a result whose every verdict is known."""

from dataclasses import replace
from functools import lru_cache
from unittest import mock

import numpy as np

from polargmm_scipion.engine import Forecast
from polargmm_scipion.job.tasks import Classify

from ..cli.sets import polargmm, write_set
from ..tools.results import ideal_result, make

HOSTILE = "</script><img src=x onerror=alert(1)> $(touch a) `touch b` \"é' ; ! #%41?\\ $title"
SCORES = np.array([0.97, 0.2, 0.9, 0.6, 0.98, 0.05, 0.55, 0.8, 0.4, 0.99, 0.93, 0.1])
MOLECULES = np.array([1, 0, 2, 1, 1, 0, 2, 2, 0, 1, 1, 0])
VIEWS = np.array([1, 0, 2, 1, 3, 0, 4, 2, 0, 1, 3, 0])
RECOMMENDED = [1, 3, 4, 5, 7, 8, 10, 11]
CUT = 0.29  # float32 rounds it down, and 100 times it is under 29
FORECAST = Forecast(np.float32(0.04), 0.06, (0.02, 0.07), (0.04, 0.11))


@lru_cache(maxsize=None)
def simulation():
    return make(count=400, views=12, rarest=0.2, ctf=True, max_shift=20, junk=0.05)


@lru_cache(maxsize=None)
def known_result():
    """Two molecules; classes 4 and 7 are unsure, and every seventh pick is a duplicate.

    Half of the particles' scores lie exactly on a hundredth, where a threshold can.
    """
    result = ideal_result(simulation())
    labels = result.particles.labels
    duplicate = (np.arange(len(labels)) % 7 == 0) & (labels >= 0)
    verdicts = np.select([SCORES > 0.7, SCORES > 0.5], ["keep", "unsure"], "junk")
    reasons = {"keep": "matches other views", "unsure": HOSTILE, "junk": "no signal"}
    averages = result.classes.averages.copy()
    averages[9] = np.rot90(averages[0])
    classes = replace(
        result.classes,
        averages=averages,
        scores=SCORES,
        selected=SCORES >= 0.5,
        verdicts=verdicts,
        reasons=np.array([reasons[verdict] for verdict in verdicts]),
        molecules=MOLECULES,
        views=VIEWS,
        duplicates=np.bincount(labels[duplicate], minlength=12),
    )
    scores = np.random.default_rng(1).beta(1.2, 0.5, len(labels))
    scores[::2] = scores[::2].round(2)
    scores[::20] = CUT
    scores = np.where(classes.selected[labels], scores, scores / 4).astype(np.float32)
    found = replace(result.particles, duplicate=duplicate, scores=scores)
    result = replace(result, particles=found, classes=classes, duplicate_distance=40.0)
    return replace(result, cut=CUT, forecast=FORECAST)


def write_run(inputs, out, result=None, **columns):
    star, result = write_set(inputs, simulation(), **columns), result or known_result()
    with mock.patch.object(Classify, "compute", lambda *_: result):
        assert polargmm("classify", star, "--out", out, "--classes=12", "--threads=1") == 0
    return out


def rows_of(numbers, score=CUT):
    """The distinct members of these classes: of recommended ones, those that reach the score."""
    found = known_result().particles
    good = (found.scores >= np.float32(score)) | ~np.isin(found.labels + 1, RECOMMENDED)
    return np.flatnonzero(np.isin(found.labels + 1, numbers) & ~found.duplicate & good).tolist()
