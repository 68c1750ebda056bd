"""A window that holds one matplotlib figure."""

from __future__ import annotations

import tkinter as tk
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable

from matplotlib.backends.backend_tkagg import FigureCanvasTkAgg, NavigationToolbar2Tk
from matplotlib.figure import Figure
from pyworkflow.gui import Window

from polargmm_scipion.errors import InputError

from .window import REFRESH_MS, FittedWindow

SETTLE_MS = 100  # dragging a window's corner sends many sizes


class FigureWindow(FittedWindow):
    """Calls `draw` again whenever the size changes, since mosaics fit their tiles to it."""

    def __init__(
        self,
        title: str,
        draw: Callable[[Figure], Any],
        masterWindow: Window | None = None,
        size: tuple[int, int] = (1000, 640),
    ) -> None:
        super().__init__(title, masterWindow, size)
        self._draw, self._pending = draw, ""
        self.figure = Figure(figsize=(9, 6), dpi=100)
        self.canvas = FigureCanvasTkAgg(self.figure, self.root)
        self.toolbar = NavigationToolbar2Tk(self.canvas, self.root)
        self.canvas.get_tk_widget().pack(side=tk.BOTTOM, fill=tk.BOTH, expand=True)
        self.canvas.mpl_connect("resize_event", self._redrawSoon)

    def redraw(self) -> None:
        self.figure.clear()
        self._draw(self.figure)
        self.canvas.draw_idle()

    def close(self, e: object = None) -> None:
        self._cancel()
        super().close(e)

    def _redrawSoon(self, event: object) -> None:
        self._cancel()
        self._pending = self.root.after(SETTLE_MS, self.redraw)

    def _cancel(self) -> None:
        if self._pending:
            self.root.after_cancel(self._pending)


class LiveFigureWindow(FigureWindow):
    """Asks `prepare` for a new drawing function whenever the `source` file has changed."""

    def __init__(
        self,
        title: str,
        prepare: Callable[[], Callable[[Figure], Any]],
        source: Path,
        masterWindow: Window | None = None,
    ) -> None:
        self._prepare = prepare
        self._source = source
        self._stamp = source.stat().st_mtime_ns
        super().__init__(title, prepare(), masterWindow)
        self._timer = self.root.after(REFRESH_MS, self.refresh)

    def refresh(self) -> None:
        self.root.after_cancel(self._timer)
        self._timer = self.root.after(REFRESH_MS, self.refresh)
        with suppress(OSError, InputError):  # the run is starting over
            stamp = self._source.stat().st_mtime_ns
            if stamp != self._stamp:
                self._draw = self._prepare()
                self._stamp = stamp
                self.redraw()

    def close(self, e: object = None) -> None:
        self.root.after_cancel(self._timer)
        super().close(e)
