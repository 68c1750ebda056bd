"""Put the template, the style, the scripts and a result's data together."""

from __future__ import annotations

import json
import re
from html import escape
from pathlib import Path
from string import Template
from typing import Iterable

import numpy as np

from .. import __version__
from ..engine import Classification
from ..findings import particulars, percent, specimen, verdict, warnings

STYLES = ("page.css", "gallery.css", "detail.css", "narrow.css")
#: They share one scope, and main.js sets the others going.
SCRIPTS = (
    *("elements.js", "figures.js", "command.js", "charts.js", "choice.js", "gallery.js"),
    *("sidebar.js", "detail.js", "paths.js", "footer.js", "particles.js", "diagnostics.js"),
    "main.js",
)


def page(result: Classification, data: object, title: str, source: str | Path | None) -> str:
    facts = _facts(result, source).items()
    return assemble(
        "page.html",
        STYLES,
        SCRIPTS,
        data,
        title=escape(title),
        warnings=_each("li", warnings(result)),
        verdict=_verdict(result),
        particulars=_each("li", particulars(result)),
        facts="\n".join(
            f"<div><dt>{name}</dt><dd>{escape(text)}</dd></div>" for name, text in facts
        ),
    )


def assemble(
    template: str, styles: Iterable[str], scripts: Iterable[str], data: object, **fields: str
) -> str:
    """Make one file of these files of this folder. `fields` are HTML, so escape their text."""
    text = json.dumps(data, allow_nan=False, separators=(",", ":"))
    return Template(_asset(template)).substitute(
        fields,
        style="\n".join(map(_asset, styles)),
        data=text.replace("<", "\\u003c"),  # so that no name can close the element
        script="\n".join(map(_asset, scripts)),
    )


def run_name(folder: Path) -> str:
    """Return the folder's name; or in Scipion, whose runs all write to `extra`, the run's."""
    in_scipion = re.search(r"([^/]+)/Runs/0*(\d+)_\w+/extra(/|$)", folder.as_posix())
    return f"{in_scipion[1]}, run {in_scipion[2]}" if in_scipion else folder.name or "PolarGMM"


def _verdict(result: Classification) -> str:
    """The lines on the specimen stand out, as they change what the user should do next."""
    notable = specimen(result)
    items = []
    for line in verdict(result):
        tag = '<li class="notable">' if line in notable else "<li>"
        items.append(f"{tag}{escape(line)}</li>")
    return "".join(items)


def _facts(result: Classification, source: str | Path | None) -> dict[str, str]:
    total, kept = len(result.particles.labels), np.count_nonzero(result.kept)
    side = result.classes.averages.shape[-1]
    return {
        "Particles": f"{total:,}",
        "Rejected as unusable": f"{np.count_nonzero(result.particles.labels < 0):,}",
        "Recommended": f"{kept:,} ({percent(kept, total)})",
        "Averages": f"{side} pixels of {result.average_pixel_size:.4g} Å",
        "Diameter": f"{result.diameter:.0f} Å",
        "Shift search": f"{result.max_shift:.3g} Å",
        "Band limit": f"{result.band_limit:.1f} Å",
        "PolarGMM": __version__,
        **({"Input": str(source)} if source else {}),
    }


def _each(tag: str, lines: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(line)}</{tag}>" for line in lines)


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
