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
UNPIN = "Unpin all"
HINT = (
    "Click to keep or drop, shift-click for a range, right-click to look closer or to unpin. "
    "A click pins a class, so that no limit drops it."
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


def _grade_label(limit: float | None) -> str:
    return f"Grade from {limit:.2f}" if limit else "Any grade"


def _resolution_label(limit: float | None) -> str:
    return f"Resolution to {limit:.1f} Å" if limit else "Any resolution"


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
        self._project = project
        self._classes = classes
        self._owner = project.getProtocol(classes.getObjParentId())
        figures = read_figures(classes)
        _, model = read_averages(classes)
        self._averages = model.averages
        self._reasons = read_reasons(classes)
        self._scores = read_particle_scores(classes)
        self._orders = orders(figures, _read_views(classes))
        field = model.averages.shape[-1] * model.pixel_size
        if figures.resolution is not None:
            figures = replace(figures, resolution=shown.shown_resolution(figures.resolution, field))
        if figures.scores is not None:
            figures = replace(figures, scores=shown.shown_scores(figures.scores))
        kept = None if chosen is None else np.isin(figures.ids, chosen)
        self._figures = figures
        self.marks = Marks(figures, kept, self._scores, least)
        self._opening = self.marks.fields
        self._readMarks()
        self._anchor: int | None = None  # where a shift-click's range starts
        self._created: dict[str, str] = {}  # the run that each choice has been given to

        super().__init__(f"Classes of {self._owner.getRunName()}", masterWindow)
        self._addOrders()
        self._addLimits()
        self._addButtons()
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
        bar = self._addBar(tk.TOP)
        figures = self._figures
        self.limits: dict[str, Slider] = {}

        def add(name: str, stops: list[Any], label: Callable[[Any], str]) -> None:
            slider = Slider(bar, stops, label, partial(self._limit, name))
            slider.scale.bind("<ButtonRelease>", lambda event: self.marks.end_drag())
            self.limits[name] = slider

        steps = [step / shown.SCORE_STEPS for step in range(1, shown.SCORE_STEPS + 1)]
        if figures.selected is not None:
            add("min_score", [None, *steps], _grade_label)
        add("min_size", np.union1d(0, figures.sizes).tolist(), "Particles from {:,}".format)
        if figures.resolution is not None:
            known = figures.resolution[np.isfinite(figures.resolution)]
            worst_first = np.unique(known)[::-1].tolist()
            add("max_resolution", [None, *worst_first], _resolution_label)
        if self._scores:
            add("min_particle_score", [0.0, *steps], "Particle score from {:.2f}".format)

    def _addButtons(self) -> None:
        bar = self._addBar(tk.TOP)
        every = range(len(self._figures.ids))
        changes: dict[str, Callable[[], None]] = {
            "All": partial(self.marks.offer, every),
            "None": partial(self.marks.mark, every, False),
            "Recommended": self.marks.reset,
            UNPIN: partial(self.marks.unpin, every),
            "Undo": self.marks.undo,
        }
        self.buttons: dict[str, tk.Button] = {}
        for text, change in changes.items():
            button = tk.Button(bar, text=text, command=partial(self._change, change), padx=6)
            button.pack(side=tk.LEFT, padx=1)
            self.buttons[text] = button
        report = partial(self._attempt, lambda: details.open_report(self._classes, self).show())
        tk.Button(bar, text="Open the report", command=report).pack(side=tk.RIGHT)

    def _addFooter(self) -> None:
        bar = self._addBar(tk.BOTTOM)
        self.count = tk.StringVar(self.root)
        self.status = tk.StringVar(self.root)
        self.create = tk.Button(bar, command=self.createSubset, font=self.fontBold)
        self.create.configure(width=len(CREATE), disabledforeground="#1a7f45")
        self.create.pack(side=tk.RIGHT)
        tk.Label(bar, textvariable=self.count, font=self.fontBold).pack(anchor=tk.W)
        tk.Label(bar, textvariable=self.status).pack(anchor=tk.W)
        if SetTable.of(self._classes).is_growing():
            tk.Label(self._addBar(tk.BOTTOM), text=SNAPSHOT, background="#ffc53d").pack(fill=tk.X)

    def _describe(self, index: int) -> TileText:
        figures = self._figures
        labelled = self.tiles.side >= LABELLED_SIDE
        size = f"{figures.sizes[index]:,}"
        if labelled:
            size += " particles"
        resolution = grade = verdict = reason = ""
        if figures.resolution is not None:
            resolution = shown.resolution_text(figures.resolution[index])
        if figures.scores is not None:
            grade = f"{figures.scores[index]:.2f}"
            if labelled:
                grade = f"grade {grade}"
        if figures.verdicts is not None:
            verdict = figures.verdicts[index]
        if self._reasons is not None and verdict != "keep":
            reason = self._reasons[index]
        caption = [(f"#{figures.ids[index]}", size), (resolution, grade)]
        return TileText(caption, bool(self._kept[index]), verdict, reason, self._tags[index])

    def _sort(self) -> None:
        self.tiles.canvas.yview_moveto(0)
        self.tiles.show(self._orders[self.order.get()])

    def _change(self, change: Callable[[], None]) -> None:
        change()
        self._update()

    def _limit(self, name: str, value: float | None) -> None:
        self._change(partial(self.marks.limit, **{name: value}))

    def _readMarks(self) -> None:
        """Work out once what the marks say of each class, as tiles are painted often."""
        self._kept = self.marks.kept
        self._tags = np.select([self.marks.pinned, self.marks.held], ["pinned", "held back"], "")

    def _update(self) -> None:
        self._readMarks()
        self.tiles.paint()
        self.count.set(str(self.marks))
        for name, slider in self.limits.items():
            slider.show(getattr(self.marks.limits, name))
        self.buttons[UNPIN].configure(state=tk.NORMAL if self.marks.pinned.any() else tk.DISABLED)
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
        if self.marks.pinned[index]:
            unpin = partial(self._change, partial(self.marks.unpin, [index]))
            self.menu.add_command(label=f"Unpin class {number}", command=unpin)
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
