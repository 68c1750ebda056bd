"""A window that opens whole on a small screen."""

from __future__ import annotations

import numpy as np
from pyworkflow.gui import Window

BORDERS = np.array([60, 90])  # pixels; left to the desktop's panels and the title bar

REFRESH_MS = 3000  # between two looks at a running job


class FittedWindow(Window):
    """Scipion centres a window on its parent, even if its controls then lie off the screen."""

    def __init__(self, title: str, masterWindow: Window | None, size: tuple[int, int]) -> None:
        super().__init__(title, masterWindow, weight=False)
        room = (self.root.winfo_screenwidth(), self.root.winfo_screenheight()) - BORDERS
        fitted, middle = np.minimum(size, room), room // 2
        if masterWindow is not None:
            parent = masterWindow.root
            extent = np.array([parent.winfo_width(), parent.winfo_height()])
            middle = (parent.winfo_x(), parent.winfo_y()) + extent // 2
        corner = np.clip(middle - fitted // 2, 0, room - fitted) + BORDERS // 3
        self.root.geometry("{}x{}+{}+{}".format(*fitted, *corner))

    def show(self, center: bool = False, modal: bool = False) -> None:
        super().show(center, modal)
