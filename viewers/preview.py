"""The latest averages of a run."""

from __future__ import annotations

import tkinter as tk
from contextlib import suppress
from pathlib import Path
from typing import Callable

import numpy as np
from pyworkflow.gui import Window

from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted
from polargmm_scipion.io.archive import load_archive, load_result
from polargmm_scipion.plots.shown import class_resolution, field_of

from .controls import TileWindow
from .tiles import TileText
from .window import REFRESH_MS

FILES = [f"{job}result/{name}.npz" for job in ("", "fit-*/") for name in ("preview", "result")]


class PreviewWindow(TileWindow):
    """Follows the newest preview or result in the `folder` of a run for `wanted` classes.

    The fit sees a sample of the particles, so classes are shown with shares and not with counts.
    """

    def __init__(
        self,
        title: str,
        folder: Path,
        masterWindow: Window | None = None,
        isActive: Callable[[], bool] = lambda: True,
        wanted: int | None = None,
    ) -> None:
        super().__init__(title, masterWindow)
        self._folder, self._isActive, self._wanted = folder, isActive, wanted
        self._stamp, self._shares = 0, np.zeros(0)
        self.status = tk.StringVar(self.root)
        tk.Label(self.bar, textvariable=self.status).pack(side=tk.LEFT, padx=12)
        self.tiles.show([("No averages yet. They appear here after the first iteration.", [])])
        self._refresh()

    def close(self, e: object = None) -> None:
        self.root.after_cancel(self._timer)
        super().close(e)

    def _describe(self, index: int) -> TileText:
        return TileText([("", f"{self._shares[index]:.1%}")])

    def _refresh(self) -> None:
        self._timer = self.root.after(REFRESH_MS, self._refresh)
        state = "is going on" if self._isActive() else "has ended"
        self.status.set(f"The run {state}. Under each average: its share of the particles.")
        paths = (path for pattern in FILES for path in self._folder.glob(pattern))
        with suppress(ValueError, OSError, InputError):  # there is none yet, or no longer
            stamp, path = max((path.stat().st_mtime_ns, path) for path in paths)
            if stamp != self._stamp:
                (self._showResult if path.stem == "result" else self._showPreview)(path)
                self._stamp = stamp

    def _showPreview(self, path: Path) -> None:
        preview = load_archive(path, "preview")
        averages, sizes = preview["averages"], preview["sizes"]
        self.tiles.load(averages, averages.shape[-1] * float(preview["pixel_size"]))
        heading = f"Iteration {preview.get('iteration', [1])[0]}: {counted(len(sizes), 'class')}."
        if self._wanted and len(sizes) > self._wanted:
            heading += f" The fit tries spare ones, and merges down to {self._wanted} by its end."
        self._show(heading, sizes)

    def _showResult(self, path: Path) -> None:
        result = load_result(path)
        self.tiles.load(result.classes.averages, field_of(result), class_resolution(result))
        self._show("The finished classes. Choose among them in the gallery.", result.classes.sizes)

    def _show(self, heading: str, sizes: np.ndarray) -> None:
        self._shares = sizes / max(sizes.sum(), 1)
        self.tiles.show([(heading, np.argsort(-sizes, kind="stable").tolist())])
