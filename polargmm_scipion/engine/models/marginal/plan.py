"""What the E-steps of one iteration have in common: the levels of detail, and their grids."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...inputs import Settings
from ...operators.basis import SteerableBasis
from ...operators.grids import ring_grid
from ...operators.packing import pack_angles
from ...parallel.pool import Pool
from .outlines import covering
from .priors import Priors
from .templates import Components, Detail

#: Cycles across the diameter: of the outlines that locate a particle, of the screen, and of the
#: screen for faint, round particles, whose views differ only in detail.
OUTLINE, SCREEN, FINE_SCREEN = 5.5, 10.0, 14.0
KEPT = 0.95  # of the energy that turns with a class: what a level's components hold
GRID_STEPS = 2.6  # of a grid of shifts, in one cycle of the finest detail that is tried on it
FEWEST_COMPONENTS = 24


class Plan:
    """Suits any averages that are close to those that it was made from."""

    def __init__(
        self,
        basis: SteerableBasis,
        averages: np.ndarray,
        proportions: np.ndarray,
        mean_weights: np.ndarray,
        diameter: float,
        settings: Settings,
        pool: Pool,
        psi_deviation: float | None = None,
    ) -> None:
        """`psi_deviation` keeps the angles near each particle's frame, either way round."""
        self.basis, self.mirror, self._rings = basis, settings.mirror, settings.shift_rings
        posed, cycles = self.posed(averages), diameter * basis.disc.ring_frequencies[-1]
        shares = np.resize(proportions, len(posed))

        def detail(part: SteerableBasis, matrix: np.ndarray | None, count: int | None) -> Detail:
            angles = pack_angles(part.packed, count or 4 * max(part.orders.max(), 8), psi_deviation)
            return Detail(part, matrix, angles, posed, mean_weights, pool)

        def components(band: float) -> Components:
            return Components(basis, posed, mean_weights, band / diameter)

        def screening(found: Components) -> Detail:
            part, matrix = found.strongest(_holding(found.turning, KEPT))
            return detail(part, matrix, settings.angles or 2 * max(part.orders.max(), 8))

        def outlines() -> tuple[Detail, np.ndarray]:
            outline = screening(components(OUTLINE))
            return outline, covering(outline.project(posed), outline.basis.orders, shares)

        def strongest() -> tuple[list[Detail], np.ndarray]:
            """Return the levels below the last, and the energy that turns with a class at each."""
            whole, coarse = pool.map(components, [cycles + 1, SCREEN])
            # Among n trials noise reaches about log n nats, and a screen must see well over that.
            chance = np.log(len(posed) * 4 * np.pi * SCREEN)
            if coarse.turning.sum() / 2 < min(3 * chance, whole.turning.sum() / 3):
                coarse = components(FINE_SCREEN)
            first = coarse.turning[: _holding(coarse.turning, KEPT)]
            second = whole.turning[: min(_holding(whole.turning, KEPT), len(basis) // 4)]
            if len(second) <= len(first):
                return [screening(coarse)], np.array([first.sum(), whole.turning.sum()])
            levels = pool.together(
                lambda: screening(coarse), lambda: detail(*whole.strongest(len(second)), None)
            )
            return levels, np.array([first.sum(), second.sum(), whole.turning.sum()])

        (levels, energies), last, (self.outline, self.outlined) = pool.together(
            strongest, lambda: detail(basis, None, None), outlines
        )
        #: Where the shortlisted classes are weighed, each level dropping some for the next.
        self.levels: list[Detail] = [*levels, last]
        #: From each level to the next, of what classes differ by.
        self.growths = energies[1:].astype(float) / (energies[:-1] + 1e-20)
        self._spacing = diameter / min(cycles, SCREEN) / GRID_STEPS
        self._wide_spacing = diameter / min(cycles, OUTLINE) / GRID_STEPS

    def posed(self, averages: np.ndarray) -> np.ndarray:
        """Return the averages, followed by their mirror images if those are searched."""
        return np.concatenate([averages, self.basis.mirror(averages)]) if self.mirror else averages

    def grids(self, priors: Priors) -> tuple[np.ndarray, np.ndarray]:
        """Return where each reach's shifts start and end, and the shifts."""
        spacings = self._spacing, self._wide_spacing
        return _grids(priors.shift_limit, priors.reach_along, *spacings, self._rings)


@lru_cache(maxsize=8)
def _grids(
    limit: float, reach_along: float, spacing: float, wide_spacing: float, rings: int | None
) -> tuple[np.ndarray, np.ndarray]:
    rings = rings or max(int(np.ceil(limit / wide_spacing - 0.3)), 1)
    wide = ring_grid(limit, rings)
    wide = wide[np.hypot(wide.real / reach_along, wide.imag) <= 1.001 * limit]
    corners = np.exp(2j * np.pi / 3 * np.arange(3))
    grids = [np.zeros(1), np.r_[0, min(spacing, limit) * corners][: 4 if limit else 1]]
    grids += [limit / rings / 3 * corners, wide]
    ends = np.cumsum([len(grid) for grid in grids])
    return np.column_stack([np.r_[0, ends[:-1]], ends]), np.concatenate(grids)


def _holding(energies: np.ndarray, share: float) -> int:
    """Return how many of the first `energies` make up this share of all."""
    count = int(np.searchsorted(np.cumsum(energies), share * energies.sum())) + 1
    return max(count, FEWEST_COMPONENTS)
