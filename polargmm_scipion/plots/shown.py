"""A class's figures and grey scale as every gallery shows them.

Figures are rounded towards the worse, so that a class meets a limit exactly when the figure on its
tile does, in a gallery and in `polargmm select` alike.
"""

from __future__ import annotations

import math

import numpy as np

from ..engine import Classification

SCORE_STEPS = 100  # from 0 to 1


def score_steps(scores: np.ndarray) -> np.ndarray:
    """Return for each score the greatest whole n for which `scores >= n / SCORE_STEPS`."""
    scores = np.nan_to_num(scores)
    limits = (np.arange(1, SCORE_STEPS + 1) / SCORE_STEPS).astype(np.result_type(scores, "f4"))
    return np.searchsorted(limits, scores, side="right")


def shown_scores(scores: np.ndarray) -> np.ndarray:
    """Round particles' scores, or classes' grades, down to a step."""
    return score_steps(scores) / SCORE_STEPS


def shown_resolution(resolution: np.ndarray, field: float) -> np.ndarray:
    """Round up to 0.1 Å. An FRC that fails within its first two rings gives none, which is inf."""
    resolution = np.asarray(resolution)
    nearest = np.rint(10 * resolution.astype(float))
    tenths = nearest + ((nearest / 10).astype(np.result_type(resolution, "f4")) < resolution)
    return np.where(resolution < field / 2, tenths / 10, np.inf)


def field_of(result: Classification) -> float:
    """Return the side of an average, in Å."""
    return float(result.classes.averages.shape[-1] * result.average_pixel_size)


def class_resolution(result: Classification) -> np.ndarray:
    return shown_resolution(result.classes.resolution, field_of(result))


def resolution_text(angstrom: float) -> str:
    return f"{angstrom:.1f} Å" if math.isfinite(angstrom) else "–"


def shown_contrast(averages: np.ndarray, resolution: np.ndarray | None) -> np.ndarray:
    """Return the contrast, up to 1, at which to draw each average. `resolution` is as shown.

    An average without a resolution is drawn on the grey scale of a typical one that has. Stretched
    from black to white, its faint remains would look like a large particle.
    """
    if resolution is None or not np.isfinite(resolution).any():
        return np.ones(len(averages))
    resolved, spans = np.isfinite(resolution), np.ptp(averages, axis=(1, 2))
    typical = max(float(np.median(spans[resolved])), 1e-30)
    return np.where(resolved, 1, np.minimum(spans / typical, 1))
