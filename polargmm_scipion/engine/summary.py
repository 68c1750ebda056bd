"""Turn a finished fit and its last pass into what `classify` returns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .averaging.accuracy import accuracies
from .averaging.averages import Averages, class_average, output_canvas
from .averaging.last_pass import LastPass
from .models.base import Fit, Matches, take
from .preparation.whitening import Preparation
from .results import Assignments, Classes, Classification, Diagnostics
from .selection.judge import Judge
from .selection.verdicts import picking_doubts, pronounce
from .selection.views import group_views

SHOWN_COMPONENTS, SHOWN_PARTICLES = 24, 1500


def summarise(fit: Fit, judge: Judge, last_pass: LastPass, extra: np.ndarray) -> Classification:
    """`extra` marks the duplicate picks, which are no longer in the sums."""
    prepare, matches, usable = last_pass.prepare, last_pass.matches, last_pass.rejection == 0
    sizes = np.bincount(matches.labels[usable], minlength=len(last_pass.weights))
    order = np.arange(len(sizes))
    if not fit.settings.align_only:
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    numbers = np.full(len(sizes) + 1, -1, np.int32)  # the last entry serves label -1
    numbers[order] = np.arange(len(order))
    matches = matches._replace(labels=numbers[matches.labels])

    pixel_size = prepare.particles.pixel_size
    origins = (prepare.origins + matches.shifts) / pixel_size
    particles = Assignments(
        labels=matches.labels,
        psi=np.angle(np.exp(1j * matches.angles.astype(float))),
        origins=np.column_stack([origins.real, origins.imag]),
        mirrored=matches.mirrored,
        confidence=matches.confidence,
        rejection=last_pass.rejection,
        duplicate=extra,
        evidence=matches.evidence,
        **last_pass.figures._asdict(),
    )
    classes = _classes(fit, judge, last_pass, order, take(matches, usable & ~extra))
    classes = replace(classes, sizes=sizes[order], duplicates=sizes[order] - classes.sizes)
    diagnostics = _diagnostics(prepare, fit, matches)
    lengths = pixel_size, prepare.diameter, fit.max_shift, fit.band_limit
    result = Classification(particles, classes, diagnostics, *lengths, prepare.filaments)
    binning = prepare.particles.box / classes.averages.shape[-1]
    doubts = np.array(picking_doubts(judge.evidence, judge.selected), str)
    result = replace(result, average_pixel_size=pixel_size * binning, doubts=doubts)
    views = group_views(result, classes.selected & np.isfinite(classes.resolution), fit.pool)
    return replace(result, classes=replace(classes, views=views))


def _classes(
    fit: Fit, judge: Judge, last_pass: LastPass, order: np.ndarray, matches: Matches
) -> Classes:
    prepare = last_pass.prepare
    canvas = output_canvas(prepare.read.disc, fit.settings.average_pixel_size)
    sizes = np.bincount(matches.labels, minlength=len(order))
    ratios = np.bincount(matches.labels, matches.evidence, len(order)) / sizes.clip(1)

    def average(place: int) -> Averages:
        sums, ratio = last_pass.half_sets(order[place]), float(ratios[place])
        found = class_average(*sums, prepare.diameter, prepare.filaments, ratio, canvas)
        frc, rings = np.zeros(canvas.box // 2 + 1, "f4"), min(sums.disc.rings, canvas.rings)
        frc[0], frc[1 : rings + 1] = sizes[place] > 0, found.frc[:rings]
        return found._replace(spectra=found.spectra[: len(prepare.disc)], frc=frc)

    averages = Averages(*map(np.stack, zip(*fit.pool.map(average, range(len(order))))))
    judged = pronounce([judge.findings[label] for label in order], sizes)
    resolved = (judge.evidence.has_signal[order] | judged.selected) & (sizes > 0)
    angular, shift = accuracies(fit.basis, averages.spectra, fit.sample.mean_weights)
    return Classes(
        averages=(averages.images * prepare.polarity).astype(np.float32),
        sizes=sizes,
        frc=averages.frc,
        resolution=np.where(resolved, averages.resolution.clip(canvas.side / canvas.rings), np.inf),
        angular_accuracy=angular,
        shift_accuracy=shift,
        scores=judged.scores,
        selected=judged.selected,
        verdicts=judged.verdicts,
        reasons=judged.reasons,
        molecules=judged.molecules,
    )


def _diagnostics(prepare: Preparation, fit: Fit, matches: Matches) -> Diagnostics:
    sample, basis = fit.sample, fit.basis
    order = np.argsort(-fit.variances, kind="stable")
    shown = order[:SHOWN_COMPONENTS]
    functions = basis.synthesise(np.eye(len(basis), dtype="f4")[shown], sample.mean_weights)

    count = min(SHOWN_PARTICLES, len(sample.all_rows))
    mine = np.flatnonzero(sample.places < count)
    own = take(matches, sample.rows[mine])
    part, columns = basis.take(np.sort(shown)), np.argsort(np.argsort(shown))
    aligned = part.rotate(part.expand(sample.spectra, shifts=own.shifts, rows=mine), own.angles)
    aligned[own.mirrored] = part.mirror(aligned[own.mirrored])
    aligned = fit.pool.assemble(aligned[:, columns], sample.places[mine], count)
    labels = matches.labels[sample.all_rows[:count]]

    log_likelihood, reassigned = np.array(fit.history).reshape(-1, 2).T
    return Diagnostics(
        log_likelihood=log_likelihood,
        reassigned=reassigned,
        eigenimages=basis.disc.images(functions, max(2 * basis.disc.rings + 2, 48)),
        eigenvalues=fit.variances[order],
        angular_frequencies=basis.orders[order],
        coefficients=aligned[labels >= 0],
        coefficient_labels=labels[labels >= 0],
        band_limits=np.array(fit.band_limits),
    )
