"""Class averages and their resolution, from half sets with a known signal-to-noise ratio."""

import numpy as np
import pytest

from polargmm_scipion.engine import pipeline
from polargmm_scipion.engine.averaging import extent
from polargmm_scipion.engine.averaging.averages import class_average
from polargmm_scipion.engine.averaging.last_pass import LastPass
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


@pytest.mark.parametrize("trial", [None, 1.0])
def test_averages_lose_nothing_by_being_summed_only_where_they_have_signal(monkeypatch, trial):
    particles = simulated(96, snr=0.02, views=2).particles
    monkeypatch.setattr(pipeline, "expected_rings", lambda *_: 47)
    whole = run(particles, 2, iterations=6, band_limit=30).classes
    monkeypatch.undo()
    if trial:  # which misses all signal, so that the images must be read again
        monkeypatch.setattr(extent, "_trial", lambda *_: trial)
    found = run(particles, 2, iterations=6, band_limit=30).classes
    summed = np.flatnonzero(found.frc.any(axis=0))[-1]
    assert found.averages.shape == (2, 96, 96) and (trial or summed < 36)
    np.testing.assert_allclose(found.resolution, whole.resolution, rtol=0.08)
    assert correlation(found.averages, whole.averages) > 0.99


def test_only_the_classes_that_were_cut_short_are_read_again(monkeypatch):
    particles, reads = simulated(96, snr=0.1, views=1, junk=0.5).particles, []
    sum_again = LastPass.sum_again

    def noted(last_pass, label, members, prepare):
        reads.append(members)
        sum_again(last_pass, label, members, prepare)

    monkeypatch.setattr(LastPass, "sum_again", noted)
    monkeypatch.setattr(pipeline, "expected_rings", lambda *_: 47)
    whole = run(particles, 4, iterations=8, band_limit=30)
    assert not reads
    monkeypatch.setattr(pipeline, "expected_rings", lambda *_: 16)
    found = run(particles, 4, iterations=8, band_limit=30).classes
    sharp = found.frc[:, 17:].any(axis=1)
    assert sharp.any() and not sharp.all()
    assert (np.any(reads, axis=0) == sharp[whole.particles.labels]).all()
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
