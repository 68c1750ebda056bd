"""The gallery, where classes are chosen by eye."""

from __future__ import annotations

import tkinter as tk
from dataclasses import replace
from functools import partial
from typing import Any, Callable

import numpy as np
from pwem.objects import SetOfClasses2D
from pyworkflow.gui import Window
from pyworkflow.gui.dialog import askYesNo
from pyworkflow.project import Project

from polargmm_scipion.convert.classes import (
    find_result,
    read_averages,
    read_figures,
    read_particle_scores,
    read_reasons,
)
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import load_result
from polargmm_scipion.plots import shown
from polargmm_scipion.plots.charts import class_views
from polargmm_scipion.protocols import ProtPolarGMMSelectClasses

from . import details
from .controls import Slider, TileWindow
from .marks import Marks, orders
from .tiles import TileText

CREATE = "Create particles and averages"
HINT = (
    "Click to keep or drop, shift-click for a range, right-click to look closer. "
    "Limits only drop classes, and spare any that you clicked."
)
LOST = "Your choice has not been made into a run, and will be lost. Close the gallery?"
LABELLED_SIDE = 128  # pixels; a smaller tile has no room to name its figures
SNAPSHOT = "The run is still streaming: a subset is a snapshot, and will not get later particles."
SHIFT = 1  # in the state of Tk's events


def same_averages(classes: SetOfClasses2D, ids: np.ndarray, averages: np.ndarray) -> bool:
    """Tell whether these are still the averages of those classes. Their files' times cannot."""
    try:
        present, model = read_averages(classes)
    except InputError:
        return False
    return np.array_equal(model.averages[np.isin(present, ids)], averages)


def _read_views(classes: SetOfClasses2D) -> np.ndarray | None:
    """Return the report's view of each enabled class, if their run's result is at hand."""
    try:
        path, indices = find_result(classes)
        return class_views(load_result(path))[indices]
    except InputError:
        return None


