"""How a stream has gone, publication by publication."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ..engine import Classification

#: Of the yield so far: under this, that of new picks has fallen. Batches of 240 picks of
#: beta-galactosidase differ by up to a fifth.
FALLEN_YIELD = 2 / 3
FEWEST_FOR_A_YIELD = 50  # picks; by chance, fewer would often seem to have fallen


def _column(kind: type) -> Any:
    return field(default_factory=partial(np.zeros, 0, kind))


@dataclass(frozen=True, eq=False)
class Timeline:
    """One entry for each publication."""

    times: np.ndarray = _column(float)  # seconds since 1970
    picks: np.ndarray = _column(int)  # that were new
    kept: np.ndarray = _column(int)  # of those, the ones that were recommended
    resolution: np.ndarray = _column(float)  # Å, of the best recommended class; inf for none
    views: np.ndarray = _column(float)  # the `effective_views` of all particles so far
    is_fit: np.ndarray = _column(bool)  # the classes were fitted, and not only added to

    def extended(self, time: float, result: Classification, is_fit: bool) -> Timeline:
        """Add a publication. The `result` has all particles so far, and the new ones last."""
        new = result.kept[self.picks.sum() :]
        classes = result.classes
        return Timeline(
            times=np.r_[self.times, time],
            picks=np.r_[self.picks, len(new)],
            kept=np.r_[self.kept, np.count_nonzero(new)],
            resolution=np.r_[
                self.resolution, classes.resolution[classes.selected].min(initial=np.inf)
            ],
            views=np.r_[self.views, effective_views(result)],
            is_fit=np.r_[self.is_fit, is_fit],
        )

    @property
    def yields(self) -> np.ndarray:
        """The share of each publication's new picks that was recommended; NaN if none was new."""
        return self.kept / np.where(self.picks, self.picks, np.nan)

    @property
    def earlier_yields(self) -> np.ndarray:
        """Likewise for all the picks before each publication; 0 for the first."""
        picks = np.cumsum(self.picks) - self.picks
        return (np.cumsum(self.kept) - self.kept) / picks.clip(1)

    @property
    def has_fallen(self) -> np.ndarray:
        """Tell for each publication whether its yield is far under that of the earlier ones."""
        is_low = self.kept < FALLEN_YIELD * self.earlier_yields * self.picks
        return is_low & (self.picks >= FEWEST_FOR_A_YIELD)


def effective_views(result: Classification) -> float:
    """Return how many equally common views would be as varied as the recommended particles' are.

    That is the exponential of their entropy (Hill 1973, Ecology 54:427).
    """
    if result.classes.views is None:
        return 0.0
    counts = np.bincount(result.classes.views[result.particles.labels[result.kept]])[1:]
    return float(np.exp(special.entr(counts / counts.sum()).sum())) if counts.any() else 0.0
