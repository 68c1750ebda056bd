"""What *Analyze results* and a double click on the classes open."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any, Callable

import numpy as np
from pwem.objects import SetOfClasses2D
from pwem.viewers.mdviewer.viewer import MDView
from pyworkflow.gui import Window
from pyworkflow.protocol import Form, params
from pyworkflow.viewer import ProtocolViewer, Viewer

from polargmm_scipion import plots
from polargmm_scipion.convert import classes as stored
from polargmm_scipion.convert.picks import read_picks
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import read_particles
from polargmm_scipion.plots.centering import Centering, plot_centering
from polargmm_scipion.plots.shown import shown_scores
from polargmm_scipion.plots.timeline import plot_timeline
from polargmm_scipion.protocols import (
    ProtPolarGMMCenter,
    ProtPolarGMMClassify2D,
    ProtPolarGMMSelectClasses,
    ProtPolarGMMStream2D,
)

from . import details
from .figure import FigureWindow, LiveFigureWindow
from .gallery import GalleryWindow, same_averages
from .preview import PreviewWindow

COLUMNS = " ".join(
    (stored.SCORE, stored.RESOLUTION, stored.VERDICT, stored.MOLECULE, stored.REASON)
)
CLASS_FIELDS = dict(zip(("large", "members", "power"), details.PLOTS))
PLOTS: dict[str, Callable[..., None]] = {**plots.PLOTS, **plots.INPUT_PLOTS}


class TableView(MDView):
    """Scipion's metadata viewer, with our class figures among the visible columns."""

    def getVisibleAndOrderLabels(self) -> tuple[str, str, str]:
        visible, order, render = super().getVisibleAndOrderLabels()
        if isinstance(self._emSet, SetOfClasses2D):
            visible, order = (f"{labels} {COLUMNS}" for labels in (visible, order))
        return visible, order, render


class PolarGMMGalleryViewer(Viewer):
    """The gallery of a set of classes that PolarGMM made, or of a selection's choice."""

    _name = "PolarGMM gallery"
    _targets = [SetOfClasses2D, ProtPolarGMMSelectClasses]

    @classmethod
    def can_handle_this_instance(cls, instance: object) -> bool:
        if isinstance(instance, SetOfClasses2D):
            return stored.read_figures(instance).selected is not None
        return isinstance(instance, ProtPolarGMMSelectClasses)

    def _visualize(self, shown: Any, **kwargs: Any) -> list[Any]:
        try:
            options = {"classes": shown} if isinstance(shown, SetOfClasses2D) else _choice(shown)
            return [self.tkWindow(GalleryWindow, project=self.getProject(), **options)]
        except InputError as error:
            return [self.errorMessage(str(error), self._name)]


def _choice(selection: ProtPolarGMMSelectClasses) -> dict[str, Any]:
    """Return the input's classes with the kept ones marked, or only those if it has changed."""
    if not len(getattr(selection, "outputClasses", ())):
        raise InputError("This run has selected no classes yet.")
    ids, model = stored.read_averages(selection.outputClasses)
    source = selection.inputClasses.get()
    current = source is not None and same_averages(source, ids, model.averages)
    classes = source if current else selection.outputClasses
    least = selection._choice().min_scores(stored.read_figures(classes), scored=True).max()
    return {"classes": classes, "chosen": ids, "least": float(shown_scores(least))}


class PolarGMMCenteringViewer(Viewer):
    """The mean image before and after centering, and the lengths of the shifts."""

    _name = "PolarGMM centering"
    _targets = [ProtPolarGMMCenter]

    def _visualize(self, protocol: ProtPolarGMMCenter, **kwargs: Any) -> list[Any]:
        job = protocol.getJob()
        try:
            if not len(getattr(protocol, "outputParticles", ())):
                raise InputError("This run has centred no particles yet.")
            found = Centering.of(
                read_particles(job.star).particles, np.load(job.out / "origins.npy")
            )
        except (InputError, OSError) as error:
            return [self.errorMessage(str(error), self._name)]
        draw = partial(plot_centering, centering=found)
        return [
            self.tkWindow(FigureWindow, title=protocol.getRunName(), draw=draw, size=(1200, 440))
        ]


