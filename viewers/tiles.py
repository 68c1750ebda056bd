"""A scrolling grid of class averages. Only the tiles in view are drawn."""

from __future__ import annotations

import tkinter as tk
from dataclasses import dataclass
from tkinter.font import Font
from typing import Any, Callable, Sequence

import numpy as np
from PIL.ImageTk import PhotoImage

from polargmm_scipion.plots.mosaic import grey, scale_length
from polargmm_scipion.plots.shown import shown_contrast

BACKGROUND = "#16181d"
TEXT = "#f2f4f7"
DIM_TEXT = "#98a0ab"
KEPT = "#3ddc84"
BADGES = {"unsure": ("?", "#ffc53d"), "junk": ("✕", "#ff8a80")}
STROKES: dict[str, list[list[int]]] = {
    "✓": [[4, 9, 8, 13, 14, 4]],
    "✕": [[4, 4, 14, 14], [4, 14, 14, 4]],
}
# In pixels:
MARGIN = 12
GAP = 12
BADGE = 18
WHEEL = 60


@dataclass(frozen=True)
class TileText:
    """What is written on and under an average."""

    caption: Sequence[tuple[str, str]]  # the left and right text of each line
    kept: bool | None = None
    verdict: str = ""
    reason: str = ""
    tag: str = ""  # in the corner of the average


