"""The direction and the width of the filament in a class average."""

from __future__ import annotations

import numpy as np

from .fourier import FourierDisc, pixel_positions, power, soft_disc

EQUATOR = 8  # cycles across the diameter, out to which the equator is looked for
WALL = 0.25  # of a tube's strongest contrast; where it ends
MARGIN = 0.08  # of the diameter: the room beside the tube, and the width of the mask's edge


def tilts(disc: FourierDisc, spectra: np.ndarray, diameter: float) -> np.ndarray:
    """Return each tube's angle from the x axis, within a quarter turn either way.

    A tube's power lies on its equator, a line across it that is 1 / diameter thick. Finer detail
    counts no more than the outline, or a strong layer line would win.
    """
    cycles = disc.within(EQUATOR / diameter).frequencies * diameter
    angles = np.radians(np.arange(-90, 90, 0.5))
    along = (cycles[:, None] * np.exp(-1j * angles)).real
    equators = np.exp(-2 * along**2) * np.abs(cycles[:, None]).clip(max=2)
    return angles[(power(spectra[:, : len(cycles)]) @ equators).argmax(axis=1)]


def tube_masks(disc: FourierDisc, spectra: np.ndarray, diameter: float, box: int) -> np.ndarray:
    """Return a soft horizontal band (n, box, 1) around each tube, which is horizontal."""
    coarse, margin = disc.within(EQUATOR / diameter), MARGIN * diameter
    steps = np.abs(pixel_positions(box)[box // 2].real) * disc.side / box
    profiles = coarse.images(spectra[:, : len(coarse)], box)[..., steps <= diameter / 4].mean(
        axis=2
    )
    inside = steps <= diameter / 2
    solvent = profiles[:, inside & (steps >= steps[inside].max() - margin)].mean(axis=1)
    contrast = np.abs(profiles - solvent[:, None]) * inside
    radii = (steps * (contrast >= WALL * contrast.max(axis=1, keepdims=True))).max(axis=1)
    return soft_disc(steps - radii[:, None], margin, margin)[..., None]
