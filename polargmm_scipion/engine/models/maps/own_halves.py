"""Poses that owe nothing to the other half set, so that the half maps' FSC is honest."""

from __future__ import annotations

import numpy as np

from ...columns import take
from ...estep.posteriors import Posteriors
from ...estep.search import Search, e_step
from ...operators.kernels.likelihood import STAY
from ...preparation.whitening import Batch
from .refinement import RefinedMap


class OwnHalfPoses:
    """A refinement's sample keeps its poses. Other particles are matched with their half's map."""

    def __init__(self, model: RefinedMap, rows: np.ndarray, halves: np.ndarray) -> None:
        """Serve these `rows`. `halves` is 0 or 1 for the whole set."""
        self._model = model
        self._halves = halves
        sample = model.sample
        refined = sample.gather_table(model.found.matches)
        self._angles = np.zeros((len(halves), 3))
        self._shifts = np.zeros(len(halves), complex)
        self._known = np.zeros(len(halves), bool)
        self._angles[sample.all_rows] = model.band.euler_angles(refined)
        self._shifts[sample.all_rows] = refined.shifts
        self._known[sample.all_rows] = True
        self._references = [] if self._known[rows].all() else model.references()

    def __call__(
        self, rows: np.ndarray, batch: Batch, centring: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, 3) Euler angles, and shifts near those that are `centring` the particles.

        Several threads may call it at once.
        """
        angles = self._angles[rows]
        shifts = self._shifts[rows]
        new = ~self._known[rows]
        if new.any():
            searches = [
                Search(
                    rows=np.flatnonzero(new & (self._halves[rows] == half)),
                    references=references,
                    priors=self._model.estimate.priors,
                    reach=STAY,
                )
                for half, references in enumerate(self._references)
            ]
            found = Posteriors.blank(len(rows))
            disc = self._model.sample.disc
            centred = batch.spectra[:, : len(disc)] * disc.ramps(centring)
            e_step(batch._replace(spectra=centred), searches, found)
            matches = take(found.matches, new)
            angles[new] = self._model.band.euler_angles(matches)
            shifts[new] = centring[new] + matches.shifts
        return angles, shifts
