"""The E-step: from many cheap trials of each particle to a few exact ones.

1. A particle whose shift is unknown is located: the outlines of a few classes are tried on a coarse
   grid of all shifts.
2. All classes are screened around what that finds, or around the particle's last shift, on the
   strongest components.
3. The few classes that might be right each take a step off the grid, and are weighed on more and
   more components. Each level's posterior is right for the data that it has seen, so a class that
   it finds improbable goes no further.

It changes nothing that it is given, so threads may share the references. Two calls of kernels do
all the work, so threads hardly wait for the interpreter. The kernels' records go no further.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ...operators.kernels.likelihood import NEAR, PAIR, STAY, WIDE
from ...operators.kernels.screen import screen
from ...operators.kernels.weigh import CLIMB, PRUNE, WEIGH, accumulate, weigh
from ...operators.packing import floats
from ...parallel.pool import Pool, blocks
from ..base import Matches, take
from .plan import Plan
from .priors import Priors

CANDIDATES = 6  # classes that are weighed for a particle, at most
BLOCK = 320  # particles that are worth searching at once


class Prepared(Protocol):
    """Particles as `Preparation` leaves them: a `Batch` or a `Sample`."""

    @property
    def spectra(self) -> np.ndarray: ...

    @property
    def weights(self) -> np.ndarray: ...


class Starts(NamedTuple):
    """Which particles to search, and from where. All but `rows` may be one value for all."""

    rows: np.ndarray  # in rising order
    shifts: np.ndarray | complex  # x + iy in Å
    frames: np.ndarray | float = 0.0  # the angle that the grids are laid around
    reach: np.ndarray | int = WIDE


class References:
    """Class averages in the plan's basis, and their proportions, laid out for the kernels."""

    def __init__(self, plan: Plan, averages: np.ndarray, proportions: np.ndarray) -> None:
        self.plan, self.basis, self.averages = plan, plan.basis, averages
        posed, hands = plan.posed(averages), 1 + plan.mirror
        self.log_shares = np.log(np.tile(proportions / hands, hands)).astype(np.float32)
        levels = [level(posed, self.log_shares) for level in plan.levels]
        self.levels = (*levels, levels[-1])[:3]  # always three, so that one kernel serves
        outline = plan.outline(posed, self.log_shares)
        self.outline = outline._replace(templates=take(outline.templates, plan.outlined))

    def __len__(self) -> int:
        return len(self.averages)


class Posteriors(NamedTuple):
    """Each particle's `Matches`, followed by more figures of its most probable class."""

    labels: np.ndarray
    angles: np.ndarray
    shifts: np.ndarray
    mirrored: np.ndarray
    confidence: np.ndarray
    evidence: np.ndarray
    gains: np.ndarray  # the particle's contrast over the average's
    energies: np.ndarray  # of the average under the particle's CTF, in noise variances
    shift_variances: np.ndarray  # Å², along each axis
    rivals: np.ndarray  # the next best class
    margins: np.ndarray  # the log-likelihood that would be lost by going there

    @classmethod
    def blank(cls, count: int) -> Posteriors:
        kinds = np.float32, np.float32, np.float32, np.int32, np.float32
        return cls(*Matches.blank(count), *(np.zeros(count, kind) for kind in kinds))

    @property
    def matches(self) -> Matches:
        return Matches(*self[: len(Matches._fields)])


class Responsibilities(NamedTuple):
    """An entry for each particle and each class that it may belong to."""

    rows: np.ndarray
    labels: np.ndarray
    shares: np.ndarray  # posterior probability
    gains: np.ndarray
    aligned: np.ndarray  # (entries, functions) posterior mean of the image in the class's frame

    def add_to(self, totals: tuple[np.ndarray, ...], weights: np.ndarray) -> None:
        """Add the entries, in order, to each class's sum of images, of weights and of shares."""
        sums, weight_sums, counts = totals
        accumulate(*self[:4], floats(self.aligned), weights, floats(sums), weight_sums, counts)


