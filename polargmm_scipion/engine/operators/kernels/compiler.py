"""Compile a kernel when it is first called, and keep the machine code on disk."""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, Iterator

import numba
from llvmlite import binding
from numba.core import caching, event

CPU_FEATURES: str = numba.config.CPU_FEATURES
if CPU_FEATURES is None:
    CPU_FEATURES = binding.get_host_cpu_features().flatten()

#: Sums may be reordered and fused, but NaN and Inf keep their meaning.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    compiled = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    if folder := cache_folder():
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            with suppress(RuntimeError):  # there is no source file, or nowhere to write
                compiled._cache = _Cache(function)
        finally:
            numba.config.CACHE_DIR = theirs
    return compiled


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that makes arrays."""
    return numba.njit(function, **_INTERNAL)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that makes no arrays, and so need not count references."""
    return numba.njit(function, _nrt=False, **_INTERNAL)


def inline(function: Callable[..., Any]) -> Any:
    """Like `routine`, for a short function whose values should stay in registers."""
    return numba.njit(function, _nrt=False, forceinline=True, **_INTERNAL)


@lru_cache(maxsize=None)
def cache_folder() -> Path | None:
    """Return a folder of the user's for this source, compiler and CPU, if one can be written."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {CPU_FEATURES}".encode())
    digest.update((numba.config.CPU_NAME or binding.get_host_cpu_name()).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (
        Path(os.environ.get("NUMBA_CACHE_DIR") or home, "polargmm"),
        Path(tempfile.gettempdir(), f"polargmm-{os.getuid()}"),
    ):
        with suppress(OSError):
            root.mkdir(0o700, parents=True, exist_ok=True)
            # What is found there gets run, so another user's folder will not do.
            if root.lstat().st_uid == os.getuid() and os.access(root, os.W_OK):
                return root / digest.hexdigest()[:16]
    return None


@contextmanager
def announcing(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once, if anything has to be compiled within the block."""
    with event.install_listener("numba:compile", _Announcer(announce)):
        yield


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]

    def on_start(self, _: event.Event) -> None:
        if self._pending:
            self._pending.pop()()

    def on_end(self, _: event.Event) -> None:
        pass


class _Cache(caching.FunctionCache):
    """A full disk or a damaged file costs a compilation, and not the job."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise nearly anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)
