"""What the E-steps of one iteration have in common: the levels of detail, and their grids."""

from __future__ import annotations

import math
from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..columns import TINY, take
from ..operators.basis import SteerableBasis
from ..operators.grids import ring_grid
from ..operators.kernels.likelihood import Level, Priors
from ..operators.packing import pack_angles
from ..parallel.pool import Pool
from .levels import Components, Detail, typical_energy
from .outlines import covering

#: Cycles across the diameter. Outlines locate a particle, and the screen tells its view. Faint,
#: round particles such as apoferritin differ only in detail, and get the fine screen.
LOCATING_CYCLES = 5.5
SCREEN_CYCLES = 10.0
FINE_SCREEN_CYCLES = 14.0
#: Points of a grid of shifts in one cycle of the finest detail that is tried on it. A particle
#: between them loses the kernels' GRID_LOSS at most.
GRID_STEPS = 2.6
#: References that are weighed for a particle at most, for each hand that is searched. It bounds
#: the time that a faint particle takes.
CANDIDATES = 6
#: What noise earns at the best of the screen's angles, as the best of n trials earns about log n.
#: Features that earn less cannot be aligned on.
CHANCE_NATS = math.log(4 * math.pi * SCREEN_CYCLES)
#: A screen is too faint if it earns less than this many times what noise does, and holds less than
#: this share of the whole band's energy. Both were set on faint apoferritin.
CLEAR_SCREEN = 3
SCREEN_SHARE = 2 / 3


class SearchOptions(NamedTuple):
    """What is the same in all the searches of a fit."""

    diameter: float  # Å
    mirror: bool = False  # also try each reference's mirror image
    angles: int | None = None  # of the screen; None for as many as its components need
    shift_rings: int | None = None  # of the wide grid; likewise
    psi_deviation: float | None = None  # radians; keeps angles near the frame, either way round
    #: Add to the evidence what the screen saw beyond the CANDIDATES. A faint particle fits hundreds
    #: of a map's projections, and without them a map would seem worse than a few classes.
    sums_all: bool = False
    farthest: float = math.inf  # Å; no particle is expected further out, even within the limit
    fixed_poses: bool = False  # search nothing: each particle stays where its search starts


class Plan:
    """Suits any references that are close to those that it was made from."""

    outline: Detail  # locates a particle
    screen: Detail  # tries all references, and weighs the likely ones
    whole: Detail  # weighs those that are left
    growth: float  # from the screen to the whole, of the energy that references differ by

    def __init__(
        self,
        basis: SteerableBasis,
        references: np.ndarray,
        proportions: np.ndarray,
        mean_weights: np.ndarray,
        options: SearchOptions,
        pool: Pool,
    ) -> None:
        """Take (references, functions) in `basis`, and a typical particle's (rings,) weights."""
        self.basis = basis
        self.options = options
        self._cycles = options.diameter * basis.disc.ring_frequencies[-1]
        posed = self.in_both_hands(references)

        def components(cycles: float) -> Components:
            return Components(basis, posed, mean_weights, cycles / options.diameter)

        def detail(part: SteerableBasis, projection: np.ndarray | None, screen: bool) -> Detail:
            # A screen samples the highest order twice in a cycle, and the others four times.
            nyquist = 2 * max(part.orders.max(), 1)
            count = (options.angles or nyquist) if screen else 2 * nyquist
            angles = pack_angles(part.packed, count, options.psi_deviation)
            return Detail(part, projection, angles, posed, mean_weights, pool)

        outline, screen = pool.map(components, [LOCATING_CYCLES, SCREEN_CYCLES])
        whole_energy = typical_energy(basis, posed)
        if _is_too_faint(screen, whole_energy, len(posed)):
            screen = components(FINE_SCREEN_CYCLES)
        self.outline, self.screen, self.whole = pool.together(
            lambda: detail(outline.basis, outline.projection, screen=True),
            lambda: detail(screen.basis, screen.projection, screen=True),
            lambda: detail(basis, None, screen=False),
        )
        self.growth = whole_energy / (screen.energy + TINY)
        shares = np.resize(proportions, len(posed))
        #: The references whose outlines are tried on the wide grid.
        self.outlined = covering(self.outline.project(posed), outline.basis.orders, shares, pool)

    def in_both_hands(self, references: np.ndarray) -> np.ndarray:
        """Return the references, followed by their mirror images if those are searched."""
        if not self.options.mirror:
            return references
        return np.concatenate([references, self.basis.mirror(references)])

    def shift_grids(self, priors: Priors) -> tuple[np.ndarray, np.ndarray]:
        """Return where each reach's shifts start and end, (reaches, 2), and the shifts."""
        period = self.options.diameter / np.minimum(self._cycles, [SCREEN_CYCLES, LOCATING_CYCLES])
        near_step, wide_step = period / GRID_STEPS
        # Each ring covers the shifts up to a third of a step beyond it.
        needed = max(math.ceil(priors.shift_limit / wide_step - 1 / 3), 1)
        rings = self.options.shift_rings or needed
        farthest = self.options.farthest
        return _shift_grids(priors.shift_limit, priors.reach_along, farthest, near_step, rings)


