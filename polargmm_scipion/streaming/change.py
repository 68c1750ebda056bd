"""Notice that new particles are unlike the classes, as when the specimen changes.

A likelihood alone cannot tell, since it also falls with thick ice or a low defocus. So some of the
new particles are classified on their own. Those trial classes rest on far fewer particles than the
stream's, and should explain them no better.

A new view of the same molecule may gain too little to show in that way. The next refit finds it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engine import Classification, Model
from ..engine.results import Assignments
from .progress import Progress

#: Of the new particles, and of the particles that the stream's classes were fitted on, at most.
TRIAL_PARTICLES = 1000
TRIAL_SHARE = 1 / 2
TRIAL_CLASS_SIZE = 50  # on average, at the least
#: A trial class is new if its typical member earns this many nats more there, and this share more.
#: Another molecule gained 3 to 60 nats and 130% or more, on seven pairs of specimens.
LEAST_GAIN = 2.0
LEAST_RELATIVE_GAIN = 1 / 2
#: Of the trial's recommended particles: with so many in new classes, the particles have changed.
CHANGED_SHARE = 1 / 4
#: A class shows a late view if it is this many times as common among the particles that came after
#: the previous fit as among those before, and has so many of them that this is no chance. Both were
#: tried on seven simulated streams with such a view, and on beta-galactosidase without.
LATE_VIEW_RATIO = 5
FEWEST_IN_A_LATE_VIEW = 20


@dataclass(frozen=True)
class Change:
    share: float  # of the new particles that the classes explain badly
    classes: Model  # that would explain them; its proportions are shares of the new particles

    def added_to(self, model: Model, new_share: float) -> Model:
        """Return the classes of `model`, then these. `new_share` of all the particles are new."""
        assert model.proportions is not None and self.classes.proportions is not None
        proportions = model.proportions * (1 - new_share), self.classes.proportions * new_share
        return Model(
            averages=np.concatenate([model.averages, self.classes.averages]),
            pixel_size=model.pixel_size,
            proportions=np.concatenate(proportions),
            diameter=model.diameter,
        )


def trial_size(fitted: int) -> int:
    return max(min(TRIAL_PARTICLES, round(TRIAL_SHARE * fitted)), 1)


def trial_classes(wanted: int | None, count: int) -> int | None:
    """More classes than the user has `wanted` would explain any `count` particles better."""
    return None if wanted is None else min(wanted, max(count // TRIAL_CLASS_SIZE, 1))


def find_change(trial: Classification, assigned: Assignments) -> Change | None:
    """Compare a `trial` with how its particles fared when `assigned` to the stream's classes."""
    evidence = assigned.evidence
    assert evidence is not None and trial.particles.evidence is not None
    labels = trial.particles.labels
    gains = trial.particles.evidence - evidence
    margins = gains - np.maximum(LEAST_GAIN, LEAST_RELATIVE_GAIN * evidence)
    sizes = trial.classes.sizes
    gainers = np.bincount(labels[labels >= 0], margins[labels >= 0] > 0, len(sizes))
    is_new = trial.classes.selected & (gainers > sizes / 2)
    share = np.count_nonzero(is_new[labels[trial.kept]]) / max(np.count_nonzero(trial.kept), 1)
    if share < CHANGED_SHARE:
        return None
    return Change(share, _some_classes(trial, is_new, sizes))


def find_takeover(done: Progress, refit: Classification) -> Change | None:
    """Find the recommended classes that a late view has taken from their published members.

    The `refit` has the particles that are `done`, and then new ones. Here all that the previous
    fit did not see count as new.
    """
    labels = refit.particles.labels
    count = len(refit.classes.sizes)

    def sizes(of: np.ndarray) -> np.ndarray:
        return np.bincount(of[of >= 0], minlength=count)

    published = done.found.labels
    stayed = published == labels[: len(published)]
    is_deserted = sizes(published[stayed]) < sizes(published) / 2
    early = sizes(labels[: done.fitted])
    late = sizes(labels[done.fitted :])
    is_late = late * early.sum() >= LATE_VIEW_RATIO * early * late.sum()
    is_taken = refit.classes.selected & is_deserted & is_late & (late >= FEWEST_IN_A_LATE_VIEW)
    if not is_taken.any():
        return None
    return Change(late[is_taken].sum() / late.sum(), _some_classes(refit, is_taken, late))


def _some_classes(result: Classification, chosen: np.ndarray, sizes: np.ndarray) -> Model:
    return Model(
        averages=result.classes.averages[chosen],
        pixel_size=result.average_pixel_size,
        proportions=sizes[chosen] / sizes.sum(),
    )
