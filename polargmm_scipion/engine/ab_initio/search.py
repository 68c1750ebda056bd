"""Make candidates until the best is confirmed, under a given symmetry or under whichever fits."""

from __future__ import annotations

from collections import Counter
from typing import Callable

import numpy as np

from ..models.maps.placing import AxisFinder, Placing, agreement
from ..models.maps.records import AUTO, Symmetries
from ..operators.statistics import standard_error
from ..operators.symmetry import is_subgroup, point_group
from ..validation.verdict import LEAST_AGREEMENT, rivals_classes
from .candidates import Candidate, CandidateMaker

MOST_STARTS = 5  # as many as a job of a minute has time for
#: The groups that are tried unasked. A coarse map cannot show more subunits in a ring.
GROUPS = [f"{kind}{order}" for kind in "CD" for order in range(2, 13)] + ["T", "O", "I"]
GROUPS_A_START = 3  # that are tried on each start; a limit on time
#: Groups are tried in the order of the map's correlation with itself. It is raised by this much for
#: each e-fold of the order, as subgroups fit just as well, and lowered for each earlier trial.
ORDER_BONUS = 0.03
TRIAL_PENALTY = 0.1
#: A barrel or a shell has many groups about as nearly, and only the particles can tell them apart.
RIVAL_MARGIN = 0.05
LEAST_SELF_CORRELATION = 0.6  # wrong groups had 0.3 to 0.7 in right maps, and true ones over 0.85
#: Of a map's gain: what a larger group may lose and still be chosen. A map under a subgroup has
#: several images for each true view, which make up for the steps between directions and for junk.
LARGER_GROUP_ALLOWANCE = 0.015


class MapSearch:
    """Holds all candidates that were made, and knows the best."""

    def __init__(self, maker: CandidateMaker, symmetry: str, seed: int) -> None:
        """`symmetry` is a group's name, or AUTO."""
        self._maker = maker
        self._symmetry = symmetry
        self._rng = np.random.default_rng([seed, 2])
        self._candidates: list[Candidate] = []
        self._trials: Counter[str] = Counter()  # of each group
        self.agreement = 0.0  # of the best with the best of another start

    def run(self, report: Callable[[float], None]) -> None:
        for start in range(MOST_STARTS):
            plain = self._maker.from_nothing(start)
            self._candidates.append(plain)
            if self._symmetry == AUTO:
                self._confirm()
                if self._is_confirmed():
                    break
                self._explore(plain)
            elif self._symmetry != "C1":
                self._impose(self._symmetry, plain)
            self._confirm()
            if self._is_confirmed():
                break
            report((start + 1) / (start + 2))

    @property
    def best(self) -> Candidate:
        return self._favourite() if self._symmetry == AUTO else self.best_with(self._symmetry)

    def best_with(self, symmetry: str) -> Candidate:
        own = [each for each in self._candidates if each.symmetry == symmetry]
        return max(own, key=lambda each: each.gain)

    def likely_symmetry(self) -> str:
        """Try the most promising larger group. Return it if the particles favour it, else ""."""
        best = self.best
        if self._symmetry != AUTO:
            self._climb(best)
        favourite = self._favourite().symmetry
        return favourite if is_subgroup(best.symmetry, favourite) else ""

    def ranking(self) -> Symmetries:
        """Return the groups that were tried: the favourite, and then the others by their gains."""
        first = self._favourite()
        names = {each.symmetry for each in self._candidates} - {first.symmetry}
        others = sorted(map(self.best_with, sorted(names)), key=lambda each: -each.gain)
        ranked = [first, *others]
        return Symmetries(
            names=np.array([each.symmetry for each in ranked]),
            margins=np.array([first.gain - each.gain for each in ranked]),
            errors=np.array([standard_error(first.gains - each.gains) for each in ranked]),
        )

    def _favourite(self) -> Candidate:
        """Return the candidate that gains most, or one that does as well under a larger group."""
        ranked = sorted(self._candidates, key=lambda each: -each.gain)
        favourite = ranked[0]
        least = favourite.gain - LARGER_GROUP_ALLOWANCE * abs(favourite.gain)
        for each in ranked:
            if each.gain >= least and is_subgroup(favourite.symmetry, each.symmetry):
                favourite = each
        return favourite

    def _explore(self, plain: Candidate) -> None:
        """Try the most promising groups on a start, and then any that it has as nearly."""
        finder, axes = self._larger_groups(plain)
        before = self._favourite()
        for rank, name in enumerate(axes):
            favourite = self._favourite().symmetry
            fit = axes[favourite].score if favourite in axes else 1
            is_rival = axes[name].score >= fit - RIVAL_MARGIN and not is_subgroup(name, favourite)
            if rank < GROUPS_A_START or (is_rival and not self._trials[name]):
                self._add(name, plain, finder, axes[name])
        while self._favourite() is not before and self._favourite() is not plain:
            before = self._favourite()
            self._climb(before)

    def _climb(self, source: Candidate) -> None:
        """Try the larger group that a candidate has most nearly, if that is near at all."""
        finder, axes = self._larger_groups(source)
        near = [name for name in axes if axes[name].score >= LEAST_SELF_CORRELATION]
        if near:
            self._add(near[0], source, finder, axes[near[0]])

    def _larger_groups(self, source: Candidate) -> tuple[AxisFinder, dict[str, Placing]]:
        """Return the axes of each, the most promising first."""
        finder = AxisFinder(self._maker.cube, source.volume)
        names = [name for name in GROUPS if is_subgroup(source.symmetry, name)]
        axes = {name: finder.find(point_group(name), self._rng) for name in names}

        def promise(name: str) -> float:
            bonus = ORDER_BONUS * np.log(len(point_group(name)))
            penalty = TRIAL_PENALTY * self._trials[name] * (source.symmetry == "C1")
            return axes[name].score + bonus - penalty

        return finder, {name: axes[name] for name in sorted(names, key=promise, reverse=True)}

    def _impose(self, symmetry: str, source: Candidate) -> None:
        finder = AxisFinder(self._maker.cube, source.volume)
        self._add(symmetry, source, finder, finder.find(point_group(symmetry), self._rng))

    def _add(self, symmetry: str, source: Candidate, finder: AxisFinder, axes: Placing) -> None:
        self._trials[symmetry] += 1
        self._candidates.append(self._maker.with_symmetry(symmetry, source.start, finder, axes))

    def _confirm(self) -> None:
        """Hold the best against the next best of its symmetry that descends from another start."""
        best = self.best
        others = [each for each in self._candidates if each.start != best.start]
        if not others:
            return
        newest = max(each.start for each in others)
        own = [each for each in others if each.start == newest]
        if best.symmetry not in {each.symmetry for each in own}:
            self._impose(best.symmetry, own[0])
        best = self.best
        witnesses = [
            each
            for each in self._candidates
            if each.symmetry == best.symmetry and each.start != best.start
        ]
        witness = max(witnesses, key=lambda each: each.gain)
        self.agreement = agreement(self._maker.cube, best.volume, witness.volume, self._rng)

    def _is_confirmed(self) -> bool:
        class_gains = self._maker.left_out.class_gains
        return self.agreement >= LEAST_AGREEMENT and rivals_classes(self.best.gains, class_gains)
