"""What to simulate."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..engine.inputs import MAX_BOX, MAX_CLASSES, MAX_PARTICLES, MIN_BOX
from ..errors import check_ranges
from .junk import USUAL_KINDS, kind_numbers


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a simulated set, apart from the map."""

    count: int = 2000
    box: int | None = None  # pixels; None keeps the map's pixel size, within the limits on a box
    fill: float | None = None  # particle diameter / box; None shows the map's whole field
    views: int = 10  # distinct views; 0 for every direction
    jitter: float = 2.0  # degrees; standard deviation of each of the two tilts around a view
    rarest: float = 1.0  # population of the rarest view / that of the commonest
    snr: float = 0.2  # variance of the signal / that of the noise, over the box; inf for no noise
    max_shift: float = 0.0  # Å; shifts are uniform over a disc of this radius
    ctf: bool = False  # apply a CTF and colour the noise
    dark: bool = False  # dark particles on a light background
    junk: float = 0.0  # share of the picks that are junk
    seed: int = 0
    junk_kinds: str = USUAL_KINDS  # names with commas between them, or "all"
    neighbours: int = 0  # other particles around each pick
    second_state: float = 0.0  # share of the particles that have a partner bound

    def __post_init__(self) -> None:
        ranges = {
            "count": (1, MAX_PARTICLES),
            "box": (MIN_BOX, MAX_BOX),
            "fill": (0.1, 1),
            "views": (0, MAX_CLASSES),
            "jitter": (0, 90),
            "rarest": (1e-6, 1),
            "snr": (0, math.inf),
            "max_shift": (0, 100_000),
            "junk": (0, 1),
            "seed": (0, 2**63),
            "neighbours": (0, 6),
            "second_state": (0, 1),
        }
        check_ranges(self, ranges)
        kind_numbers(self.junk_kinds)
