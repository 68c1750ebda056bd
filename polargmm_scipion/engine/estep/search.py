"""The E-step: from many cheap trials of each particle to a few exact ones.

1. A particle whose shift is unknown is located: the outlines of a few references are tried on a
   coarse grid of all shifts.
2. All references are screened around what that finds, or around the particle's last shift, on the
   strongest components.
3. The few that might be right each take a step off the grid, and are weighed on those components.
   That posterior is right for the data that it has seen, so an improbable one goes no further.
4. The others take another step, and are weighed on all functions.

The result is the posterior of equations 2 and 3 of docs/method.md. Two calls of kernels do all the
work on a block of particles, so threads hardly wait for the interpreter. Given poses need
none of these steps, and go to `fixed.py`.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, Sequence

import numpy as np

from ..columns import put
from ..operators.kernels.likelihood import PAIR, STAY, WIDE, Priors
from ..operators.kernels.screen import screen
from ..operators.kernels.weigh import CLIMB, PRUNE, WEIGH, weigh
from ..parallel.pool import SERIAL, Pool, blocks
from ..preparation.sample import BLOCK
from .fixed import weigh_as_posed
from .plan import CANDIDATES, References
from .posteriors import Matches, Posteriors
from .sums import Sums

BLOCKS_PER_THREAD = 8  # so that the threads finish at nearly the same time


class Prepared(Protocol):
    """Particles as `Preparation` leaves them: a `Batch` or a `Sample`."""

    @property
    def spectra(self) -> np.ndarray:
        """(particles, frequencies)"""

    @property
    def weights(self) -> np.ndarray:
        """(particles, rings)"""


class Search(NamedTuple):
    """Which particles to match with which references, and from where.

    `shifts`, `frames`, `reach` and `mirrored` hold one value for all, or one for each particle of
    the `Prepared`.
    """

    rows: np.ndarray  # in rising order
    references: References
    priors: Priors
    shifts: np.ndarray | complex = 0j  # x + iy in Å
    frames: np.ndarray | float = 0.0  # the angle that the grids are laid around
    reach: np.ndarray | int = WIDE  # how far around `shifts` to look
    polish: bool = False  # take one more step on the shifts, which no later iteration will mend
    mirrored: np.ndarray | bool = False  # counts only if the poses are fixed


class _Block(NamedTuple):
    """An entry for each particle and each reference that it may belong to."""

    pairs: np.ndarray  # (entries,) PAIR records
    aligned: np.ndarray  # (entries, functions) posterior mean of the image, in the class's frame
    best: np.ndarray  # (particles,) the entry of each one's most probable reference


def e_step(
    particles: Prepared,
    searches: Sequence[Search],
    found: Posteriors,
    pool: Pool = SERIAL,
    counted: np.ndarray | None = None,
    aligned: np.ndarray | None = None,
) -> list[Sums]:
    """Run the searches, and write each particle's result into its row of `found`.

    Given the mask `counted`, return each search's sums over the marked particles of all ranks.
    Given `aligned` (particles, functions) too, fill in each image in its best class's frame.
    """
    total = sum(len(search.rows) for search in searches)
    # Smaller blocks keep more threads busy, until they wait for the interpreter.
    blocks_wanted = 1 + BLOCKS_PER_THREAD * (pool.threads - 1)
    size = int(np.clip(total // blocks_wanted + 1, BLOCK // 2, 4 * BLOCK))
    tasks = [(i, rows) for i, search in enumerate(searches) for rows in blocks(search.rows, size)]

    def work(task: tuple[int, np.ndarray]) -> _Block:
        index, rows = task
        search = searches[index]
        if search.references.plan.options.fixed_poses:
            block = _fixed_block(particles, search, rows)
        else:
            block = _search_block(particles, search, rows, align=counted is not None)
        put(found, rows, _posteriors(block.pairs.take(block.best), search.references))
        if aligned is not None:
            aligned[rows] = block.aligned[block.best]
        return block

    if counted is None:
        list(pool.map(work, tasks))
        return []
    sums = [Sums.empty(len(each.references), each.references.basis) for each in searches]
    for (index, _), (pairs, images, _) in zip(tasks, pool.map(work, tasks)):
        sums[index].add(
            labels=pairs["template"] % len(searches[index].references),
            aligned=images,
            weights=particles.weights,
            rows=pairs["row"],
            shares=pairs["share"] * counted[pairs["row"]],
            gains=pairs["gain"],
        )
    return [each.over_ranks(pool) for each in sums]


def _search_block(particles: Prepared, search: Search, rows: np.ndarray, align: bool) -> _Block:
    """It changes nothing that it is given, so threads may share the references."""
    references = search.references
    priors = search.priors
    plan = references.plan
    spectra = particles.spectra.view(np.float32)
    pairs = screen(
        spectra,
        particles.weights,
        _starts(search, rows),
        *plan.shift_grids(priors),
        references.outline,
        references.screen,
        priors,
        CANDIDATES * (2 if plan.options.mirror else 1),
    )
    passes = [(0, PRUNE), (1, WEIGH)]  # the level, and what to do there
    if search.polish and priors.shift_limit:
        passes.insert(0, (0, CLIMB))
    pairs, best, aligned = weigh(
        spectra,
        particles.weights,
        pairs,
        (references.screen, references.whole),
        np.array(passes),
        np.array([plan.growth]),
        priors,
        len(references),
        align,
    )
    aligned = aligned.view(np.complex64)
    if align and plan.options.mirror:
        mirrored = pairs["template"] >= len(references)
        aligned[mirrored] = references.basis.mirror(aligned[mirrored])
    return _Block(pairs, aligned, best)


def _fixed_block(particles: Prepared, search: Search, rows: np.ndarray) -> _Block:
    """Weigh the references with each particle at its shift, turned by the angle of its frame."""
    references = search.references
    poses = Matches.blank(len(rows))
    poses.angles[:] = _of_rows(search.frames, rows)
    poses.shifts[:] = _of_rows(search.shifts, rows)
    poses.mirrored[:] = _of_rows(search.mirrored, rows)
    images = poses.align(references.basis, particles.spectra, rows)
    pairs = weigh_as_posed(
        images, particles.weights[rows], references.whole.templates, search.priors.contrast_variance
    )
    pairs["row"] = rows[:, None]
    pairs["angle"] = poses.angles[:, None]
    pairs["x"] = poses.shifts.real[:, None]
    pairs["y"] = poses.shifts.imag[:, None]
    pairs["template"][poses.mirrored] += len(references)
    each = pairs.shape[1]
    return _Block(pairs.ravel(), images.repeat(each, axis=0), best=each * np.arange(len(rows)))


def _of_rows(values: np.ndarray | complex, rows: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    return values[rows] if values.ndim else values


def _starts(search: Search, rows: np.ndarray) -> np.ndarray:
    """Return a PAIR for each of `rows`, as the kernels take them."""
    shifts = _of_rows(search.shifts, rows)
    starts = np.zeros(len(rows), PAIR)
    starts["row"] = rows
    starts["x"] = shifts.real
    starts["y"] = shifts.imag
    starts["frame"] = _of_rows(search.frames, rows)
    starts["reach"] = _of_rows(search.reach, rows) if search.priors.shift_limit else STAY
    return starts


def _posteriors(best: np.ndarray, references: References) -> Posteriors:
    count = len(references)
    return Posteriors(
        labels=best["template"] % count,
        angles=best["angle"],
        shifts=best["x"] + 1j * best["y"],
        mirrored=best["template"] >= count,
        confidence=best["confidence"],
        evidence=best["evidence"] + references.plan.options.sums_all * best["omitted"],
        gains=best["gain"],
        energies=best["energy"],
        shift_variances=best["variance"],
        runners_up=best["rival"] % count,
        margins=best["margin"],
    )