class References:
    """References in a plan's basis, and their proportions, laid out for the kernels."""

    def __init__(self, plan: Plan, images: np.ndarray, proportions: np.ndarray) -> None:
        """Take (references, functions) coefficients, and (references,) prior probabilities."""
        self.plan = plan
        self.basis = plan.basis
        self.images = images
        posed = plan.in_both_hands(images)
        shares = np.resize(proportions, len(posed))
        log_shares = np.log(shares / shares.sum(), dtype=np.float32)
        self.screen = plan.screen.level(posed, log_shares)
        self.whole = plan.whole.level(posed, log_shares)
        self._all_outlines = plan.outline.level(posed, log_shares)
        templates = take(self._all_outlines.templates, plan.outlined)
        self.outline = self._all_outlines._replace(templates=templates)

    def __len__(self) -> int:
        return len(self.images)

    def alone(self, label: int) -> References:
        """Return one of the references, with all the prior probability."""
        hands = np.arange(label, len(self._all_outlines.templates.log_shares), len(self))
        log_shares = np.full(len(hands), -np.log(len(hands)), np.float32)

        def own(level: Level) -> Level:
            templates = take(level.templates, hands)._replace(log_shares=log_shares)
            return level._replace(templates=templates)

        alone = copy(self)
        alone.images = self.images[[label]]
        alone.screen = own(self.screen)
        alone.whole = own(self.whole)
        alone.outline = own(self._all_outlines)
        return alone


def _is_too_faint(screen: Components, whole_energy: float, references: int) -> bool:
    """Tell whether a screen sees little more than noise would show, and misses much of the rest."""
    nats = screen.band_energy / 2
    by_chance = CHANCE_NATS + math.log(references)
    return nats < CLEAR_SCREEN * by_chance and screen.band_energy < SCREEN_SHARE * whole_energy


@lru_cache(maxsize=8)
def _shift_grids(
    limit: float, reach_along: float, farthest: float, near_step: float, rings: int
) -> tuple[np.ndarray, np.ndarray]:
    triangle = np.exp(2j * np.pi / 3 * np.arange(3))
    wide = ring_grid(limit, rings)
    within_reach = np.hypot(wide.real / reach_along, wide.imag) <= limit + 1e-6
    within_reach &= np.abs(wide) <= farthest + limit / rings / 2
    grids = [
        np.zeros(1),  # STAY
        np.r_[0, min(near_step, limit) * triangle],  # NEAR
        limit / rings / 3 * triangle,  # CELL
        wide[within_reach],  # WIDE
    ]
    ends = np.cumsum([len(grid) for grid in grids])
    return np.column_stack([np.r_[0, ends[:-1]], ends]), np.concatenate(grids)
