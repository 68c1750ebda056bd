"""What a pick can be: one mixture of a few kinds, which EM fits to the set.

Each kind has a likelihood against white noise, and Bayes's rule gives a pick's chance of each.
No kind of junk is free to learn any shape from any pick. If it were, it would learn that of the
particles whose classes are poor, and they would be lost.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np
from scipy import special

from ..columns import take
from ..parallel.pool import SERIAL, Pool, blocks
from ..preparation.sample import BLOCK
from .gaussians import Gaussian, Moments, estimate
from .picks import MatchedPicks, ReferenceParts
from .posed import PosedLikelihood


class Kind(IntEnum):
    """The first three show a reference, and all after RIVAL are Gaussian random images."""

    VIEW = 0  # a whole particle that shows one of the references
    BROKEN = 1  # a part of such a particle
    RIVAL = 2  # an object of fixed shape that is no molecule, such as an empty micelle
    UNSEEN_VIEW = 3  # a particle that no reference shows well: a rare view, or a faint one
    EMPTY = 4  # only what is left of a particle without its reference
    SMOOTH = 5  # the particles' outline without their detail, like ice
    AGGREGATE = 6  # far more signal than a particle has
    SHAPELESS = 7  # like the suspects that show no reference, such as unfolded protein


PARTICLES = [Kind.VIEW, Kind.UNSEEN_VIEW]
ROUNDS = 3  # in which the residual is learnt anew
ROUND_ITERATIONS = 2  # of the Gaussians and the shares in each round
SHARE_ITERATIONS = 30  # these three are limits on time
SMOOTH_CYCLES = 2.5  # across the diameter: all that a blob has
#: An aggregate's signal over a particle's, in power: at the start, and at the least.
AGGREGATE_POWER = 4.0
LEAST_AGGREGATE_POWER = 1.5

# These four make the scores true probabilities on simulated specimens of all strengths.
#: The power to which likelihoods are raised, since no kind's model is exact.
TEMPERING = 0.8
#: The prior: so many more particles are imagined for each pick. Junk that the images cannot tell
#: from a particle thereby loses its share.
PRIOR_PARTICLES = 0.25
#: Broken particles hide in the class averages, and EM finds too few. The prior has them be this
#: share of the views, times the share of other junk in the set.
PRIOR_BROKEN = 0.5
#: That a pick is a particle, if it looks like one but shows no reference. That of a usual picker.
UNSEEN_PURITY = 0.8


def particle_scores(chances: np.ndarray) -> np.ndarray:
    """Return the probabilities of a whole particle, for the (picks, kinds) chances of each kind."""
    scores = chances[:, Kind.VIEW] + UNSEEN_PURITY * chances[:, Kind.UNSEEN_VIEW]
    return scores.astype(np.float32)


class ParticleScorer:
    """Learns the mixture from a random sample of picks, and then scores any."""

    def __init__(
        self,
        references: ReferenceParts,
        picks: MatchedPicks,
        likely: np.ndarray,
        suspect: np.ndarray,
        rivals: MatchedPicks | None = None,
        pool: Pool = SERIAL,
    ) -> None:
        """All `picks` are matched to references of a molecule. EM starts from the `likely` ones.

        Only `suspect` picks teach what SHAPELESS junk is like, and how common it is.
        `rivals` are the same picks matched to other objects, with an evidence of -inf for none.
        """
        self._references = references
        self._suspect = suspect
        basis = references.basis
        everyone = np.ones(len(likely))
        self._pooled = estimate(basis, picks.unaligned, everyone, Moments.of_noise(basis))
        chances = np.zeros((len(likely), len(Kind)))
        chances[:, Kind.VIEW] = likely
        parts = blocks(np.arange(len(likely)), BLOCK)
        own_parts = [take(picks, rows) for rows in parts]
        rival_parts = [None if rivals is None else take(rivals, rows) for rows in parts]

        for _ in range(ROUNDS):
            self.posed = PosedLikelihood(references, picks, chances[:, Kind.VIEW])
            posed = pool.starmap(self._posed_ratios, own_parts, rival_parts)
            for _ in range(ROUND_ITERATIONS):
                self._log_weights = self._reference_weights(picks.labels, chances)
                self._gaussians = self._fit_gaussians(picks.unaligned, chances, pool)
                ratios = np.concatenate(pool.starmap(self._log_ratios, own_parts, posed))
                self._log_shares = np.log(_shares(ratios, suspect))
                chances = special.softmax(ratios + self._log_shares, axis=1)
        #: (picks, kinds) of the picks that it has learnt from
        self.chances = chances

    def __call__(self, picks: MatchedPicks, rivals: MatchedPicks | None = None) -> np.ndarray:
        """Return the (picks, kinds) chances of each kind."""
        ratios = self._log_ratios(picks, self._posed_ratios(picks, rivals))
        return special.softmax(ratios + self._log_shares, axis=1)

    def _posed_ratios(self, picks: MatchedPicks, rivals: MatchedPicks | None) -> np.ndarray:
        """Return the (picks, 3) log-likelihoods of VIEW, BROKEN and RIVAL."""
        rival = np.full(len(picks.labels), -np.inf)
        if rivals is not None and (some := np.isfinite(rivals.evidence)).any():
            rival[some] = self.posed.as_whole(take(rivals, some))
        return np.column_stack([*self.posed(picks), rival])

    def _log_ratios(self, picks: MatchedPicks, posed_ratios: np.ndarray) -> np.ndarray:
        others = [each.log_ratio(picks.unaligned, picks.transfers) for each in self._gaussians]
        ratios = np.column_stack([posed_ratios, *others])
        ratios[:, [Kind.VIEW, Kind.BROKEN]] += self._log_weights[picks.labels, None]
        return TEMPERING * ratios

    def _reference_weights(self, labels: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Return the log factors that take the junk out of each reference's prior probability."""
        count = len(self._references.pieces)
        particles = np.bincount(labels, chances[:, PARTICLES].sum(axis=1), count)
        purities = (particles + 1) / (np.bincount(labels, minlength=count) + 1)
        return np.log(purities / purities[labels].mean())

    def _fit_gaussians(self, images: np.ndarray, chances: np.ndarray, pool: Pool) -> list[Gaussian]:
        """Return those of the last five kinds."""
        references = self._references
        basis = references.basis
        unposed = chances[:, Kind.UNSEEN_VIEW] + chances[:, Kind.SHAPELESS]
        particle, aggregate, shapeless = pool.map(
            lambda shares: estimate(basis, images, shares, self._pooled),
            [
                chances[:, PARTICLES].sum(axis=1),
                chances[:, Kind.AGGREGATE],
                unposed * self._suspect,
            ],
        )
        background = self.posed.residual.covariance
        variances, axes = basis.eigenvectors(particle.products - background)
        signal = axes * variances.clip(0) @ axes.T

        empty = Moments(np.zeros(len(basis)), background)
        coarse = references.cycles < SMOOTH_CYCLES
        smooth = Moments(particle.mean * coarse, background + signal * np.outer(coarse, coarse) / 2)

        power = np.trace(aggregate.products - background)
        if power < LEAST_AGGREGATE_POWER * signal.trace() or not chances[:, Kind.AGGREGATE].any():
            aggregate = Moments(particle.mean, background + AGGREGATE_POWER * signal)

        kinds = particle, empty, smooth, aggregate, shapeless
        return [Gaussian(basis, each, references.mean_transfers) for each in kinds]


def _shares(log_ratios: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Return the most probable shares of the kinds, given (picks, kinds) log-likelihoods."""
    likelihoods = special.softmax(log_ratios.astype(float), axis=1)
    picks = len(likelihoods)
    counts = np.ones(len(Kind))
    earning = likelihoods.copy()
    earning[:, Kind.SHAPELESS] *= suspect
    for _ in range(SHARE_ITERATIONS):
        counts = counts * (1 / (likelihoods @ counts) @ earning) + 1 / len(Kind)
        particles = counts[PARTICLES].sum()
        other_junk = counts.sum() - particles - counts[Kind.BROKEN]
        counts[Kind.BROKEN] += PRIOR_BROKEN * counts[Kind.VIEW] * other_junk / picks
        counts[PARTICLES] *= 1 + PRIOR_PARTICLES * picks / particles
    return counts / counts.sum()
