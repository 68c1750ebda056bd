"""The E-step.

The candidates that the screen leaves are weighed on all components, each at its own shift off the
grid. Angles and contrast are summed over, and the shift's posterior is taken to be normal.
"""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np

from ...operators.basis import SteerableBasis
from ...operators.fourier import power
from ...operators.grids import angle_grid
from ...operators.scoring import angle_table, paired_series, peak_angles
from ...operators.translation import expand_blurred
from ...parallel.pool import blocks
from ..base import Matches, take
from .priors import Priors
from .screen import CANDIDATES, Candidates, Screen
from .templates import Profiles, Templates

SCREEN_COMPONENTS = 90
SCREEN_BAND = 10.0  # cycles across the diameter
SCREEN_ANGLES, EXACT_ANGLES = 2, 4  # for each angular frequency


class Plan:
    """What the searches of one iteration have in common."""

    def __init__(
        self,
        basis: SteerableBasis,
        averages: np.ndarray,
        mean_weights: np.ndarray,
        diameter: float,
        *,
        angles: int | None,
        mirror: bool,
        polish: bool,
    ) -> None:
        """`polish` takes a second Gauss-Newton step on each shift, with all components."""
        self.basis, self.mirror, self.polish = basis, mirror, polish
        self.screened = np.sort(np.argsort(-power(averages).sum(axis=0))[:SCREEN_COMPONENTS])
        screen = basis.take(self.screened, basis.disc.within(SCREEN_BAND / diameter))
        self.screen_angles = angles or max(SCREEN_ANGLES * screen.orders.max(), 16)
        posed = self.posed(averages)
        self.exact = Profiles(basis, posed, mean_weights)
        self.rough = Profiles(screen, posed.take(self.screened, axis=1), mean_weights)

    def posed(self, averages: np.ndarray) -> np.ndarray:
        """Return the averages, followed by their mirror images if those are searched."""
        return np.concatenate([averages, self.basis.mirror(averages)]) if self.mirror else averages


class Weighed(NamedTuple):
    """Candidates, weighed exactly."""

    ratios: np.ndarray  # log-likelihood against pure noise
    angles: np.ndarray
    shifts: np.ndarray
    shift_variances: np.ndarray
    gains: np.ndarray
    energies: np.ndarray
    aligned: np.ndarray  # (pairs, functions) posterior mean of the image in the class's frame


class Details(NamedTuple):
    """What the M-step and the moves need of each particle's best candidate, beyond its match."""

    aligned: np.ndarray
    gains: np.ndarray
    energies: np.ndarray
    shift_variances: np.ndarray
    rivals: np.ndarray  # the next best class
    margins: np.ndarray  # log-likelihood lost by going there

    @classmethod
    def blank(cls, count: int, functions: int) -> Details:
        rest = np.float32, np.float32, np.float32, int, np.float32
        return cls(np.zeros((count, functions), np.complex64), *(np.zeros(count, t) for t in rest))


class Expectation(NamedTuple):
    """What the E-step learns from a block of particles."""

    matches: Matches
    details: Details
    sums: np.ndarray  # (classes, functions) of aligned images
    weights: np.ndarray  # (classes, rings) of h² / v
    counts: np.ndarray  # (classes,)


