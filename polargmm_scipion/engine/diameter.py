"""Estimate the particle's diameter from a quick, coarse classification."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .checkpoints import Checkpointer
from .em import run_em
from .estep.priors import USUAL_SHIFT_LIMIT
from .inputs import Particles, Settings
from .models.classes.learnt import LearntClasses
from .operators.fourier import power
from .operators.statistics import weighted_quantile
from .parallel.pool import Pool
from .preparation.sample import Sample
from .preparation.whitening import Preparation
from .runtime import Runtime
from .shapes import (
    CONTOUR,
    INNER_EDGE,
    OUTER_EDGE,
    WIDEST_MASK,
    enclosing_diameter,
    envelope,
    fine_images,
    padded_weights,
    pixel_radii,
    ray_profiles,
    subtract_solvent,
)

#: The size of the coarse fit, which is a limit on time.
COARSE_PARTICLES = 1200
COARSE_SURVEY = 150
COARSE_CLASSES = 6
COARSE_ITERATIONS = 8
COARSE_CYCLES = 9  # across the guess
#: The diameter as a share of the box, which is commonly cut 1.5 to 2 diameters wide.
USUAL = 0.6
LARGEST = 0.9
FIRST_GUESS = (USUAL + LARGEST) / 2
SMALLEST = USUAL / 2
FIELD = 1.3  # diameter of the basis / the guess; room for a particle that is larger than guessed
THIN_EDGE = 1.14  # a projection fades toward its rim, so its contour falls short by about this
#: How far the mean image must rise again past its trough, as a share of its range. It was 0.03 or
#: less in sparse fields, 0.09 for real TRPV1, and 0.25 or more with six neighbours.
NEIGHBOUR_RISE = 0.06
LEAST_EVIDENCE = 1.0  # nats a particle; noise gives 0, and real TRPV1 2.5
#: These three are judgements, and were not set on a measurement.
TOO_COARSE = 0.55  # of the guess; a smaller particle is looked at again, more closely
FAINT_CLASS = 0.4  # of the typical amplitude; the outline of a fainter class means nothing
WIDE_VIEW = 0.85  # the quantile of the particles' widths that stands for the widest common view


class Estimate(NamedTuple):
    diameter: float  # Å
    unsure: bool


class _Limits(NamedTuple):
    low: float = 0
    high: float = np.inf
    unsure: bool = False


def measure_diameter(particles: Particles, pool: Pool, runtime: Runtime) -> Estimate:
    """Return the span of the widest common view, in Å."""
    side = particles.box * particles.pixel_size
    least = 4 * particles.pixel_size
    rows = np.random.default_rng(0).permutation(len(particles))[:COARSE_PARTICLES]

    def prepared(guess: float) -> Sample:
        prepare = Preparation(particles, max(guess, least), pool, surveyed=COARSE_SURVEY)
        return Sample(prepare, rows, COARSE_CYCLES, runtime)

    sample = prepared(FIRST_GUESS * side)
    limits = _limits_from_neighbours(sample)
    clear_of_neighbours = limits.high / THIN_EDGE
    if clear_of_neighbours < sample.diameter:  # a fit that saw them would align on them
        sample = prepared(clear_of_neighbours)
    while True:
        guess = sample.diameter
        fit = _coarse_fit(sample)
        if not fit.history[-1][0] >= LEAST_EVIDENCE:
            return Estimate(float(round(USUAL * side)), unsure=True)
        view = _widest_view(fit)
        if view.diameter >= TOO_COARSE * guess or guess < 4 * least:
            break
        sample = prepared(max(FIELD * view.diameter, guess / 3))
    found = np.clip(view.diameter, limits.low, limits.high)
    diameter = np.clip(found, least, LARGEST * side)
    unsure = view.unsure or limits.unsure or diameter != found
    return Estimate(float(round(diameter)), bool(unsure))


def _limits_from_neighbours(sample: Sample) -> _Limits:
    """Return the least and greatest diameter that the gap around crowded particles allows.

    The gap shows in the mean of the unaligned images, as a trough with more density beyond it.
    The diameters of four molecules among neighbours were 0.87 to 1.19 times the trough's.
    """
    diameters, profile = _mean_profile(sample)
    falling = np.diff(profile, prepend=np.inf) < 0
    low = profile < CONTOUR  # a dip within the particle stays well above the solvent
    rises = (envelope(profile) - profile) * falling * low
    trough = rises.argmax()
    if rises[trough] <= NEIGHBOUR_RISE:
        return _Limits()
    # With solvent beyond it, a ring of neighbours looks just like the rim of a wheel.
    above_trough = profile - profile[trough]
    unsure = above_trough[-1] < rises[trough] / 4
    if unsure and diameters[trough] <= SMALLEST * sample.disc.side:
        return _Limits(unsure=True)
    foot = np.argmax(above_trough <= NEIGHBOUR_RISE)
    return _Limits(
        low=THIN_EDGE * diameters[foot], high=OUTER_EDGE * diameters[trough], unsure=unsure
    )


def _mean_profile(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return diameters in Å from the particle outward, and the mean image there, from 0 to 1."""
    disc = sample.disc
    sums = sample.pool.sum(disc.ring_means(sample.spectra.real).sum(axis=0))
    spectrum = disc.spread(sums / padded_weights(sample.mean_weights))
    radii, rays = ray_profiles(fine_images(disc, spectrum[None])[0], disc.side, disc.side / 2)
    profile = rays[0]  # the image is round
    # The innermost feature above half the maximum is the particle, whichever its sign.
    strength = np.abs(profile)
    start = np.argmax(strength >= strength.max() / 2)
    profile = profile[start:] * np.sign(profile[start])
    profile -= profile.min()
    return 2 * radii[start:], profile / (profile.max() + 1e-30)


def _coarse_fit(sample: Sample) -> LearntClasses:
    guess = sample.diameter
    max_shift = USUAL_SHIFT_LIMIT * guess
    settings = Settings(
        iterations=COARSE_ITERATIONS,
        band_limit=max(guess / COARSE_CYCLES, 2 * sample.disc.pixel_size),
        radius_ratio=min(FIELD * guess / sample.disc.side, 1),
        max_shift=max_shift,
    )
    classes = min(COARSE_CLASSES, sample.count)
    model = LearntClasses(sample, settings, max_shift, classes, start=None)
    run_em(model, [0], Checkpointer(Runtime(), sample.pool), "never saved")
    return model


def _widest_view(fit: LearntClasses) -> Estimate:
    spectra = fit.class_spectra()
    sizes = fit.sizes
    side = fit.basis.disc.side
    images = fine_images(fit.basis.disc, spectra)
    images = subtract_solvent(images, pixel_radii(images.shape[1], side) >= fit.radius)
    core_radius = INNER_EDGE * fit.radius / FIELD
    spans = np.array([enclosing_diameter(image, side, core_radius) for image in images])

    amplitudes = np.sqrt(power(spectra).sum(axis=1))
    typical = np.average(amplitudes, weights=sizes * amplitudes + 1e-20)
    weights = sizes * (amplitudes >= FAINT_CLASS * typical)
    # What runs into the rim is carbon, unless nearly everything does.
    contained = weights * (spans < WIDEST_MASK * 2 * fit.radius)
    members = contained.sum()
    if members >= weights.sum() / 4:
        weights = contained
    found = THIN_EDGE * weighted_quantile(spans, weights, WIDE_VIEW)
    return Estimate(found, unsure=members < sizes.sum() / 2)
