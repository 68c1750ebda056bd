"""The fingerprint of release 0.1, by which its results and checkpoints are still recognised.

It covered the release, every field of the task as it then was, and the stacks' paths and times.
"""

from __future__ import annotations

from typing import Any

from ..engine import Settings
from ..io import ParticleSet
from .fingerprint import digest, stamps

#: Settings that came later, with the values that mean what that release did.
LATER_SETTINGS: dict[str, Any] = {"duplicate_distance": 0.0, "filaments": False}

_SETTINGS = (
    *("classes", "diameter", "max_shift", "seed", "model", "mirror", "align_only", "centering"),
    *("centering_iterations", "iterations", "components", "radius_ratio", "band_limit"),
    *("batch_size", "angles", "shift_rings"),
)


def released_fingerprint(source: ParticleSet, settings: Settings, **task: Any) -> str | None:
    """Return None for a job that the release could not run. `task` has its other fields."""
    for name, value in vars(settings).items():
        if name not in _SETTINGS and value not in (None, LATER_SETTINGS.get(name)):
            return None
    task = {"settings": {name: getattr(settings, name) for name in _SETTINGS}, **task}
    particles = source.particles
    understood = particles.pixel_size, particles.ctf, particles.groups, particles.origins
    stacks = stamps(source.located.images)
    return digest("0.1.0", source.table, source.optics, understood, stacks, [task])
