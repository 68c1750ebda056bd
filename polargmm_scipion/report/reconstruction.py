"""What a reconstruction found, in sentences and as a page."""

from __future__ import annotations

import base64
from html import escape
from pathlib import Path

import numpy as np

from ..engine import Reconstruction
from ..findings import percent, sentences
from ..io import ParticleSet
from ..plots.particles import kept_by_micrograph
from ..plots.reconstruction import directions_chart, fsc_chart, sections
from .charts import chart_data
from .page import assemble, run_name
from .pictures import small_picture

VOXELS = 72  # across the volume whose surface the page draws


def map_findings(result: Reconstruction) -> list[str]:
    """The verdict comes first."""
    return _verdict(result) + sentences(result.repairs)


def map_warnings(result: Reconstruction) -> list[str]:
    return sentences(result.doubts) + _missing_directions(result)


def _verdict(result: Reconstruction) -> list[str]:
    if not result.reliable:
        advice = "Check the symmetry." if result.symmetry != "C1" else "Give a symmetry, if any."
        return [
            f"No reliable map: {result.reason}.",
            f"{advice} More particles or other views may help. The selection is left as it was.",
        ]
    found, limited = result.particles, result.resolution <= result.band_limit
    return [
        f"The map is reliable: {result.reason}.",
        f"Its resolution is {result.resolution:.1f} Å{', the finest that was tried' * limited}, "
        f"with symmetry {result.symmetry}. Its hand is arbitrary: it may be the mirror image.",
        f"{percent(found.selected.sum(), len(found.selected))} of the picks match it.",
    ]


def _missing_directions(result: Reconstruction) -> list[str]:
    if not result.tilt:
        return []
    doubt = "" if result.reliable else " These figures rest on poses that may be wrong."
    return [
        f"Directions of view are missing: SCF* is {result.scf:.2f}. Tilting the stage by "
        f"{result.tilt}° would raise it to {result.tilted_scf:.2f}.{doubt}"
    ]


def write_map_report(path: Path, result: Reconstruction, source: ParticleSet, home: Path) -> None:
    """Write the page, as one file that needs no other. `home` gives it its title."""
    found, classes, (projections, slices) = result.particles, result.classes, sections(result)
    names, counted = (
        source.table.get("rlnMicrographName"),
        ~found.duplicate & (found.rejection == 0),
    )
    micrographs = kept_by_micrograph(found.selected, counted, source.particles, names, "Selected")
    charts = fsc_chart(result), directions_chart(result), micrographs
    pairs = zip(classes.ids, classes.averages, classes.projections)
    low, high = np.min(list(slices.values())), np.max(list(slices.values()))
    for image in slices.values():  # so that they share a grey scale
        image[0, 0], image[-1, -1] = low, high
    data = {
        "surface": _surface(result),
        "charts": [chart_data(chart) for chart in charts],
        "projections": [[name, small_picture(image)] for name, image in projections.items()],
        "slices": [[name, small_picture(image)] for name, image in slices.items()],
        "classes": [[f"Class {number}", *map(small_picture, two)] for number, *two in pairs],
    }
    verdict, *findings = map(escape, map_findings(result))
    text = assemble(
        "map.html",
        ("page.css", "map.css"),
        ("elements.js", "charts.js", "map.js"),
        data,
        title=escape(run_name(home.resolve())),
        kind="reliable" if result.reliable else "doubtful",
        verdict=verdict,
        findings=" ".join(findings),
        warnings=escape(" ".join(map_warnings(result))),
    )
    path.write_text(text, encoding="utf-8", errors="replace")


def _surface(result: Reconstruction) -> dict[str, object]:
    """Return the map's positive part as bytes, and a level that encloses its dense parts."""
    side = result.voxel_size * len(result.volume)
    volume = result.resampled(result.volume, VOXELS, side / VOXELS).clip(0)
    levels = (255 * volume / (volume.max() + 1e-30)).astype(np.uint8)
    dense = np.average(levels, weights=np.square(levels, dtype=float) + 1e-9)
    return {"size": VOXELS, "level": 0.6 * dense, "voxels": base64.b64encode(levels.data).decode()}
