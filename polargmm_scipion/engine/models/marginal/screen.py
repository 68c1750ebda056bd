"""The first stage of the E-step: every class, at every point of a grid of shifts and angles.

It looks at the strongest components only, and passes on the few classes that might be right.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...operators.scoring import Correlator, angle_table, peaks
from ...operators.translation import expand_on_grid
from .priors import Priors
from .templates import Templates

CANDIDATES = 6  # for each particle, at most
TRAIL_NATS, TRAIL_SHARE = 4.0, 0.08  # one may trail the best by this, plus this share of its score
TRIPLES_AT_ONCE = 2**15  # of particle, template and shift


class Candidates(NamedTuple):
    """Pairs of a particle and a template. A particle's pairs are together, and its best first."""

    rows: np.ndarray
    ranks: np.ndarray
    templates: np.ndarray  # the class, plus the number of classes for its mirror image
    shifts: np.ndarray  # off the grid
    runners_up: np.ndarray  # the particle's second best template, whether it passed or not
    leads: np.ndarray  # log-likelihood by which that one trails


class Screen:
    """Ranks templates for particles."""

    def __init__(
        self, templates: Templates, log_shares: np.ndarray, priors: Priors, angles: np.ndarray
    ) -> None:
        self._templates, self._log_shares, self._priors = templates, log_shares, priors
        self._correlate = Correlator(templates.basis, templates.coefficients)
        self._angles, self._table = angles, angle_table(templates.basis, angles)

    def block_size(self, grid: np.ndarray) -> int:
        """Return how many particles to screen at once."""
        return max(TRIPLES_AT_ONCE // (len(self._log_shares) * len(grid)), 8)

    def __call__(
        self, spectra: np.ndarray, weights: np.ndarray, centres: np.ndarray, grid: np.ndarray
    ) -> Candidates:
        """Search the `grid` of shifts around each particle's centre."""
        templates, priors = self._templates, self._priors
        basis, disc = templates.basis, templates.basis.disc
        centred = spectra[:, : len(disc)] * disc.ramps(centres)
        images = expand_on_grid(basis, centred, disc.ramps(grid)).reshape(-1, len(basis))
        shifts = grid[:, None] + centres
        series = self._correlate(images)
        energies = templates.energies(weights)
        products = peaks(self._table, series).reshape(-1, *shifts.shape)
        ratios = priors.log_ratio(products, energies[:, None])  # (templates, shifts, n)
        ratios += priors.log_shift_density(shifts)

        scores = ratios.max(axis=1).T + self._log_shares
        order = np.argsort(-scores, axis=1)[:, :CANDIDATES]
        ranked = np.take_along_axis(scores, order, axis=1)
        rows, ranks = np.nonzero(
            ranked >= ranked[:, :1] - TRAIL_NATS - TRAIL_SHARE * np.abs(ranked[:, :1])
        )
        which = order[rows, ranks]
        image = ratios[which, :, rows].argmax(axis=1) * len(spectra) + rows
        found = shifts.ravel()[image]
        if priors.shift_limit:
            by_angle = series.take(which * len(images) + image, axis=1).T @ self._table.T
            angles = self._angles[by_angle.argmax(axis=1)]
            found = templates.climb(which, energies[which, rows], images[image], angles, found)

        second = min(1, order.shape[1] - 1)
        plain = ranked - self._log_shares[order]
        leads = plain[:, 0] - plain[:, second]
        return Candidates(rows, ranks, which, found, order[rows, second], leads[rows])
