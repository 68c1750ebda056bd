"""Make candidates until the best is confirmed, under a given symmetry or under whichever fits.

Every start grows without symmetry. A group is then imposed on it, about the axes where it fits best.
"""

from __future__ import annotations

from collections import Counter
from itertools import count
from typing import Callable

import numpy as np

from ..models.maps.placing import AxisFinder, Placing, agreement, superposition
from ..models.maps.records import AUTO, Symmetries
from ..operators.statistics import standard_error
from ..operators.symmetry import is_subgroup, point_group
from ..validation.verdict import LEAST_EXPLAINED, Confirmation, does_as_well, explained
from .candidates import Candidate, CandidateMaker

#: No further start is made after so many candidates, with a given symmetry and without. They are
#: limits on time.
MOST_CANDIDATES = 8
MOST_AUTO_CANDIDATES = 26
#: The groups that are tried unasked. A coarse map cannot show more subunits in a ring.
GROUPS = [f"{kind}{order}" for kind in "CD" for order in range(2, 13)] + ["T", "O", "I"]
GROUPS_A_START = 3  # that are tried on each start at least; a limit on time
#: Groups are tried in the order of the map's correlation with itself. That is raised by the bonus
#: for each e-fold of the order, as subgroups fit just as well, and lowered for each earlier trial.
ORDER_BONUS = 0.03
TRIAL_PENALTY = 0.1
#: A barrel has many groups within this correlation, and only the particles can tell them apart.
RIVAL_MARGIN = 0.05
LEAST_SELF_CORRELATION = 0.7  # in right maps, wrong groups had up to 0.7, and true ones over 0.85
#: Of a map's gain: what a larger group may lose and still be chosen. A map under a subgroup has
#: several images for each true view, which make up for the steps between directions and for junk.
LARGER_GROUP_ALLOWANCE = 0.015


