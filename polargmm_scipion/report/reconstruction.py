"""The page of a 3D map. Its words are plain HTML, and its scripts draw the rest."""

from __future__ import annotations

import re
from html import escape
from pathlib import Path
from typing import Iterable, Sequence

from ..engine import Reconstruction
from ..io import ParticleSet
from .map_data import map_data
from .map_sentences import (
    Step,
    about_as_good,
    headline,
    map_findings,
    map_warnings,
    nats,
    next_steps,
    particulars,
)
from .page import assemble, run_name

__all__ = ["map_findings", "map_warnings", "write_map_report"]

STYLES = "page.css", "map.css"
#: They share one scope, and map.js sets the others going.
SCRIPTS = "elements.js", "charts.js", "map-mesh.js", "map-render.js", "map-viewer.js", "map.js"


def write_map_report(
    path: Path,
    result: Reconstruction,
    source: ParticleSet,
    home: Path,
    commands: Sequence[tuple[str, str]] = (),
    files: Sequence[tuple[str, str]] = (),
) -> None:
    """Write the page, as one file that needs no other. `home` is the run's folder.

    `commands` are (label, command) pairs that go on from the map, and are shown if it is reliable.
    `files` are (name, phrase) pairs.
    """
    folder = home.resolve()
    text = assemble(
        "map.html",
        STYLES,
        SCRIPTS,
        map_data(result, source),
        title=escape(run_name(folder)),
        kind=_kind(result),
        headline=escape(headline(result)),
        grounds=_grounds(result),
        warnings=_items(map_warnings(result)),
        findings=_items(particulars(result)),
        steps=_steps(next_steps(result, commands)),
        symmetries=_symmetries(result),
        files=_files(folder, files),
    )
    # A file name need not be valid Unicode.
    path.write_text(text, encoding="utf-8", errors="replace")


def _kind(result: Reconstruction) -> str:
    if not result.reliable:
        return "doubtful"
    return "blend" if result.blend else "reliable"


def _grounds(result: Reconstruction) -> str:
    """List the verdict's tests, or its reason if the result has no record of them."""
    if result.tests is None:
        return _test(result.reliable, result.reason)
    return "".join(map(_test, result.tests.passed, result.tests.findings))


def _test(passed: bool, clause: str) -> str:
    outcome, sign = ("passed", "✓") if passed else ("failed", "✕")
    mark = f'<span role="img" aria-label="{outcome}">{sign}</span>'
    sentence = f"{clause[:1].upper()}{clause[1:]}."
    return f'<li class="{outcome}">{mark}{escape(sentence)}</li>'


def _steps(steps: Sequence[Step]) -> str:
    """Scripts are folded, except the first, or they would push the findings off the screen."""
    first_script = next((step for step in steps if step.is_script), None)
    return "".join(_step(step, is_open=step is first_script) for step in steps)


def _step(step: Step, is_open: bool) -> str:
    if not step.command:
        return f"<li>{escape(step.words)}</li>"
    unbroken = re.sub(r"\S+", r"<span>\g<0></span>", escape(step.command))
    command = f"<code>{unbroken}</code><button>Copy</button>"
    command = f'<span class="command">{command}</span>'
    if step.is_script:
        tag = "<details open>" if is_open else "<details>"
        return f"<li>{tag}<summary>{escape(step.words)}</summary>{command}</details></li>"
    return f"<li>{escape(step.words)} {command}</li>"


def _symmetries(result: Reconstruction) -> str:
    tried = result.symmetries
    if tried is None:
        return ""
    is_close = about_as_good(tried)
    remarks = {result.likely_symmetry: "likely", result.symmetry: "used"}
    rows = []
    for place, name in enumerate(tried.names):
        margin = f"{nats(tried.margins[place])} ± {nats(tried.errors[place])}"
        if place == 0:
            margin = "favoured"
        elif is_close[place]:
            margin += ": about as good"
        rows.append(_row("td", [name, margin, remarks.get(name, "")]))
    return (
        '<section id="symmetries"><h2>Symmetries tried</h2>'
        f"<table><thead>{_row('th', ['Group', 'Behind the favoured', ''])}</thead>"
        f"<tbody>{''.join(rows)}</tbody></table>"
        '<p class="note">Evidence of left-out particles, in nats a particle, with its standard '
        "error. A larger group is favoured if it does about as well as its subgroup, whose margin "
        "may then be negative.</p></section>"
    )


def _files(folder: Path, files: Sequence[tuple[str, str]]) -> str:
    entries = "".join(f"<dt>{escape(name)}</dt><dd>{escape(phrase)}</dd>" for name, phrase in files)
    return f"<p>They were written to <code>{escape(str(folder))}</code></p><dl>{entries}</dl>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _items(lines: Iterable[str]) -> str:
    return "".join(f"<li>{escape(line)}</li>" for line in lines)
