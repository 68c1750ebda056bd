"""The E-step: from many cheap trials of each particle to a few exact ones.

1. A particle whose shift is unknown is located: the outlines of a few classes are tried on a coarse
   grid of all shifts.
2. All classes are screened around what that finds, or around the particle's last shift, on the
   strongest components.
3. The few classes that might be right each take a step off the grid, and are weighed on all
   components.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...inputs import Settings
from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.grids import ring_grid
from ...operators.kernels.likelihood import PAIR, Priors
from ...operators.kernels.screen import locate, screen
from ...operators.kernels.weigh import share_out, weigh
from ...operators.packing import floats, pack_angles, pack_basis
from ..base import Matches
from .outlines import covering, likely_cells
from .templates import Level

#: Efforts: the last shift alone, three more around it, a cell of the wide grid, or all shifts.
STAY, NEAR, CELL, WIDE = range(4)

CANDIDATES = 6  # classes that are weighed for a particle, at most
#: Components, and the band in cycles across the diameter. The fine screen is for faint, round
#: particles, whose views differ only in detail; with the other, simulated ribosomes at an SNR of
#: 0.04 reached two thirds of the explained variance.
SCREEN, FINE_SCREEN = (90, 10.0), (220, 14.0)
#: The coarse screen will do if it sees this much energy that turns with a class. Less will do if it
#: is this share of all that turns, unless the particle is round. Apoferritin has a share of 0.1 of
#: its whole energy there, ribosomes 0.3 to 0.6, and beta-galactosidase 0.6 to 0.7.
SCREEN_ENERGY, SCREEN_SHARE, ROUND = 45, 0.88, 0.55
OUTLINE_COMPONENTS, OUTLINE_BAND = 40, 5.5
SCREEN_ANGLES, EXACT_ANGLES = 2, 4  # for each angular frequency
GRID_STEPS = 2.6  # of a grid of shifts, in one cycle of the finest detail that is tried on it
MAX_RINGS = 12
#: Nats that a faint class is granted for each that it falls short of half a typical one, and at
#: most. Set on real beta-galactosidase, where it takes 60 poor picks out of the sharp classes.
BLUR_ALLOWANCE, GREATEST_ALLOWANCE = 0.3, 5.0
BLOCK = 320  # particles that are searched at once, at most

_pack_whole = lru_cache(maxsize=1)(pack_basis)  # a basis lasts for several iterations


class Plan:
    """What the searches of one iteration have in common."""

    def __init__(
        self,
        basis: SteerableBasis,
        averages: np.ndarray,
        proportions: np.ndarray,
        mean_weights: np.ndarray,
        diameter: float,
        settings: Settings,
        psi_deviation: float | None = None,
    ) -> None:
        """`psi_deviation` keeps the angles near each particle's frame, either way round."""
        self.basis, self.mirror, self._rings = basis, settings.mirror, settings.shift_rings
        posed, strongest = self.posed(averages), np.argsort(-power(averages).sum(axis=0))

        def level(functions: np.ndarray, band: float, density: int, which: np.ndarray) -> Level:
            disc = basis.disc.within(band / diameter) if band < np.inf else basis.disc
            part = basis.take(functions, disc)
            packed = _pack_whole(part) if part is basis else pack_basis(part)
            count = density * max(part.orders.max(), 8)
            count = settings.angles if settings.angles and band < np.inf else count
            angles = pack_angles(packed, count, psi_deviation)
            return Level(part, functions, packed, angles, posed[which], mean_weights)

        every = np.arange(len(posed))
        self.exact = level(np.arange(len(basis)), np.inf, EXACT_ANGLES, every)
        count, band = FINE_SCREEN if _needs_detail(basis, averages, proportions) else SCREEN
        self.rough = level(np.sort(strongest[:count]), band, SCREEN_ANGLES, every)
        finest = 1 / basis.disc.ring_frequencies[-1]
        self._spacing = max(finest, diameter / SCREEN[1]) / GRID_STEPS
        self._wide_spacing, self.outline = self._spacing, None
        if finest < diameter / (1.5 * OUTLINE_BAND):
            rings = basis.disc.within(OUTLINE_BAND / diameter).rings
            energy = power(averages).sum(axis=0) * (
                basis.ring_power[:, :rings] @ mean_weights[:rings]
            )
            functions = np.sort(np.argsort(-energy)[:OUTLINE_COMPONENTS])
            shares = np.resize(proportions, len(posed))
            self.outlined = covering(posed[:, functions], basis.orders[functions], shares)
            self.outline = level(functions, OUTLINE_BAND, SCREEN_ANGLES, self.outlined)
            self._wide_spacing = diameter / OUTLINE_BAND / GRID_STEPS

    def posed(self, averages: np.ndarray) -> np.ndarray:
        """Return the averages, followed by their mirror images if those are searched."""
        return np.concatenate([averages, self.basis.mirror(averages)]) if self.mirror else averages

    def grids(self, priors: Priors) -> tuple[np.ndarray, np.ndarray]:
        """Return where each effort's shifts start and end, and the shifts."""
        limit = priors.shift_limit
        rings = int(np.clip(np.ceil(limit / self._wide_spacing - 0.3), 1, MAX_RINGS))
        wide = ring_grid(limit, self._rings or rings)
        wide = wide[np.hypot(wide.real / priors.reach_along, wide.imag) <= 1.001 * limit]
        corners = np.exp(2j * np.pi / 3 * np.arange(3))
        grids = [np.zeros(1), np.r_[0, min(self._spacing, limit) * corners][: 4 if limit else 1]]
        grids += [limit / (self._rings or rings) / 3 * corners, wide]
        ends = np.cumsum([len(grid) for grid in grids])
        return np.column_stack([np.r_[0, ends[:-1]], ends]), np.concatenate(grids)


