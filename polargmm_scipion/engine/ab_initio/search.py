"""Make candidates until the best is confirmed, under a given symmetry or under whichever fits.

Every start grows without symmetry. A group is then imposed on it, about the axes that fit best.
"""

from __future__ import annotations

from collections import Counter
from itertools import count
from typing import Callable

import numpy as np

from ..models.maps.placing import AxisFinder, Placing, agreement, superposition
from ..models.maps.records import AUTO, Symmetries
from ..models.maps.reference import CentredReference
from ..operators.symmetry import is_subgroup, point_group
from ..validation.verdict import (
    REFERENCE_LIKENESS,
    Confirmation,
    explained,
    needed_share,
)
from .candidates import Candidate, CandidateMaker
from .ranking import best_of, favourite_of, groups_tied_with, possible_core, ranked_after

#: No further start is made after so many candidates, with a given symmetry and without. They are
#: limits on time.
MOST_CANDIDATES = 8
MOST_AUTO_CANDIDATES = 26
USUAL_GROUPS = [f"{kind}{order}" for kind in "CD" for order in range(2, 9)] + ["T", "O", "I"]
#: These are tried only on a map that nearly has them. A coarse one shows no larger rings.
RARE_GROUPS = [f"{kind}{order}" for kind in "CD" for order in range(9, 13)]
GROUPS_A_START = 3  # that are tried on each start at least; a limit on time
#: Groups are tried in the order of the map's correlation with itself. That is raised by the bonus
#: for each e-fold of the order, as subgroups fit just as well, and lowered for each earlier trial.
ORDER_BONUS = 0.03
TRIAL_PENALTY = 0.1
#: A group is tried too if it leaves no more than this times the asymmetry that the favourite does.
#: A barrel has many such, and only the particles can tell them apart.
RIVAL_ASYMMETRY = 1.5
LEAST_SELF_CORRELATION = 0.7  # in right maps, wrong groups had up to 0.7, and true ones over 0.85


def usual_candidates(symmetry: str) -> int:
    """Return how many a search makes if its first two starts agree."""
    return {AUTO: 8, "C1": 3}.get(symmetry, 4)


