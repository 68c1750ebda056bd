"""Focused classification: sort one view's particles by a small domain that moves or is absent.

EM cannot find such states. They differ in a few dozen of a class's hundreds of dimensions, and the
noise of the others outweighs that. So where several classes show one view, their particles are
pooled, and are dealt out again if what varies among them lies in one place.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...columns import put, take
from ...estep.plan import References
from ...estep.posteriors import Posteriors
from ...estep.search import Search, e_step
from ...operators.fourier import power
from ...operators.kernels.likelihood import NEAR
from ...operators.neighbours import connected
from ...preparation.sample import FOLDS, Sample
from ...preparation.whitening import Batch
from .domains import Windows
from .folds import FoldSums
from .marginal import MarginalClasses
from .moves import flows
from .splits import FEWEST_MEMBERS, Residuals, residuals_of
from .states import log_likelihoods, state_centres

#: Two classes show one view if one loses less than this many nats in the other, beyond what its
#: noise explains, and less than this share of its own. Both were set on a simulated ribosome with
#: a moving arm; plain splits find states that are further apart.
SAME_VIEW_NATS = 8.0
SAME_VIEW_SHARE = 0.15
NEIGHBOURS = 3  # classes that each is compared with: those to which most of its members would go


def sort_by_domains(model: MarginalClasses, rng: np.random.Generator) -> FoldSums:
    """Deal out each view that has a varying domain. Change the model's matches and its sums."""
    means = model.means()
    references = References(model.plan(means), *means)
    views = _views(model, references)
    if views:
        windows = Windows(model.sample, model.radius)
        for view in views:
            # Each half set must have more particles than its covariance has real dimensions.
            if model.sizes[view].sum() / 2 > 2 * len(windows.basis):
                _sort_view(model, view, references.alone(view[0]), windows, rng)
    return model.sums


def _views(model: MarginalClasses, references: References) -> list[np.ndarray]:
    """Return the sets of classes that hardly differ, each with its largest class first."""
    sizes = model.sizes
    noise = 2 * len(model.basis) / (sizes + 1)
    own_nats = power(references.images).sum(axis=1) / 2
    limits = np.minimum(SAME_VIEW_NATS + noise, SAME_VIEW_SHARE * own_nats)
    neighbours = np.argsort(-flows(model.sample, model.found, len(sizes)), axis=1)[:, :NEIGHBOURS]
    classes, ranks = np.nonzero(_losses(model, references, neighbours) < limits[:, None])
    numbers = connected(np.array([classes, neighbours[classes, ranks]]), len(sizes))
    numbers[sizes < FEWEST_MEMBERS] = np.bincount(numbers, sizes).argmax()  # put them to use
    order = np.argsort(-sizes, kind="stable")
    views = (order[numbers[order] == number] for number in np.unique(numbers))
    return [view for view in views if len(view) > 1]


def _losses(model: MarginalClasses, references: References, others: np.ndarray) -> np.ndarray:
    """Return the nats that a noise-free image of each class loses in its (classes, n) `others`."""
    tried = np.column_stack([np.arange(len(others)), others])
    images = np.repeat(references.images, tried.shape[1], axis=0)
    searches = [
        Search(
            rows=np.flatnonzero(tried == label),
            references=references.alone(label),
            priors=model.priors._replace(shift_mean=0j),
            reach=NEAR,
            polish=True,
        )
        for label in range(len(references))
    ]
    found = Posteriors.blank(tried.size)
    e_step(Batch.of(images, model.basis, model.sample.mean_weights), searches, found, model.pool)
    evidence = found.evidence.reshape(tried.shape)
    return evidence[:, :1] - evidence[:, 1:]


def _sort_view(
    model: MarginalClasses,
    view: np.ndarray,
    largest: References,
    windows: Windows,
    rng: np.random.Generator,
) -> None:
    """Align the members of the classes in `view` to the `largest`, and sort them by a domain."""
    sample = model.sample
    members = np.isin(model.matches.labels, view)
    searches = [
        Search(
            rows=np.flatnonzero(members & (sample.folds == fold)),
            references=largest,
            priors=model.priors,
            shifts=model.matches.shifts,
            frames=model.matches.angles if model.settings.no_alignment else 0.0,
            reach=NEAR,
            polish=True,
            mirrored=model.matches.mirrored,
        )
        for fold in range(FOLDS)
    ]
    found = Posteriors.blank(len(sample))
    pooled = FoldSums.stack(e_step(sample, searches, found, model.pool, sample.counted))
    rows = np.flatnonzero(members)
    found = take(found, rows)

    coarse = model.basis.overlaps(windows.basis, sample.mean_weights)
    aligned = found.matches.align(windows.basis, sample.spectra, rows)
    average = largest.images[0] @ coarse
    residuals = residuals_of(sample, windows.basis, average, rows, found.gains, aligned)
    axes, places = _domain(sample, windows, rows, residuals, most=len(view) - 1)
    if not axes.size:
        return

    all_places = sample.pool.assemble(places, sample.places[rows], len(sample.all_rows))
    centres = state_centres(all_places[sample.gather(members)], len(view), rng)
    shares = special.softmax(log_likelihoods(places, centres), axis=1)
    found = found._replace(
        labels=view[shares.argmax(axis=1)],
        confidence=shares.max(axis=1),
        evidence=model.matches.evidence[rows],
    )
    put(model.found, rows, found)

    # The classes share all but the domain, so that none wins particles by having less noise.
    offsets = (centres @ axes.T).astype(np.float32).view(np.complex64) @ coarse.T
    images = pooled.images + pooled.weights @ model.basis.ring_power.T * offsets
    for whole, part in zip(model.sums, pooled._replace(images=images)):
        whole[:, view] = part / len(view)


def _domain(
    sample: Sample, windows: Windows, rows: np.ndarray, residuals: Residuals, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` axes as columns, and the (len(rows), axes) places along them."""
    pool = sample.pool
    counted = sample.counted[rows]
    in_half = [counted & (sample.folds[rows] % 2 == half) for half in (0, 1)]
    counts = pool.sum(np.sum(in_half, axis=1))
    mean = pool.sum(residuals.values[counted].sum(axis=0)) / counts.sum()
    values = residuals.values - mean.astype(np.float32)
    squares = pool.sum([values[half].T @ values[half] for half in in_half])
    covariances = squares / counts.clip(1)[:, None, None] + residuals.removed @ residuals.removed.T
    axes = windows.local_axes(covariances.astype(np.float32), counts.sum())[:, :most]
    return axes, values @ axes
