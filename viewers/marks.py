"""The classes that a user has marked to keep, and the order in which a gallery shows them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Iterable, List, Sequence, Tuple

import numpy as np

from polargmm_scipion.choice import Choice, Figures, spell_ids
from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted, percent

#: Headings, each with the indices of the classes under it.
Sections = List[Tuple[str, List[int]]]


@dataclass(frozen=True)
class _State:
    offered: np.ndarray  # kept if they meet the limits
    clicked: np.ndarray  # kept in any case
    limits: Choice
    dragged: bool = False


class Marks:
    """A choice of classes, by their indices, that can be undone step by step.

    It has the report's rule: limits only ever drop classes, and never one that a click has kept.
    `scores` are those of each class's members, and `least` is the one that they need at first:
    by default, the run's cut.
    """

    def __init__(
        self,
        figures: Figures,
        kept: np.ndarray | None = None,
        scores: Sequence[np.ndarray] | None = None,
        least: float | None = None,
    ) -> None:
        self._figures, self._scores, none = figures, scores, np.zeros(len(figures.ids), bool)
        self._recommended = ~none if figures.selected is None else figures.selected
        least = figures.cut if least is None else least
        limits = Choice(min_size=0, min_particle_score=least if scores else 0)
        self._history = [_State(self._recommended if kept is None else kept, none, limits)]

    @property
    def kept(self) -> np.ndarray:
        state = self._history[-1]
        try:
            return state.clicked | state.offered & state.limits.apply(self._figures)
        except InputError:  # none meets them
            return state.clicked

    @property
    def limits(self) -> Choice:
        return self._history[-1].limits

    @property
    def fields(self) -> dict[str, Any]:
        """This choice in the form of *select classes*. A junk class is added, and so is whole."""
        ids, kept, least = self._figures.ids, self.kept, self.limits.min_particle_score
        if not (least and (kept & self._recommended).any()):
            return {"classIds": spell_ids(ids[kept])}
        scored, added = (spell_ids(ids[kept & (self._recommended == it)]) for it in (True, False))
        return {"classIds": scored, "addIds": added, "minParticleScore": least}

    def mark(self, indices: Iterable[int], keep: bool) -> None:
        last, these = self._history[-1], np.isin(np.arange(len(self._recommended)), list(indices))
        self._history.append(
            _State(last.offered & ~these, np.where(these, keep, last.clicked), last.limits)
        )

    def mark_all(self, keep: bool) -> None:
        last = self._history[-1]
        self._history.append(
            _State(np.full_like(last.offered, keep), last.clicked & keep, last.limits)
        )

    def limit(self, **changes: Any) -> None:
        last = self._history[-1]
        limits = replace(last.limits, **changes)
        if limits != last.limits:
            if last.dragged:
                self._history.pop()
            self._history.append(replace(last, limits=limits, dragged=True))

    def reset(self) -> None:
        self._history.append(Marks(self._figures, scores=self._scores)._history[0])

    def undo(self) -> None:
        if len(self._history) > 1:
            self._history.pop()

    def __str__(self) -> str:
        sizes = passing = self._figures.sizes
        if self._scores:
            least = np.float32(self.limits.min_particle_score or 0) * self._recommended
            passing = np.array([np.sum(own >= low) for own, low in zip(self._scores, least)])
        count = passing[self.kept].sum()
        return (
            f"Keeping {self.kept.sum():,} of {counted(len(sizes), 'class')}, {count:,} of "
            f"{counted(sizes.sum(), 'particle')} ({percent(count, sizes.sum())})"
        )


def orders(figures: Figures, views: np.ndarray | None = None) -> dict[str, Sections]:
    """Return each order that these classes allow. `views` groups those that look alike."""
    keys = {
        "size": -figures.sizes,
        "score": None if figures.scores is None else -figures.scores,
        "resolution": figures.resolution,
        "number": figures.ids,
    }
    ranked = {name: np.argsort(key, kind="stable") for name, key in keys.items() if key is not None}
    found = {name: [("", order.tolist())] for name, order in ranked.items()}
    if views is not None and views.any():
        groups = {f"View {view}": views == view for view in np.unique(views[views > 0])}
        groups["No view (junk, or no signal)"] = views == 0
        found["similarity"] = _sections(figures, groups, ranked["size"])
    if figures.verdicts is None or figures.molecules is None:
        return found
    verdicts, molecules = figures.verdicts, figures.molecules
    groups = {"Unsure, worth a look": verdicts == "unsure"}
    for molecule in np.unique(molecules[verdicts == "keep"]):
        name = f"Keep, molecule {molecule}" if molecules.max() > 1 else "Keep"
        groups[name] = (verdicts == "keep") & (molecules == molecule)
    good = _sections(figures, groups, ranked["size"])
    junk = _sections(figures, {"Junk": verdicts == "junk"}, ranked["score"])  # nearest misses first
    return {"verdict": good + junk, **found}


def _sections(figures: Figures, groups: dict[str, np.ndarray], order: np.ndarray) -> Sections:
    """Return a section for each mask that has classes, with those in this order."""
    sections = []
    for name, group in groups.items():
        extent = counted(group.sum(), "class"), counted(figures.sizes[group].sum(), "particle")
        if group.any():
            sections.append((f"{name}: {', '.join(extent)}", order[group[order]].tolist()))
    return sections
