"""Which of some candidates the left-out particles favour."""

from __future__ import annotations

import numpy as np

from ..models.maps.records import Symmetries
from ..operators.statistics import standard_error
from ..operators.symmetry import is_subgroup, point_group
from ..validation.verdict import CORE_ALLOWANCE, does_as_well
from .candidates import Candidate

#: Of a map's gain: what a larger group may lose and still be chosen. The first is the scatter among
#: starts of one map. But a map under a subgroup also has several images for each true view, which
#: make up for junk and for the steps between directions.
TIE_ALLOWANCE = 0.004
SUPERGROUP_ALLOWANCE = 0.015


def best_of(candidates: list[Candidate], symmetry: str | None = None) -> Candidate:
    """Return the one that gains most, of all or of those with a symmetry."""
    own = [each for each in candidates if symmetry in (None, each.symmetry)]
    return max(own, key=lambda each: each.gain)


def favourite_of(candidates: list[Candidate]) -> Candidate:
    """Of those that do as well as any, return the one with the fewest unknowns."""
    top = best_of(candidates)

    def is_tied(each: Candidate) -> bool:
        is_nested = is_subgroup(top.symmetry, each.symmetry)
        allowance = SUPERGROUP_ALLOWANCE if is_nested else TIE_ALLOWANCE
        return does_as_well(each.gains, top.gains, allowance)

    return _simplest_of([each for each in candidates if is_tied(each)])


def possible_core(candidates: list[Candidate]) -> Candidate | None:
    """Return one under a larger group than the favourite's, which a partner alone may break."""
    favourite = favourite_of(candidates)
    cores = [
        each
        for each in candidates
        if is_subgroup(favourite.symmetry, each.symmetry)
        and does_as_well(each.gains, favourite.gains, CORE_ALLOWANCE)
    ]
    return _simplest_of(cores) if cores else None


def groups_tied_with(chosen: Candidate, candidates: list[Candidate]) -> list[str]:
    """Return the groups that fit as well as the chosen one, though it does not contain them."""
    tied = {
        each.symmetry
        for each in candidates
        if does_as_well(each.gains, chosen.gains, TIE_ALLOWANCE)
    }
    return sorted(
        name for name in tied - {chosen.symmetry} if not is_subgroup(name, chosen.symmetry)
    )


def ranked_after(first: Candidate, candidates: list[Candidate]) -> Symmetries:
    """Return the group of `first`, and then the other groups by their gains."""
    names = sorted({each.symmetry for each in candidates} - {first.symmetry})
    others = [best_of(candidates, name) for name in names]
    ranked = [first, *sorted(others, key=lambda each: -each.gain)]
    return Symmetries(
        names=np.array([each.symmetry for each in ranked]),
        margins=np.array([first.gain - each.gain for each in ranked]),
        errors=np.array([standard_error(first.gains - each.gains) for each in ranked]),
    )


def _simplest_of(candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda each: (len(point_group(each.symmetry)), each.gain))