class Search:
    """Scores blocks of particles against class averages."""

    def __init__(
        self,
        plan: Plan,
        averages: np.ndarray,
        proportions: np.ndarray,
        priors: Priors,
        grids: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self._plan, self._priors, self._grids, self._classes = plan, priors, grids, len(averages)
        basis, posed, hands = plan.basis, plan.posed(averages), 1 + plan.mirror
        self._log_shares = np.log(np.tile(proportions / hands, hands)).astype("f4")
        self._exact = Templates(plan.exact, posed, priors, climbs=plan.polish)
        rough = Templates(plan.rough, posed.take(plan.screened, axis=1), priors, climbs=True)
        self._screen = Screen(rough, self._log_shares, priors, angle_grid(plan.screen_angles, rng))
        self._angles = angle_grid(EXACT_ANGLES * max(basis.orders.max(), 4), rng)
        self._table = angle_table(basis, self._angles)

    def __call__(
        self, spectra: np.ndarray, weights: np.ndarray, centres: np.ndarray, efforts: np.ndarray
    ) -> Expectation:
        """Run the E-step on prepared particles.

        Each particle's effort is the index of the grid that is searched around its centre.
        """
        disc = self._plan.basis.disc
        spectra, weights = spectra[:, : len(disc)], weights[:, : disc.rings]
        found, coarse = [], spectra[:, : len(self._plan.rough.basis.disc)]
        for effort, grid in enumerate(self._grids):
            for rows in blocks(np.flatnonzero(efforts == effort), self._screen.block_size(grid)):
                some = self._screen(coarse[rows], weights[rows], centres[rows], grid)
                found.append(some._replace(rows=rows[some.rows]))
        pairs = Candidates(*map(np.concatenate, zip(*found)))
        pairs = take(pairs, np.argsort(pairs.rows, kind="stable"))
        energies = self._exact.energies(weights)[pairs.templates, pairs.rows]
        return self._share_out(pairs, self._weigh(pairs, spectra, energies), weights)

    def _weigh(self, pairs: Candidates, spectra: np.ndarray, energies: np.ndarray) -> Weighed:
        basis, priors, exact = self._plan.basis, self._priors, self._exact
        which, shifts = pairs.templates, pairs.shifts
        variances = np.zeros(len(which), np.float32)
        if priors.shift_limit:
            variances = exact.shift_variances(which, energies)

        def look(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            images = expand_blurred(basis, spectra, pairs.rows, shifts, variances)
            series = paired_series(basis, images, exact.coefficients[which])
            products = series @ self._table.T
            return images, products, peak_angles(basis, series, self._angles, products.argmax(1))

        images, products, angles = look(shifts)
        if self._plan.polish and priors.shift_limit:
            shifts = exact.climb(which, energies, images, angles, shifts)
            images, products, angles = look(shifts)

        peak = products.max(axis=1)
        gains = priors.gain(peak, energies)
        products -= peak[:, None]
        products *= gains[:, None]
        posterior = np.exp(np.maximum(products, -30, out=products), out=products)
        total = posterior.sum(axis=1)
        ratios = priors.log_ratio(peak, energies) + np.log(total / len(self._angles))
        ratios -= priors.shift_divergence(shifts, variances)
        # Averaging an image over its angle multiplies order m by E[exp(i m angle)].
        moments = posterior @ self._table / total[:, None]
        images *= moments.view(np.complex64).take(basis.order_index, axis=1)
        if self._plan.mirror:
            images[which >= self._classes] = basis.mirror(images[which >= self._classes])
        return Weighed(ratios, angles, shifts, variances, gains, energies, images)

    def _share_out(self, pairs: Candidates, weighed: Weighed, weights: np.ndarray) -> Expectation:
        rows, (hands, labels) = pairs.rows, np.divmod(pairs.templates, self._classes)
        first = np.flatnonzero(pairs.ranks == 0)

        def best_of_each(values: np.ndarray) -> np.ndarray:
            table = np.full((len(first), CANDIDATES), -np.inf, np.float32)
            table[rows, pairs.ranks] = values
            return first + table.argmax(axis=1)

        joint = weighed.ratios + self._log_shares[pairs.templates]
        best = best_of_each(joint)
        mass = np.exp(joint - joint[best][rows])
        evidence = np.add.reduceat(mass, first)
        evidence = joint[best] + np.log(evidence)
        mass /= np.add.reduceat(mass, first)[rows]
        own = labels == labels[best][rows]
        confidence = np.add.reduceat(mass * own, first).clip(max=1)

        won, others = take(weighed, best), np.where(own, -np.inf, weighed.ratios)
        rival = best_of_each(others)
        contested = np.isfinite(others[rival])
        rivals = np.where(contested, labels[rival], pairs.runners_up[first] % self._classes)
        margins = np.where(contested, won.ratios - others[rival], pairs.leads[first])

        shares = (labels == np.arange(self._classes)[:, None]) * (mass * weighed.gains)
        return Expectation(
            Matches(labels[best], won.angles, won.shifts, hands[best] > 0, confidence, evidence),
            Details(won.aligned, won.gains, won.energies, won.shift_variances, rivals, margins),
            sums=(shares @ weighed.aligned.view(np.float32)).view(np.complex64),
            weights=shares * weighed.gains @ weights[rows],
            counts=np.bincount(labels, mass, self._classes),
        )
