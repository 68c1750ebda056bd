"""Where a fit saves work, it finds the same, and it spends more where the particles are faint."""

from dataclasses import replace

import numpy as np
import pytest

from polargmm_scipion.engine.jobs import classify
from polargmm_scipion.engine.models.classes import learnt, marginal
from polargmm_scipion.engine.operators.kernels.likelihood import WIDE

from .sets import figures, run, simulated


@pytest.fixture
def searches(monkeypatch):
    """Notes every `Search` of a run, with the number of points on its wide grid."""
    seen, e_step = [], marginal.e_step

    def noting(particles, some, *others):
        for search in some:
            start, end = search.references.plan.shift_grids(search.priors)[0][WIDE]
            seen.append((search, end - start))
        return e_step(particles, some, *others)

    monkeypatch.setattr(marginal, "e_step", noting)
    return seen


def test_outlines_take_a_part_of_the_sample_and_settled_particles_few_turns(searches, monkeypatch):
    monkeypatch.setattr(learnt, "FEWEST_FOR_OUTLINES", 10)
    simulation = simulated(count=600)
    result = run(simulation.particles)
    assert figures(simulation, result)["acc"] > 0.99

    folds = [search for search, _ in searches[: 8 * len(result.diagnostics.log_likelihood)]]
    assert sum(len(fold.rows) for fold in folds[:8]) == 200
    last = np.concatenate([fold.reach[fold.rows] for fold in folds[-8:]])
    assert len(last) == 600 and 0.05 < np.mean(last == WIDE) < 0.15


@pytest.mark.parametrize(("spread", "is_narrowed"), [(5, True), (40, False)])
def test_the_last_pass_looks_as_far_as_the_samples_particles_lie(
    searches, monkeypatch, spread, is_narrowed
):
    monkeypatch.setattr(learnt, "MISSED_SHARE", 0.01)
    simulation = simulated(count=400, max_shift=spread, snr=0.6)
    result = run(simulation.particles, batch_size=200, max_shift=45)
    assert figures(simulation, result)["acc"] > 0.98
    assert (searches[-1][1] < searches[0][1] / 3) == is_narrowed


def test_the_fainter_the_particles_the_more_are_fitted(searches, monkeypatch):
    for name, value in {
        "SMALLEST_SAMPLE": 50,
        "FEWEST_PER_CLASS": 10,
        "USUAL_PER_CLASS": 50,
    }.items():
        monkeypatch.setattr(classify, name, value)
    strong = simulated(count=400, snr=1).particles
    noise = np.random.default_rng(0).normal(0, 4 * strong.images.std(), strong.images.shape)
    sizes = []
    for particles in (strong, replace(strong, images=strong.images + noise)):
        searches.clear()
        run(particles, iterations=1)
        sizes.append(sum(len(search.rows) for search, _ in searches[:8]))
    assert sizes[0] < 150 < sizes[1]
