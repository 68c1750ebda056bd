"""A reconstruction's surfaces, pictures and charts, as values that JSON can hold."""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
from PIL import Image

from ..engine import Reconstruction
from ..engine.models.maps.records import Matched
from ..engine.operators.slices import lengths
from ..io import ParticleSet
from ..plots.mosaic import scale_length
from ..plots.particles import Picks, kept_by_micrograph
from ..plots.reconstruction import directions_chart, fsc_chart
from ..plots.sections import (
    FIELD,
    GAIN,
    LOSS,
    Sections,
    difference_title,
    framed_maps,
    sections,
    state_title,
)
from .charts import chart_data
from .map_sentences import counted_picks
from .pictures import small_picture

VOXELS = 72  # across a volume whose surface the page draws
PEAK = 127  # the greatest value of a signed byte
#: Of the mean density in the dense parts. The surface then encloses those, and little noise.
FIRST_LEVEL = 0.6


def map_data(result: Reconstruction, source: ParticleSet) -> dict[str, Any]:
    states, differences = sections(result)
    micrographs = kept_by_micrograph(
        result.particles.selected,
        counted_picks(result.particles),
        Picks.of(source.particles, source.table.get("rlnMicrographName")),
        "Selected",
    )
    charts = [fsc_chart(result), directions_chart(result)]
    if not micrographs.notice:
        charts.append(micrographs)
    return {
        "colours": {"gain": GAIN, "loss": LOSS},
        "surfaces": _surfaces(result),
        "states": [_sections(state) for state in states],
        "differences": [_sections(difference) for difference in differences],
        "charts": [chart_data(chart) for chart in charts],
        "classes": _classes(result.classes),
    }


def _surfaces(result: Reconstruction) -> dict[str, Any]:
    """The states share one scale, so that a level means the same in each. So do the differences."""
    places = np.arange(VOXELS) - VOXELS // 2
    ball = lengths(places, places) < VOXELS // 2 - 2  # the rim of zeros closes every surface
    maps = framed_maps(result, VOXELS) * ball
    states = _as_bytes(maps.clip(0))
    differences = _as_bytes(maps[1:] - maps[0])
    dense = np.average(states[0], weights=np.square(states[0], dtype=float) + 1e-9)
    field = FIELD * result.diameter
    return {
        "size": VOXELS,
        "field": float(field),
        "scaleBar": scale_length(field / 2),
        "level": round(FIRST_LEVEL * float(dense)),
        "states": [
            {"title": state_title(state), "voxels": _base64(voxels.tobytes())}
            for state, voxels in enumerate(states)
        ],
        "differences": [
            {"title": difference_title(state), "voxels": _base64(voxels.tobytes())}
            for state, voxels in enumerate(differences, 1)
        ],
    }


def _as_bytes(maps: np.ndarray) -> np.ndarray:
    greatest = np.abs(maps).max(initial=0) or 1
    return np.rint(maps / greatest * PEAK).astype(np.int8)


def _sections(shown: Sections) -> dict[str, Any]:
    return {
        "title": shown.title,
        "projections": [(caption, _png(image)) for caption, image in shown.projections.items()],
        "slices": [(caption, _png(image)) for caption, image in shown.slices.items()],
    }


def _classes(classes: Matched) -> list[dict[str, Any]]:
    """A figure that the result lacks is None."""
    unknown = np.full(len(classes.ids), np.nan)
    correlations = unknown if classes.correlations is None else classes.correlations
    return [
        {
            "id": int(number),
            "average": small_picture(classes.averages[row]),
            "projection": small_picture(classes.projections[row]),
            "correlation": float(correlations[row]) if np.isfinite(correlations[row]) else None,
            "size": None if classes.sizes is None else int(classes.sizes[row]),
            "used": classes.used is None or bool(classes.used[row]),
        }
        for row, number in enumerate(classes.ids)
    ]


def _png(levels: np.ndarray) -> str:
    """Encode levels as they are, where `small_picture` would stretch each image by itself."""
    buffer = io.BytesIO()
    Image.fromarray(levels).save(buffer, "png")
    return f"data:image/png;base64,{_base64(buffer.getvalue())}"


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
