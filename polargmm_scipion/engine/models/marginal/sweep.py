"""One pass of incremental EM over the sample. Each fold is a mini-batch."""

from __future__ import annotations

from typing import Callable, NamedTuple

import numpy as np

from ...inputs import Settings
from ...operators.basis import SteerableBasis
from ...operators.grids import ring_grid
from ...parallel.pool import blocks
from ...parallel.workers import Workers
from ...preparation.sample import FOLDS, Sample
from ..base import Matches, put
from .folds import FoldSums
from .priors import Priors
from .schedule import Step
from .search import SCREEN_BAND, Details, Expectation, Plan, Search

STAY, NEAR, WIDE = range(3)  # efforts: the last shift alone, three more around it, or all shifts
SURE = 25.0  # evidence above which a particle's shift is no longer searched on a grid
POOR, TURNS = 0.3, 6  # this share, lowest in evidence, takes turns at a wide search
GRID_STEPS = 2.6  # of the shift grid, in one cycle of the screen's finest detail
MAX_RINGS = 8
BLOCK = 320  # particles; smaller blocks cost more in overhead than a further core gains

#: Gives the averages and the proportions that follow from the marked folds.
Mixture = Callable[[np.ndarray], "tuple[np.ndarray, np.ndarray]"]


class Round(NamedTuple):
    """What holds for a whole iteration."""

    number: int
    step: Step
    averages: np.ndarray
    priors: Priors


class Brief(NamedTuple):
    """What one fold is scored against."""

    round: Round
    averages: np.ndarray
    proportions: np.ndarray
    seed: int


class Task(NamedTuple):
    rows: np.ndarray
    centres: np.ndarray
    efforts: np.ndarray


class Sweeper:
    """Runs the E-step in one basis, on workers that last until `close`."""

    def __init__(
        self, sample: Sample, basis: SteerableBasis, band_limit: float, settings: Settings
    ) -> None:
        self._sample, self._basis, self._settings = sample, basis, settings
        self._spacing = max(band_limit, sample.diameter / SCREEN_BAND) / GRID_STEPS
        self._workers = Workers(sample.pool.cores, self._begin)
        self._planned = -1

    def close(self) -> None:
        self._workers.close()

    def __call__(
        self,
        round_: Round,
        mixture: Mixture,
        stats: FoldSums,
        matches: Matches,
        rng: np.random.Generator,
    ) -> Details:
        """Score each fold against the other folds' mixture; renew `stats` and `matches`."""
        sample = self._sample
        details = Details.blank(len(sample), len(self._basis) if round_.step.classes else 0)
        efforts, centres = self._efforts(round_, matches), matches.shifts.copy()
        if round_.number:
            centres[efforts == WIDE] = round_.priors.shift_mean
        for fold in range(FOLDS):
            brief = Brief(round_, *mixture(np.arange(FOLDS) != fold), int(rng.integers(2**62)))
            parts = blocks(np.flatnonzero(sample.folds == fold), BLOCK)
            tasks = [Task(rows, centres[rows], efforts[rows]) for rows in parts]
            found = list(self._workers.map(brief, tasks))
            for rows, block in zip(parts, found):
                put((*matches, *details), rows, (*block.matches, *block.details))
            stats.renew(fold, found, sample.pool)
        return details

    def search(self, brief: Brief) -> Search:
        """Return the search that a brief describes; the same one in every process."""
        sample, settings, round_ = self._sample, self._settings, brief.round
        if self._planned != round_.number:
            self._planned = round_.number
            self._plan = Plan(
                self._basis,
                round_.averages,
                sample.mean_weights,
                sample.diameter,
                angles=settings.angles,
                mirror=settings.mirror,
                polish=round_.step.polish,
            )
        rng = np.random.default_rng(brief.seed)
        grids = self._grids(round_.priors.shift_limit, np.exp(2j * np.pi * rng.random()))
        return Search(self._plan, brief.averages, brief.proportions, round_.priors, grids, rng)

    def _begin(self, brief: Brief) -> Callable[[Task], Expectation]:
        sample, search, size = self._sample, self.search(brief), len(self._basis.disc)

        def expect(task: Task) -> Expectation:
            rows = task.rows
            found = search(sample.spectra[rows, :size], sample.weights[rows], *task[1:])
            if brief.round.step.classes:
                return found
            # Only the moves need the aligned images, which are the bulk of a result.
            details = found.details._replace(aligned=found.details.aligned[:, :0])
            return found._replace(details=details)

        return expect

    def _grids(self, limit: float, turn: complex) -> list[np.ndarray]:
        rings = int(np.clip(np.ceil(limit / self._spacing - 0.3), 1, MAX_RINGS))
        around = min(self._spacing, limit) * np.exp(2j * np.pi / 3 * np.arange(3))
        wide = ring_grid(limit, self._settings.shift_rings or rings)
        return [np.zeros(1, complex), np.r_[0, around] * turn, wide * turn]

    def _efforts(self, round_: Round, matches: Matches) -> np.ndarray:
        """Decide how far each particle's shift is searched: the more doubt, the further.

        Classes are centred alike, so one shift serves for all of them once it is right.
        """
        sample = self._sample
        if round_.step.wide or not round_.priors.shift_limit:
            return np.full(len(sample), WIDE)
        poor = matches.evidence <= np.quantile(sample.gather(matches.evidence), POOR)
        due = (sample.places // FOLDS + round_.number) % TURNS == 0
        sure = (matches.evidence > SURE) & (matches.labels >= 0)
        return np.select([poor & due, sure], [WIDE, STAY], NEAR)
