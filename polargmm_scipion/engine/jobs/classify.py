"""Classify particles in 2D: fit classes to a sample, then match, score and average all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..averaging.last_pass import LastPass
from ..class_count import choose_class_count, particle_strength
from ..columns import TINY
from ..em import run_em
from ..inputs import Model, Particles, Settings
from ..models.class_model import ClassModel
from ..models.classes.given import ALIGNING_ITERATIONS, GivenClasses
from ..models.classes.learnt import LearntClasses
from ..models.polar.fit import PolarClasses
from ..monitor import PIXEL_COST
from ..preparation.sample import Sample, draw_rows
from ..results import Classification
from ..run import Run, open_run
from ..runtime import Runtime
from ..schedule import USUAL_ITERATIONS
from ..selection.judge import Judge
from ..summary import shown_spectra, summarise

#: By the model's name, and by whether the given classes are to stay as they are.
CLASS_MODELS: dict[tuple[str, bool], type[ClassModel]] = {
    ("marginal", False): LearntClasses,
    ("marginal", True): GivenClasses,
    ("polar", False): PolarClasses,
    ("polar", True): PolarClasses,
}
#: Particles that the classes are fitted on. At the least, a view at 0.2% has 30 members, which is
#: enough to found a class. A large set gives a tenth of itself, within bounds that only save time.
SMALLEST_SAMPLE = 15_000
LARGEST_SAMPLE = 25_000
FEWEST_PER_CLASS = 100
USUAL_PER_CLASS = 200
MOST_PER_CLASS = 600
#: Faint classes go on sharpening with more particles, so the sample follows `particle_strength`.
#: That is 24 for real beta-galactosidase, and 9 to 14 for simulated sets at an SNR under 0.06.
LARGEST_FAINT_SAMPLE = 60_000
USUAL_STRENGTH = 20.0
ALIGNING_SAMPLE = 2000  # only the scale of the references and the spread of the shifts are learnt
#: Microseconds that an iteration takes for a particle, and for each class. Like PIXEL_COST, they
#: only steer the estimate of the time remaining.
SEARCH_COST = 80
CLASS_COST = 1.5


def classify(
    particles: Particles,
    settings: Settings,
    *,
    start: Model | None = None,
    runtime: Runtime | None = None,
) -> Classification:
    """Classify and align particles, from scratch or from the classes of `start`."""
    settings.check_box(particles.box, particles.pixel_size)
    settings.check_poses(particles)
    _check_start(settings, start)
    if settings.no_alignment:
        settings = replace(settings, max_shift=0.0)
    if start is not None:
        settings = replace(settings, diameter=settings.diameter or start.diameter)

    with open_run(particles, settings, runtime) as run:
        return classify_run(run, settings, start)


def classify_run(run: Run, settings: Settings, start: Model | None = None) -> Classification:
    """Classify the particles of an open run. The caller has checked the settings against them."""
    particles = run.prepare.particles
    monitor = run.monitor
    given = 0 if start is None else len(start.averages)
    classes = _class_count(run, settings, given)
    is_chosen = settings.classes is None and classes > given
    rows = _sample_rows(run, settings, classes)
    monitor.expect(**_costs(particles, len(rows), classes, settings))

    with monitor.stage("prepare"):
        model = _new_model(run, rows, settings, classes, start)

    with monitor.stage("fit") as report:

        def after_iteration(share: float) -> None:
            report(share)
            monitor.preview(model)

        run_em(model, [settings.seed, 1], run.checkpointer, "fit", after_iteration)

    with monitor.stage("average") as report:
        judge = Judge(model)
        spectra = shown_spectra(model.sample)
        last_pass = LastPass(run.prepare, model, run.duplicates.copies, run.checkpointer)
        last_pass.match_and_sum(judge, report)

    with monitor.stage("restore"):
        duplicate = run.duplicates_among(last_pass.matches, last_pass.rejection)
        last_pass.withdraw(duplicate)
        last_pass.extend_sharp_classes(duplicate)
        result = summarise(run, model, judge, last_pass, duplicate, spectra)
        return replace(result, chosen_class_count=classes if is_chosen else None)


def _check_start(settings: Settings, start: Model | None) -> None:
    if start is None and settings.align_only:
        raise InputError("there is nothing to align to; give reference averages or a saved model")
    if start is None and settings.keep_numbers:
        raise InputError("there are no classes whose numbers could be kept; give references")
    if start is not None and not np.any(start.averages):
        raise InputError("all the reference averages are blank; give ones that show a particle")


def _class_count(run: Run, settings: Settings, given: int) -> int:
    """Return how many classes to fit, if the run starts from so many `given` ones."""
    if settings.align_only:
        return given
    if settings.keep_numbers and settings.model == "polar":  # which cannot split a class
        return given
    if given and not settings.keep_numbers:
        return settings.classes or given
    count = len(run.prepare.particles)
    fitted = min(count, settings.batch_size or count)
    return max(settings.classes or choose_class_count(run, fitted, settings.seed), given)


def _sample_rows(run: Run, settings: Settings, classes: int) -> np.ndarray:
    """Return the particles to fit on."""
    count = len(run.prepare.particles)
    plenty = min(count // 10, MOST_PER_CLASS * classes, LARGEST_SAMPLE)
    size = max(SMALLEST_SAMPLE, FEWEST_PER_CLASS * classes, plenty)
    if stored := run.checkpointer.recall("fit"):  # another release may have drawn another size
        size = len(stored["labels"])
    elif settings.align_only:
        size = ALIGNING_SAMPLE
    elif settings.batch_size:  # the polar model draws its batches from the sample
        size = max(size, settings.batch_size) if settings.model == "polar" else settings.batch_size
    elif size < count:
        size = max(size, _size_for(classes, particle_strength(run, settings.seed)))
    return draw_rows(run.duplicates.copies, size, np.random.default_rng([settings.seed, 0]))


def _size_for(classes: int, strength: float) -> int:
    """Return how many particles of this strength the classes need: twice as faint, four times."""
    usual = max(SMALLEST_SAMPLE, USUAL_PER_CLASS * classes)
    wanted = usual * (USUAL_STRENGTH / (strength + TINY)) ** 2
    return round(min(wanted, max(usual, LARGEST_FAINT_SAMPLE)))


def _new_model(
    run: Run, rows: np.ndarray, settings: Settings, classes: int, start: Model | None
) -> ClassModel:
    kind = CLASS_MODELS[settings.model, settings.align_only]
    finest = kind.finest_detail(settings, run.diameter, run.prepare.disc.side)
    sample = Sample(run.prepare, rows, run.diameter / finest, run.runtime, run.duplicates)
    if not settings.keep_numbers:
        classes = min(classes, sample.count)
    return kind(sample, settings, run.max_shift, classes, start)


def _costs(particles: Particles, fitted: int, classes: int, settings: Settings) -> dict[str, float]:
    """Return each stage's rough cost in microseconds."""
    reading = PIXEL_COST * particles.box**2
    searching = SEARCH_COST + CLASS_COST * classes
    iterations = ALIGNING_ITERATIONS if settings.align_only else settings.iterations
    return {
        "prepare": fitted * reading,
        "fit": fitted * (iterations or USUAL_ITERATIONS) * searching,
        "average": len(particles) * 3 * reading + (len(particles) - fitted) * 4 * searching,
    }