class Expectation(NamedTuple):
    posteriors: Posteriors
    responsibilities: Responsibilities
    best: np.ndarray  # (particles,) the entry of each one's most probable class


def expect(
    particles: Prepared,
    references: References,
    priors: Priors,
    starts: Starts,
    *,
    align: bool = False,
    steps: int = 1,
    candidates: int = CANDIDATES,
) -> Expectation:
    """Return the poses and statistics of the particles in `starts`.

    Without `align`, the aligned images have no columns. Each shift takes `steps` Gauss-Newton steps
    on the screen's components, and then one on each further level.
    """
    data, plan = (particles.spectra.view(np.float32), particles.weights), references.plan
    classes, last = len(references), len(plan.levels) - 1
    centres = _pairs(starts if priors.shift_limit else starts._replace(reach=STAY))
    levels = references.outline, references.levels[0]
    pairs = screen(*data, centres, *plan.grids(priors), *levels, priors, candidates)
    passes = [(0, CLIMB)] * (steps - 1 if priors.shift_limit else 0)
    passes += [*((level, PRUNE) for level in range(last)), (last, WEIGH)]
    course = references.levels, np.array(passes), plan.growths
    pairs, best, aligned = weigh(*data, pairs, *course, priors, classes, align)
    aligned = aligned.view(np.complex64)
    if plan.mirror and align:
        mirrored = pairs["template"] >= classes
        aligned[mirrored] = references.basis.mirror(aligned[mirrored])
    rows, shares, gains = (pairs[name].copy() for name in ("row", "share", "gain"))
    responsibilities = Responsibilities(rows, pairs["template"] % classes, shares, gains, aligned)
    return Expectation(_posteriors(pairs.take(best), classes), responsibilities, best)


def losses(
    references: References, priors: Priors, mean_weights: np.ndarray, others: np.ndarray, pool: Pool
) -> np.ndarray:
    """Return the log-likelihood that a noise-free image of each class loses in `others`.

    Both have a row for each class.
    """
    plan, (bounds, points) = references.plan, references.plan.grids(priors)
    spectra = references.basis.synthesise(references.averages, mean_weights)
    rows, near = np.arange(len(references)), points[slice(*bounds[NEAR])]
    templates = np.column_stack([rows, others]).repeat(len(near), axis=1)
    shifts = np.resize(priors.shift_mean + near, templates.size)
    pairs = _pairs(Starts(rows.repeat(templates.shape[1]), shifts))
    pairs["template"] = templates.ravel()
    data = floats(spectra), np.tile(mean_weights, (len(rows), 1))
    passes = np.array([(level, WEIGH) for level in range(len(plan.levels))] * 2)

    def work(part: np.ndarray) -> np.ndarray:
        course = references.levels, passes, plan.growths
        return weigh(*data, part, *course, priors, len(rows), False)[0]["ratio"]

    ratios = np.concatenate(list(pool.map(work, blocks(pairs, 64))))
    ratios = ratios.reshape(len(rows), -1, len(near)).max(axis=2)
    return ratios[:, :1] - ratios[:, 1:]


def _pairs(starts: Starts) -> np.ndarray:
    pairs = np.zeros(len(starts.rows), PAIR)
    pairs["row"], pairs["frame"], pairs["reach"] = starts.rows, starts.frames, starts.reach
    pairs["x"], pairs["y"] = starts.shifts.real, starts.shifts.imag
    return pairs


def _posteriors(best: np.ndarray, classes: int) -> Posteriors:
    hands, labels = np.divmod(best["template"], classes)
    pose = best["angle"], best["x"] + 1j * best["y"], hands > 0
    figures = best["confidence"], best["evidence"], best["gain"], best["energy"], best["variance"]
    return Posteriors(labels, *pose, *figures, best["rival"] % classes, best["margin"])
