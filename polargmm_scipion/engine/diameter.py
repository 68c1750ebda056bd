"""Estimate the particle's diameter from a quick, coarse classification."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .inputs import Particles, Settings
from .models.marginal import MarginalFit
from .operators.fourier import FourierDisc, pixel_positions, power
from .operators.statistics import weighted_quantile
from .parallel.pool import Pool
from .preparation.sample import Sample
from .preparation.whitening import Preparation
from .runtime import Runtime

PARTICLES, CLASSES, ITERATIONS = 1200, 6, 8
FIRST_GUESS = 0.75  # of the box
OUTLINE = 0.2  # of a class's highest density
THIN_EDGE = 1.14  # a projection fades toward its rim, so the outline falls short by about this


class Estimate(NamedTuple):
    diameter: float  # Å
    unsure: bool


def measure_diameter(particles: Particles, pool: Pool, runtime: Runtime) -> Estimate:
    """Return the span of the widest common view, in Å."""
    side = particles.box * particles.pixel_size
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(particles))[:PARTICLES]
    guess = FIRST_GUESS * side
    while True:
        prepare = Preparation(particles, guess, pool)
        band_limit = max(guess / 9, 2 * particles.pixel_size)
        sample = Sample(prepare, rows, prepare.disc.within(1.1 / band_limit), pool, runtime)
        settings = Settings(
            iterations=ITERATIONS, band_limit=band_limit, radius_ratio=min(1.3 * guess / side, 1)
        )
        fit = MarginalFit(sample, settings, guess / 7, CLASSES, None)
        for _ in range(fit.iterations):
            fit.iterate(rng)
        spectra, sizes = fit.class_spectra()
        found = _widest(fit.basis.disc, spectra, sizes, fit.radius)
        # A particle far smaller than the guess was seen too coarsely: look again, closer.
        if found >= 0.55 * guess or guess < 16 * particles.pixel_size:
            return Estimate(
                float(np.clip(found, 4 * particles.pixel_size, 0.9 * side).round()),
                found > 0.9 * side,
            )
        guess = max(1.3 * found, guess / 3)


def _widest(disc: FourierDisc, spectra: np.ndarray, sizes: np.ndarray, radius: float) -> float:
    from scipy import ndimage

    box = max(4 * disc.rings, 64)
    distance = np.abs(pixel_positions(box)) * disc.side / box
    spans = []
    for image in disc.images(spectra, box):
        image -= image[distance >= radius].mean()
        regions = ndimage.label(image >= OUTLINE * image.max())[0]
        spans.append(2 * distance[regions == regions.flat[image.argmax()]].max(initial=0))
    # Faint classes are junk or noise, and their outlines mean nothing.
    strength = np.sqrt(power(spectra).sum(axis=1))
    weights = sizes * (strength >= 0.4 * np.average(strength, weights=sizes * strength + 1e-20))
    # What runs into the rim is carbon or a neighbour, unless everything does.
    weights = np.where(np.array(spans) < 1.6 * radius, weights, 1e-3 * weights)
    return THIN_EDGE * weighted_quantile(np.array(spans), weights, 0.85)
