"""The last pass over the whole set: match every particle and add it to its class."""

from __future__ import annotations

from typing import Callable, NamedTuple

import numpy as np

from ..models.base import Fit, Matches, State, put, take
from ..preparation.whitening import Batch, Preparation
from .averages import Aligner
from .half_sets import HalfSets, sum_half_sets

ROUND_PIXELS = 2**28  # on each rank between two sums over ranks, and so between checkpoints
SHORTEST_ROUND = 512  # particles
BLOCK_PIXELS = 2**21


class Figures(NamedTuple):
    """How well each particle fits its class. `Assignments` says what they mean."""

    scores: np.ndarray
    contrast: np.ndarray
    residual: np.ndarray


#: Takes rows of the set, and their prepared images.
Matcher = Callable[[np.ndarray, Batch], "tuple[Matches, Figures]"]


class _Block(NamedTuple):
    rows: np.ndarray
    rejection: np.ndarray
    matches: Matches  # of the particles that are not rejected
    figures: Figures  # likewise
    slots: np.ndarray  # 2 * class + half, for those that have members here
    sums: np.ndarray  # (slots, pixels)
    weights: np.ndarray  # (slots, rings)


class LastPass:
    """Every particle's match, and the sums of each class's two half sets. Same on all ranks."""

    def __init__(self, prepare: Preparation, fit: Fit, match: Matcher, copies: np.ndarray) -> None:
        """Picks that have the same number in `copies` share a half set."""
        classes = len(fit.class_spectra()[1])
        self.prepare, self._match, self._pool = prepare, match, fit.pool
        self._align = Aligner(prepare.disc)
        self._sums = np.zeros((classes, 2, self._align.pixels), np.float32)
        self.weights = np.zeros((classes, 2, prepare.disc.rings), np.float32)
        self._summed_again: dict[int, HalfSets] = {}
        self.total, self.done = len(prepare.particles), 0
        self.matches = Matches.blank(self.total)
        self.figures = Figures(*np.zeros((len(Figures._fields), self.total), np.float32))
        self.rejection = np.zeros(self.total, np.int8)
        # Halves follow the sample's folds, so that they are the ones that EM kept apart.
        self._halves = np.cumsum(copies == np.arange(self.total))[copies] % 2 ^ 1
        self._halves[fit.sample.all_rows] = fit.sample.gather(fit.sample.folds) % 2

    def advance(self, report: Callable[[float], None]) -> None:
        """Go through the next round of particles."""
        pool, pixels = self._pool, self.prepare.particles.box**2
        count = min(pool.size * max(ROUND_PIXELS // pixels, SHORTEST_ROUND), self.total - self.done)
        rows = self.done + np.arange(count)
        mine = pool.share(rows)
        self._add(mine, self._match, lambda s: report((self.done + count * s) / self.total))
        for column in self._columns().values():
            column[rows] = pool.assemble(column[mine], mine - self.done, count)
        self.done += count

    def withdraw(self, picks: np.ndarray) -> None:
        """Take the marked picks out of the sums again. They keep their matches."""
        mine = self._pool.share(np.flatnonzero(picks))
        self._add(mine, self._known, lambda _: None, sign=-1)
        stay = (self.rejection == 0) & ~picks
        filled = np.zeros(self.weights.shape[:2], bool)
        filled[self.matches.labels[stay], self._halves[stay]] = True
        self._sums[~filled], self.weights[~filled] = 0, 0  # and not what rounding leaves

    def sum_again(self, label: int, members: np.ndarray, prepare: Preparation) -> None:
        """Read the marked members of one class again, and sum them on the disc of `prepare`."""
        mine = self._pool.share(np.flatnonzero(members))
        poses = take(self.matches, mine)
        self._summed_again[label] = sum_half_sets(prepare, mine, poses, self._halves[mine])

    def half_sets(self, label: int) -> HalfSets:
        if label in self._summed_again:
            return self._summed_again[label]
        spectra = self._align.spectra(self._sums[label])
        return HalfSets(self.prepare.disc, spectra, self.weights[label])

    def state(self) -> State:
        columns = {name: column[: self.done] for name, column in self._columns().items()}
        return {**columns, "sums": self._sums, "weights": self.weights}

    def restore(self, state: State) -> None:
        if "scores" not in state:  # an earlier release did not judge particles, so start again
            return
        self.done = len(state["rejection"])
        for name, column in self._columns().items():
            column[: self.done] = state[name]
        self._sums, self.weights = state["sums"].copy(), state["weights"].copy()

    def _columns(self) -> State:
        return {**self.matches._asdict(), **self.figures._asdict(), "rejection": self.rejection}

    def _known(self, rows: np.ndarray, _: Batch) -> tuple[Matches, Figures]:
        return take(self.matches, rows), take(self.figures, rows)

    def _add(
        self, rows: np.ndarray, match: Matcher, report: Callable[[float], None], sign: int = 1
    ) -> None:
        """Match this rank's `rows`, and add every rank's to the sums."""
        pool, prepare, done = self._pool, self.prepare, 0
        size = int(np.clip(BLOCK_PIXELS // prepare.particles.box**2, 8, 256))
        sums, weights = np.zeros_like(self._sums), np.zeros_like(self.weights)

        def work(places: np.ndarray, batch: Batch) -> _Block:
            return self._work(rows[places], batch, match)

        for found in prepare.map(work, rows, prepare.disc, size):
            self.rejection[found.rows] = found.rejection
            usable = found.rows[found.rejection == 0]
            put((*self.matches, *self.figures), usable, (*found.matches, *found.figures))
            # One by one, since indexing with all slots at once would copy the sums.
            for slot, image in zip(found.slots.tolist(), found.sums):
                sums[divmod(slot, 2)] += image
            weights.reshape(-1, weights.shape[2])[found.slots] += found.weights
            report((done := done + len(found.rows)) / len(rows))
        self._sums += sign * pool.sum(sums)
        self.weights += sign * pool.sum(weights)

    def _work(self, rows: np.ndarray, batch: Batch, match: Matcher) -> _Block:
        given, rejection = rows, batch.rejection
        if rejection.any():
            rows, batch = rows[rejection == 0], take(batch, rejection == 0)
        matches, figures = match(rows, batch)
        slots, members = np.unique(2 * matches.labels + self._halves[rows], return_inverse=True)
        adding = (members == np.arange(len(slots))[:, None]).astype(np.float32)
        sums = self._align(batch.spectra, matches, members)
        return _Block(given, rejection, matches, figures, slots, sums, adding @ batch.weights)