class MapSearch:
    """Holds all candidates that were made, and knows the best."""

    def __init__(
        self,
        maker: CandidateMaker,
        symmetry: str,
        reference: CentredReference | None,
        seed: int,
    ) -> None:
        """`symmetry` is a group's name, or AUTO."""
        self._maker = maker
        self._symmetry = symmetry
        self._held = "" if symmetry == AUTO else symmetry  # the group of the best, if it is settled
        self._reference = reference
        self._rng = np.random.default_rng([seed, 2])
        self._candidates: list[Candidate] = []
        self.confirmation = Confirmation()  # of the best
        self.likely_symmetry = ""  # a larger group than the given one, if the particles favour it

    def run(self, report: Callable[[int, int], None]) -> None:
        """`report` hears how many candidates have been made, and how many are expected in all."""
        self._report = report
        self._start_until_confirmed()
        if self._symmetry == AUTO and self.best.gain <= 0:
            self._hold("C1")  # among maps that are worse than a round blur, the roundest wins
        elif self._symmetry == AUTO and self.confirmation.holds:
            self._suppose_symmetric_core()
        elif self.confirmation.holds:
            self._look_for_more_symmetry()
        report(len(self._candidates), len(self._candidates))

    @property
    def best(self) -> Candidate:
        return self.best_with(self._held) if self._held else self._favourite()

    @property
    def supposes_states(self) -> bool:
        """Tell whether the best has a group that was chosen only in case states break it."""
        favourite = self._favourite().symmetry
        return self._symmetry == AUTO and is_subgroup(favourite, self.best.symmetry)

    def return_to_favourite(self) -> None:
        self._hold(self._favourite().symmetry)

    def best_with(self, symmetry: str) -> Candidate:
        return best_of(self._candidates, symmetry)

    def ranking(self) -> Symmetries:
        """A given symmetry comes first only if the particles favour it."""
        first = self.best if self._symmetry == AUTO else self._favourite()
        return ranked_after(first, self._candidates)

    def doubts(self) -> list[str]:
        """Return warnings on a map that holds in itself."""
        doubts = []
        likeness = self.confirmation.likeness
        if self._reference is not None and likeness < REFERENCE_LIKENESS:
            doubts.append(
                f"The map is not much like the reference (correlation {likeness:.2f}), so its "
                "frame and hand may be arbitrary. Check the reference and its pixel size."
            )
        if self._symmetry == AUTO and (tied := groups_tied_with(self.best, self._candidates)):
            doubts.append(
                f"The particles fit {' and '.join(tied)} as well as {self.best.symmetry}, which "
                "was taken as the largest. Only views along a ring's axis tell its number of "
                "subunits."
            )
        return doubts

    def _favourite(self) -> Candidate:
        return favourite_of(self._candidates)

    def _start_until_confirmed(self) -> None:
        is_auto = self._symmetry == AUTO
        most = MOST_AUTO_CANDIDATES if is_auto else MOST_CANDIDATES
        for start in count():
            if start == 0 and self._reference is not None:
                plain = self._maker.from_reference(start, self._reference.volume)
            else:
                plain = self._maker.from_nothing(start)
            self._add(plain)
            if is_auto:
                if start and self._confirm():
                    return
                self._explore(plain)
            elif self._symmetry != "C1":
                self._impose(self._symmetry, plain)
            if self._confirm() or (start and len(self._candidates) >= most):
                return

    def _look_for_more_symmetry(self) -> None:
        self._climb(self.best)
        favourite = self._favourite().symmetry
        if is_subgroup(self._symmetry, favourite):
            self.likely_symmetry = favourite

    def _suppose_symmetric_core(self) -> None:
        if core := possible_core(self._candidates):
            self._hold(core.symmetry)

    def _hold(self, symmetry: str) -> None:
        self._held = symmetry
        self._confirm()

    def _explore(self, plain: Candidate) -> None:
        """Try the most promising groups on a start, and any untried one that it has as nearly."""
        finder = AxisFinder(self._maker.cube, plain.volume, self._rng)
        axes = self._axes_of_larger_groups(finder, plain.symmetry)
        trials = Counter(each.symmetry for each in self._candidates)
        names = sorted(axes, key=lambda name: TRIAL_PENALTY * trials[name] - _promise(name, axes))
        before = self._favourite()
        for rank, name in enumerate(names):
            favourite = self._favourite().symmetry
            fit = axes[favourite].score if favourite in axes else 1
            is_near = 1 - axes[name].score <= RIVAL_ASYMMETRY * (1 - fit)
            is_rival = is_near and not is_subgroup(name, favourite)
            if rank < GROUPS_A_START or (is_rival and not trials[name]):
                self._add(self._maker.with_symmetry(name, plain.start, finder, axes[name]))
        while self._favourite() is not before and self._favourite() is not plain:
            before = self._favourite()
            self._climb(before)

    def _climb(self, source: Candidate) -> None:
        """Try the most promising of the larger groups that a candidate nearly has."""
        finder = AxisFinder(self._maker.cube, source.volume, self._rng)
        axes = self._axes_of_larger_groups(finder, source.symmetry)
        near = [name for name in axes if axes[name].score >= LEAST_SELF_CORRELATION]
        if near:
            name = max(near, key=lambda name: _promise(name, axes))
            self._add(self._maker.with_symmetry(name, source.start, finder, axes[name]))

    def _axes_of_larger_groups(self, finder: AxisFinder, symmetry: str) -> dict[str, Placing]:
        names = [name for name in USUAL_GROUPS + RARE_GROUPS if is_subgroup(symmetry, name)]
        axes = {name: finder.find(point_group(name), self._rng) for name in names}
        return {
            name: placing
            for name, placing in axes.items()
            if name in USUAL_GROUPS or placing.score >= LEAST_SELF_CORRELATION
        }

    def _impose(self, symmetry: str, source: Candidate) -> None:
        finder = AxisFinder(self._maker.cube, source.volume, self._rng)
        axes = finder.find(point_group(symmetry), self._rng)
        self._add(self._maker.with_symmetry(symmetry, source.start, finder, axes))

    def _add(self, candidate: Candidate) -> None:
        self._candidates.append(candidate)
        made = len(self._candidates)
        self._report(made, max(usual_candidates(self._symmetry), made + 2))

    def _confirm(self) -> bool:
        """Renew the `confirmation`, and tell whether the search may end."""
        cube = self._maker.cube
        likeness = 0.0
        if self._reference is not None:
            reference = self._reference.volume
            likeness = superposition(cube, reference, self.best.volume, self._rng).score
        self.confirmation = Confirmation(likeness=likeness)
        if not self.confirmation.holds and (witness := self._witness()):
            agreed = agreement(cube, self.best.volume, witness.volume, self._rng)
            self.confirmation = Confirmation(agreed, likeness)
        class_gains = self._maker.left_out.class_gains
        is_enough = explained(self.best.gains, class_gains) >= needed_share(class_gains)
        return self.confirmation.holds and is_enough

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
        return best_of(witnesses) if witnesses else None


def _promise(name: str, axes: dict[str, Placing]) -> float:
    return axes[name].score + ORDER_BONUS * np.log(len(point_group(name)))