class GalleryWindow(TileWindow):
    """Opens with the recommendation, or with the ids in `chosen` and the particle score `least`."""

    def __init__(
        self,
        project: Project,
        classes: SetOfClasses2D,
        masterWindow: Window | None = None,
        chosen: np.ndarray | None = None,
        least: float | None = None,
    ) -> None:
        self._project, self._classes = project, classes
        self._owner = project.getProtocol(classes.getObjParentId())
        figures, (_, model) = read_figures(classes), read_averages(classes)
        self._reasons, self._scores = read_reasons(classes), read_particle_scores(classes)
        self._averages, self._orders = model.averages, orders(figures, _read_views(classes))
        field = model.averages.shape[-1] * model.pixel_size
        if figures.resolution is not None:
            figures = replace(figures, resolution=shown.shown_resolution(figures.resolution, field))
        if figures.scores is not None:
            figures = replace(figures, scores=shown.shown_scores(figures.scores))
        kept = None if chosen is None else np.isin(figures.ids, chosen)
        self._figures, self.marks = figures, Marks(figures, kept, self._scores, least)
        self._opening, self._kept = self.marks.fields, self.marks.kept
        self._anchor: int | None = None  # where a shift-click's range starts
        self._created: dict[str, str] = {}  # the run that each choice has been given to

        super().__init__(f"Classes of {self._owner.getRunName()}", masterWindow)
        self._addOrders()
        self._addLimits()
        self._addFooter()
        self.menu = tk.Menu(self.root, tearoff=False)
        self.tiles.canvas.bind("<Button-1>", self._click)
        self.tiles.canvas.bind("<Button-3>", self._offerDetails)
        self.root.bind("<Control-z>", lambda event: self._change(self.marks.undo))
        self.tiles.load(model.averages, field, figures.resolution)
        self._sort()
        self._update()

    def _addOrders(self) -> None:
        self.order = tk.StringVar(self.root, next(iter(self._orders)))
        tk.Label(self.bar, text="Sort by").pack(side=tk.LEFT, padx=(12, 0))
        for order in self._orders:
            options: dict[str, Any] = {"variable": self.order, "command": self._sort}
            tk.Radiobutton(self.bar, text=order, value=order, **options).pack(side=tk.LEFT)

    def _addLimits(self) -> None:
        bar, figures = self._addBar(tk.TOP), self._figures
        limits: dict[str, tuple[list[Any], Callable[[Any], str]]] = {}
        scores = [step / shown.SCORE_STEPS for step in range(shown.SCORE_STEPS + 1)]
        if figures.selected is not None:
            limits["min_score"] = (
                [None, *scores[1:]],
                lambda limit: f"Score from {limit:.2f}" if limit else "Any score",
            )
        limits["min_size"] = np.union1d(0, figures.sizes).tolist(), "Particles from {:,}".format
        if figures.resolution is not None:
            known = figures.resolution[np.isfinite(figures.resolution)]
            limits["max_resolution"] = (
                [None, *np.unique(known)[::-1].tolist()],
                lambda limit: f"Resolution to {limit:.1f} Å" if limit else "Any resolution",
            )
        if self._scores:
            limits["min_particle_score"] = scores, "Particle score from {:.2f}".format
        self.limits = {
            name: Slider(bar, stops, label, partial(self._limit, name))
            for name, (stops, label) in limits.items()
        }
        bar = self._addBar(tk.TOP)
        buttons: dict[str, Callable[[], None]] = {
            "All": partial(self.marks.mark_all, True),
            "None": partial(self.marks.mark_all, False),
            "Recommended": self.marks.reset,
            "Undo": self.marks.undo,
        }
        for text, change in buttons.items():
            button = tk.Button(bar, text=text, command=partial(self._change, change), padx=6)
            button.pack(side=tk.LEFT, padx=1)
        report = partial(self._attempt, lambda: details.open_report(self._classes, self).show())
        tk.Button(bar, text="Open the report", command=report).pack(side=tk.RIGHT)

    def _addFooter(self) -> None:
        bar = self._addBar(tk.BOTTOM)
        self.count, self.status = tk.StringVar(self.root), tk.StringVar(self.root)
        self.create = tk.Button(bar, command=self.createSubset, font=self.fontBold)
        self.create.configure(width=len(CREATE), disabledforeground="#1a7f45")
        self.create.pack(side=tk.RIGHT)
        tk.Label(bar, textvariable=self.count, font=self.fontBold).pack(anchor=tk.W)
        tk.Label(bar, textvariable=self.status).pack(anchor=tk.W)
        if SetTable.of(self._classes).is_growing():
            tk.Label(self._addBar(tk.BOTTOM), text=SNAPSHOT, background="#ffc53d").pack(fill=tk.X)

    def _describe(self, index: int) -> TileText:
        figures, labelled = self._figures, self.tiles.side >= LABELLED_SIDE
        resolution = score = verdict = reason = ""
        if figures.resolution is not None:
            resolution = shown.resolution_text(figures.resolution[index])
        if figures.scores is not None:
            score = "score " * labelled + f"{figures.scores[index]:.2f}"
        if figures.verdicts is not None:
            verdict = figures.verdicts[index]
        if self._reasons is not None and verdict != "keep":
            reason = self._reasons[index]
        size = f"{figures.sizes[index]:,}" + " particles" * labelled
        caption = [(f"#{figures.ids[index]}", size), (resolution, score)]
        return TileText(caption, bool(self._kept[index]), verdict, reason)

    def _sort(self) -> None:
        self.tiles.canvas.yview_moveto(0)
        self.tiles.show(self._orders[self.order.get()])

    def _change(self, change: Callable[[], None]) -> None:
        change()
        self._update()

    def _limit(self, name: str, value: float | None) -> None:
        self._change(partial(self.marks.limit, **{name: value}))

    def _update(self) -> None:
        self._kept = self.marks.kept
        self.tiles.paint()
        self.count.set(str(self.marks))
        for name, slider in self.limits.items():
            slider.show(getattr(self.marks.limits, name))
        run = self._created.get(str(self.marks.fields))
        self.create.configure(text="Created" if run else CREATE)
        self.create.configure(state=tk.DISABLED if run else tk.NORMAL)
        self.status.set(f"These classes are now the run '{run}' in the project." if run else HINT)

    def _click(self, event: tk.Event) -> None:
        self.tiles.canvas.focus_set()
        index = self.tiles.indexAt(event.x, event.y)
        if index is None:
            return
        if int(event.state) & SHIFT and self._anchor is not None:
            order = self.tiles.order
            first, last = sorted((order.index(self._anchor), order.index(index)))
            self.marks.mark(order[first : last + 1], bool(self.marks.kept[self._anchor]))
        else:
            self._anchor = index
            self.marks.mark([index], not self.marks.kept[index])
        self._update()

    def _offerDetails(self, event: tk.Event) -> None:
        index = self.tiles.indexAt(event.x, event.y)
        if index is None:
            return
        number = int(self._figures.ids[index])
        self.menu.delete(0, tk.END)
        for name in details.PLOTS:
            command = partial(self._attempt, partial(self._open, name, number))
            self.menu.add_command(label=f"{name} of class {number}", command=command)
        self.menu.tk_popup(event.x_root + 2, event.y_root + 2)

    def _open(self, name: str, number: int) -> None:
        self._requireCurrent(self._figures.ids == number)
        details.class_window(name, self._classes, number, self).show()

    def _attempt(self, action: Callable[[], Any]) -> None:
        try:
            action()
        except InputError as error:
            self.showError(str(error), "PolarGMM gallery")

    def _onClosing(self) -> None:
        fields = self.marks.fields
        is_safe = fields == self._opening or str(fields) in self._created
        if is_safe or askYesNo("PolarGMM gallery", LOST, self.root):
            super()._onClosing()

    def _requireCurrent(self, these: np.ndarray) -> None:
        if not same_averages(self._classes, self._figures.ids[these], self._averages[these]):
            raise InputError("The run has published newer classes. Open the gallery again.")

    def createSubset(self) -> ProtPolarGMMSelectClasses | None:
        """Launch a selection of the marked classes, so that the project records the choice."""
        fields = self.marks.fields
        try:
            if not fields["classIds"]:
                raise InputError("No class is marked. Click the ones to keep.")
            self._requireCurrent(self.marks.kept)
        except InputError as error:
            self.status.set(str(error))
            self.root.bell()
            return None
        selection = self._project.newProtocol(ProtPolarGMMSelectClasses, **fields)
        selection.inputClasses.set(self._owner)
        selection.inputClasses.setExtended(self._classes.getLastName())
        self._project.launchProtocol(selection)
        self._created[str(fields)] = selection.getRunName()
        self._update()
        _refresh_project_window(self)
        return selection


def _refresh_project_window(window: Any) -> None:
    while window is not None and not hasattr(window, "getViewWidget"):
        window = window.master
    if window is not None and hasattr(window.getViewWidget(), "refreshRuns"):
        window.getViewWidget().refreshRuns()
