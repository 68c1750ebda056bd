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
    """Classes are named by their indices."""

    offered: frozenset[int]  # kept if they meet the limits
    pinned: frozenset[int]  # kept in any case
    limits: Choice


class Marks:
    """A choice of classes, by their indices, that can be undone step by step.

    It has the rule of the report's choice.js: limits only ever drop classes, and never one that a
    click has pinned. `scores` are those of each class's members, and `least` is the one that they
    need at first: by default, the run's cut.
    """

    def __init__(
        self,
        figures: Figures,
        kept: np.ndarray | None = None,
        scores: Sequence[np.ndarray] | None = None,
        least: float | None = None,
    ) -> None:
        self._figures = figures
        self._scores = scores
        every = np.ones(len(figures.ids), bool)
        self._recommended = every if figures.selected is None else figures.selected
        kept = self._recommended if kept is None else kept
        least = figures.cut if least is None else least
        self._state = self._opening(kept, least)
        self._past: list[_State] = []
        self._dragging = False

    @property
    def kept(self) -> np.ndarray:
        try:
            passing = self._mask(self._state.offered) & self.limits.apply(self._figures)
        except InputError:  # none meets them
            return self.pinned
        return self.pinned | passing

    @property
    def pinned(self) -> np.ndarray:
        return self._mask(self._state.pinned)

    @property
    def held(self) -> np.ndarray:
        """The classes that only the limits keep out."""
        return self._mask(self._state.offered) & ~self.kept

    @property
    def limits(self) -> Choice:
        return self._state.limits

    @property
    def fields(self) -> dict[str, Any]:
        """This choice in the form of *select classes*. A junk class is added, and so is whole."""
        ids, kept, least = self._figures.ids, self.kept, self.limits.min_particle_score
        if not (least and (kept & self._recommended).any()):
            return {"classIds": spell_ids(ids[kept])}
        scored, added = (spell_ids(ids[kept & (self._recommended == it)]) for it in (True, False))
        return {"classIds": scored, "addIds": added, "minParticleScore": least}

    def mark(self, indices: Iterable[int], keep: bool) -> None:
        """Keep and pin these classes, or drop them."""
        these = self._with_members(indices)
        state = self._state
        if keep:
            self._change(replace(state, pinned=state.pinned | these))
        else:
            self._change(_State(state.offered - these, state.pinned - these, state.limits))

    def offer(self, indices: Iterable[int]) -> None:
        """Keep those of these classes that meet the limits, now or after the limits have moved."""
        offered = self._state.offered | self._with_members(indices)
        self._change(replace(self._state, offered=offered))

    def unpin(self, indices: Iterable[int]) -> None:
        """Leave it to the limits whether those of these classes that are pinned stay."""
        state = self._state
        these = state.pinned.intersection(indices)
        self._change(_State(state.offered | these, state.pinned - these, state.limits))

    def limit(self, **changes: Any) -> None:
        """Move a limit. The moves up to `end_drag` are undone together."""
        state = replace(self._state, limits=replace(self.limits, **changes))
        if self._dragging:
            self._state = state
        elif state != self._state:
            self._change(state)
            self._dragging = True

    def end_drag(self) -> None:
        self._dragging = False

    def reset(self) -> None:
        self._change(self._opening(self._recommended, self._figures.cut))

    def undo(self) -> None:
        self.end_drag()
        if self._past:
            self._state = self._past.pop()

    def _change(self, state: _State) -> None:
        self.end_drag()
        if state != self._state:
            self._past.append(self._state)
            self._state = state

    def _opening(self, kept: np.ndarray, least: float) -> _State:
        limits = Choice(min_size=0, min_particle_score=least if self._scores else 0)
        return _State(self._with_members(np.flatnonzero(kept)), frozenset(), limits)

    def _with_members(self, indices: Iterable[int]) -> frozenset[int]:
        return frozenset(int(index) for index in indices if self._figures.sizes[index])

    def _mask(self, indices: frozenset[int]) -> np.ndarray:
        mask = np.zeros(len(self._figures.ids), bool)
        mask[list(indices)] = True
        return mask

    def __str__(self) -> str:
        sizes = passing = self._figures.sizes
        if self._scores:
            least = np.float32(self.limits.min_particle_score or 0) * self._recommended
            passing = np.array([np.sum(own >= low) for own, low in zip(self._scores, least)])
        count = passing[self.kept].sum()
        summary = (
            f"Keeping {self.kept.sum():,} of {counted(len(sizes), 'class')}, {count:,} of "
            f"{counted(sizes.sum(), 'particle')} ({percent(count, sizes.sum())})"
        )
        if self.held.any():
            summary += f"; the limits hold back {counted(self.held.sum(), 'class')}"
        return summary


def orders(figures: Figures, views: np.ndarray | None = None) -> dict[str, Sections]:
    """Return each order that these classes allow. `views` groups those that look alike."""
    keys = {
        "size": -figures.sizes,
        "grade": None if figures.scores is None else -figures.scores,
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
    junk = _sections(figures, {"Junk": verdicts == "junk"}, ranked["grade"])  # nearest misses first
    return {"verdict": good + junk, **found}


def _sections(figures: Figures, groups: dict[str, np.ndarray], order: np.ndarray) -> Sections:
    """Return a section for each mask that has classes, with those in this order."""
    sections = []
    for name, group in groups.items():
        extent = counted(group.sum(), "class"), counted(figures.sizes[group].sum(), "particle")
        if group.any():
            sections.append((f"{name}: {', '.join(extent)}", order[group[order]].tolist()))
    return sections