class MapSearch:
    """Holds all candidates that were made, and knows the best."""

    def __init__(
        self,
        maker: CandidateMaker,
        symmetry: str,
        reference: np.ndarray | None,
        seed: int,
        report: Callable[[int], None],
    ) -> None:
        """`symmetry` is a group's name, or AUTO. A `reference` lies on the `maker`'s cube.

        `report` hears the number of candidates, whenever one is added.
        """
        self._maker = maker
        self._symmetry = symmetry
        self._reference = reference
        self._rng = np.random.default_rng([seed, 2])
        self._report = report
        self._candidates: list[Candidate] = []
        self.confirmation = Confirmation()  # of the best

    def run(self) -> None:
        is_auto = self._symmetry == AUTO
        for start in count():
            if start == 0 and self._reference is not None:
                plain = self._maker.from_reference(start, self._reference)
            else:
                plain = self._maker.from_nothing(start)
            self._add(plain)
            if is_auto:
                if start and self._confirm():
                    return
                self._explore(plain)
            elif self._symmetry != "C1":
                self._impose(self._symmetry, plain)
            most = MOST_AUTO_CANDIDATES if is_auto else MOST_CANDIDATES
            if self._confirm() or (start and len(self._candidates) >= most):
                return

    @property
    def best(self) -> Candidate:
        return self._favourite() if self._symmetry == AUTO else self.best_with(self._symmetry)

    def best_with(self, symmetry: str) -> Candidate:
        return _best_of([each for each in self._candidates if each.symmetry == symmetry])

    def likely_symmetry(self) -> str:
        """Try a larger group than the given one. Return it if the particles favour it, else ""."""
        if self._symmetry == AUTO:
            return ""
        self._climb(self.best)
        favourite = self._favourite().symmetry
        return favourite if is_subgroup(self._symmetry, favourite) else ""

    def ranking(self) -> Symmetries:
        """Return the groups that were tried: the favourite, and then the others by their gains."""
        first = self._favourite()
        names = sorted({each.symmetry for each in self._candidates} - {first.symmetry})
        ranked = [first, *sorted(map(self.best_with, names), key=lambda each: -each.gain)]
        return Symmetries(
            names=np.array([each.symmetry for each in ranked]),
            margins=np.array([first.gain - each.gain for each in ranked]),
            errors=np.array([standard_error(first.gains - each.gains) for each in ranked]),
        )

    def _favourite(self) -> Candidate:
        """Return the candidate that gains most, or one that does as well under a larger group."""
        ranked = sorted(self._candidates, key=lambda each: -each.gain)
        favourite = ranked[0]
        for each in ranked:
            is_larger = is_subgroup(favourite.symmetry, each.symmetry)
            if is_larger and does_as_well(each.gains, ranked[0].gains, LARGER_GROUP_ALLOWANCE):
                favourite = each
        return favourite

    def _explore(self, plain: Candidate) -> None:
        """Try the most promising groups on a start, and any untried one that it has as nearly."""
        finder = AxisFinder(self._maker.cube, plain.volume)
        axes = self._axes_of_larger_groups(finder, plain.symmetry)
        trials = Counter(each.symmetry for each in self._candidates)
        names = sorted(axes, key=lambda name: TRIAL_PENALTY * trials[name] - _promise(name, axes))
        before = self._favourite()
        for rank, name in enumerate(names):
            favourite = self._favourite().symmetry
            fit = axes[favourite].score if favourite in axes else 1
            is_rival = axes[name].score >= fit - RIVAL_MARGIN and not is_subgroup(name, favourite)
            if rank < GROUPS_A_START or (is_rival and not trials[name]):
                self._add(self._maker.with_symmetry(name, plain.start, finder, axes[name]))
        while self._favourite() is not before and self._favourite() is not plain:
            before = self._favourite()
            self._climb(before)

    def _climb(self, source: Candidate) -> None:
        """Try the most promising of the larger groups that a candidate nearly has."""
        finder = AxisFinder(self._maker.cube, source.volume)
        axes = self._axes_of_larger_groups(finder, source.symmetry)
        near = [name for name in axes if axes[name].score >= LEAST_SELF_CORRELATION]
        if near:
            name = max(near, key=lambda name: _promise(name, axes))
            self._add(self._maker.with_symmetry(name, source.start, finder, axes[name]))

    def _axes_of_larger_groups(self, finder: AxisFinder, symmetry: str) -> dict[str, Placing]:
        names = [name for name in GROUPS if is_subgroup(symmetry, name)]
        return {name: finder.find(point_group(name), self._rng) for name in names}

    def _impose(self, symmetry: str, source: Candidate) -> None:
        finder = AxisFinder(self._maker.cube, source.volume)
        axes = finder.find(point_group(symmetry), self._rng)
        self._add(self._maker.with_symmetry(symmetry, source.start, finder, axes))

    def _add(self, candidate: Candidate) -> None:
        self._candidates.append(candidate)
        self._report(len(self._candidates))

    def _confirm(self) -> bool:
        """Renew the `confirmation`, and tell whether the search may end."""
        cube = self._maker.cube
        likeness = 0.0
        if self._reference is not None:
            likeness = superposition(cube, self._reference, self.best.volume, self._rng).score
        self.confirmation = Confirmation(likeness=likeness)
        if not self.confirmation.holds and (witness := self._witness()):
            agreed = agreement(cube, self.best.volume, witness.volume, self._rng)
            self.confirmation = Confirmation(agreed, likeness)
        share = explained(self.best.gains, self._maker.left_out.class_gains)
        return self.confirmation.holds and share >= LEAST_EXPLAINED

    def _witness(self) -> Candidate | None:
        """Return the best candidate that has the best's symmetry, but descends from another start.

        The latest other start is given that symmetry first, if it has not had it.
        """
        best = self.best
        others = [each for each in self._candidates if each.start != best.start]
        if not others:
            return None
        latest = max(each.start for each in others)
        descendants = [each for each in others if each.start == latest]
        if all(each.symmetry != best.symmetry for each in descendants):
            self._impose(best.symmetry, descendants[0])
            best = self.best
        alike = [each for each in self._candidates if each.symmetry == best.symmetry]
        witnesses = [each for each in alike if each.start != best.start]
        return _best_of(witnesses) if witnesses else None


def _best_of(candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda each: each.gain)


def _promise(name: str, axes: dict[str, Placing]) -> float:
    return axes[name].score + ORDER_BONUS * np.log(len(point_group(name)))
