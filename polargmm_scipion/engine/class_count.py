"""Choose the number of classes from the number of the particles and their strength."""

from __future__ import annotations

import math

import numpy as np

from .estep.plan import SCREEN_CYCLES
from .models.classes.marginal import NOISE_QUANTILE
from .operators.basis import fourier_bessel
from .preparation.sample import PCA_PARTICLES, Sample, draw_rows
from .run import Run

#: The nats that a set needs for one class; k classes need k² times as many. It was set on seven
#: simulated sets of 3,600 to 7,300 picks. At twice this, the dirtiest had too few for its views.
NATS_FOR_A_CLASS = 50
SMALLEST_MEAN_SIZE = 50  # particles in a class, with a margin over the 30 that draw a warning
MOST_CHOSEN_CLASSES = 100  # time grows with the classes, and these have 150 of the sample each


def choose_class_count(run: Run, count: int, seed: int) -> int:
    """Return the number of classes for `count` of the run's particles. A resumed job keeps it."""
    if stored := run.checkpointer.recall("class_count"):
        return int(stored["classes"])
    classes = class_count(count, particle_strength(run, seed))
    run.checkpointer.note("class_count", {"classes": np.array(classes)})
    return classes


def class_count(count: int, strength: float) -> int:
    """Return the number of classes for `count` particles of `strength` nats each.

    By the square root, more signal goes in equal parts to more classes and to better averages.
    """
    classes = round(math.sqrt(count * strength / NATS_FOR_A_CLASS))
    most = min(count // SMALLEST_MEAN_SIZE, MOST_CHOSEN_CLASSES)
    return max(min(classes, most), 1)


def particle_strength(run: Run, seed: int) -> float:
    """Return the nats that an unaligned image holds, in the band where views are told apart.

    A principal component with a signal-to-noise ratio s holds log(1 + s) / 2 (Shannon 1948).
    The logarithm keeps a few strong components, such as those of ice, from deciding.
    """
    if not run.checkpointer.recall("strength"):
        with run.monitor.stage("survey"):
            run.checkpointer.note("strength", {"nats": np.array(_measure_strength(run, seed))})
    return float(run.checkpointer.recall("strength")["nats"])


def _measure_strength(run: Run, seed: int) -> float:
    rows = draw_rows(run.duplicates.copies, PCA_PARTICLES, np.random.default_rng([seed, 0]))
    sample = Sample(run.prepare, rows, SCREEN_CYCLES, run.runtime)
    modes = fourier_bessel(sample.disc, run.diameter / 2, SCREEN_CYCLES / run.diameter)
    basis, variances, _ = sample.principal_components(
        modes.whitened(sample.mean_weights), np.zeros(len(sample), np.complex64), None
    )
    variances = variances.clip(np.finfo(np.float32).eps)  # a few images leave some at 0
    ratios = variances / np.quantile(variances, NOISE_QUANTILE)
    return float(np.log(ratios.clip(1)) @ basis.dimensions) / 2
