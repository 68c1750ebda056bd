"""2D classification and alignment of cryo-EM particles, after PolarGMM."""

from __future__ import annotations

from typing import Any

__version__ = "0.4.0"
_logo = "logo.png"
_references = ["Chockchowwat2022"]


def __getattr__(name: str) -> Any:
    """Give Scipion its `Plugin` on demand, so that nobody else pays for importing Scipion."""
    if name == "Plugin":
        from .plugin import Plugin

        return Plugin
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
