"""Turn a finished fit and its last pass into what `classify` returns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .averaging.accuracy import accuracies
from .averaging.averages import Averages, class_average
from .averaging.last_pass import LastPass
from .averaging.overhang import overhang_doubts
from .columns import take
from .estep.posteriors import Matches
from .inputs import Particles
from .models.class_model import ClassModel
from .preparation.sample import Draw, Sample
from .results import Assignments, Classes, Classification, Diagnostics
from .run import Run
from .selection.doubts import doubted
from .selection.forecast import faintness_doubts, forecast
from .selection.judge import Judge
from .selection.verdicts import pronounce
from .selection.views import group_views

#: As many as the plots have room for.
SHOWN_COMPONENTS = 24
SHOWN_PARTICLES = 1500


def shown_spectra(sample: Sample) -> np.ndarray:
    """Return a copy of the only spectra that `summarise` needs."""
    return sample.spectra[_shown(sample).rows]


def summarise(
    run: Run,
    model: ClassModel,
    judge: Judge,
    last_pass: LastPass,
    duplicate: np.ndarray,
    spectra: np.ndarray,
) -> Classification:
    """Take the `shown_spectra`. `duplicate` marks the extra picks, which are not in the sums."""
    usable = last_pass.rejection == 0
    sizes = np.bincount(last_pass.matches.labels[usable], minlength=len(model.sizes))
    order = np.arange(len(sizes))
    if not model.settings.keeps_order:
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    numbers = np.full(len(sizes) + 1, -1, np.int32)  # the last entry serves label -1
    numbers[order] = np.arange(len(order))
    matches = last_pass.matches._replace(labels=numbers[last_pass.matches.labels])

    particles = Assignments(
        labels=matches.labels,
        psi=np.angle(np.exp(1j * matches.angles.astype(float))),
        origins=run.prepare.in_pixels(matches.shifts),
        mirrored=matches.mirrored,
        confidence=matches.confidence,
        rejection=last_pass.rejection,
        duplicate=duplicate,
        evidence=matches.evidence,
        **last_pass.quality._asdict(),
    )
    if model.settings.no_alignment:
        particles = _at_given_poses(particles, run.prepare.particles)
    distinct = usable & ~duplicate
    scores = last_pass.quality.scores[distinct]
    classes = _classes(model, judge, last_pass, order, take(matches, distinct), scores)
    kept = particles.among(classes.selected, judge.cut)
    pixel_size = run.prepare.particles.pixel_size
    result = Classification(
        particles=particles,
        classes=replace(classes, sizes=sizes[order], duplicates=sizes[order] - classes.sizes),
        diagnostics=_diagnostics(model, matches, spectra),
        pixel_size=pixel_size,
        diameter=run.diameter,
        max_shift=model.max_shift,
        band_limit=model.band_limit,
        filaments=run.prepare.filaments,
        duplicate_distance=run.duplicates.distance,
        diameter_unsure=run.diameter_unsure,
        converged=model.schedule.converged,
        repairs=np.array(run.prepare.repairs, str),
        doubts=np.array(faintness_doubts(matches.evidence[kept]), str),
        average_pixel_size=last_pass.canvas.pixel_size,
        cut=judge.cut,
        forecast=forecast(scores, kept[distinct]),
        no_alignment=model.settings.no_alignment,
    )
    views = group_views(result, classes.selected & np.isfinite(classes.resolution), run.pool)
    result = replace(result, classes=replace(result.classes, views=views))
    return doubted(result, run.doubts + overhang_doubts(last_pass, kept, run.pool))


def _at_given_poses(found: Assignments, given: Particles) -> Assignments:
    """Restore the digits that the fit's single precision has rounded away."""
    origins = found.origins if given.origins is None else np.array(given.origins, float)
    return replace(found, psi=np.array(given.psi, float), origins=origins)


def _classes(
    model: ClassModel,
    judge: Judge,
    last_pass: LastPass,
    order: np.ndarray,
    members: Matches,
    scores: np.ndarray,
) -> Classes:
    """Return the model's classes in this `order`, by which the `members` are numbered."""
    prepare = last_pass.prepare
    canvas = last_pass.canvas
    sizes = np.bincount(members.labels, minlength=len(order))
    evidence = np.bincount(members.labels, members.evidence, len(order)) / sizes.clip(1)

    def average(place: int) -> Averages:
        sums = last_pass.half_sets(order[place])
        found = class_average(*sums, prepare.diameter, prepare.filaments, evidence[place], canvas)
        rings = min(sums.disc.rings, canvas.rings)
        frc = np.zeros(canvas.box // 2 + 1, np.float32)
        frc[0] = sizes[place] > 0
        frc[1 : rings + 1] = found.frc[:rings]
        return found._replace(spectra=found.spectra[: len(prepare.disc)], frc=frc)

    averages = Averages(*map(np.stack, zip(*model.pool.map(average, range(len(order))))))
    judged = pronounce(take(judge.findings, order), members.labels, scores)
    resolved = judge.evidence.has_signal[order] & (sizes > 0)
    angular, shift = accuracies(model.basis, averages.spectra, model.sample.mean_weights)
    return Classes(
        averages=(averages.images * prepare.polarity).astype(np.float32),
        sizes=sizes,
        frc=averages.frc,
        resolution=np.where(resolved, averages.resolution.clip(canvas.side / canvas.rings), np.inf),
        angular_accuracy=angular,
        shift_accuracy=shift,
        selected=judged.selected,
        **judged._asdict(),
    )


def _shown(sample: Sample) -> Draw:
    return sample.locate(np.arange(len(sample.all_rows))[:SHOWN_PARTICLES])


def _diagnostics(model: ClassModel, matches: Matches, spectra: np.ndarray) -> Diagnostics:
    sample = model.sample
    basis = model.basis
    order = np.argsort(-model.variances, kind="stable")
    shown = order[:SHOWN_COMPONENTS]
    functions = basis.synthesise(np.eye(len(basis), dtype="f4")[shown], sample.mean_weights)

    rows, places, count = _shown(sample)
    aligned = take(matches, sample.rows[rows]).align(basis, spectra)
    aligned = model.pool.assemble(aligned[:, shown], places, count)
    labels = matches.labels[sample.all_rows[:count]]

    log_likelihood, reassigned = np.array(model.history).reshape(-1, 2).T
    return Diagnostics(
        log_likelihood=log_likelihood,
        reassigned=reassigned,
        eigenimages=basis.disc.pictures(functions),
        eigenvalues=model.variances[order],
        angular_frequencies=basis.orders[order],
        coefficients=aligned[labels >= 0],
        coefficient_labels=labels[labels >= 0],
        band_limits=np.array(model.band_limits),
    )
