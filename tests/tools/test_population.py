"""The population's measures, on results whose errors are known."""

import importlib
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft

from polargmm_scipion.simulate import Recipe, random_molecule, simulate

from .results import ideal_result, make
from .test_benchmarks import BENCHMARKS, row


@pytest.fixture
def population(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("population")


@pytest.fixture
def accuracy(population):
    return population.accuracy


def test_lost_is_a_share_of_the_particles_and_junk_of_the_selection(accuracy):
    real = np.array([1, 1, 1, 1, 1, 0, 0, 0], bool)
    kept = np.array([1, 1, 1, 0, 0, 1, 0, 0], bool)
    expected = {"lost": 2 / 5, "junk": 1 / 4, "error": 0.65, "unsorted": 3 / 8}
    assert accuracy.selection_errors(real, kept) == pytest.approx(expected)
    assert accuracy.selection_errors(real, np.zeros(8, bool))["error"] == 1


def test_the_true_resolution_ends_where_the_averages_or_the_poses_turn_wrong(accuracy):
    simulation = make(48, count=60, views=3, jitter=0, max_shift=20)
    ideal, share = ideal_result(simulation), simulation.diameter / 300  # of the box
    assert accuracy.true_cycles(simulation, ideal) > 22 * share

    steps = fft.fftfreq(48, 1 / 48)
    signs = np.where(np.hypot(steps, steps[:, None]) < 10.5, 1, -1)
    averages = fft.ifft2(fft.fft2(ideal.classes.averages) * signs).real
    coarse = replace(ideal, classes=replace(ideal.classes, averages=averages))
    assert accuracy.true_cycles(simulation, coarse) == pytest.approx(10.25 * share, abs=0.4)

    # A shift of d pixels multiplies ring k by about J0(2 pi k d / box), which is 1/2 at 1.52.
    angles = np.linspace(0, 2 * np.pi, 60)
    origins = simulation.origins + 1.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    shifted = replace(ideal, particles=replace(ideal.particles, origins=origins))
    ring = 1.52 * 48 / (2 * np.pi * 1.5)
    assert accuracy.true_cycles(simulation, shifted) == pytest.approx(ring * share, rel=0.15)


def test_a_map_is_right_in_any_pose_and_hand_but_not_if_it_is_of_another_molecule(accuracy):
    volume = random_molecule(32, "C3", seed=1)
    simulation = simulate(volume, 9.0, Recipe(count=4, views=0))

    def figures(volume, symmetry, states):
        each_state = SimpleNamespace(volumes=[volume] * states)
        found = SimpleNamespace(volume=volume, symmetry=symmetry, each_state=each_state)
        return list(accuracy.map_figures(simulation, "C3", found).values())

    assert figures(np.roll(volume.swapaxes(0, 1), 1, axis=2), "C3", 2) == [True, True, False]
    assert figures(volume, "C1", 1) == [True, False, True]
    assert figures(random_molecule(32, "C3", seed=2), "C3", 1) == [False]


def test_the_tables_have_each_set_and_the_means(population, monkeypatch, capsys):
    def tiny(number, draw=population.draw):
        specimen = draw(number)
        recipe = replace(specimen.recipe, count=60, box=24, junk=0.1 * number, snr=0.03 * number)
        return specimen._replace(recipe=recipe)

    monkeypatch.setattr(population, "draw", tiny)
    monkeypatch.setattr(population, "CLASSES", 2)
    monkeypatch.setattr("sys.argv", ["population.py", "1", "2"])
    population.main()
    lines = capsys.readouterr().out.splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    unsorted = population.FIGURES.index("unsorted")
    assert row(rows, "faint", "1", "checkout") == row(rows, "1")[6:]
    assert row(rows, "strong", "1", "checkout")[unsorted] == "0.200"
    assert row(rows, "all", "2", "checkout")[unsorted] == "0.150"