class TileGrid(tk.Frame):
    """Shows the images that it has loaded, captioned as `describe` says of each index."""

    def __init__(self, parent: tk.Misc, describe: Callable[[int], TileText]) -> None:
        super().__init__(parent)
        self.side = 128
        self.contrast = 1.0
        self._describe = describe
        self._images = np.zeros((0, 1, 1))
        self._field = 1.0
        self._contrasts = np.ones(0)
        self._sections: Sequence[tuple[str, Sequence[int]]] = ()
        self._pictures: dict[int, PhotoImage] = {}
        self._corners: dict[int, tuple[int, int]] = {}  # by index, in the order shown
        self._heights: dict[int, int] = {}
        self._headings: list[tuple[int, str]] = []
        self._font = Font(self, family="Helvetica", size=-12)
        self._bold = Font(self, family="Helvetica", size=-14, weight="bold")

        self.canvas = tk.Canvas(self, background=BACKGROUND, highlightthickness=0, takefocus=True)
        self._bar = tk.Scrollbar(self, command=self._drag)
        self._bar.pack(side=tk.RIGHT, fill=tk.Y)
        self.canvas.pack(fill=tk.BOTH, expand=True)
        self.canvas.configure(yscrollcommand=self._scrolled, yscrollincrement=1)
        self.canvas.bind("<Configure>", lambda event: self._arrange())
        self._bindScrolling()

    @property
    def order(self) -> list[int]:
        return list(self._corners)

    def load(self, images: np.ndarray, field: float, resolution: np.ndarray | None = None) -> None:
        self._images = images
        self._field = field
        self._contrasts = shown_contrast(images, resolution)
        self._pictures.clear()

    def show(self, sections: Sequence[tuple[str, Sequence[int]]]) -> None:
        """Lay out the tiles with these indices, under these headings."""
        self._sections = sections
        self._corners = {}
        self._arrange()

    def restyle(self, side: int | None = None, contrast: float | None = None) -> None:
        self.side = side or self.side
        self.contrast = contrast or self.contrast
        self._pictures.clear()
        self._arrange()

    def indexAt(self, x: int, y: int) -> int | None:
        """Return the tile under a point of the window."""
        down = self.canvas.canvasy(y)
        for index, (left, top) in self._corners.items():
            if left <= x < left + self.side and top <= down < top + self._heights[index]:
                return index
        return None

    def paint(self) -> None:
        self.canvas.delete(tk.ALL)
        for y, heading in self._headings:
            self._write(MARGIN, y, heading, TEXT, font=self._bold)
        visible = self._visible()
        self._pictures = {i: self._pictures.get(i) or self._picture(i) for i in visible}
        for index in visible:
            self._paintTile(index, *self._corners[index])
        top = self.canvas.canvasy(0) + 2 * BADGE  # of a tile that leaves room for the scale bar
        with_room = [i for i in visible if self._corners[i][1] + self.side > top]
        if with_room:
            self._paintScaleBar(*self._corners[with_room[0]])

    def _visible(self) -> list[int]:
        top = self.canvas.canvasy(0)
        bottom = top + self.canvas.winfo_height()
        return [i for i, (_, y) in self._corners.items() if top - self._heights[i] < y < bottom]

    def _picture(self, index: int) -> PhotoImage:
        contrast = self.contrast * self._contrasts[index]
        return PhotoImage(grey(self._images[index], self.side, contrast), master=self)

    def _arrange(self) -> None:
        """Place the tiles, and stay with the one that was first in view."""
        first = self._visible()[:1] if self.canvas.canvasy(0) > 0 else []
        columns = max((self.canvas.winfo_width() - 2 * MARGIN + GAP) // (self.side + GAP), 1)
        self._corners = {}
        self._headings = []
        y = MARGIN
        for heading, indices in self._sections:
            if heading:
                self._headings.append((y, heading))
                y += self._bold.metrics("linespace") + 8
            for start in range(0, len(indices), columns):
                row = indices[start : start + columns]
                height = self.side + 4 + self._font.metrics("linespace") * self._lines(row)
                for column, index in enumerate(row):
                    self._corners[index] = MARGIN + column * (self.side + GAP), y
                    self._heights[index] = height
                y += height + GAP
        height = max(y, self.canvas.winfo_height())
        self.canvas.configure(scrollregion=(0, 0, 1, height))
        for index in first:
            self.canvas.yview_moveto((self._corners[index][1] - GAP) / height)
        self.paint()

    def _lines(self, row: Sequence[int]) -> int:
        tiles = map(self._describe, row)
        return max(len(tile.caption) + len(self._wrapped(tile.reason)) for tile in tiles)

    def _wrapped(self, text: str) -> list[str]:
        lines: list[str] = []
        for word in text.split():
            if lines and self._font.measure(f"{lines[-1]} {word}") <= self.side:
                lines[-1] += f" {word}"
            else:
                lines.append(word)
        return lines

    def _paintTile(self, index: int, x: int, y: int) -> None:
        tile = self._describe(index)
        side = self.side
        canvas = self.canvas
        canvas.create_image(x, y, image=self._pictures[index], anchor=tk.NW)
        if tile.kept:
            canvas.create_rectangle(x - 2, y - 2, x + side + 1, y + side + 1, outline=KEPT, width=3)
            self._paintBadge(x, y, "✓", KEPT)
        sign, accent = BADGES.get(tile.verdict, ("", DIM_TEXT))
        if sign:
            self._paintBadge(x + side - BADGE, y, sign, accent)
        if tile.tag:
            self._paintTag(x + side, y + side, tile.tag, KEPT if tile.kept else TEXT)
        colour = DIM_TEXT if tile.kept is False else TEXT
        line = self._font.metrics("linespace")
        y += side + 4
        for row, (left, right) in enumerate(tile.caption):
            self._write(x, y + row * line, left, colour)
            self._write(x + side, y + row * line, right, colour, anchor=tk.NE)
        reason = "\n".join(self._wrapped(tile.reason))
        self._write(x, y + len(tile.caption) * line, reason, accent)

    def _paintTag(self, right: int, bottom: int, words: str, colour: str) -> None:
        left = right - self._font.measure(words) - 6
        self.canvas.create_rectangle(left, bottom - BADGE, right, bottom, fill=colour, width=0)
        self._write(left + 3, bottom - BADGE // 2, words, BACKGROUND, tk.W)

    def _paintBadge(self, x: int, y: int, sign: str, colour: str) -> None:
        """Ticks and crosses are drawn, as Tk's fonts often lack them."""
        self.canvas.create_rectangle(x, y, x + BADGE, y + BADGE, fill=colour, width=0)
        for stroke in STROKES.get(sign, ()):
            points = np.reshape(stroke, (-1, 2)) + (x, y)
            self.canvas.create_line(points.ravel().tolist(), fill=BACKGROUND, width=2)
        if sign not in STROKES:
            self._write(x + BADGE // 2, y + BADGE // 2, sign, BACKGROUND, tk.CENTER, self._bold)

    def _paintScaleBar(self, x: int, y: int) -> None:
        length = scale_length(self._field)
        x += 5
        y += self.side - 5
        end = x + self.side * length / self._field
        self.canvas.create_rectangle(x, y - 4, end, y, fill=TEXT, outline=BACKGROUND)
        self._write(x, y - 5, f"{length:g} Å", TEXT, tk.SW)

    def _write(
        self, x: int, y: int, text: str, colour: str, anchor: Any = tk.NW, font: Font | None = None
    ) -> None:
        self.canvas.create_text(
            x, y, text=text, fill=colour, anchor=anchor, font=font or self._font
        )

    def _scrolled(self, first: float, last: float) -> None:
        self._bar.set(first, last)
        self.paint()

    def _drag(self, action: str, amount: str, unit: str = "") -> None:
        if action == tk.MOVETO:
            self.canvas.yview_moveto(float(amount))
        else:
            self._scroll(int(amount), unit)

    def _scroll(self, steps: int, unit: str = tk.UNITS) -> None:
        self.canvas.yview(tk.SCROLL, steps * (WHEEL if unit == tk.UNITS else 1), unit)

    def _bindScrolling(self) -> None:
        bind = self.canvas.bind
        bind("<MouseWheel>", lambda event: self._scroll(-1 if event.delta > 0 else 1))
        for back, forth, unit in (
            ("<Button-4>", "<Button-5>", tk.UNITS),
            ("<Up>", "<Down>", tk.UNITS),
            ("<Prior>", "<Next>", tk.PAGES),
        ):
            bind(back, lambda event, unit=unit: self._scroll(-1, unit))  # type: ignore[misc]
            bind(forth, lambda event, unit=unit: self._scroll(1, unit))  # type: ignore[misc]
