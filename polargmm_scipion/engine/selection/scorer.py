"""The probability that a pick is a whole particle.

A pick is one of these things, each with a likelihood against white noise:

- a view: its reference at some contrast, and a residual like that of the other particles; or, if
  its view has no reference, a Gaussian random image with the particles' covariance;
- a part of a view: the same, with the reference cut off at an edge;
- nothing: such a residual alone;
- a rival: an object of fixed shape that is not wanted, such as an empty micelle;
- something of no fixed shape: a Gaussian random image, with a covariance learnt from the junk.

Their shares of the set are learnt by EM, and Bayes's rule gives the score.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy import special

from ..columns import take
from ..operators.fourier import power
from ..operators.statistics import robust_deviation
from ..parallel.pool import SERIAL, Pool, blocks
from ..preparation.sample import BLOCK
from .gaussians import Gaussian
from .picks import MatchedPicks, ReferenceParts, inner

UNSEEN = 0.01  # the share of the particles whose view is taken to have no reference
OUTLIER = special.ndtri(0.995)  # standard deviations, which 5 particles in 1,000 pass
SHAPELESS_KINDS = 3  # Gaussians; junk runs from faint (neighbours alone) to bright (aggregates)
VIEW, PART, NOTHING, RIVAL, FIRST_SHAPELESS = range(5)  # columns; the last is the first of several


class ParticleScorer:
    """Learns from a random sample of picks what particles and junk look like; then scores any."""

    def __init__(
        self,
        templates: ReferenceParts,
        picks: MatchedPicks,
        suspect: np.ndarray,
        rivals: MatchedPicks | None = None,
        pool: Pool = SERIAL,
    ) -> None:
        """All `picks` are matched to references of the molecule, and some are not `suspect`.

        The suspects are those that a junk class explained best. They teach what junk is like, with
        the picks whose residual stands out: junk that is too varied to found a class of its own.
        `rivals` are the same picks aligned to unwanted objects, with an evidence of -inf for none.
        """
        self._templates = templates
        parts = blocks(np.arange(len(suspect)), BLOCK)

        def of_all(work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            return np.concatenate(list(pool.map(work, parts)))

        self._residual = _residual(templates, take(picks, ~suspect))
        powers = np.log(of_all(lambda part: self.residual_power(take(picks, part))) + 1e-9)
        middle = np.median(powers[~suspect])
        outlying = ~suspect & (powers > middle + OUTLIER * robust_deviation(powers[~suspect]))
        suspect = suspect | outlying
        members = take(picks, ~suspect)
        self._residual = _residual(templates, members)
        ones = np.ones(len(members.labels))
        variances = self._residual.spread(templates.mean_transfers).variances
        energies = np.stack(
            [power(self._residual.to_axes(p)) @ (1 / variances) for p in templates.pieces]
        )
        self._part_shares = energies[:, 1:] / (energies[:, :1] + 1e-20) * templates.is_part
        self._any_view = Gaussian(templates.basis, members.unaligned, members.transfers, ones)
        self._contrast_variance = _contrast_variance(members)
        # The search favours common views, but a view is no less a particle for being rare.
        sizes = np.bincount(members.labels, minlength=len(templates.pieces)) + 1
        self._rarity = np.log(np.median(sizes[members.labels]) / sizes).clip(min=0)

        self._shapeless: list[Gaussian] = []
        known = of_all(
            lambda part: self._log_ratios(take(picks, part), rivals and take(rivals, part))
        )
        as_views = known[suspect, VIEW]
        self._shapeless = _shapeless(templates, take(picks, suspect), outlying[suspect], as_views)
        others = of_all(lambda part: np.column_stack(self._as_shapeless(take(picks, part))))
        ratios = np.column_stack([known, others])
        self._log_shares = np.log(_shares(ratios, suspect))

    def __call__(self, picks: MatchedPicks, rivals: MatchedPicks | None = None) -> np.ndarray:
        """Return the posterior probabilities (picks, kinds); the column VIEW is the score."""
        ratios = self._log_ratios(picks, rivals)
        unseen = self._any_view.log_ratio(picks.unaligned, picks.transfers) + np.log(UNSEEN)
        ratios[:, VIEW] = np.logaddexp(ratios[:, VIEW], unseen)
        return special.softmax(ratios + self._log_shares, axis=1)

    def residual_power(self, picks: MatchedPicks) -> np.ndarray:
        """Return the power of each pick's residual, over that of a typical particle's."""
        means, variances = self._residual.spread(picks.transfers)
        squares = power(self._residual.to_axes(picks.residuals) - means) / variances
        return squares.sum(axis=1) / self._templates.basis.dimensions.sum()

    def _log_ratios(self, picks: MatchedPicks, rivals: MatchedPicks | None) -> np.ndarray:
        templates = self._templates
        nothing, posed, weighted, energy = self._terms(picks)
        posed += self._rarity[picks.labels]
        view = posed + self._match(inner(weighted, picks.expected), energy)

        shares = self._part_shares[picks.labels]
        parts = self._match(templates.part_products(picks, weighted), energy[:, None] * shares)
        parts = np.logaddexp.reduce(np.where(shares > 0, parts, -np.inf), axis=1)
        part = posed + parts - np.log(np.count_nonzero(shares, axis=1).clip(1))

        rival = np.full(len(view), -np.inf)
        if rivals is not None:
            some = np.isfinite(rivals.evidence)
            _, posed, weighted, energy = self._terms(take(rivals, some))
            rival[some] = posed + self._match(inner(weighted, rivals.expected[some]), energy)
        return np.column_stack([view, part, nothing, rival, *self._as_shapeless(picks)])

    def _terms(self, picks: MatchedPicks) -> tuple[np.ndarray, ...]:
        """Return what the likelihood of a reference needs, with the residual in place of noise.

        That is the log-likelihood of the residual alone; the same with what the search adds; the
        image over the residual's covariance; and the reference's energy under that covariance.
        """
        residual = self._residual
        image = picks.aligned
        reference = picks.expected
        nothing = residual.log_ratio(image, picks.transfers)
        # The search summed over poses and saw finer detail. Both carry over from its white noise.
        search = picks.evidence - self._match(inner(image, reference), inner(reference, reference))
        means, variances = residual.spread(picks.transfers)
        weighted = residual.from_axes((residual.to_axes(image) - means) / variances)
        energy = (power(residual.to_axes(reference)) / variances).sum(axis=1)
        return nothing, nothing + search, weighted, energy

    def _as_shapeless(self, picks: MatchedPicks) -> list[np.ndarray]:
        return [kind.log_ratio(picks.unaligned, picks.transfers) for kind in self._shapeless]

    def _match(self, product: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """Return log E[exp(c product - c² energy / 2)] over a normal contrast c around 1."""
        variance = self._contrast_variance
        spread = 1 + variance * energy
        return (product * (1 + variance * product / 2) - energy / 2) / spread - np.log(spread) / 2


def _residual(templates: ReferenceParts, members: MatchedPicks) -> Gaussian:
    """Learn what is left of particles. The noise that fitting their contrast took is put back."""
    along = members.expected / np.sqrt(inner(members.expected, members.expected) + 1)[:, None]
    signs = np.resize(np.array([1, -1], np.float32), (len(along), 1))
    residuals = members.residuals + signs * along
    return Gaussian(templates.basis, residuals, members.transfers, np.ones(len(along)))


def _contrast_variance(members: MatchedPicks) -> float:
    """Return the variance of the contrast, less what noise adds."""
    noise = np.median(1 / (inner(members.expected, members.expected) + 1))
    return float(max(robust_deviation(members.contrast) ** 2 - noise, noise / 2))


def _shapeless(
    templates: ReferenceParts, picks: MatchedPicks, outlying: np.ndarray, as_views: np.ndarray
) -> list[Gaussian]:
    """Fit a mixture to the suspects by EM. It starts from their order in power.

    The `outlying` members of good classes start as a kind of their own.
    """
    images = picks.unaligned
    transfers = picks.transfers
    ranks = np.argsort(np.argsort(power(images).sum(axis=1)))
    first = np.where(outlying, SHAPELESS_KINDS, ranks * SHAPELESS_KINDS // max(len(images), 1))
    weights = np.eye(SHAPELESS_KINDS + 1)[first]
    for _ in range(4):
        kinds = [Gaussian(templates.basis, images, transfers, column) for column in weights.T]
        ratios = np.column_stack([*(kind.log_ratio(images, transfers) for kind in kinds), as_views])
        shares = np.append(weights.sum(axis=0), len(images)) + 1
        weights = special.softmax(ratios + np.log(shares), axis=1)[:, :-1]
    return kinds


def _shares(log_ratios: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Return each kind's share of the set, by EM.

    A Gaussian can imitate a round particle, so it gets no share for the members of good classes.
    """
    likelihoods = special.softmax(log_ratios.astype(float), axis=1)
    counted = suspect[:, None] | (np.arange(log_ratios.shape[1]) < FIRST_SHAPELESS)
    shares = np.ones(log_ratios.shape[1])
    earning = likelihoods * counted
    for _ in range(50):
        shares = shares * (1 / (likelihoods @ shares) @ earning) + 0.5
    return shares / shares.sum()
