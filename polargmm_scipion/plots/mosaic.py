"""Many captioned images as one picture. Pillow draws it, far faster than an Axes for each."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Callable, Optional, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Takes a mouse event's xdata and ydata to the key of the tile there, or to None.
Locator = Callable[[Optional[float], Optional[float]], Optional[int]]

_BACKGROUND, _TEXT, _DIM_TEXT, _FRAME = "#16181d", "#f2f4f7", "#98a0ab", "#3ddc84"
_VERDICT_COLOURS = {"unsure": "#ffc145", "junk": "#c9ced6"}
_MARGIN, _GAP, _HEADING_LINE, _FOOTER = 8, 8, 19, 24  # pixels
_BORDER = 2  # pixels; the frame's width
_NOTED_SIDE = 96  # pixels; a smaller tile has no note
_NOTE_SIZE = 12  # pixels; of the font
_NOTE_LETTER = 7  # pixels; a letter's width, about
_NOTE_LINE = 14  # pixels
_NOTE_LINES = 3
_NARROWEST = 640  # pixels; leaves room for the heading


@dataclass(frozen=True)
class Tile:
    image: np.ndarray  # square; shown from its least value to its greatest, row 0 on top
    caption: Sequence[tuple[str, str]] = ()  # the left and right text of each line
    framed: bool | None = None  # True adds a frame and a tick; False dims the caption
    key: int | None = None  # what a click on it means
    verdict: str = ""  # "unsure" adds a question mark, and "junk" a cross
    note: str = ""  # in small print under the caption, where the tile is large enough
    contrast: float = 1.0


@dataclass(frozen=True)
class _Grid:
    columns: int
    side: int  # of an image, in pixels
    lines: int  # of a caption
    top: int
    noted: bool

    @property
    def pitch(self) -> tuple[int, int]:
        return self.side + _GAP, self.side + _text_height(self.side, self.lines, self.noted) + _GAP

    def corner(self, index: int) -> tuple[int, int]:
        row, column = divmod(index, self.columns)
        return _MARGIN + column * self.pitch[0], self.top + row * self.pitch[1]

    def size(self, count: int) -> tuple[int, int]:
        width = 2 * _MARGIN + self.columns * self.pitch[0] - _GAP
        return width, self.top + math.ceil(count / self.columns) * self.pitch[1] + _FOOTER


@dataclass(frozen=True)
class Mosaic:
    tiles: Sequence[Tile]
    heading: Sequence[str]
    field: float | None = None  # Å across an image; None for no scale bar
    columns: int | None = None  # None to suit the picture's shape

    def picture(self, side: int) -> Image.Image:
        """Return a picture just large enough for images of `side` pixels."""
        count = len(self.tiles)
        grid = self._grid(self.columns or max(math.ceil(math.sqrt(2 * count)), min(count, 5)), side)
        width, height = grid.size(count)
        return self._render(grid, (max(width, _NARROWEST), height))

    def show(self, figure: Figure) -> Locator:
        """Replace what the figure shows, with images as large as its present size allows."""
        width, height = (max(round(length), 1) for length in figure.bbox.size)
        grid = self._largest_grid(width, height)
        needed = grid.size(len(self.tiles))
        figure.clear()
        figure.set_facecolor(_BACKGROUND)
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        axes.imshow(self._render(grid, (max(width, needed[0]), max(height, needed[1]))))

        def locate(x: float | None, y: float | None) -> int | None:
            if x is None or y is None:
                return None
            column, row = (x - _MARGIN) // grid.pitch[0], (y - grid.top) // grid.pitch[1]
            index = int(row * grid.columns + column)
            inside = 0 <= column < grid.columns and 0 <= index < len(self.tiles)
            return self.tiles[index].key if inside else None

        return locate

    def _grid(self, columns: int, side: int) -> _Grid:
        lines = max((len(tile.caption) for tile in self.tiles), default=0)
        top = 2 * _MARGIN + _HEADING_LINE * len(self.heading)
        return _Grid(max(columns, 1), side, lines, top, any(tile.note for tile in self.tiles))

    def _largest_grid(self, width: int, height: int) -> _Grid:
        """Fit the tiles into the given size, or overflow it where captions would not fit."""
        count = len(self.tiles)
        for side in range(320, 47, -2):
            grid = self._grid(self.columns or _across(width, side), side)
            if grid.size(count)[0] <= width and grid.size(count)[1] <= height:
                return grid
        across = math.ceil(math.sqrt(count * width / height * grid.pitch[1] / grid.pitch[0]))
        return self._grid(self.columns or across, side)

    def _render(self, grid: _Grid, size: tuple[int, int]) -> Image.Image:
        canvas = Image.new("RGB", size, _BACKGROUND)
        draw = ImageDraw.Draw(canvas)
        for row, line in enumerate(self.heading):
            font = _font(min(max(int(1.8 * size[0] / len(line)), 8), 14))
            colour = _DIM_TEXT if row else _TEXT
            draw.text((_MARGIN, _MARGIN + row * _HEADING_LINE), line, colour, font)
        for index, tile in enumerate(self.tiles):
            x, y = grid.corner(index)
            canvas.paste(tile_picture(tile, grid.side), (x - _BORDER, y - _BORDER))
        if self.field:
            _scale_bar(draw, grid.size(len(self.tiles))[1] - _FOOTER // 2, grid.side, self.field)
        return canvas


def grey(image: np.ndarray, side: int, contrast: float = 1.0) -> Image.Image:
    picture = Image.fromarray(grey_levels(image, contrast))
    return picture.resize((side, side), Image.Resampling.BICUBIC)


def grey_levels(image: np.ndarray, contrast: float = 1.0) -> np.ndarray:
    """Take the least value to black and the greatest to white.

    `contrast` then stretches the greys about the median, so that the background stays as it is.
    """
    low, high = image.min(), image.max()
    levels = (image - low) / (high - low) * 255 if high > low else np.full(image.shape, 64)
    if contrast != 1:
        levels = np.clip(levels * contrast + np.median(levels) * (1 - contrast), 0, 255)
    return levels.astype(np.uint8)


def tile_picture(tile: Tile, side: int) -> Image.Image:
    """Draw a tile whose image is `side` pixels wide, with its frame, marks and caption."""
    width, line = side + 2 * _BORDER, _line_height(side)
    height = width + _text_height(side, len(tile.caption), bool(tile.note))
    picture = Image.new("RGB", (width, height), _BACKGROUND)
    picture.paste(grey(tile.image, side, tile.contrast), (_BORDER, _BORDER))
    draw, mark = ImageDraw.Draw(picture), min(max(side // 6, 11), 20)
    if tile.framed:
        draw.rectangle((0, 0, width - 1, width - 1), outline=_FRAME, width=_BORDER)
        picture.paste(_mark("✓", _FRAME, mark), (_BORDER, _BORDER))
    if tile.verdict in _VERDICT_COLOURS:
        sign = "?" if tile.verdict == "unsure" else "✕"
        picture.paste(
            _mark(sign, _VERDICT_COLOURS[tile.verdict], mark), (_BORDER + side - mark, _BORDER)
        )
    colour, font = _DIM_TEXT if tile.framed is False else _TEXT, _font(line - 3)
    inset = _BORDER + side // 32
    for row, (left, right) in enumerate(tile.caption):
        top = width + row * (line - 1)
        draw.text((inset, top), left, colour, font)
        draw.text((width - inset, top), right, colour, font, anchor="ra")
    if side >= _NOTED_SIDE:
        lines = textwrap.wrap(
            tile.note, side // _NOTE_LETTER, max_lines=_NOTE_LINES, placeholder="…"
        )
        colour = _VERDICT_COLOURS.get(tile.verdict, colour)
        for row, words in enumerate(lines):
            top = width + len(tile.caption) * (line - 1) + row * _NOTE_LINE
            draw.text((inset, top), words, colour, _font(_NOTE_SIZE))
    return picture


def scale_length(field: float) -> float:
    """Return a round length for the scale bar of an image that is `field` across."""
    decade = 10.0 ** math.floor(math.log10(0.6 * field))
    return max(step * decade for step in (1, 2, 5) if step * decade <= 0.601 * field)


def _across(width: int, side: int) -> int:
    return (width - 2 * _MARGIN + _GAP) // (side + _GAP)


def _text_height(side: int, lines: int, noted: bool) -> int:
    return lines * _line_height(side) + (noted and side >= _NOTED_SIDE) * _NOTE_LINES * _NOTE_LINE


def _line_height(side: int) -> int:
    return min(max(side // 7, 8), 14) + 3


@lru_cache(maxsize=None)
def _mark(sign: str, colour: str, side: int) -> Image.Image:
    mark = Image.new("RGB", (side, side), colour)
    draw, font = ImageDraw.Draw(mark), _font(side - 3, "DejaVuSans-Bold")
    draw.text((side / 2, side / 2), sign, _BACKGROUND, font, anchor="mm")
    return mark


def _scale_bar(draw: ImageDraw.ImageDraw, y: int, side: int, field: float) -> None:
    length = scale_length(field)
    end = _MARGIN + round(side * length / field)
    draw.rectangle((_MARGIN, y - 2, end - 1, y + 1), _TEXT)
    draw.text((end + 8, y), f"{length:g} Å", _TEXT, _font(13), anchor="lm")


@lru_cache(maxsize=None)
def _font(size: int, name: str = "DejaVuSans") -> ImageFont.FreeTypeFont:
    """Borrow matplotlib's font without the cost of importing it."""
    spec = find_spec("matplotlib")
    bundled = Path(str(spec and spec.origin)).parent / f"mpl-data/fonts/ttf/{name}.ttf"
    # Where a distribution has unbundled it, Pillow looks for the name among the system's fonts.
    return ImageFont.truetype(str(bundled), size, layout_engine=ImageFont.Layout.BASIC)
