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
SMALLEST, USUAL, FIRST_GUESS, LARGEST = 0.3, 0.6, 0.75, 0.9  # of the box
FIELD = 1.3  # diameter of the basis / the guess
OUTLINE = 0.2  # of a class's highest density
THIN_EDGE = 1.14  # a projection fades toward its rim, so the outline falls short by about this
#: How far the mean image must rise again past its trough, as a share of its range. It was 0.03 or
#: less in sparse fields, 0.09 for real TRPV1, and 0.25 or more with six neighbours.
CROWDED = 0.06
WIDEST = 1.2  # times the trough's diameter; 0.87 to 1.19 for four molecules among neighbours
LEAST_EVIDENCE = 1.0  # nats a particle; noise gives 0, and real TRPV1 2.5


class Estimate(NamedTuple):
    diameter: float  # Å
    unsure: bool


class _Limits(NamedTuple):
    low: float = 0
    high: float = np.inf
    unsure: bool = False


def measure_diameter(particles: Particles, pool: Pool, runtime: Runtime) -> Estimate:
    """Return the span of the widest common view, in Å."""
    side, least = particles.box * particles.pixel_size, 4 * particles.pixel_size
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(particles))[:PARTICLES]

    def prepared(guess: float) -> Sample:
        prepare = Preparation(particles, max(guess, least), pool)
        return Sample(prepare, rows, prepare.disc.within(10 / guess), pool, runtime)

    sample = prepared(FIRST_GUESS * side)
    low, high, ambiguous = _limits_from_neighbours(sample)
    if high / THIN_EDGE < sample.diameter:  # a fit that saw the neighbours would align on them
        sample = prepared(high / THIN_EDGE)
    while True:
        guess, fit = sample.diameter, _coarse_fit(sample, rng)
        found, unsure = _widest_view(fit)
        if not fit.history[-1][0] >= LEAST_EVIDENCE:
            return Estimate(float(round(USUAL * side)), True)
        # A particle far smaller than the guess was seen too coarsely: look again, closer.
        if found >= 0.55 * guess or guess < 4 * least:
            break
        sample = prepared(max(FIELD * found, guess / 3))
    found = float(np.clip(found, low, high))
    diameter = float(np.clip(found, least, LARGEST * side))
    return Estimate(float(round(diameter)), unsure or ambiguous or diameter != found)


def _limits_from_neighbours(sample: Sample) -> _Limits:
    """Return the least and greatest diameter that the gap around crowded particles allows.

    The gap shows in the mean of the unaligned images, as a trough with more density beyond it.
    """
    disc = sample.disc
    mean = sample.pool.sum(disc.ring_means(sample.spectra.real).sum(axis=0)) / sample.count
    spectrum = disc.spread(mean / (sample.mean_weights + 0.01 * sample.mean_weights.mean()))
    box = max(4 * disc.rings, 128)
    profile = disc.images(spectrum[None], box)[0, box // 2, box // 2 :]
    # The innermost strong feature is the particle, whichever its sign.
    peak = np.argmax(np.abs(profile) >= 0.6 * np.abs(profile).max())
    profile = profile[peak:] * np.sign(profile[peak])
    profile = (profile - profile.min()) / (np.ptp(profile) + 1e-30)
    diameters = 2 * (peak + np.arange(len(profile))) * disc.side / box
    rise = np.maximum.accumulate(profile[::-1])[::-1] - profile
    rise[1:] *= np.diff(profile) < 0
    rise *= profile < OUTLINE  # a dip within the particle stays well above the solvent
    trough = rise.argmax()
    if rise[trough] <= CROWDED:
        return _Limits()
    # With solvent beyond it, a ring of neighbours looks just like the rim of a wheel.
    unsure = profile[-1] < profile[trough] + rise[trough] / 4
    if unsure and diameters[trough] < SMALLEST * disc.side:
        return _Limits(unsure=True)
    foot = np.argmax(profile <= profile[trough] + CROWDED)
    return _Limits(THIN_EDGE * diameters[foot], WIDEST * diameters[trough], bool(unsure))


def _coarse_fit(sample: Sample, rng: np.random.Generator) -> MarginalFit:
    guess, disc = sample.diameter, sample.disc
    settings = Settings(
        iterations=ITERATIONS,
        band_limit=max(guess / 9, 2 * disc.pixel_size),
        radius_ratio=float(np.clip(FIELD * guess / disc.side, 0.05, 1)),
    )
    fit = MarginalFit(sample, settings, guess / 7, min(CLASSES, sample.count), None)
    for _ in range(fit.iterations):
        fit.iterate(rng)
    return fit


def _widest_view(fit: MarginalFit) -> Estimate:
    spectra, sizes = fit.class_spectra()
    spans = _spans(fit.basis.disc, spectra, fit.radius)
    # Faint classes are junk or noise, and their outlines mean nothing.
    strength = np.sqrt(power(spectra).sum(axis=1))
    weights = sizes * (strength >= 0.4 * np.average(strength, weights=sizes * strength + 1e-20))
    # What runs into the rim is carbon, unless nearly everything does.
    whole = weights * (spans < 1.7 * fit.radius)
    if whole.sum() >= weights.sum() / 4:
        weights = whole
    found = THIN_EDGE * weighted_quantile(spans, weights, 0.85)
    return Estimate(found, bool(whole.sum() < sizes.sum() / 2))


def _spans(disc: FourierDisc, spectra: np.ndarray, radius: float) -> np.ndarray:
    """Return the diameter of the circle around each class's dense, central pieces."""
    from scipy import ndimage

    box = max(4 * disc.rings, 96)
    distance = np.abs(pixel_positions(box)) * disc.side / box
    spans = []
    for image in disc.images(spectra, box):
        image -= image[distance >= radius].mean()
        inner = np.where(distance < 0.6 * radius, image, -np.inf)
        regions = ndimage.label(image >= OUTLINE * inner.max())[0]
        own = np.isin(regions, regions[inner >= min(2 * OUTLINE * inner.max(), inner.max())])
        spans.append(2 * distance[own].max())
    return np.array(spans)
