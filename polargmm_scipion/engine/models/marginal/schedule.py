"""What each iteration does: from coarse detail to fine, and from too many classes to enough."""

from __future__ import annotations

import math
from typing import NamedTuple

ITERATIONS = 23
#: Band limits, in cycles across the diameter. The fit starts at the first and always reaches the
#: second; it climbs on while the half sets agree at the edge.
BANDS = 5.5, 10.0, 14.0, 20.0
CLIMBS = 0.42, 0.67, 0.9  # when, as shares of the run
SETTLING = 0.16  # the share of the run after the last move
SURPLUS = 1.4  # classes at the peak, for each one asked for
BIRTHS = 0.2  # classes founded on misfits at one time, for each one asked for


class Step(NamedTuple):
    """One iteration."""

    wide: bool = False  # search all shifts for all particles
    climb: bool = False  # first move to the next band, if there is signal there
    last: bool = False  # search as for the rest of the set
    recentre: bool = False  # afterwards bring each class's centre of mass to the middle
    classes: int | None = None  # afterwards split and merge, ending with this many
    births: int = 0  # and found this many more
    focus: bool = False  # afterwards sort the particles of each view by a domain that varies


#: Two passes learn the scale of the given averages and the spread of the shifts.
ALIGN_ONLY = Step(wide=True), Step(wide=True), Step(wide=True, last=True)


def schedule(iterations: int, classes: int) -> tuple[int, tuple[Step, ...]]:
    """Return the number of classes to start with, and the steps.

    Starting with few classes and splitting them finds the main views first. Overshooting and then
    dissolving the cheapest classes lets rare views show before they must compete for a place.
    """
    last = iterations - 1
    moves = range(last - max(round(SETTLING * iterations), 1), 1, -2)[::-1]
    shrinking = len(moves) // 3 + 1
    surplus = math.ceil(SURPLUS * classes) + 2 - classes
    targets = {
        index: classes + surplus * min(left, shrinking) // shrinking
        for left, index in enumerate(reversed(moves))
    }
    climbs = {min(round(share * iterations), last - 1) for share in CLIMBS}
    steps = tuple(
        Step(
            wide=index < 2,
            climb=index in climbs,
            last=index == last,
            focus=index == last,
            recentre=index not in targets and index < last - 1,
            classes=targets.get(index),
            births=math.ceil(BIRTHS * classes) if index in moves[2:-2] else 0,
        )
        for index in range(iterations)
    )
    return math.ceil(classes / 2) if len(moves) > 2 else classes, steps
