"""What *Analyze results* opens for a 3D map."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

from pyworkflow.gui import Window
from pyworkflow.protocol import Form, params
from pyworkflow.viewer import ProtocolViewer

from polargmm_scipion.errors import InputError
from polargmm_scipion.io.maps import state_files
from polargmm_scipion.plots.reconstruction import PLOTS
from polargmm_scipion.protocols import ProtPolarGMMReconstruct

from .chimerax import open_in_chimerax
from .details import open_page
from .figure import FigureWindow


class PolarGMMMapViewer(ProtocolViewer):
    """The map, and the evidence for it."""

    _label = "PolarGMM map"
    _targets = [ProtPolarGMMReconstruct]
    protocol: Any

    def _defineParams(self, form: Form) -> None:
        form.addSection("Map")
        help = "One file with all these plots, a surface that turns, and the classes."
        form.addParam("report", params.LabelParam, label="Report, in the browser", help=help)
        help = "The map of each state, then each one's difference from the first. Needs ChimeraX."
        form.addParam("chimerax", params.LabelParam, label="Maps, in ChimeraX", help=help)
        for title, plot in PLOTS.items():
            form.addParam(plot.__name__, params.LabelParam, label=title)

    def _getVisualizeDict(self) -> dict[str, Callable[[str], list[Any]]]:
        actions = {"report": self._report, "chimerax": self._chimerax}
        for title, plot in PLOTS.items():
            actions[plot.__name__] = partial(self._plot, title)
        return {name: partial(self._views, action) for name, action in actions.items()}

    def _views(self, action: Callable[[], list[Any]], paramName: str = "") -> list[Any]:
        try:
            if not self.protocol.hasMap():
                raise InputError("This run has made no map yet.")
            return action()
        except InputError as error:
            return [self.errorMessage(str(error), self._label)]

    def _report(self) -> list[Any]:
        return [open_page(self.protocol.getJob().out / "report.html", self._master())]

    def _chimerax(self) -> list[Any]:
        states = state_files(self.protocol.getResult())
        names = [files.map for files in states]
        names += [files.difference for files in states if files.difference]
        open_in_chimerax([self.protocol.getJob().out / name for name in names])
        return []

    def _plot(self, title: str) -> list[Any]:
        draw = partial(PLOTS[title], result=self.protocol.getResult())
        return [FigureWindow(title, draw, self._master())]

    def _master(self) -> Window:
        return self.formWindow.master or self.formWindow
