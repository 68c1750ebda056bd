"""The wand beside the diameter: a circle on real particles."""

from __future__ import annotations

import tempfile
import tkinter as tk
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_tkagg import FigureCanvasTkAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from pwem.objects import SetOfParticles
from pyworkflow.gui.dialog import Dialog, showWarning
from pyworkflow.wizard import Wizard
from scipy.ndimage import gaussian_filter

from . import engine
from .convert.export import export_particles
from .convert.tables import SetTable
from .engine.inputs import Images
from .errors import InputError
from .io import read_particles
from .protocols.particles import ProtPolarGMMParticles
from .protocols.reconstruct import ProtPolarGMMReconstruct

GRID = (3, 5)
AVERAGED = 200  # particles in the mean
SAMPLED = 5000  # particles to estimate from; a smaller set gets the estimate that its run makes


def sample_particles(particles: SetOfParticles, use_ctf: bool) -> engine.Particles:
    """Return an even sample of the set, as a job would read it."""
    ids = SetTable.of(particles).read()["id"]
    with tempfile.TemporaryDirectory() as folder:
        star = Path(folder, "sample.star")
        export_particles(particles, star, only=ids[:: len(ids) // SAMPLED + 1], use_ctf=use_ctf)
        return read_particles(star).particles


def sample_tiles(images: Images) -> list[np.ndarray]:
    """Return the mean of an even sample of the readable images, then some of them, filtered."""
    rows = np.unique(np.linspace(0, images.shape[0] - 1, AVERAGED).astype(int))
    sample = np.array(images[rows], np.float32)
    sample = sample[np.isfinite(sample).all(axis=(1, 2))]
    sample = sample[sample.std(axis=(1, 2)) > 0]
    if not len(sample):
        raise InputError("the particles hold NaN or are blank; choose another set")
    sample -= sample.mean(axis=(1, 2), keepdims=True)
    sample /= sample.std(axis=(1, 2), keepdims=True)
    shown = sample[:: max(len(sample) // (GRID[0] * GRID[1]), 1)][: GRID[0] * GRID[1] - 1]
    return [gaussian_filter(image, len(image) / 48) for image in (sample.mean(axis=0), *shown)]


class DiameterDialog(Dialog):
    def __init__(
        self, parent: tk.Misc, tiles: list[np.ndarray], pixelSize: float, diameter: float, note: str
    ) -> None:
        self._tiles, self._pixelSize, self._note = tiles, pixelSize, note
        self._side = len(tiles[0]) * pixelSize
        self.diameter = tk.IntVar(parent, round(min(diameter, self._side)))
        super().__init__(parent, "Particle diameter")

    def body(self, frame: tk.Frame) -> None:
        figure = Figure(figsize=(8, 4.9), dpi=100)
        figure.subplots_adjust(0.005, 0.005, 0.995, 0.995, 0.03, 0.03)
        self.circles = []
        for place, tile in enumerate(self._tiles, 1):
            axes = figure.add_subplot(*GRID, place)
            axes.imshow(tile, cmap="gray")
            axes.set_axis_off()
            self.circles.append(Circle((len(tile) // 2,) * 2, fill=False, color="lime"))
            axes.add_patch(self.circles[-1])
        figure.axes[0].text(1, 1, "mean", va="top", color="black", backgroundcolor="white")
        self._canvas = FigureCanvasTkAgg(figure, frame)
        self._canvas.get_tk_widget().pack(fill=tk.BOTH, expand=True)
        self.slider = tk.Scale(
            frame,
            label=f"Diameter in Å. The circle should just hold the longest view. {self._note}",
            variable=self.diameter,
            from_=int(np.ceil(4 * self._pixelSize)),
            to=int(self._side),
            orient=tk.HORIZONTAL,
            command=self._resize,
        )
        self.slider.pack(fill=tk.X)
        self._resize()

    def _resize(self, value: str = "") -> None:
        for circle in self.circles:
            circle.set_radius(self.diameter.get() / self._pixelSize / 2)
        self._canvas.draw_idle()


def _start(typed: object, particles: engine.Particles) -> tuple[float, str]:
    """Return the diameter to start from, and a word on it."""
    if isinstance(typed, float) and typed > 0:
        return typed, ""
    diameter, unsure = engine.estimate_diameter(particles)
    return diameter, f"Estimated at {diameter:.0f} Å{', but unsure' * unsure}."


def _input_particles(protocol: Any) -> SetOfParticles:
    if not isinstance(protocol, ProtPolarGMMReconstruct):
        if protocol.inputParticles.get() is None:
            raise InputError("Choose the input particles first.")
        return protocol.inputParticles.get()
    classes = protocol.inputClasses.get()
    if classes is None or classes.getImages() is None:
        raise InputError("Choose input classes that have their particles first.")
    return classes.getImages()


class PolarGMMDiameterWizard(Wizard):
    _targets = [
        (ProtPolarGMMParticles, ["particleDiameter"]),
        (ProtPolarGMMReconstruct, ["particleDiameter"]),
    ]

    def show(self, form: Any, *params: Any) -> None:
        form.root.configure(cursor="watch")
        form.root.update_idletasks()
        try:
            source = _input_particles(form.protocol)
            particles = sample_particles(source, form.protocol.correctCtf.get())
            tiles = sample_tiles(particles.images)
            diameter, note = _start(form.protocol.particleDiameter.get(), particles)
        except InputError as error:
            showWarning("Particle diameter", str(error), form.root)
            return
        finally:
            form.root.configure(cursor="")
        dialog = DiameterDialog(form.root, tiles, particles.pixel_size, diameter, note)
        if dialog.resultYes():
            form.setVar("particleDiameter", dialog.diameter.get())
