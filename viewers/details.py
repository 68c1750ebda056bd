"""What a run's own files add to a set of classes: members, power spectra and the report."""

from __future__ import annotations

import webbrowser
from functools import partial

from pwem.objects import SetOfClasses2D
from pyworkflow.gui import Window

from polargmm_scipion import plots
from polargmm_scipion.choice import spell_ids
from polargmm_scipion.convert.classes import find_result, read_figures
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import load_result, read_particles
from polargmm_scipion.protocols.particles import Job

from .figure import FigureWindow


def members_window(classes: SetOfClasses2D, number: int, master: Window | None) -> FigureWindow:
    job, index = _locate(classes, number)
    result, particles = load_result(job.out / "result.npz"), read_particles(job.star).particles
    draw = partial(plots.plot_members, result=result, particles=particles, classes=[index])
    return FigureWindow(f"Members of class {number}", draw, master)


def spectrum_window(classes: SetOfClasses2D, number: int, master: Window | None) -> FigureWindow:
    job, index = _locate(classes, number)
    result = load_result(job.out / "result.npz")
    draw = partial(plots.plot_power_spectrum, result=result, classes=[index])
    return FigureWindow(f"Power spectrum of class {number}", draw, master)


def open_report(classes: SetOfClasses2D) -> None:
    report = find_result(classes)[0].with_name("report.html").absolute()
    if not report.is_file():
        raise InputError(f"{report} is missing; restart the run to write it again")
    if not webbrowser.open(report.as_uri()):
        raise InputError(f"No browser was found. The report is one file, to copy:\n{report}")


def _locate(classes: SetOfClasses2D, number: int) -> tuple[Job, int]:
    ids = read_figures(classes).ids.tolist()
    if number not in ids:
        raise InputError(f"There is no class {number}. Choose from {spell_ids(ids)}.")
    path, indices = find_result(classes)
    return Job(path.parents[1]), int(indices[ids.index(number)])