class Expectation(NamedTuple):
    """What the E-step learns from a block of particles."""

    pairs: np.ndarray  # of PAIR
    aligned: np.ndarray  # (pairs, functions) posterior mean of the image in the class's frame
    winners: np.ndarray  # (particles,) the place of each one's best pair


class Details(NamedTuple):
    """What the moves need of each particle, beyond its match."""

    best: np.ndarray  # of PAIR
    aligned: np.ndarray  # (particles, functions), or no functions in an iteration without moves


class Search:
    """Scores blocks of particles against class averages. Threads may share one."""

    def __init__(
        self,
        plan: Plan,
        averages: np.ndarray,
        proportions: np.ndarray,
        priors: Priors,
        last: bool,
    ) -> None:
        """The `last` search takes one more step on each shift, and allows for blurred classes."""
        self._plan, self._priors, self.classes = plan, priors, len(averages)
        self.basis, self.averages = plan.basis, averages
        posed, hands, shifts = plan.posed(averages), 1 + plan.mirror, priors.shift_limit > 0
        if last:
            proportions = _allowing_for_blur(averages, proportions)
        self._log_shares = np.log(np.tile(proportions / hands, hands)).astype(np.float32)
        self._exact = plan.exact(posed, self._log_shares)
        self._rough = plan.rough(posed, self._log_shares)
        self._steps = shifts * (1 + last)
        self._outline = None
        if plan.outline and shifts:
            some = plan.outlined
            self._outline = plan.outline(posed[some], self._log_shares[some])
        self._bounds, self._points = plan.grids(priors)

    def __call__(
        self,
        spectra: np.ndarray,
        weights: np.ndarray,
        starts: np.ndarray,
        efforts: np.ndarray,
        align: bool,
    ) -> Expectation:
        """Run the E-step on prepared particles, from `starting_pairs` in rising order of row.

        `align` asks for the aligned images too.
        """
        data, priors = (spectra.view(np.float32), weights), self._priors
        if self._outline and (wide := efforts == WIDE).any():
            grids = self._bounds[efforts[wide]], self._points
            found = locate(*data, starts.compress(wide), *grids, *self._outline, priors)
            starts, efforts = _in_place_of(starts, efforts, likely_cells(found, wide.sum()))
        grids = self._bounds[efforts], self._points
        pairs = screen(*data, starts, *grids, *self._rough, priors, CANDIDATES)
        aligned = self._weigh(data, pairs, align)
        if self._plan.mirror and align:
            mirrored = pairs["template"] >= self.classes
            aligned[mirrored] = self._plan.basis.mirror(aligned[mirrored])
        return Expectation(pairs, aligned, share_out(pairs, self._log_shares, self.classes))

    def losses(self, mean_weights: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the log-likelihood that a noise-free image of each class loses in `others`.

        Both have a row for each class.
        """
        spectra = self.basis.synthesise(self.averages) * self.basis.disc.spread(mean_weights)
        rows, near = np.arange(self.classes), self._points[slice(*self._bounds[NEAR])]
        templates = np.column_stack([rows, others]).repeat(len(near), axis=1)
        shifts = np.resize(self._priors.shift_mean + near, templates.size)
        pairs = starting_pairs(rows.repeat(templates.shape[1]), shifts, 0)
        pairs["template"] = templates.ravel()
        for _ in range(2):
            self._weigh((floats(spectra), np.tile(mean_weights, (len(rows), 1))), pairs, False)
        ratios = pairs["ratio"].reshape(len(rows), -1, len(near)).max(axis=2)
        return ratios[:, :1] - ratios[:, 1:]

    def _weigh(self, data: tuple, pairs: np.ndarray, align: bool) -> np.ndarray:
        for _ in range(self._steps):
            weigh(*data, pairs, *self._rough, self._priors, False, np.empty((0, 0), np.float32))
        aligned = np.empty((len(pairs), len(self._plan.basis) * align), np.complex64)
        weigh(*data, pairs, *self._exact, self._priors, True, floats(aligned))
        return aligned

    def matches(self, best: np.ndarray) -> Matches:
        """Return the matches that winning pairs stand for."""
        hands, labels = np.divmod(best["template"], self.classes)
        shifts = best["x"] + 1j * best["y"]
        return Matches(
            labels, best["angle"], shifts, hands > 0, best["confidence"], best["evidence"]
        )


def starting_pairs(rows: np.ndarray, shifts: np.ndarray, frames: np.ndarray | float) -> np.ndarray:
    """Return where the search of each row starts."""
    starts = np.zeros(len(rows), PAIR)
    starts["row"], starts["frame"] = rows, frames
    starts["x"], starts["y"] = shifts.real, shifts.imag
    return starts


def _needs_detail(basis: SteerableBasis, averages: np.ndarray, proportions: np.ndarray) -> bool:
    """Tell whether the strongest components hold too little to shortlist the classes."""
    energy = proportions @ power(averages)
    strongest = np.argsort(-energy)[: FINE_SCREEN[0]]
    turning = energy[strongest] * (basis.orders[strongest] > 0)
    enough = max(SCREEN_SHARE * turning.sum(), ROUND * energy[strongest].sum())
    return bool(turning[: SCREEN[0]].sum() < min(enough, SCREEN_ENERGY))


def _allowing_for_blur(averages: np.ndarray, proportions: np.ndarray) -> np.ndarray:
    """Raise the odds of faint classes: one blur of unlike images understates their likelihood."""
    nats = power(averages).sum(axis=1) / 2
    order = np.argsort(nats)
    typical = nats[order[np.argmax(np.cumsum(proportions[order]) >= 0.5)]]
    odds = proportions * np.exp(
        np.clip(BLUR_ALLOWANCE * (typical / 2 - nats), 0, GREATEST_ALLOWANCE)
    )
    return odds / odds.sum()


def _in_place_of(
    starts: np.ndarray, efforts: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Put the cells in place of the wide searches."""
    rest = efforts != WIDE
    # np.concatenate would copy the records field by field, and hold the interpreter lock.
    joined = np.frombuffer(starts.compress(rest).tobytes() + cells.tobytes(), PAIR)
    order = np.argsort(joined["row"], kind="stable")
    return joined.take(order), np.append(efforts[rest], np.full(len(cells), CELL))[order]
