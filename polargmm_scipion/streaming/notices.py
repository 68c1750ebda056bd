"""What happened during a stream that its user should know of."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Callable

from ..findings import counted, percent
from .change import Change
from .timeline import Timeline


@dataclass(frozen=True)
class Notices:
    """A text file with a line for each, after its time."""

    path: Path
    log: Callable[[str], None]

    def read(self) -> list[str]:
        return self.path.read_text("utf-8").splitlines() if self.path.exists() else []

    def of_change(self, change: Change, count: int, fit: int) -> None:
        """Each round finds the change again while its particles wait, and that is no news."""
        classes = f"The classes of fit {fit} explain"
        if not self._mention(classes):
            self._add(
                f"{classes} {percent(change.share, 1)} of {counted(count, 'new particle')} badly, "
                "as when the specimen changes or new views appear. All of them wait for a refit "
                "with further classes. Another specimen is better off in a run of its own."
            )

    def of_stack(self, cause: str, count: int) -> None:
        """Likewise, each fit meets a bad stack again."""
        if not self._mention(cause):
            self._add(f"Rejected {counted(count, 'particle')} of an unreadable stack: {cause}.")

    def of_yield(self, timeline: Timeline) -> None:
        """Tell of a fall once, with the publication at which it begins."""
        fallen = timeline.has_fallen
        if fallen[-1] and not fallen[-2]:  # the first has never fallen
            self._add(
                f"The yield has fallen to {percent(timeline.yields[-1], 1)} of the latest "
                f"{counted(int(timeline.picks[-1]), 'pick')}, from "
                f"{percent(timeline.earlier_yields[-1], 1)}. Look at the ice, the focus and the "
                "picks."
            )

    def _mention(self, words: str) -> bool:
        return any(words in line for line in self.read())

    def _add(self, sentence: str) -> None:
        self.log(sentence)
        with self.path.open("a", encoding="utf-8") as file:
            print(f"{datetime.now():%b %d, %H:%M}: {sentence}", file=file)
