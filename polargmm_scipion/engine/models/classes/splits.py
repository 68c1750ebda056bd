"""Find the best way to cut each class in two."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...columns import TINY
from ...estep.posteriors import Posteriors
from ...operators.basis import SteerableBasis
from ...operators.kernels.residuals import stretch
from ...operators.packing import floats
from ...preparation.sample import PCA_PARTICLES, Sample

CUTTING_STEPS = 8  # of the power iteration for an axis, and of the cut across it; a limit on time
#: Nats for each member. Simulated cuts of one view by a small tilt reach 12, and distinct views 30
#: or more. The cap keeps a few blobs of ice from outweighing a view.
DISTINCT_MARGIN = 12.0
MARGIN_CAP = 60.0
#: Granted to any cut. In faint data a class that mixes views aligns its members too loosely for
#: the residuals to show it, and only its size gives it away.
GAIN_PER_MEMBER = 0.5
CUTTING_FUNCTIONS = 600  # the strongest, along which classes are cut; it bounds the memory
FEWEST_MEMBERS = 6  # a class with fewer is a few outliers, and is worth nothing


class Splits(NamedTuple):
    gains: np.ndarray  # (classes,) the `class_value` that the cut should bring; -inf for no cut
    leaving: np.ndarray  # (particles,) bool; who goes to the new class


class Residuals(NamedTuple):
    values: np.ndarray  # (particles, 2 * functions) real and imaginary parts
    removed: np.ndarray  # (2 * functions, 4) the orthonormal axes that were left out


def propose_splits(
    sample: Sample,
    basis: SteerableBasis,
    signal: np.ndarray,
    averages: np.ndarray,
    found: Posteriors,
    aligned: np.ndarray,
    rng: np.random.Generator,
) -> Splits:
    """Cut each class across the main axis of its residuals.

    `signal` is each function's variance, `averages` is (classes, functions), and `aligned` is
    (particles, functions). Noise alone has variance 1 along every axis, and an axis fitted to noise
    does not carry over to other particles. So each half set is measured along the other's axis.
    """
    strongest = np.sort(np.argsort(-signal, kind="stable")[:CUTTING_FUNCTIONS])
    basis = basis.take(strongest)
    signal = signal[strongest]
    averages = averages[:, strongest]
    classes = len(averages)

    # The rows of `residuals` go class by class.
    order = np.argsort(found.labels, kind="stable")[np.count_nonzero(found.labels < 0) :]
    bounds = np.searchsorted(found.labels[order], np.arange(classes + 1))
    residuals = np.empty((len(order), 2 * len(basis)), np.float32)
    halves = sample.folds[order] % 2

    def fill(label: int) -> None:
        own = slice(*bounds[label : label + 2])
        rows = order[own]
        images = aligned[rows].take(strongest, axis=1)
        values = residuals_of(
            sample, basis, averages[label], rows, found.gains[rows], images
        ).values
        residuals[own] = values * np.sqrt(found.confidence[rows, None])

    list(sample.pool.map(fill, range(classes)))
    # A function hardly counts if the PCA could have found its signal in noise (Marchenko-Pastur).
    emphasis = signal / (signal + 2 * (np.bincount(basis.orders).max() / PCA_PARTICLES) ** 0.5)
    paired = np.repeat(emphasis, 2).astype(np.float32)  # for the real and the imaginary part
    axes = _main_axes(sample, residuals, halves, bounds, paired, rng)

    places, held_out = np.zeros((2, len(sample)))

    def measure(label: int) -> None:
        own = slice(*bounds[label : label + 2])
        rows = order[own]
        even, odd, places[rows] = axes[label] @ residuals[own].T
        held_out[rows] = np.where(halves[own], even, odd)

    list(sample.pool.map(measure, range(classes)))
    leaving = _two_means(sample, found.labels, classes, places)
    excess = class_totals(sample, found.labels, classes, held_out**2 - found.confidence)
    sizes = class_totals(sample, found.labels, classes)
    moving = class_totals(sample, found.labels, classes, leaving)
    return Splits(_gains(excess, sizes, moving), leaving)


def class_value(margins: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the value of classes whose members each gain `margins` nats by them.

    The likelihood alone would trade a rare view for a finer tilt of a common one. So a class is
    worth more than that, the more distinct it is.
    """
    margins = margins.clip(0, MARGIN_CAP)
    return sizes * margins * (1 + (margins / DISTINCT_MARGIN) ** 2)


