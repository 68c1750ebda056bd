"""The classes that a user has marked to keep, and the order in which a gallery shows them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Iterable

import numpy as np

from polargmm_scipion.choice import Choice, Figures
from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted

RECOMMENDED_SCORE = 0.5


@dataclass(frozen=True)
class _State:
    kept: np.ndarray
    limits: Choice
    clicked: dict[int, bool] = field(default_factory=dict)  # these outlast a change of limits
    dragged: bool = False


class Marks:
    """A choice of classes, by their indices, that can be undone step by step."""

    def __init__(self, figures: Figures, kept: np.ndarray | None = None) -> None:
        self._figures = figures
        everything = np.ones(len(figures.ids), bool)
        self._recommended = _State(
            everything if figures.selected is None else figures.selected,
            Choice(min_score=None if figures.selected is None else RECOMMENDED_SCORE, min_size=0),
        )
        self._history = [self._recommended]
        if kept is not None:
            self._history = [replace(self._recommended, kept=kept)]

    @property
    def kept(self) -> np.ndarray:
        return self._history[-1].kept

    @property
    def limits(self) -> Choice:
        return self._history[-1].limits

    def mark(self, indices: Iterable[int], keep: bool) -> None:
        clicked = {**self._history[-1].clicked, **dict.fromkeys(indices, keep)}
        self._history.append(_State(_amended(self.kept, clicked), self.limits, clicked))

    def mark_all(self, keep: bool) -> None:
        self._history.append(_State(np.full(len(self.kept), keep), self.limits))

    def limit(self, **changes: float | None) -> None:
        """Keep the classes that meet the limits, apart from those that were clicked."""
        last = self._history[-1]
        limits = replace(last.limits, **changes)  # type: ignore[arg-type]
        if limits == last.limits:
            return
        try:
            passed = limits.apply(self._figures)
        except InputError:  # none does
            passed = np.zeros(len(last.kept), bool)
        if last.dragged:
            self._history.pop()
        self._history.append(_State(_amended(passed, last.clicked), limits, last.clicked, True))

    def reset(self) -> None:
        self._history.append(self._recommended)

    def undo(self) -> None:
        if len(self._history) > 1:
            self._history.pop()

    def __str__(self) -> str:
        sizes = self._figures.sizes
        kept = sizes[self.kept]
        return (
            f"Keeping {len(kept):,} of {counted(len(sizes), 'class')}, {kept.sum():,} of "
            f"{counted(sizes.sum(), 'particle')} ({kept.sum() / max(sizes.sum(), 1):.0%})"
        )


def _amended(kept: np.ndarray, clicked: dict[int, bool]) -> np.ndarray:
    kept = kept.copy()
    kept[list(clicked)] = list(clicked.values())
    return kept


def orders(figures: Figures) -> dict[str, list[tuple[str, list[int]]]]:
    """Return each order that these classes allow, as headings with the indices under them."""
    keys = {
        "size": -figures.sizes,
        "score": None if figures.scores is None else -figures.scores,
        "resolution": figures.resolution,
        "number": figures.ids,
    }
    ranked = {name: np.argsort(key, kind="stable") for name, key in keys.items() if key is not None}
    plain = {name: [("", order.tolist())] for name, order in ranked.items()}
    if figures.verdicts is None or figures.molecules is None:
        return plain
    verdicts, molecules = figures.verdicts, figures.molecules
    numbers = np.unique(molecules[verdicts == "keep"])
    groups = {
        (f"Keep, molecule {n}" if molecules.max() > 1 else "Keep"): (verdicts == "keep")
        & (molecules == n)
        for n in numbers
    }
    groups.update({"Unsure, worth a look": verdicts == "unsure", "Junk": verdicts == "junk"})
    sections = []
    for name, group in groups.items():
        order = ranked["score" if name == "Junk" else "size"]  # the nearest misses come first
        extent = counted(group.sum(), "class"), counted(figures.sizes[group].sum(), "particle")
        if group.any():
            sections.append((f"{name}: {', '.join(extent)}", order[group[order]].tolist()))
    return {"verdict": sections, **plain}
