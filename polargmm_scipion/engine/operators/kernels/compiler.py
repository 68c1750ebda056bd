"""Compile a kernel when it is first called, and keep the machine code on disk.

Writing a kernel
----------------
Put it in this folder, and give each of its functions one of four decorators:

    @kernel      Python calls it. It may make arrays, and releases the interpreter lock.
    @allocating  Compiled code calls it, and it makes arrays.
    @routine     Compiled code calls it, and it makes no arrays. Slices are allowed.
    @inline      A short routine that is copied into its callers.

Only a `@kernel` can be called from Python. Calling a routine crashes the interpreter, so test it
through a kernel. Pass arrays, numbers and named tuples of these. `simd.py` explains vectors and has
a whole example.

Each new combination of argument types is compiled again; a strided array is another type than a
contiguous one. Enter the types that a job uses in `ahead.signatures`, so that `polargmm compile`
covers them, and enter a kernel that is slow to compile in `ahead.SHARES`.

The cache
---------
Any edit to a file in this folder, even to a comment, has every kernel compiled again. Within one
`cache_folder`, a kernel is known only by its name and its argument types. So names must be unique,
and an edit to a kernel outside this folder goes unnoticed.

Debugging
---------
The cache knows nothing of numba's debugging options either. Set NUMBA_CACHE_DIR to an empty folder
for each experiment.

- `print` works on numbers and arrays, but only in the `@kernel` itself: in a routine it hangs. To
  see a routine's vector, `store` it in a tile and have the kernel print that.
- With NUMBA_BOUNDSCHECK=1, an index outside an array raises IndexError. The functions of `simd.py`
  are never checked.
- `my_kernel.inspect_asm(my_kernel.signatures[0])` returns the assembly, in the process that
  compiled it. A hot loop should work on ymm or zmm registers, and keep no sums on the stack.
- The compiler chooses which products to fuse with sums. An edit that changes no arithmetic, even
  splitting `a, b = x, y`, can thus change the last bit of a result.
- NUMBA_DISABLE_JIT is of no use, since vectors exist only in compiled code.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Callable, Iterator

import numba
from llvmlite import binding
from numba.core import caching, codegen, compiler, event, runtime, serialize

_config: Any = numba.config  # its settings, and some options of njit, are missing from the stubs
_njit: Any = numba.njit

CPU_FEATURES: str = _config.CPU_FEATURES
if CPU_FEATURES is None:
    CPU_FEATURES = binding.get_host_cpu_features().flatten()

#: Sums may be reordered and fused, but NaN and Inf keep their meaning.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


_POLL_SECONDS = 0.05  # between looks for a helper's file; short against any compilation
_DIGEST_LENGTH = 16  # hexadecimal digits in a file's name; 64 bits do not collide by chance


class _Part(codegen.JITCodeLibrary):
    """The code of a routine. It is optimised, and turned into machine code, only within kernels.

    That saves time. And if a routine had machine code of its own, a kernel would call that in the
    process that compiles and another in those that load it, which may round differently.
    """

    codegen: Any = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        super().__init__(typing, target, _Part(target.codegen(), "part"), *others)


_INTERNAL = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _PartCompiler,
    **_OPTIONS,
}

#: The processes that were asked to compile a kernel, by its name.
underway: dict[str, subprocess.Popen] = {}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    compiled = _njit(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    compiled._cache = _Cache(function.__name__)
    return compiled


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that makes arrays."""
    return _njit(function, **_INTERNAL)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that makes no arrays, and so need not count references."""
    return _njit(function, _nrt=False, **_INTERNAL)


def inline(function: Callable[..., Any]) -> Any:
    """Like `routine`, for a short function whose values should stay in registers."""
    return _njit(function, _nrt=False, forceinline=True, **_INTERNAL)


@lru_cache(maxsize=None)
def cache_folder() -> Path | None:
    """Return a folder of the user's for this source, compiler and CPU, if one can be written."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {CPU_FEATURES}".encode())
    digest.update((_config.CPU_NAME or binding.get_host_cpu_name()).encode())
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
                return root / digest.hexdigest()[:_DIGEST_LENGTH]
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


class _Cache(caching.NullCache):
    """One file for each signature, replaced atomically, so that any number of jobs may race.

    numba's own cache keeps an index that they would share, and loads the whole compiler before it
    reads it. A full disk or a damaged file costs a compilation, and not the job.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        if path := self._path(signature):
            helper = underway.get(self._name)
            while helper and helper.poll() is None and not path.exists():
                time.sleep(_POLL_SECONDS)
            with suppress(Exception):  # unpickling can raise nearly anything
                runtime.rtsys.initialize(context)
                return compiler.CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if path := self._path(signature):
            draft = path.with_suffix(f".{uuid.uuid4().hex}")
            with suppress(OSError):
                try:
                    path.parent.mkdir(exist_ok=True)
                    draft.write_bytes(serialize.dumps(result._reduce()))
                    draft.replace(path)
                finally:
                    draft.unlink(missing_ok=True)

    def _path(self, signature: Any) -> Path | None:
        folder = cache_folder()
        digest = hashlib.sha256(str(signature).encode()).hexdigest()
        return folder and folder / f"{self._name}-{digest[:_DIGEST_LENGTH]}.nbc"
