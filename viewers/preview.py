"""The latest averages of a running job."""

from __future__ import annotations

import tkinter as tk
from pathlib import Path

import numpy as np
from pyworkflow.gui import Window

from polargmm_scipion.errors import InputError
from polargmm_scipion.io.archive import load_archive

from .controls import TileWindow
from .tiles import Tile

REFRESH_MS = 3000


class PreviewWindow(TileWindow):
    """Follows the newest preview that a job has written under `folder`.

    The fit sees a sample of the particles, so classes are shown with shares and not with counts.
    """

    def __init__(self, title: str, folder: Path, masterWindow: Window | None = None) -> None:
        super().__init__(title, masterWindow)
        self._folder, self._stamp, self._shares = folder, 0, np.zeros(0)
        self.status = tk.StringVar(self.root, "Averages appear here while a job is fitting.")
        tk.Label(self.bar, textvariable=self.status).pack(side=tk.LEFT, padx=12)
        self._refresh()

    def close(self, e: object = None) -> None:
        self.root.after_cancel(self._timer)
        super().close(e)

    def _describe(self, index: int) -> Tile:
        return Tile([("", f"{self._shares[index]:.1%}")])

    def _refresh(self) -> None:
        self._timer = self.root.after(REFRESH_MS, self._refresh)
        try:
            stamp, path = max((p.stat().st_mtime_ns, p) for p in self._folder.rglob("preview.npz"))
            if stamp != self._stamp:
                self._stamp = stamp
                self._display(load_archive(path, "preview"))
        except (ValueError, OSError, InputError):  # there is none yet, or no longer
            if self._stamp or any(self._folder.rglob("result.npz")):
                self.status.set("The job has ended. The gallery has its final classes.")

    def _display(self, preview: dict[str, np.ndarray]) -> None:
        averages, sizes = preview["averages"], preview["sizes"]
        self._shares = sizes / max(sizes.sum(), 1)
        self.tiles.load(averages, averages.shape[-1] * float(preview["pixel_size"]))
        self.tiles.show([("", np.argsort(-sizes, kind="stable").tolist())])
        done, total = preview.get("iteration", (0, 0))
        stage = f"Iteration {done} of {total}. " if total else ""
        self.status.set(f"{stage}Under each average: its share of the particles being fitted.")
