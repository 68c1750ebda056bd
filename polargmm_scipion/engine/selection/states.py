"""The states of a molecule, as a mixture of differences from one map.

The mixture grows by one group at a time. The largest group is split where its members vary most,
and EM fits the differences at the particles' present poses, summing over each pose's symmetry
mates. If left-out particles gain by that, all are aligned again, to the groups' own maps.
"""

from __future__ import annotations

from typing import Callable, NamedTuple

import numpy as np
from scipy import sparse, special

from ..columns import TINY, take
from ..operators.statistics import significance_threshold, standard_error
from ..preparation.map_sampler import LEFT_OUT_STEP
from .differences import DifferenceImages, MapResiduals

#: Of EM: after a split, and after the particles are aligned again. They are limits on time.
SPLIT_ITERATIONS = 12
SETTLING_ITERATIONS = 4
SHARE_STEPS = 5  # in each iteration; the shares converge slowest, and cost nothing
#: EM's steps are short where groups overlap, so they are made this many times what the posteriors
#: call for, within a limit (Salakhutdinov and Roweis 2003).
OVER_RELAXATION = 2.0
LONGEST_STEP = 5.0
PROMISING = 2.0  # standard errors of a gain, from which a split is given twice the iterations
FALSE_STATES = 1e-3  # the chance that noise passes for a further state; a choice of policy
#: The squared distance between two states' images, in noise variances. Below 4, two normal
#: densities make one hump. Aligning particles to their own state adds about 1, and the neighbours
#: of crowded proteasomes then reached 4.6.
LEAST_SEPARATION = 5.5
LEAST_STATE_SHARE = 0.05
#: A group with less of the largest state's mass is taken for broken particles, unless it has a
#: larger share than such junk usually does. The images cannot tell one from the other.
LEAST_STATE_MASS = 0.8
MOST_BROKEN_SHARE = 0.25


class Groups(NamedTuple):
    """The components of the mixture: states, or broken particles."""

    differences: np.ndarray  # (groups, size, size, size)
    shares: np.ndarray  # (groups,)
    images: np.ndarray  # of the differences, as `DifferenceImages.project` makes them

    def log_joint(
        self, residuals: MapResiduals, design: sparse.csr_matrix | None = None
    ) -> np.ndarray:
        """Return the (particles, groups, mates) log probabilities, against the map alone."""
        count, directions, mates, _ = self.images.shape
        if design is None:
            design = residuals.design(directions)
        products = design @ self.images.transpose(1, 3, 0, 2).reshape(-1, count * mates)
        energies = np.square(self.images).sum(axis=3).swapaxes(0, 1)[residuals.directions]
        energies *= np.square(residuals.amplitudes)[:, None, None]
        log_priors = np.log(self.shares / mates, dtype=np.float32)[:, None]
        return products.reshape(-1, count, mates) - energies / 2 + log_priors

    def evidence(self, residuals: MapResiduals) -> np.ndarray:
        return special.logsumexp(self.log_joint(residuals), axis=(1, 2))

    def chances(self, residuals: MapResiduals) -> np.ndarray:
        """Return each particle's probability of each group."""
        return special.softmax(self.log_joint(residuals), axis=(1, 2)).sum(axis=2)

    def separation(self, views: np.ndarray) -> float:
        """Return that of the two closest groups, given each direction's share of the particles."""
        energies = np.square(self.images).sum(axis=3)
        least = np.inf
        for one, other in zip(*np.triu_indices(len(self.shares), 1)):
            products = self.images[one] @ self.images[other].swapaxes(1, 2)
            squares = energies[one][:, :, None] + energies[other][:, None] - 2 * products
            least = min(least, views @ squares.min(axis=2).mean(axis=1))
        return float(least)

    def are_distinct(self, views: np.ndarray, separation: float) -> bool:
        return self.shares.min() >= LEAST_STATE_SHARE and self.separation(views) >= separation

    def are_symmetric(self, views: np.ndarray) -> np.ndarray:
        """Mark the groups whose symmetry mates cannot be told apart."""
        deviations = self.images - self.images.mean(axis=2, keepdims=True)
        return np.square(deviations).sum(axis=3).mean(axis=2) @ views < LEAST_SEPARATION / 4


class FoundStates(NamedTuple):
    groups: Groups
    states: np.ndarray  # the groups that are states, the largest first
    supported: tuple[bool, ...]  # each split, by left-out particles

    @property
    def is_mixture(self) -> bool:
        return any(self.supported)

    @property
    def are_supported(self) -> bool:
        return all(self.supported)

    def doubts(self) -> list[str]:
        if len(self.states) == len(self.groups.shares):
            return []
        broken = 1 - self.groups.shares[self.states].sum()
        return [
            f"About {broken:.0%} of the particles are alike, but much lighter than the rest, and "
            f"are left out as broken. Ask for {len(self.groups.shares)} states to get their map."
        ]