class PolarGMMViewer(ProtocolViewer):
    """Classes, members and diagnostics of a PolarGMM classification."""

    _label = "PolarGMM results"
    _targets = [ProtPolarGMMClassify2D]
    protocol: Any

    @classmethod
    def getClassLabel(cls, prependPackageName: bool = True) -> str:
        return cls._label

    def _defineParams(self, form: Form) -> None:
        form.addSection("Classes")
        group = form.addGroup("Choose by eye")
        group.addParam(
            "gallery",
            params.LabelParam,
            label="Gallery",
            help="Click classes to make a set of particles and of averages.",
        )
        group.addParam(
            "report",
            params.LabelParam,
            label="Report, in the browser",
            help="One file that works anywhere. It gives class ids to paste into *select classes*.",
        )
        group = form.addGroup("Look closer")
        for field, name in CLASS_FIELDS.items():
            group.addParam(field, params.IntParam, default=1, label=f"{name} of class")
        group.addParam("preview", params.LabelParam, label="Latest averages, while running")
        group.addParam("classTable", params.LabelParam, label="Classes in the metadata viewer")
        group.addParam("particleTable", params.LabelParam, label="Particles in the metadata viewer")
        form.addSection("Plots")
        if isinstance(self.protocol, ProtPolarGMMStream2D):
            help = "The particles, the yield, the best resolution and the views."
            form.addParam("timeline", params.LabelParam, label="The stream over time", help=help)
            form.addParam("mapReport", params.LabelParam, label="The map's report, in the browser")
        for title, plot in PLOTS.items():
            form.addParam(plot.__name__, params.LabelParam, label=title)

    def _getVisualizeDict(self) -> dict[str, Callable[[str], list[Any]]]:
        makers: dict[str, Callable[[], Any]] = {
            "gallery": self._gallery,
            "report": lambda: details.open_report(self._output(), self._master()),
            **{field: partial(self._detail, field) for field in CLASS_FIELDS},
            "preview": self._preview,
            "timeline": self._timeline,
            "mapReport": self._mapReport,
            "classTable": partial(self._table, "outputClasses"),
            "particleTable": partial(self._table, "outputParticles"),
            **{plot.__name__: partial(self._plot, title) for title, plot in PLOTS.items()},
        }
        return {name: partial(self._views, make) for name, make in makers.items()}

    def _views(self, make: Callable[[], Any], paramName: str = "") -> list[Any]:
        self._catchUp()
        try:
            return [view] if (view := make()) else []
        except InputError as error:
            return [self.errorMessage(str(error), self._label)]

    def _catchUp(self) -> None:
        """The run may have gone on since the form opened."""
        if self.protocol.hasObjId():
            self.protocol = self.getProject().getProtocol(self.protocol.getObjId())
        if self.protocol.isActive():
            self.getProject()._updateProtocol(self.protocol)

    def _output(self, name: str = "outputClasses") -> Any:
        if not len(getattr(self.protocol, name, ())):
            raise InputError("There are no classes yet. 'Latest averages' follows a running job.")
        return getattr(self.protocol, name)

    def _master(self) -> Window:
        """Windows belong to the project's, so that they outlast this form."""
        return self.formWindow.master or self.formWindow

    def _gallery(self) -> GalleryWindow:
        return GalleryWindow(self.getProject(), self._output(), self._master())

    def _detail(self, field: str) -> FigureWindow:
        number = self.getAttributeValue(field)
        return details.class_window(CLASS_FIELDS[field], self._output(), number, self._master())

    def _preview(self) -> PreviewWindow:
        run = self.protocol
        title, folder = f"Latest averages of {run.getRunName()}", Path(run._getExtraPath())
        return PreviewWindow(
            title, folder, self._master(), self._isActive, run.numberOfClasses.get()
        )

    def _isActive(self) -> bool:
        self._catchUp()
        return self.protocol.isActive()

    def _table(self, name: str) -> TableView:
        return TableView(self._output(name), self.protocol, self.getProject().port)

    def _plot(self, title: str) -> FigureWindow:
        aligned = SetTable.of(self._output("outputParticles"))

        def prepare() -> Callable[..., None]:
            ids, result = self.protocol.getResult()
            picks = {"picks": read_picks(aligned, ids)} if title in plots.INPUT_PLOTS else {}
            return partial(PLOTS[title], result=result, **picks)

        return self._follow(title, prepare)

    def _timeline(self) -> FigureWindow:
        def prepare() -> Callable[..., None]:
            return partial(plot_timeline, timeline=self.protocol.getTimeline())

        self._output()
        return self._follow("The stream over time", prepare)

    def _follow(self, title: str, prepare: Callable[[], Callable[..., None]]) -> FigureWindow:
        source = self.protocol.getResultFile()
        if not source.exists():
            raise InputError(f"{source} is missing; restart the run to write it again")
        return LiveFigureWindow(title, prepare, source, self._master())

    def _mapReport(self) -> Window:
        if not self.protocol.hasAttribute("outputVolume"):
            raise InputError("This run has published no map. Its summary says why, if it tried.")
        report = Path(self.protocol.outputVolume.getFileName()).with_name("report.html")
        return details.open_page(report, self._master())
