"""Where classes are compared. Lengths are in diameters, and frequencies in cycles across one."""

from __future__ import annotations

import numpy as np

from ..operators.fourier import soft_disc

FINEST_CYCLES = 9.0  # past it, views blur and noise takes over
CYCLES = np.arange(0.75, FINEST_CYCLES, 0.75)  # the mask makes closer rings redundant
SHIFT_REACH = 0.12  # how far the centres of two classes may differ

#: Half a turn, in steps of a quarter of the finest cycle at the particle's rim.
LINE_DIRECTIONS = np.exp(
    1j * np.linspace(0, np.pi, 2 * round(np.pi * FINEST_CYCLES), endpoint=False)
)


def mask(positions: np.ndarray) -> np.ndarray:
    """Return 1 over the particle, falling to 0 as far out as an off-centre one may reach."""
    return soft_disc(np.abs(positions), 0.5 - SHIFT_REACH / 4, 1.25 * SHIFT_REACH)
