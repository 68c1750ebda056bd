"""Widen the search of shifts, if particles lie beyond it."""

from __future__ import annotations

from typing import Iterable

import numpy as np

from ...columns import put, take
from ...estep.posteriors import Posteriors
from ...estep.search import Search, e_step
from ...operators.kernels.likelihood import RISK
from ...preparation.sample import FOLDS
from .marginal import MarginalClasses

#: The limit is widened if this share of the particles is found beyond it. It is then laid this far
#: past all but half of those. Both are judgements, checked on real proteasomes picked far off.
LOST_SHARE = 0.005
LIMIT_MARGIN = 1.2
WIDENING_BANDS = 2  # the first ones, at whose ends it is tried; in finer ones the trial is dear


def widen_search(model: MarginalClasses) -> None:
    """Search one fold out to the next particle, and widen the model's limit if that finds enough.

    Only the half of the particles that fit worse are tried, as one that was missed is among them.
    """
    sample = model.sample
    near = model.matches
    furthest = sample.diameter / 2
    if model.max_shift >= furthest:
        return
    typical = np.median(sample.gather(near.evidence)[sample.gather(sample.usable)])
    doubtful = sample.usable & (near.evidence <= typical)
    plan = model.plan(model.means())
    far = Posteriors.blank(len(sample))

    def search(folds: Iterable[int], limit: float) -> None:
        searches = [
            Search(
                rows=np.flatnonzero(doubtful & (sample.folds == fold)),
                references=model.references_without(fold, plan),
                priors=model.priors._replace(shift_limit=limit),
                shifts=model.priors.shift_mean,
            )
            for fold in folds
        ]
        e_step(sample, searches, far, sample.pool)

    search([0], furthest)
    found = (far.labels >= 0) & (far.evidence - near.evidence > -np.log(RISK))
    lengths = np.sort(sample.gather(np.abs(far.shifts - model.priors.shift_mean) * found))[::-1]
    enough = min(int(LOST_SHARE * sample.count / FOLDS) + 2, len(lengths) - 1)
    if lengths[enough] <= model.max_shift:
        return

    model.max_shift = min(LIMIT_MARGIN * float(lengths[enough // 2]), furthest)
    model.priors = model.priors._replace(shift_limit=model.max_shift)
    search(range(1, FOLDS), model.max_shift)
    better = np.flatnonzero(doubtful & (far.evidence > near.evidence))
    put(near, better, take(far.matches, better))
