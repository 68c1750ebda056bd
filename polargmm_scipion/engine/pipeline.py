"""The engine's two jobs, from images to results."""

from __future__ import annotations

from contextlib import contextmanager
from dataclasses import replace
from typing import Iterator

import numpy as np

from ..errors import InputError
from .averaging.extent import expected_rings, extend_sharp_classes
from .averaging.last_pass import LastPass
from .averaging.overhang import overhang_doubts
from .diameter import Estimate, measure_diameter
from .inputs import CENTERING_METHODS, Model, Particles, Settings
from .models.base import Fit
from .models.marginal import MarginalFit
from .models.polar import PolarFit
from .monitor import Monitor
from .operators.kernels.ahead import helpers
from .operators.kernels.compiler import announcing
from .parallel.pool import Pool, open_pool
from .preparation.centering import DETAIL, em_centres
from .preparation.duplicates import DuplicateCheck
from .preparation.sample import Sample, draw_rows
from .preparation.thon import thon_doubts
from .preparation.whitening import Batch, Preparation
from .results import Classification
from .runtime import Runtime
from .selection.doubts import doubted
from .selection.judge import Judge
from .summary import summarise

DENSITIES = {"marginal": MarginalFit, "polar": PolarFit}
SHIFT_SHARE = 1 / 6  # of the diameter: the default maximum shift
SMALLEST_SAMPLE = 15_000  # particles; a view at 0.2% then has 30, enough to found a class
TUBE_LENGTH = 0.85  # of the box: the default diameter for filaments


def classify(
    particles: Particles,
    settings: Settings,
    *,
    start: Model | None = None,
    runtime: Runtime | None = None,
) -> Classification:
    """Classify and align particles, from scratch or from the classes of `start`."""
    runtime = runtime or Runtime()
    settings.check_box(particles.box, particles.pixel_size)
    classes = _class_count(settings, start)
    filaments, density = _filaments(particles, settings), DENSITIES[settings.model]
    with running(runtime, searching=density is MarginalFit) as pool:
        monitor = Monitor(runtime, pool)
        with monitor.stage("survey"):
            given = settings.diameter or (start.diameter if start else None)
            diameter, unsure = _diameter(particles, given, filaments, monitor, pool, runtime)
            prepare = Preparation(particles, diameter, pool, filaments)
            max_shift = _max_shift(settings.max_shift, prepare)
            duplicates = DuplicateCheck(prepare, settings.duplicate_distance, max_shift)
            doubts = thon_doubts(prepare.read, pool)

        # An interrupted run goes on with its own sample, even if another release drew it.
        stored = monitor.recall("fit")
        size = len(stored["labels"]) if stored else _sample_size(len(particles), classes, settings)
        rows = draw_rows(duplicates.copies, size, np.random.default_rng([settings.seed, 0]))
        monitor.expect(_costs(particles, len(rows), classes, settings))
        with monitor.stage("prepare"):
            side = prepare.disc.side
            reach = 1 / density.finest_detail(settings, diameter, side) + 1 / diameter
            disc = prepare.disc.within(max(reach, (stored.get("rings", 0) - 0.5) / side))
            sample = Sample(prepare, rows, disc, pool, runtime, duplicates)

        fit = density(sample, settings, max_shift, min(classes, sample.count), start)
        _run_em(fit, monitor)
        last_pass, judge = _run_last_pass(prepare, fit, duplicates.copies, monitor)
        with monitor.stage("restore"):
            matches = last_pass.matches
            evidence = np.where(last_pass.rejection == 0, matches.evidence, np.nan)
            extra = duplicates.extra(matches.shifts, matches.angles, evidence)
            last_pass.withdraw(extra)
            extend_sharp_classes(last_pass, fit, (last_pass.rejection == 0) & ~extra)
            result = summarise(fit, judge, last_pass, extra)
            result = doubted(result, doubts + overhang_doubts(last_pass, result.kept, pool))
    distance, converged = duplicates.distance, fit.converged
    result = replace(result, repairs=np.array(prepare.repairs, str))
    return replace(result, duplicate_distance=distance, diameter_unsure=unsure, converged=converged)


