"""The rule of clicks and thresholds, as cases that both the report and Scipion's gallery must pass.

class        1     2     3     4     5     6     7     8     9    10    11    12
grade     0.97   0.2   0.9   0.6  0.98  0.05  0.55   0.8   0.4  0.99  0.93   0.1
particles   70    60    50    45    40    35    30    25    20    15    10     0
Å            8     -    10    11    12    13    14    15    16    17    18     -
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pytest

from .runs import known_result

SIZES = np.array([70, 60, 50, 45, 40, 35, 30, 25, 20, 15, 10, 0])
RESOLUTION = np.array([8, np.inf, 10, 11, 12, 13, 14, 15, 16, 17, 18, np.inf])


class Outcome(NamedTuple):
    selected: str
    pinned: str = ""
    held: str = ""


#: Steps, from the recommendation on, and the classes that they leave in each state.
CASES = {
    "grade 0.9": Outcome("1,3,5,10-11", held="4,7-8"),
    "size 30": Outcome("1,3-5,7", held="8,10-11"),
    "all; resolution 12": Outcome("1,3-5", held="2,6-11"),
    "grade 0.1": Outcome("1,3-5,7-8,10-11"),
    "none; size 10": Outcome(""),
    "click 2; grade 1": Outcome("2", pinned="2", held="1,3-5,7-8,10-11"),
    "click 2; grade 0.6; unpin 2": Outcome("1,3-5,8,10-11", held="2,7"),
    "click 2; click 6; unpin 6": Outcome("1-8,10-11", pinned="2"),
    "click 2; click 6; grade 0.1; unpin": Outcome("1-5,7-8,10-11", held="6"),
    "grade 0.9; click 4; all": Outcome("1,3-5,10-11", pinned="4", held="2,6-9"),
    "grade 0.9; click 4; click 4; grade 0.5": Outcome("1,3,5,7-8,10-11"),
    "grade 0.9; all; grade 0.4": Outcome("1,3-5,7-11", held="2,6"),
    "click 2; grade 0.9; none": Outcome(""),
    "click 2; grade 0.9; reset": Outcome("1,3-5,7-8,10-11"),
    "grade 0.9; size 45; undo": Outcome("1,3,5,10-11", held="4,7-8"),
    "click 2; unpin 2; undo": Outcome("1-5,7-8,10-11", pinned="2"),
    "click 1; click 12; undo": Outcome("1,3-5,7-8,10-11"),
}

each_case = pytest.mark.parametrize("steps, outcome", CASES.items(), ids=list(CASES))


def follow(steps, user):
    """Call the method of `user` that each step names, with the step's number if it has one."""
    for step in steps.split(";"):
        action, *number = step.split()
        getattr(user, action)(*number)


@lru_cache(maxsize=None)
def tabled_result():
    result = known_result()
    labels = np.arange(12).repeat(SIZES)
    found = replace(result.particles, labels=labels, duplicate=np.zeros(len(labels), bool))
    classes = replace(result.classes, sizes=SIZES, resolution=RESOLUTION, duplicates=0 * SIZES)
    return replace(result, particles=found, classes=classes)
