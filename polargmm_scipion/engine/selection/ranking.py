"""Tell real views from junk."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from ..operators.basis import SteerableBasis
from ..operators.statistics import weighted_quantile

KEEP = 0.5  # the score from which a class is selected
OUTLINE, DETAIL = (1.2, 4.0), (4.5, 11.0)  # bands, in cycles across the diameter
TEXTURE_ORDER = 5  # the lowest angular frequency that an ellipse or an edge hardly has
FAINT, SMOOTH = -0.85, -3.0  # where each test gives one half, in octaves from the typical class


def has_signal(labels: np.ndarray, evidence: np.ndarray, classes: int) -> np.ndarray:
    """Tell for each class whether its members fit it clearly better than they fit pure noise.

    Half sets that were aligned to one average agree even on noise, so the FRC cannot say this.
    The evidence can: it was earned without the particle itself, and noise cannot expect any.
    """
    count, total, squares = (np.bincount(labels, evidence**n, classes) for n in (0, 1, 2))
    mean = total / np.maximum(count, 1)
    error = np.sqrt((squares - total * mean + 4) / np.maximum(count - 1, 1) / np.maximum(count, 1))
    return (count >= 2) & (mean - 2 * error > 1)


def view_scores(
    basis: SteerableBasis,
    even: np.ndarray,
    odd: np.ndarray,
    sizes: np.ndarray,
    real: np.ndarray,
    diameter: float,
) -> np.ndarray:
    """Score each class from 0 to 1, given its half sets and whether it `has_signal`.

    All views of one molecule carry about the same power, so each class is held against the
    typical one. Empty picks, fragments and carbon are fainter. Ice and gold are as strong, but
    smooth: they lack the power at high angular frequencies that a molecule's texture has.
    """
    if not real.any():
        return np.zeros(len(sizes))
    cycles = np.abs(basis.disc.frequencies) * diameter

    def agreed_power(functions: np.ndarray | bool, band: tuple[float, float]) -> np.ndarray:
        a, b = (basis.synthesise(half * functions) for half in (even, odd))
        return np.maximum((a * b.conj()).real @ ((band[0] < cycles) & (cycles <= band[1])), 1e-9)

    def octaves(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.log2(values / weighted_quantile(values, weights * real, 0.5))

    outline, detail = (octaves(agreed_power(True, band), sizes) for band in (OUTLINE, DETAIL))
    strength = (outline + 2 * detail) / 3
    texture = agreed_power(basis.orders >= TEXTURE_ORDER, (0, DETAIL[1]))
    texture = octaves(texture, sizes * texture) - np.maximum(outline, 0) / 2
    return real * expit(5 * (strength - FAINT)) * expit(4 * (texture - SMOOTH))
