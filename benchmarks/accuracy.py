"""How near a selection, its class averages and a map come to a simulation's truth."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine import Classification, Reconstruction
from polargmm_scipion.engine.models.maps.placing import agreement
from polargmm_scipion.engine.operators.fourier import soft_disc
from polargmm_scipion.engine.operators.slices import Cube, resampled
from polargmm_scipion.simulate import Simulation

SAMPLE = 300  # particles whose noise-free images are compared with their classes
RESEMBLING = 0.5  # ring correlation
RIGHT_MAP = 0.8  # mean shell correlation; 48 pairs of unrelated molecules reached 0.6 at most
MAP_CYCLES = 10  # across the diameter; more than `agreement` looks at


def selection_errors(real: np.ndarray, kept: np.ndarray) -> dict[str, float]:
    """Return the share of the particles that is lost, and of the selection that is junk.

    `error` is their sum, and `unsorted` is the error of keeping every pick.
    """
    lost = np.mean(~kept[real])
    junk = np.mean(~real[kept]) if kept.any() else 0.0
    return {"lost": lost, "junk": junk, "error": lost + junk, "unsorted": np.mean(~real)}


def true_cycles(simulation: Simulation, result: Classification) -> float:
    """Return the cycles across the diameter up to which the median particle is like its class."""
    found = result.particles
    rows = np.flatnonzero((simulation.junk == 0) & (found.labels >= 0))[:SAMPLE]
    particles = _aligned(simulation, found.psi, found.origins).clean(rows)
    averages = result.classes.averages[found.labels[rows]]

    box, width = simulation.box, simulation.diameter / simulation.pixel_size
    radii = np.hypot(*(np.indices((box, box)) - box // 2))
    mask = soft_disc(radii, width / 2, width / 8)  # neighbours are no part of the truth
    frc = np.median(_ring_correlations(particles * mask, averages * mask), axis=0)
    return _crossing(frc) * width / box


def _aligned(simulation: Simulation, psi: np.ndarray, origins: np.ndarray) -> Simulation:
    """Return the simulation with each particle moved by this 2D pose."""
    turns = Rotation.from_rotvec(np.outer(psi, (0, 0, 1))).as_matrix()
    return replace(
        simulation,
        rotations=simulation.rotations @ turns.swapaxes(1, 2),
        origins=np.einsum("nij,nj->ni", turns[:, :2, :2], simulation.origins - origins),
    )


def _ring_correlations(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Return the (images, rings) correlations of two stacks, from ring 1."""
    box = these.shape[-1]
    steps = fft.fftfreq(box, 1 / box)
    rings = np.hypot(steps, steps[:, None]).round()[..., None] == np.arange(1, box // 2)
    a, b = fft.fft2(these), fft.fft2(those)

    def products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.tensordot((one * other.conj()).real, rings.astype(float))

    return products(a, b) / np.sqrt(products(a, a) * products(b, b) + 1e-30)


def _crossing(frc: np.ndarray) -> float:
    """Return the ring, with a fraction, at which a curve from ring 1 first stops resembling."""
    curve = np.concatenate([[1], frc, [0]])
    below = np.argmax(curve < RESEMBLING)
    return below - (RESEMBLING - curve[below]) / (curve[below - 1] - curve[below])


def map_figures(simulation: Simulation, symmetry: str, found: Reconstruction) -> dict[str, float]:
    """Tell whether the map is right and, only if it is, whether its symmetry and states are."""
    if map_likeness(simulation, found) < RIGHT_MAP:
        return {"map_right": False}
    return {
        "map_right": True,
        "symmetry_right": found.symmetry == symmetry,
        "states_right": len(found.each_state.volumes) == len(simulation.maps),
    }


def map_likeness(simulation: Simulation, found: Reconstruction) -> float:
    """Return the mean shell correlation with the nearer true state, in the best pose and hand."""
    cube = Cube(simulation.diameter / 2, MAP_CYCLES / simulation.diameter)

    def on_cube(volume: np.ndarray) -> np.ndarray:
        field = simulation.box * simulation.pixel_size
        return resampled(volume, field, cube.places, cycles=cube.reach * field / cube.side)

    ours, rng = on_cube(found.volume), np.random.default_rng(0)
    return max(agreement(cube, on_cube(true), ours, rng) for true in simulation.maps)