def center(
    particles: Particles,
    *,
    diameter: float | None = None,
    max_shift: float | None = None,
    iterations: int = 10,
    runtime: Runtime | None = None,
    method: str = "classes",
) -> np.ndarray:
    """Return the origin in pixels that centres each particle; NaN for a rejected particle.

    The method "classes" takes the shifts of a classification. "em" is the paper's, which looks at
    each image alone for `iterations`, and so needs clean images.
    """
    if method not in CENTERING_METHODS:
        raise InputError(f"the method is {method!r}; choose {' or '.join(CENTERING_METHODS)}")
    runtime = runtime or Runtime()
    settings = Settings(diameter=diameter, max_shift=max_shift, centering_iterations=iterations)
    if method == "classes":
        classes = int(np.clip(len(particles) // 150, 1, 20))
        quick = replace(settings, classes=classes, duplicate_distance=0)
        found = classify(particles, quick, runtime=runtime).particles
        return np.where(found.labels[:, None] < 0, np.nan, found.origins)
    settings.check_box(particles.box, particles.pixel_size)
    with running(runtime) as pool:
        monitor = Monitor(runtime, pool)
        with monitor.stage("survey"):
            diameter = _diameter(particles, diameter, False, monitor, pool, runtime).diameter
            prepare = Preparation(particles, diameter, pool)
        disc = prepare.disc.within(DETAIL / prepare.diameter)
        limits = prepare.diameter, _max_shift(max_shift, prepare), iterations
        mine = pool.share(np.arange(len(particles)))
        origins = prepare.origins.copy()

        def work(places: np.ndarray, batch: Batch) -> int:
            shifts = em_centres(disc, batch.spectra, batch.weights, *limits)
            origins[mine[places]] += np.where(batch.rejection > 0, complex(np.nan, np.nan), shifts)
            return places[-1]

        monitor.expect({"center": 1})
        with monitor.stage("center") as report:
            for done in prepare.map(work, mine, disc):
                report(done / len(mine))
        origins = pool.assemble(origins[mine], mine, len(particles)) / particles.pixel_size
    return np.column_stack([origins.real, origins.imag])


def estimate_diameter(particles: Particles, runtime: Runtime | None = None) -> Estimate:
    """Return the diameter in Å that `classify` uses when it is given none, and if it is unsure."""
    runtime = runtime or Runtime()
    with running(runtime) as pool:
        return measure_diameter(particles, pool, runtime)


@contextmanager
def running(runtime: Runtime, searching: bool = False) -> Iterator[Pool]:
    """Open the pool. If kernels are not in the cache yet, say so, and put spare cores to them."""

    def announce() -> None:
        if runtime.notify and pool.rank == 0:
            runtime.notify("Compiling for this CPU. It takes up to half a minute, the first time.")
        if searching and pool.rank == 0:
            start_helpers(pool.threads - 1)

    with open_pool(runtime) as pool, helpers() as start_helpers, announcing(announce):
        yield pool


def _class_count(settings: Settings, start: Model | None) -> int:
    if start is None and settings.align_only:
        raise InputError("there is nothing to align to; give reference averages or a saved model")
    if start is not None and not np.any(start.averages):
        raise InputError("all the reference averages are blank; give ones that show a particle")
    if start is not None and (settings.align_only or settings.classes is None):
        return len(start.averages)
    if settings.classes is None:
        raise InputError("the number of classes is missing; give it, or averages to start from")
    return settings.classes


def _filaments(particles: Particles, settings: Settings) -> bool:
    helical = particles.tubes is not None and particles.psi_priors is not None
    if settings.model == "marginal":
        return helical if settings.filaments is None else settings.filaments
    if settings.filaments:
        raise InputError("the polar model cannot treat filaments; use the marginal model")
    return False


def _diameter(
    particles: Particles,
    given: float | None,
    filaments: bool,
    monitor: Monitor,
    pool: Pool,
    runtime: Runtime,
) -> Estimate:
    side = particles.box * particles.pixel_size
    if given or filaments:
        return Estimate(min(given or round(TUBE_LENGTH * side), side), False)
    if stored := monitor.recall("survey"):
        return Estimate(*(stored[name].item() for name in Estimate._fields))
    found = measure_diameter(particles, pool, runtime)
    monitor.note("survey", {name: np.array(value) for name, value in found._asdict().items()})
    return found


def _max_shift(given: float | None, prepare: Preparation) -> float:
    return SHIFT_SHARE * prepare.diameter if given is None else given


def _sample_size(count: int, classes: int, settings: Settings) -> int:
    """Return how many particles to fit on. More would cost time and hardly change the classes."""
    if settings.align_only:
        return 2000  # only to learn the scale of the averages and the spread of the shifts
    size = max(SMALLEST_SAMPLE, 200 * classes, min(count // 10, 600 * classes, 40_000))
    if settings.model == "polar":
        return max(size, settings.batch_size or 0)
    return settings.batch_size or size


def _costs(particles: Particles, fitted: int, classes: int, settings: Settings) -> dict[str, float]:
    """Return each stage's rough cost in microseconds, for the estimate of the time remaining."""
    reading, searching = 0.012 * particles.box**2, 80 + 1.5 * classes
    iterations = 3 if settings.align_only else settings.iterations or 20
    return {
        "prepare": fitted * reading,
        "fit": fitted * iterations * searching,
        "average": len(particles) * 3 * reading + (len(particles) - fitted) * 4 * searching,
        "restore": classes * 20 * reading,
    }


def _run_em(fit: Fit, monitor: Monitor) -> None:
    seed = fit.settings.seed
    if state := monitor.recall("fit"):
        fit.restore(state)
    with monitor.stage("fit") as report:
        while not fit.done:
            fit.iterate(np.random.default_rng([seed, 1, len(fit.history)]))
            monitor.keep(fit=fit.state)
            report(len(fit.history) / fit.iterations)
            monitor.preview(fit)
        fit.finish(np.random.default_rng([seed, 2]))


def _run_last_pass(
    prepare: Preparation, fit: Fit, copies: np.ndarray, monitor: Monitor
) -> tuple[LastPass, Judge]:
    state = monitor.recall("tally")
    rings = state["weights"].shape[-1] if state else expected_rings(prepare, fit)
    with monitor.stage("average") as report:
        judge = Judge(fit)
        last_pass = LastPass(prepare.binned(rings), fit, judge, copies)
        if state:
            last_pass.restore(state)
        while last_pass.done < last_pass.total:
            last_pass.advance(report)
            monitor.keep(fit=fit.state, tally=last_pass.state)
    return last_pass, judge
