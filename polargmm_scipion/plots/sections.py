"""Projections and slices of a reconstruction's maps, and of the differences between its states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from PIL import ImageColor

from ..engine import Reconstruction

FIELD = 1.25  # diameters across a picture
SIDE = 96  # pixels
SLICES = 8
DENSE = 0.3  # of the greatest density; above the noise of a filtered map
#: A pair that the colour-blind can tell apart.
GAIN = "#1565c0"
LOSS = "#c2500a"


class Sections(NamedTuple):
    """A map's pictures by caption, as levels from 0 to 255. Their first row is the top one."""

    title: str
    projections: dict[str, np.ndarray]
    slices: dict[str, np.ndarray]


def framed_maps(result: Reconstruction, side: int) -> np.ndarray:
    """Return the (states, side, side, side) maps, on voxels that span the molecule's FIELD."""
    voxel_size = FIELD * result.diameter / side
    steps = -_middle(result)
    centred = (np.roll(volume, steps, axis=(0, 1, 2)) for volume in result.each_state.volumes)
    return np.stack([result.resampled(volume, side, voxel_size) for volume in centred])


def state_title(state: int) -> str:
    return f"State {state + 1}"


def difference_title(state: int) -> str:
    return f"State {state + 1} − state 1"


def sections(result: Reconstruction) -> tuple[list[Sections], list[Sections]]:
    """Return each state in grey, and each further state minus the first in colour.

    The states share a grey scale along each axis, and one for all slices.
    """
    maps = framed_maps(result, SIDE)
    projections = np.stack([maps.sum(axis) for axis in (3, 2, 1)], axis=1)
    layers = _layers(maps)
    slices = maps[:, layers]
    heights = (layers - SIDE // 2) * FIELD * result.diameter / SIDE
    heights = np.rint(heights + _middle(result)[0] * result.voxel_size).astype(int)

    def captioned(title: str, along: np.ndarray, across: np.ndarray) -> Sections:
        return Sections(
            title,
            {f"along {axis}": image[::-1] for axis, image in zip("xyz", along)},
            {f"z = {z} Å".replace("-", "−"): image[::-1] for z, image in zip(heights, across)},
        )

    greys = zip(_greys(projections, shared=(0, 2, 3)), _greys(slices, shared=(0, 1, 2, 3)))
    states = [captioned(state_title(state), *images) for state, images in enumerate(greys)]
    colours = zip(_changes(projections), _changes(slices))
    differences = [
        captioned(difference_title(state), *images) for state, images in enumerate(colours, 1)
    ]
    return states, differences


def _middle(result: Reconstruction) -> np.ndarray:
    """Return the molecule's z, y and x in whole voxels. A reference may put it off the origin."""
    if result.centre is None:
        return np.zeros(3, int)
    return np.rint(result.centre[::-1] / result.voxel_size).astype(int)


def _layers(maps: np.ndarray) -> np.ndarray:
    """Return SLICES different indices along z, spread over the height that the molecule fills."""
    peaks = maps.max(axis=(0, 2, 3))
    filled = np.flatnonzero(peaks >= DENSE * peaks.max())
    if len(filled) < 2 * SLICES:
        filled = np.arange(SIDE)
    middles = (np.arange(SLICES) + 0.5) / SLICES
    return filled[(middles * len(filled)).astype(int)]


def _greys(images: np.ndarray, shared: tuple[int, ...]) -> np.ndarray:
    """Stretch images from black to white, with one scale over the `shared` axes."""
    raised = images - images.min(axis=shared, keepdims=True)
    span = raised.max(axis=shared, keepdims=True)
    return np.rint(255 * raised / np.where(span > 0, span, 1)).astype(np.uint8)


def _changes(images: np.ndarray) -> np.ndarray:
    """Colour each further state's images by GAIN or LOSS against the first's. White is neither."""
    changes = (images[1:] - images[0])[..., None]
    strengths = np.abs(changes) / (np.abs(changes).max(initial=0) or 1)
    hues = np.where(changes > 0, ImageColor.getrgb(GAIN), ImageColor.getrgb(LOSS))
    return np.rint(255 + strengths * (hues - 255)).astype(np.uint8)
