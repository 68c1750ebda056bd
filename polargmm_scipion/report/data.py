"""What the page's scripts know of a result, as values that JSON can hold."""

from __future__ import annotations

import math
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..choice import run_id
from ..engine import Classification, Particles
from ..engine.parallel.pool import Pool
from ..engine.selection.views import correlations
from ..job.subset import PARTICLE_ENDINGS, RUN_FILES
from ..plots import charts
from ..plots.chart import Chart
from ..plots.components import coefficients_chart
from ..plots.mosaic import scale_length
from ..plots.particles import (
    Picks,
    defocus_chart,
    distinct,
    micrograph_chart,
    particle_steps,
    score_chart,
)
from ..plots.shown import SCORE_STEPS, class_resolution, field_of, shown_scores
from ..plots.spectra import spectrum_reach
from .charts import chart_data, chart_points
from .pictures import class_pictures, scored_pictures, small_picture

ALIKE = 8  # classes shown as most like each one


def page_data(
    result: Classification,
    particles: Particles,
    folder: Path,
    source: str | Path | None,
    micrographs: np.ndarray | None,
    pool: Pool,
) -> dict[str, Any]:
    field = field_of(result)
    reach = spectrum_reach(result.classes.resolution, result.average_pixel_size)
    fit, frame = result.diagnostics, charts.frc_frame(result)
    diagnostics = (
        *(charts.convergence_chart, charts.frc_chart, charts.sizes_chart),
        *(charts.shifts_chart, charts.confidence_chart, charts.spectrum_chart),
    )
    pictures, alike, examples = pool.together(
        lambda: class_pictures(result, particles, reach, pool),
        lambda: _alike(result, pool),
        lambda: scored_pictures(result, particles),
    )
    picks = Picks.of(particles, micrographs)
    columns = {**_figures(result), **_curves(result, frame), "alike": alike, **pictures}
    return {
        "id": run_id(result),
        "key": f"polargmm-{zlib.crc32(os.fsencode(folder)):08x}-{run_id(result)}",
        "folder": str(folder),
        "source": None if source is None else str(source),
        "files": RUN_FILES,
        "endings": _endings(source),
        "picks": len(result.particles.labels),
        "field": float(field),
        "scaleBar": scale_length(field / 2),
        "spectrumEdge": float(2 * result.average_pixel_size / reach),
        "classes": [dict(zip(columns, values)) for values in zip(*columns.values())],
        "frcFrame": chart_data(frame),
        "cut": None if result.particles.scores is None else result.cut,
        "scoreChart": chart_data(score_chart(result)),
        "examples": examples,
        "shareCharts": [
            chart_data(micrograph_chart(result, picks)),
            chart_data(defocus_chart(result, picks)),
        ],
        "viewsCharts": [chart_data(chart) for chart in charts.views_charts(result)],
        "charts": [chart_data(chart(result)) for chart in diagnostics],
        "coefficientsChart": chart_data(coefficients_chart(result)),
        "eigenimages": [
            {"image": small_picture(image), "frequency": int(frequency)}
            for image, frequency in zip(fit.eigenimages, fit.angular_frequencies)
        ],
    }


def _endings(source: str | Path | None) -> tuple[str, ...]:
    """Return those that `select` can write. cryoSPARC's formats need a .cs file as the input."""
    from_cryosparc = source is not None and Path(source).suffix.lower() == ".cs"
    return PARTICLE_ENDINGS if from_cryosparc else (".star",)


def _figures(result: Classification) -> dict[str, list[Any]]:
    classes, count, reaching = result.classes, len(result.classes.sizes), _reaching(result)
    sizes = reaching[:, 0]
    return {
        "id": list(range(1, count + 1)),
        "size": sizes.tolist(),
        "reaching": reaching.tolist(),
        "duplicates": (classes.sizes - sizes).tolist(),
        "grade": shown_scores(classes.scores).tolist(),
        "resolution": _finite(class_resolution(result), 1),
        "angularAccuracy": _finite(classes.angular_accuracy, 1),
        "shiftAccuracy": _finite(classes.shift_accuracy, 1),
        "recommended": (classes.selected & (sizes > 0)).tolist(),
        "verdict": classes.verdicts.tolist(),
        "reason": classes.reasons.tolist(),
        "molecule": classes.molecules.tolist(),
        "view": charts.class_views(result).tolist(),
    }


def _reaching(result: Classification) -> np.ndarray:
    """Count the distinct members of each class that reach each step of the particle score."""
    found, rows = result.particles, distinct(result)
    steps = 0 if found.scores is None else particle_steps(found.scores[rows])
    shape = len(result.classes.sizes), 1 if found.scores is None else SCORE_STEPS + 1
    cells = found.labels[rows].astype(int) * shape[1] + steps
    counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
    return counts[:, ::-1].cumsum(axis=1)[:, ::-1]


def _curves(result: Classification, frame: Chart) -> dict[str, list[Any]]:
    dots = (charts.resolution_point(result, label) for label in range(len(result.classes.sizes)))
    return {
        "frc": [chart_points(curve, frame) for curve in charts.frc_curves(result)],
        "frcDot": [chart_points(dot, frame) for dot in dots],
    }


def _alike(result: Classification, pool: Pool) -> list[list[tuple[int, float]]]:
    """Return for each class the ids and correlations of the others that are most like it."""
    scores = np.nan_to_num(correlations(result, pool), nan=-np.inf)
    empty = result.classes.sizes == 0
    scores[empty] = scores[:, empty] = -np.inf
    np.fill_diagonal(scores, -np.inf)
    nearest = np.argsort(-scores, axis=1, kind="stable")[:, :ALIKE].tolist()
    return [
        [(other + 1, round(float(row[other]), 2)) for other in others if row[other] > -np.inf]
        for row, others in zip(scores, nearest)
    ]


def _finite(values: np.ndarray, decimals: int) -> list[float | None]:
    return [round(value, decimals) if math.isfinite(value) else None for value in values.tolist()]
