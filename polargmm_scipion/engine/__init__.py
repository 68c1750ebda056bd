"""Classification on arrays. Nothing here imports Scipion or reads a particle file.

To read the code, start with the jobs in `jobs/`, and then `em.py`.

The pose convention is RELION's. With r = (column - box // 2, row - box // 2) and
R(a) = [[cos a, -sin a], [sin a, cos a]], the point r of a particle lands on its class average at

    R(psi) (r + origin)

and, for a mirrored particle, the x of that result is then negated.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .ctf import Ctf
from .inputs import Model, Particles, Settings
from .models.maps.records import Classified, Reconstruction, ReferenceMap
from .results import Classification, Forecast
from .runtime import Runtime

if TYPE_CHECKING:
    from .jobs.center import center, estimate_diameter
    from .jobs.classify import classify
    from .jobs.reconstruct import reconstruct

__all__ = [
    "Classification",
    "Classified",
    "Ctf",
    "Forecast",
    "Model",
    "Particles",
    "Reconstruction",
    "ReferenceMap",
    "Runtime",
    "Settings",
    "center",
    "classify",
    "estimate_diameter",
    "reconstruct",
]


def __getattr__(name: str) -> Any:
    """Load the jobs on first use, so that a program that only reads results loads no compiler."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    job = "center" if name == "estimate_diameter" else name
    return getattr(import_module(f".jobs.{job}", __name__), name)
