"""What the windows of tiles have in common."""

from __future__ import annotations

import tkinter as tk
from typing import Any, Callable, Sequence

import numpy as np
from pyworkflow.gui import Window

from .tiles import TileGrid, TileText
from .window import FittedWindow

SIDES = (64, 80, 96, 112, 128, 160, 192, 256, 320)  # pixels
CONTRASTS = tuple(np.round(np.arange(0.5, 3.01, 0.1), 1).tolist())
SIZE = (1280, 860)  # pixels, where the screen allows


class Slider(tk.Frame):
    """Steps through `stops`, and names the present one."""

    def __init__(
        self,
        parent: tk.Misc,
        stops: Sequence[Any],
        name: Callable[[Any], str],
        command: Callable[[Any], None],
    ) -> None:
        super().__init__(parent)
        self._stops, self._name, self._command = list(stops), name, command
        self._place = tk.IntVar(self)
        self._label = tk.Label(self, anchor=tk.E, width=max(len(name(stop)) for stop in stops))
        self.scale = tk.Scale(self, variable=self._place, to=len(stops) - 1, command=self._moved)
        self.scale.configure(orient=tk.HORIZONTAL, showvalue=False, length=110, width=12)
        self._label.pack(side=tk.LEFT)
        self.scale.pack(side=tk.LEFT)
        self.pack(side=tk.LEFT, padx=(0, 6))

    def show(self, stop: Any) -> None:
        """Move without calling the command."""
        self._place.set(self._stops.index(stop))
        self._label.configure(text=self._name(stop))

    def _moved(self, place: str) -> None:
        self.show(self._stops[int(place)])
        self._command(self._stops[int(place)])


class TileWindow(FittedWindow):
    """A grid of tiles, under a bar that sets their size and contrast."""

    def __init__(self, title: str, masterWindow: Window | None) -> None:
        super().__init__(title, masterWindow, SIZE)
        self.tiles = TileGrid(self.root, self._describe)
        self.tiles.pack(fill=tk.BOTH, expand=True)
        self.initial_focus = self.tiles.canvas
        self.bar = self._addBar(tk.TOP)
        restyle = self.tiles.restyle
        self.size = Slider(self.bar, SIDES, lambda _: "Tile size", restyle)
        self.contrast = Slider(self.bar, CONTRASTS, lambda _: "Contrast", lambda c: restyle(0, c))
        self.size.show(self.tiles.side)
        self.contrast.show(self.tiles.contrast)

    def _addBar(self, side: Any) -> tk.Frame:
        bar = tk.Frame(self.root, padx=6, pady=3)
        bar.pack(side=side, fill=tk.X, before=self.tiles)
        return bar

    def _describe(self, index: int) -> TileText:
        raise NotImplementedError
