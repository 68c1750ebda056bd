"""Class averages and their resolution, from half sets with a known signal-to-noise ratio."""

from dataclasses import replace

import numpy as np
import pytest

from polargmm_scipion.engine.averaging import last_pass
from polargmm_scipion.engine.averaging.averages import Aligner, class_average
from polargmm_scipion.engine.operators.fourier import FourierDisc, pixel_positions

from .sets import correlation, run, simulated

DISC, DIAMETER = FourierDisc(96, 2.0), 150
RINGS = np.arange(1, DISC.rings + 1)


def claimed_ring(weights, evidence=1e6, outline=0):
    """The signal falls with frequency, and equals the noise of even weights at ring 30."""
    rng, inside, found = np.random.default_rng(0), np.abs(pixel_positions(96)) < 42, []
    for _ in range(8):
        white = DISC.transform(rng.normal(size=(3, 96, 96)) * inside)
        signal = white[0] * DISC.spread(np.exp((30 - RINGS) / 10)) + outline
        half = DISC.spread(weights / 2)
        sums = (signal * half + white[1:] * np.sqrt(half)).astype(np.complex64)
        average = class_average(DISC, sums, np.tile(weights / 2, (2, 1)), DIAMETER, False, evidence)
        found.append(DISC.side / average.resolution)
    return np.median(found)


def test_the_resolution_is_where_signal_equals_noise():
    assert claimed_ring(np.ones(len(RINGS))) == pytest.approx(30, abs=1.5)


def test_the_resolution_does_not_stick_at_a_zero_of_the_ctf():
    weights = np.sin(np.pi * (RINGS / 21) ** 2) ** 2 + 0.01  # zeros at rings 21 and 29.7
    last_above_noise = RINGS[weights * np.exp((30 - RINGS) / 5) > 1].max()
    assert claimed_ring(weights) == pytest.approx(last_above_noise, abs=1.5)


def test_members_that_barely_beat_noise_claim_less():
    weights = np.ones(len(RINGS))
    assert claimed_ring(weights, evidence=2) == pytest.approx(30 - 5 * np.log(3), abs=1.5)


def summed_to_the_edge(monkeypatch, *arguments, **settings):
    with monkeypatch.context() as patch:
        patch.setattr(last_pass, "SUMMING_MARGIN", 100)
        return run(*arguments, **settings)


@pytest.mark.parametrize("band_limit", [30, 60])  # the second misses most of the signal
def test_averages_lose_nothing_by_being_summed_only_where_they_have_signal(monkeypatch, band_limit):
    particles = simulated(96, snr=0.02, views=2).particles
    whole = summed_to_the_edge(monkeypatch, particles, 2, iterations=6, band_limit=band_limit)
    found = run(particles, 2, iterations=6, band_limit=band_limit).classes
    summed = np.flatnonzero(found.frc.any(axis=0))[-1]
    assert found.averages.shape == (2, 96, 96) and summed < 40
    np.testing.assert_allclose(found.resolution, whole.classes.resolution, rtol=0.08)
    assert correlation(found.averages, whole.classes.averages) > 0.99


class CountingImages:
    def __init__(self, images):
        self.images = images
        self.shape = images.shape
        self.reads = np.zeros(len(images), int)

    def __getitem__(self, rows):
        self.reads[rows] += 1
        return self.images[rows]


def test_only_the_classes_that_were_cut_short_are_read_again(monkeypatch):
    given = simulated(96, snr=0.1, views=1, junk=0.5).particles
    once = replace(given, images=CountingImages(given.images))
    again = replace(given, images=CountingImages(given.images))
    whole = summed_to_the_edge(monkeypatch, once, 4, iterations=8, band_limit=30)
    found = run(again, 4, iterations=8, band_limit=30).classes
    sharp = found.frc[:, 17:].any(axis=1)
    assert sharp.any() and not sharp.all()
    assert ((again.images.reads > once.images.reads) == sharp[whole.particles.labels]).all()
    np.testing.assert_allclose(found.resolution, whole.classes.resolution, rtol=0.08)
    assert correlation(found.averages[sharp], whole.classes.averages[sharp]) > 0.99


def test_averages_of_a_larger_pixel_span_the_same_box():
    whole, small = (
        run(simulated().particles, iterations=4, average_pixel_size=a) for a in (None, 15)
    )
    assert small.classes.averages.shape == (3, 20, 20) and small.average_pixel_size == 15
    assert correlation(small.classes.averages, whole.classes.averages[:, ::2, ::2]) > 0.93


def test_a_round_outline_does_not_count_as_evidence_for_the_detail():
    radii = np.abs(pixel_positions(96))
    outline = DISC.transform(np.exp(-0.5 * ((radii - 20) / 4) ** 2)[None])[0]
    weights = np.ones(len(RINGS))
    plain = claimed_ring(weights, evidence=20)
    assert claimed_ring(weights, evidence=20, outline=500 * outline) < plain - 2


def test_a_zero_that_all_members_share_adds_no_false_repeat():
    positions, weights = pixel_positions(96), np.sin(np.pi * (RINGS / 21) ** 2) ** 2 + 0.01
    stripes = np.cos(2 * np.pi * 18.4 * positions.real / 96) * np.exp(-(positions.imag**2) / 200)
    seen = DISC.transform((stripes * (np.abs(positions) < 44))[None]) * weights[17]
    halves = np.tile(seen, (2, 1)), np.tile(weights, (2, 1))
    image = class_average(DISC, *halves, DIAMETER, False, 1e6).images
    lines = np.abs(np.fft.rfft(image.sum(axis=0)))
    assert lines[21] < 0.25 * lines[18]


def test_a_round_particle_stays_round_in_a_tight_box():
    disc = FourierDisc(64, 2.6)
    positions = pixel_positions(64)
    distance = np.abs(positions)
    shell = np.exp(-(((distance - 18) / 4) ** 2)) + 0.5 / (1 + np.exp(distance - 18))
    # The square of a CTF rises a hundredfold over the first rings. It acts on the micrograph.
    steps = np.fft.fftfreq(256) * 64
    cycles = np.hypot(steps, steps[:, None])
    transfer = np.sin(0.07 + 0.04 * cycles**2) ** 2
    seen = np.fft.ifft2(np.fft.fft2(shell, (256, 256)) * transfer).real[:64, :64]
    align = Aligner(disc)
    aligned = (seen - seen.mean())[align.inside]
    weights = disc.ring_means(np.sin(0.07 + 0.04 * np.abs(disc.frequencies * disc.side) ** 2) ** 2)

    sums = align.spectra(np.tile(aligned, (2, 1)))
    image = class_average(disc, sums, np.tile(weights, (2, 1)), 128, False, 1e6).images
    fourfold = np.cos(4 * np.angle(positions)) * (distance > 16) * (distance < 30)
    assert abs(correlation(image, fourfold)) < 0.02
    assert correlation(image, shell) > 0.93
