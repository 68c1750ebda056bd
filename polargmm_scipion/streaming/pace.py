"""How many particles a stream waits for."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError
from .progress import Progress


@dataclass(frozen=True)
class Pace:
    first_fit: int  # particles
    update_size: int  # new particles
    growth: float  # of the set, from one fit to the next

    def __post_init__(self) -> None:
        if not self.growth > 1:
            raise InputError(f"the growth for a refit is {self.growth}; give more than 1")
        if self.first_fit < 1:
            raise InputError(f"the first classes take {self.first_fit} particles; give 1 or more")
        if self.update_size < 1:
            raise InputError(f"an update takes {self.update_size} particles; give 1 or more")

    def is_due(self, done: Progress | None, count: int, postponed: int) -> bool:
        """Tell whether `count` new particles call for a round. The last one `postponed` some."""
        if done is None:
            return count >= self.first_fit
        arrived = count - postponed
        if arrived >= self.update_size:
            return True
        return arrived > 0 and self.calls_for_refit(done, count)

    def calls_for_refit(self, done: Progress, count: int) -> bool:
        """Tell whether the set has grown enough with `count` new particles."""
        return len(done.ids) + count >= done.fitted * self.growth
