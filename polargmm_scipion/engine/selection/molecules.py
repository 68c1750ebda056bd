"""Group classes by their common lines, and tell which groups could be a molecule.

How well the views of a molecule agree depends on the specimen: to 0.003 for a rigid one at a high
SNR, to 0.08 for a faint protein in nanodiscs of many sizes. So each set learns its own spread.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..columns import TINY
from ..operators.statistics import weighted_quantile
from ..parallel.pool import SERIAL, Pool
from .appearance import Appearance, appearance
from .common_lines import CommonLines
from .evidence import ClassEvidence
from .gradients import class_gradients

REFERENCES = 24  # classes that stand for a group, so that the cost is linear in the classes
#: Of the spread. Simulated views stay under this, blurred ones too, and lumps and ice lie above.
ALLOWED_SPREADS = 4.0
#: The spread is held between that of a molecule with a small partner on some particles, and that
#: of lines which are no longer one object's.
LEAST_SPREAD = 0.01
GREATEST_SPREAD = 0.12
FEWEST_FOR_A_SPREAD = 4  # classes; among fewer, any mismatch would pass for the spread


class Objects(NamedTuple):
    """What each class shows."""

    groups: np.ndarray  # one number for classes that agree; -1 for a class without signal
    views: np.ndarray  # bool; it could be a view of a molecule
    featureless: np.ndarray  # bool; it is a blob or an edge


def find_objects(evidence: ClassEvidence, candidates: np.ndarray, pool: Pool = SERIAL) -> Objects:
    """Compare the `candidates`, which are marked among the classes."""
    gradients = class_gradients(evidence)
    looks = appearance(gradients)
    # Ice has little weight, unless nothing has more structure.
    votes = evidence.votes * looks.structure.clip(max=1) + TINY
    groups, mismatch = _groups(CommonLines(gradients, pool), np.flatnonzero(candidates), votes)

    members = groups == np.arange(groups.max() + 1)[:, None]
    weights = members * votes / (members @ votes)[:, None]
    group_looks = Appearance(*(weights @ figure for figure in looks))
    # The main molecule has many particles, which are dense and have structure.
    claims = members @ evidence.sizes * np.sqrt(group_looks.contrast)
    main = np.argmax(claims * group_looks.structure.clip(max=1))
    standard = Appearance(*(figure[main] for figure in group_looks))

    # A few classes set no high standard of contrast: they may be the end views of a rod.
    slack = (1 + 1 / members[main].sum()) ** 2
    protein = group_looks.could_be_protein(standard._replace(contrast=standard.contrast / slack))
    protein[main] = True
    # Ice has few features to disagree on, so it must match as well as a typical view does.
    icy = looks.is_smoother_than(standard) & (mismatch > 1)
    views = candidates & protein[groups] & ~icy
    return Objects(groups=groups, views=views, featureless=looks.is_blob)


def _groups(
    lines: CommonLines, candidates: np.ndarray, votes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each class's group, and its mismatch with that group in units of the set's spread."""
    groups = np.full(len(votes), -1)
    mismatch = np.zeros(len(votes))
    left = candidates[np.argsort(-votes[candidates], kind="stable")]
    spread = _spread(lines, _a_few_of(left), votes)
    while len(left):
        some = _a_few_of(left)
        agree = lines.mismatch(some, some) <= ALLOWED_SPREADS * spread
        core = some[agree[np.argmax(agree @ votes[some])]]
        others = votes[core] * (left[:, None] != core)
        mismatch[left] = weighted_quantile(lines.mismatch(left, core), others, 0.5) / spread
        joins = mismatch[left] <= max(ALLOWED_SPREADS, mismatch[left].min())
        groups[left[joins]] = groups.max() + 1
        left = left[~joins]
    return groups, mismatch


def _spread(lines: CommonLines, classes: np.ndarray, votes: np.ndarray) -> float:
    """Return a typical class's mismatch with the other views of its molecule."""
    if len(classes) < FEWEST_FOR_A_SPREAD:
        return LEAST_SPREAD
    # In a mixture of up to three molecules, the nearest quarter of the others are a class's own.
    others = votes[classes] * (classes[:, None] != classes)
    nearest = weighted_quantile(lines.mismatch(classes, classes), others, 0.25)
    typical = weighted_quantile(nearest, votes[classes], 0.5)
    return float(np.clip(typical, LEAST_SPREAD, GREATEST_SPREAD))


def _a_few_of(classes: np.ndarray) -> np.ndarray:
    places = np.linspace(0, len(classes) - 1, min(REFERENCES, len(classes)))
    return classes[places.round().astype(int)]
