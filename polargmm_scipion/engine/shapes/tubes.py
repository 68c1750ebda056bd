"""The direction and the width of the filament in a class average."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import FourierDisc, power, soft_disc
from .extent import SILHOUETTE
from .filters import OUTLINE_CYCLES
from .masks import EDGE_OF_BOX, pixel_radii
from .rotation import EVERY_DEGREE

#: Of the diameter, to either side of the middle: the length of tube whose profile is taken. The
#: corners of that strip lie within the particle's circle for all but the widest tubes.
PROFILED_LENGTH = 1 / 4
TUBE_CYCLES = 2  # across the diameter; in coarser detail, a tube hardly shows its direction


def tilts(disc: FourierDisc, spectra: np.ndarray, diameter: float) -> np.ndarray:
    """Return each tube's angle (n,) from the x axis, within a quarter turn either way.

    A tube's power lies on its equator, a line across it that is 1 / diameter thick. Finer detail
    counts no more than the outline, or a strong layer line would win.
    """
    cycles = disc.within(OUTLINE_CYCLES / diameter).frequencies[:, None] * diameter
    angles = (EVERY_DEGREE - np.pi) / 2
    along = (cycles * np.exp(-1j * angles)).real
    equators = np.exp(-2 * along**2) * np.abs(cycles).clip(max=TUBE_CYCLES)
    on_equator = power(spectra[:, : len(cycles)]) @ equators
    return angles[on_equator.argmax(axis=1)]


def tube_masks(disc: FourierDisc, spectra: np.ndarray, diameter: float, box: int) -> np.ndarray:
    """Return a soft horizontal band (n, box, 1) around each tube, which is horizontal."""
    coarse = disc.within(OUTLINE_CYCLES / diameter)
    images = coarse.images(spectra[:, : len(coarse)], box)
    distance = pixel_radii(box, disc.side)[box // 2]
    profiles = images[..., distance <= PROFILED_LENGTH * diameter].mean(axis=2)

    # The diameter is the length of tube that is compared, and so takes the part of the box.
    edge = EDGE_OF_BOX * diameter
    inside = distance <= diameter / 2
    rim = inside & (distance >= distance[inside].max() - edge)
    solvent = profiles[:, rim].mean(axis=1, keepdims=True)
    contrast = np.abs(profiles - solvent) * inside
    in_tube = contrast >= SILHOUETTE * contrast.max(axis=1, keepdims=True)
    radii = np.max(distance * in_tube, axis=1, keepdims=True)
    return soft_disc(distance - radii, edge, edge)[..., None]
