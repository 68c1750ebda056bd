"""What *Analyze results* and a double click on the classes open."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any, Callable

from pwem.objects import SetOfClasses2D
from pwem.viewers.mdviewer.viewer import MDView
from pyworkflow.protocol import Form, params
from pyworkflow.viewer import ProtocolViewer, Viewer

from polargmm_scipion import plots
from polargmm_scipion.convert import classes as stored
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import load_result
from polargmm_scipion.protocols import ProtPolarGMMClassify2D, ProtPolarGMMSelectClasses

from . import details
from .figure import FigureWindow
from .gallery import GalleryWindow, same_averages
from .preview import PreviewWindow

COLUMNS = " ".join(
    (stored.SCORE, stored.RESOLUTION, stored.VERDICT, stored.MOLECULE, stored.REASON)
)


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
    return {"classes": source if current else selection.outputClasses, "chosen": ids}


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
        group.addParam("members", params.IntParam, default=1, label="Aligned members of class")
        group.addParam("power", params.IntParam, default=1, label="Power spectrum of class")
        group.addParam("preview", params.LabelParam, label="Latest averages, while running")
        group.addParam("classTable", params.LabelParam, label="Classes in the metadata viewer")
        group.addParam("particleTable", params.LabelParam, label="Particles in the metadata viewer")
        form.addSection("Plots")
        for title, plot in plots.PLOTS.items():
            form.addParam(plot.__name__, params.LabelParam, label=title)

    def _getVisualizeDict(self) -> dict[str, Callable[[str], list[Any]]]:
        makers: dict[str, Callable[[], Any]] = {
            "gallery": self._gallery,
            "report": lambda: details.open_report(self._output()),
            "members": partial(self._detail, details.members_window, "members"),
            "power": partial(self._detail, details.spectrum_window, "power"),
            "preview": self._preview,
            "classTable": partial(self._table, "outputClasses"),
            "particleTable": partial(self._table, "outputParticles"),
            **{plot.__name__: partial(self._plot, title) for title, plot in plots.PLOTS.items()},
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

    def _gallery(self) -> GalleryWindow:
        return self.tkWindow(GalleryWindow, project=self.getProject(), classes=self._output())

    def _detail(self, window: Callable[..., FigureWindow], field: str) -> FigureWindow:
        return window(self._output(), self.getAttributeValue(field), self.formWindow)

    def _preview(self) -> PreviewWindow:
        title = f"Latest averages of {self.protocol.getRunName()}"
        return self.tkWindow(PreviewWindow, title=title, folder=Path(self.protocol._getExtraPath()))

    def _table(self, name: str) -> TableView:
        return TableView(self._output(name), self.protocol, self.getProject().port)

    def _plot(self, title: str) -> FigureWindow:
        result = load_result(stored.find_result(self._output())[0])
        draw = partial(plots.PLOTS[title], result=result)
        return self.tkWindow(FigureWindow, title=title, draw=draw)