def class_totals(
    sample: Sample, labels: np.ndarray, classes: int, values: np.ndarray | None = None
) -> np.ndarray:
    """Sum a value of each particle, or else count them, class by class over all ranks."""
    return sample.pool.sum(np.bincount(labels + 1, values, classes + 1)[1:].astype(float))


def residuals_of(
    sample: Sample,
    basis: SteerableBasis,
    average: np.ndarray,
    rows: np.ndarray,
    gains: np.ndarray,
    aligned: np.ndarray,
) -> Residuals:
    """Subtract a (functions,) average from the (len(rows), functions) images of its members.

    It is seen through each one's own CTF and gain, and contrast and pose are left out. Otherwise
    classes would be cut by defocus, by ice thickness or by errors of alignment.
    """
    rings = basis.disc.rings
    spectrum = basis.synthesise(average[None])
    by_ring = basis.expand(spectrum, np.eye(rings), rows=np.zeros(rings, int))
    values = floats(aligned) - (sample.weights[rows, :rings] * gains[:, None]) @ floats(by_ring)
    turning = 1j * basis.orders * average
    moving = basis.slopes(spectrum, sample.mean_weights)[0]
    removed = np.linalg.qr(floats(np.vstack([average, turning, moving])).T)[0]
    return Residuals(values - values @ removed @ removed.T, removed)


def _main_axes(
    sample: Sample,
    residuals: np.ndarray,
    halves: np.ndarray,
    bounds: np.ndarray,
    emphasis: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return (classes, 3, dimensions) by power iteration: of the even half, the odd, the whole."""
    pool = sample.pool
    classes = len(bounds) - 1
    axes = rng.standard_normal((classes, 3, len(emphasis)), np.float32)

    def stretched(some: np.ndarray) -> np.ndarray:
        return stretch(residuals, halves, bounds[some[0] : some[-1] + 2], axes[some])

    parts = np.array_split(np.arange(classes), min(pool.threads, classes))
    for _ in range(CUTTING_STEPS):
        axes = pool.sum(np.concatenate(list(pool.map(stretched, parts)))) * emphasis
        axes /= np.linalg.norm(axes, axis=2, keepdims=True) + TINY
    return axes


def _two_means(sample: Sample, labels: np.ndarray, classes: int, places: np.ndarray) -> np.ndarray:
    """Mark the smaller of two clusters of each class's `places`. A minority is cut off cleanly."""

    def mean(side: np.ndarray) -> np.ndarray:
        sizes = class_totals(sample, labels, classes, side)
        return class_totals(sample, labels, classes, places * side) / sizes.clip(1)

    upper = places > 0
    for _ in range(CUTTING_STEPS):
        cuts = (mean(upper) + mean(~upper)) / 2
        upper = places > cuts[labels]
    sizes = class_totals(sample, labels, classes)
    is_majority = class_totals(sample, labels, classes, upper) > sizes / 2
    return upper != is_majority[labels]


def _gains(excess: np.ndarray, sizes: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Return the value of cuts across an `excess` sum of squares, which `moving` members leave."""
    # Two means account for 2 / pi of a normal variance, and the log-likelihood has half of that.
    nats = excess.clip(0) / np.pi
    staying = sizes - moving
    members = (moving * staying / sizes.clip(1)).clip(1)
    smaller = np.minimum(moving, staying)
    gains = class_value(nats / members, members) * (smaller >= FEWEST_MEMBERS)
    return np.where(smaller > 1, gains + GAIN_PER_MEMBER * sizes, -np.inf)
