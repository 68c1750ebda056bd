"""What a run's own files add to a set of classes: each one's plots, and the report."""

from __future__ import annotations

import tkinter as tk
import webbrowser
from functools import partial
from pathlib import Path
from threading import Thread

from pwem.objects import SetOfClasses2D
from pyworkflow.gui import Window

from polargmm_scipion import plots
from polargmm_scipion.choice import spell_ids
from polargmm_scipion.convert.classes import find_result, read_figures
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import load_result, read_particles
from polargmm_scipion.job.files import JobFiles

from .figure import FigureWindow
from .window import FittedWindow

MEMBERS, SPECTRUM = "Aligned members", "Power spectrum"
PLOTS = "Average and FRC", MEMBERS, SPECTRUM
WHERE = "If no browser opens the report, open this file yourself, or copy it to your own machine:"


def class_window(
    name: str, classes: SetOfClasses2D, number: int, master: Window | None
) -> FigureWindow:
    """Return a window with one of the PLOTS of a class."""
    job, index = _locate(classes, number)
    result = load_result(job.out / "result.npz")
    draw = partial(plots.plot_class, result=result, label=index)
    if name == MEMBERS:
        particles = read_particles(job.star).particles
        draw = partial(plots.plot_members, result=result, particles=particles, classes=[index])
    elif name == SPECTRUM:
        draw = partial(plots.plot_power_spectrum, result=result, classes=[index])
    return FigureWindow(f"{name} of class {number}", draw, master)


def open_report(classes: SetOfClasses2D, master: Window | None) -> Window:
    return open_page(find_result(classes)[0].with_name("report.html"), master)


def open_page(report: Path, master: Window | None) -> Window:
    """Ask for a browser, and return a window with the path, as nothing tells if one starts."""
    report = report.absolute()
    if not report.is_file():
        raise InputError(f"{report} is missing; restart the run to write it again")
    Thread(target=webbrowser.open, args=[report.as_uri()], daemon=True).start()
    window = FittedWindow("PolarGMM report", master, (900, 90))
    window.root.minsize(300, 90)
    tk.Label(window.root, text=WHERE).pack(anchor=tk.W, padx=8, pady=4)
    path = tk.Text(window.root, height=3, wrap=tk.CHAR)
    path.insert(tk.END, str(report), tk.SEL)
    path.configure(state=tk.DISABLED)
    path.pack(fill=tk.BOTH, padx=8, pady=(0, 8))
    window.initial_focus = path
    return window


def _locate(classes: SetOfClasses2D, number: int) -> tuple[JobFiles, int]:
    ids = read_figures(classes).ids.tolist()
    if number not in ids:
        raise InputError(f"There is no class {number}. Choose from {spell_ids(ids)}.")
    path, indices = find_result(classes)
    return JobFiles(path.parents[1]), int(indices[ids.index(number)])
