"""Find only where the particles are in their boxes, or only how large they are."""

from __future__ import annotations

from dataclasses import replace
from typing import Iterator

import numpy as np

from ...errors import InputError
from ..diameter import Estimate, measure_diameter
from ..inputs import CENTERING_METHODS, Particles, Settings
from ..passes import run_pass
from ..preparation.centering import DETAIL, em_centres
from ..preparation.whitening import Batch
from ..run import Run, compiling_pool, open_run
from ..runtime import Runtime
from .classify import classify_run

#: Particles for each class, and the most classes. Centring needs clear averages, not every view.
CENTRING_CLASS_SIZE = 150
CENTRING_CLASSES = 20


def center(
    particles: Particles,
    *,
    diameter: float | None = None,
    max_shift: float | None = None,
    iterations: int = 10,
    runtime: Runtime | None = None,
    method: str = "classes",
) -> np.ndarray:
    """Return the (particles, 2) origins in pixels that centre them; NaN for a rejected particle.

    The method "classes" takes the shifts of a classification. "em" is the paper's, which looks at
    each image alone for `iterations`, and so needs clean images.
    """
    if method not in CENTERING_METHODS:
        raise InputError(f"the method is {method!r}; choose {' or '.join(CENTERING_METHODS)}")
    settings = Settings(
        diameter=diameter,
        max_shift=max_shift,
        centering_iterations=iterations,
        duplicate_distance=0,
        filaments=False if method == "em" else None,
    )
    settings.check_box(particles.box, particles.pixel_size)

    with open_run(particles, settings, runtime) as run:
        for doubt in run.doubts:
            run.monitor.notify(f"Warning: {doubt}")
        if method == "em":
            return run.prepare.in_pixels(_em_shifts(run, iterations))
        classes = int(np.clip(len(particles) // CENTRING_CLASS_SIZE, 1, CENTRING_CLASSES))
        found = classify_run(run, replace(settings, classes=classes)).particles
        return np.where(found.labels[:, None] < 0, np.nan, found.origins)


def estimate_diameter(particles: Particles, runtime: Runtime | None = None) -> Estimate:
    """Return the diameter in Å that `classify` uses when it is given none, and if it is unsure."""
    runtime = runtime or Runtime()
    with compiling_pool(runtime) as pool:
        return measure_diameter(particles, pool, runtime)


def _em_shifts(run: Run, iterations: int) -> np.ndarray:
    """Return each particle's shift as x + iy in Å."""
    prepare = run.prepare
    disc = prepare.disc.within(DETAIL / run.diameter)
    shifts = np.zeros(len(prepare.particles), complex)

    def work(rows: np.ndarray) -> Iterator[int]:
        def centre(places: np.ndarray, batch: Batch) -> int:
            found = em_centres(
                disc, batch.spectra, batch.weights, run.diameter, run.max_shift, iterations
            )
            shifts[rows[places]] = np.where(batch.rejection > 0, complex(np.nan, np.nan), found)
            return len(places)

        return prepare.map(centre, rows, disc)

    run.monitor.expect(center=1)
    with run.monitor.stage("center") as report:
        run_pass(prepare, work, {"shifts": shifts}, {}, run.checkpointer, "center", report)
    return shifts
