"""Find the best way to cut each class in two, and the particles that no class explains."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...operators.basis import SteerableBasis
from ...operators.kernels.residuals import stretch
from ...operators.packing import floats
from ...preparation.sample import PCA_PARTICLES, Sample
from .expectation import Posteriors

STEPS = 8  # of the power iteration for an axis, and of the cut across it
#: Granted to any cut. In faint data a class that mixes views aligns its members too loosely for
#: the residuals to show it, and only its size gives it away.
GAIN_PER_MEMBER = 0.5
#: Nats for each member. Cuts of one view by a small tilt reach 12, and distinct views 30 or more.
#: The cap keeps a few blobs of ice from outweighing a view.
DISTINCT, MARGIN_CAP = 12.0, 60.0
FUNCTIONS = 600  # the strongest, along which classes are cut
OUTLIERS = 6  # a class with fewer members is worth nothing


class Splits(NamedTuple):
    gains: np.ndarray  # (classes,) the `class_value` that the cut should bring
    leaving: np.ndarray  # (particles,) bool; who goes to the new class
    misfits: np.ndarray  # (particles,) power of the residual, relative to its noise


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

    Noise alone has variance 1 along every axis, and an axis fitted to noise does not carry over to
    other particles. So the variance is measured on each half set along the other half's axis.
    """
    strongest = np.sort(np.argsort(-signal, kind="stable")[:FUNCTIONS])
    basis, signal, averages = basis.take(strongest), signal[strongest], averages[:, strongest]
    pool, classes, rings = sample.pool, len(averages), basis.disc.rings
    order = np.argsort(found.labels.astype(np.int16), kind="stable")
    order = order[found.labels[order] >= 0]
    bounds = np.searchsorted(found.labels[order], np.arange(classes + 1))
    groups = np.split(order, bounds[1:-1])
    spectra = basis.synthesise(averages)
    slopes = basis.slopes(spectra, sample.mean_weights)
    weights = sample.weights[:, :rings] * found.gains[:, None]
    residuals = np.empty((bounds[-1], 2 * len(basis)), np.float32)  # class by class
    halves = sample.folds[order] % 2

    def fill(label: int) -> None:
        rows, own = groups[label], (averages[label], spectra[label], slopes[label])
        values = residuals_of(
            basis, *own, weights[rows], aligned[rows].take(strongest, axis=1)
        ).values
        out = residuals[bounds[label] : bounds[label + 1]]
        np.multiply(values, np.sqrt(found.confidence[rows, None]), out=out)

    list(pool.map(fill, range(classes)))
    # A function hardly counts if the PCA could have found its signal in noise (Marchenko-Pastur).
    emphasis = signal / (signal + 2 * (np.bincount(basis.orders).max() / PCA_PARTICLES) ** 0.5)
    paired = np.repeat(emphasis, 2).astype(np.float32)  # for the real and the imaginary part

    # Three axes for each class: of the even half, the odd half and the whole.
    axes = rng.standard_normal((classes, 3, len(paired)), np.float32)

    def stretched(some: np.ndarray) -> np.ndarray:
        return stretch(residuals, halves, bounds[some[0] : some[-1] + 2], axes[some])

    parts = np.array_split(np.arange(classes), min(pool.threads, classes))
    for _ in range(STEPS):
        axes = pool.sum(np.concatenate(list(pool.map(stretched, parts)))) * paired
        axes /= np.linalg.norm(axes, axis=2, keepdims=True) + 1e-20

    places, held_out, misfits = np.zeros((3, len(sample)))
    noise = sample.weights[:, :rings] @ (emphasis @ basis.ring_power) * found.confidence

    def measure(label: int) -> None:
        rows, own = groups[label], slice(bounds[label], bounds[label + 1])
        misfits[rows] = np.square(residuals[own]) @ paired / noise[rows]
        along = residuals[own] @ axes[label].T
        places[rows], held_out[rows] = along[:, 2], along[np.arange(len(rows)), 1 - halves[own]]

    list(pool.map(measure, range(classes)))

    def totals(values: np.ndarray) -> np.ndarray:
        return pool.sum(np.bincount(found.labels + 1, values, classes + 1)[1:])

    sizes, cuts = totals(np.ones(len(sample))), np.zeros(classes)
    for _ in range(STEPS):  # two means, so that a minority is cut off cleanly
        leaving = places > cuts[found.labels]
        means = [totals(places * side) / totals(side).clip(1) for side in (leaving, ~leaving)]
        cuts = np.mean(means, axis=0)
    moving = totals(leaving)
    # Two means account for 2 / pi of a normal variance, and the log-likelihood has half of that.
    gains = np.maximum(totals(held_out**2 - found.confidence), 0) / np.pi
    smaller = np.minimum(moving, sizes - moving)
    members = (moving * (sizes - moving) / sizes.clip(1)).clip(1)
    gains = class_value(gains / members, members) * (smaller >= OUTLIERS) + GAIN_PER_MEMBER * sizes
    return Splits(np.where(smaller > 1, gains, -np.inf), leaving, misfits)


def class_value(margins: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the value of classes whose members each gain `margins` nats by them.

    The likelihood alone would trade a rare view for a finer tilt of a common one. So a class is
    worth more than that, the more distinct it is.
    """
    margins = margins.clip(0, MARGIN_CAP)
    return sizes * margins * (1 + (margins / DISTINCT) ** 2)


class Residuals(NamedTuple):
    values: np.ndarray  # (particles, 2 * functions)
    removed: np.ndarray  # (2 * functions, 4) the orthonormal axes that were left out


def residuals_of(
    basis: SteerableBasis,
    average: np.ndarray,
    spectrum: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
    aligned: np.ndarray,
) -> Residuals:
    """Subtract the average as seen through each particle's own CTF. Leave contrast and pose out.

    Otherwise classes would be cut by defocus, by ice thickness or by errors of alignment.
    `weights` (particles, rings) include each particle's gain.
    """
    rings = basis.disc.rings
    by_ring = basis.expand(spectrum[None], np.eye(rings), rows=np.zeros(rings, int))
    values = floats(aligned) - weights @ floats(by_ring)
    removed = np.linalg.qr(floats(np.vstack([average, 1j * basis.orders * average, slopes])).T)[0]
    return Residuals(values - values @ removed @ removed.T, removed)