def find_states(
    imager: DifferenceImages,
    residuals: MapResiduals,
    realign: Callable[[Groups], MapResiduals],
    fewest: int,
    most: int,
) -> FoundStates:
    """Split until left-out particles support no further state, within these numbers of states.

    `realign` gives the same particles' residuals, at their poses on some groups' maps.
    """
    is_left_out = np.arange(len(residuals.images)) % LEFT_OUT_STEP == 0

    def fit(groups: Groups, iterations: int) -> Groups:
        return _fitted(groups, imager, take(residuals, ~is_left_out), iterations)

    def significance(groups: Groups, rivals: Groups) -> float:
        left_out = take(residuals, is_left_out)
        gains = groups.evidence(left_out) - rivals.evidence(left_out)
        return float(gains.mean() / (standard_error(gains) + TINY))

    nothing = np.zeros((1, *imager.volume.shape), np.float32)
    one = fit(Groups(nothing, np.ones(1), imager.project(nothing)), SETTLING_ITERATIONS)
    found = FoundStates(one, states=np.zeros(1, int), supported=())
    while len(found.states) < most and len(found.groups.shares) <= most:
        is_needed = len(found.states) < fewest
        groups = fit(_split(found.groups, imager, residuals), SPLIT_ITERATIONS)
        if significance(groups, found.groups) > PROMISING:
            groups = fit(groups, SPLIT_ITERATIONS)
        does_gain = significance(groups, found.groups) > significance_threshold(1, FALSE_STATES)
        may_part = groups.are_distinct(imager.views, LEAST_SEPARATION / 2)
        if not (is_needed or (does_gain and may_part)):
            break

        residuals = realign(groups)
        groups = fit(groups, SETTLING_ITERATIONS)
        is_supported = bool(does_gain and groups.are_distinct(imager.views, LEAST_SEPARATION))
        if not (is_needed or is_supported):
            break
        states = _states_among(groups, imager, fewest)
        found = FoundStates(groups, states, (*found.supported, is_supported))
    return found


def _states_among(groups: Groups, imager: DifferenceImages, fewest: int) -> np.ndarray:
    order = np.argsort(-groups.shares)
    masses = imager.masses(groups.differences[order])
    is_light = masses < LEAST_STATE_MASS * masses[0]
    is_broken = is_light & (groups.shares[order] < MOST_BROKEN_SHARE)
    return order if len(order) <= fewest else order[~is_broken]


def _split(groups: Groups, imager: DifferenceImages, residuals: MapResiduals) -> Groups:
    """Part the largest group by a lump, which its halves can just be told apart by."""
    largest = groups.shares.argmax()
    joint = groups.log_joint(residuals).reshape(len(residuals.images), -1)
    labels, mates = np.divmod(joint.argmax(axis=1), groups.images.shape[2])
    unexplained = residuals.plus(-groups.images[labels, residuals.directions, mates])
    lump = imager.most_variable_lump(take(unexplained, labels == largest))
    energy = np.square(imager.project(lump[None])).sum(axis=3).mean()
    lump *= np.sqrt(LEAST_SEPARATION / (energy + TINY)) / 2

    differences = np.concatenate([groups.differences, groups.differences[[largest]] + lump])
    differences[largest] -= lump
    shares = np.append(groups.shares, groups.shares[largest] / 2)
    shares[largest] /= 2
    return Groups(differences, shares, imager.project(differences))


def _fitted(
    groups: Groups, imager: DifferenceImages, residuals: MapResiduals, iterations: int
) -> Groups:
    count, directions, mates, size = groups.images.shape
    design = residuals.design(directions)
    for _ in range(iterations):
        chances = special.softmax(groups.log_joint(residuals, design), axis=(1, 2))
        shares, chances = _with_fitted_shares(groups.shares, chances)

        weights = (chances / (len(chances) * shares[:, None])).astype(np.float32)
        sums = design.T @ weights.reshape(len(weights), -1)
        sums = sums.reshape(directions, size, count, mates).transpose(2, 0, 3, 1)
        totals = residuals.sums_by_direction(
            weights * np.square(residuals.amplitudes)[:, None, None], directions
        ).swapaxes(0, 1)
        misfits = np.ascontiguousarray(sums - totals[..., None] * groups.images)

        step = imager.shrunk_step(groups.differences, misfits)
        its_images = imager.project(step)
        slope = np.sum(its_images * misfits, axis=(1, 2, 3))
        curvature = np.sum(np.square(its_images).sum(axis=3) * totals, axis=(1, 2)) + TINY
        length = (OVER_RELAXATION * slope / curvature).clip(1, LONGEST_STEP)[:, None, None, None]
        groups = Groups(
            differences=groups.differences + length * step,
            shares=shares,
            images=groups.images + length * its_images,
        )
    return groups


def _with_fitted_shares(shares: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return better shares, and the (particles, groups, mates) chances under those."""
    likelihoods = chances.sum(axis=2) / shares
    fitted = shares
    for _ in range(SHARE_STEPS):
        sizes = fitted * (1 / (likelihoods @ fitted) @ likelihoods) + 1
        fitted = sizes / sizes.sum()
    return fitted, chances * (fitted / shares)[:, None] / (likelihoods @ fitted)[:, None, None]
