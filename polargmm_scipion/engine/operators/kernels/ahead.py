"""Compile kernels before they are called, in as many processes as there are cores for.

numba compiles only one function at a time in each.
"""

from __future__ import annotations

import subprocess
import sys
from contextlib import contextmanager, suppress
from typing import Any, Callable, Iterator

import numba
import numpy as np

from .compiler import announcing, cache_folder, underway
from .expansion import Expansion, expand_rows, synthesise_rows
from .images import add_turned, normalise, whiten
from .likelihood import PAIR, Level, Priors, Templates
from .residuals import stretch
from .screen import screen
from .steerable import Angles, mix_radially, ring_powers
from .transforms import transform, transform_back
from .weigh import accumulate, weigh

#: The kernels of each helper, for one helper, two and so on. The job itself begins with those that
#: read images. Kernels that share routines stay together where they can.
_BASIS = expand_rows, synthesise_rows, mix_radially, ring_powers
_LATE = accumulate, stretch, transform_back, add_turned
SHARES = (
    [(screen, weigh)],
    [(screen, weigh), _BASIS],
    [(screen,), (weigh,), _BASIS],
    [(screen,), (weigh,), _BASIS, _LATE],
)
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import _help; _help()"


def signatures() -> dict[Any, tuple[Any, ...]]:
    """Return the types that a job calls each kernel with. A test holds them to that."""
    vector, matrix, cube, cubes = (np.empty((1,) * ndim, np.float32) for ndim in range(1, 5))
    rows, table, marks = np.empty(1, np.intp), np.empty((1, 1), np.intp), np.empty(1, bool)
    points, spectra = np.empty(1, complex), np.empty((1, 1), np.complex64)
    basis = Expansion(table, table, table, cube, matrix, table, 0, 0, 0, 0.0)
    angles, priors = Angles(vector, cube, vector, 0.0, 0.0), Priors(0.0, 0j, 0.0, 0.0)
    level = Level(basis, angles, Templates(matrix, matrix, matrix, matrix, vector))
    particles = matrix, matrix, np.empty(1, PAIR)
    examples = {
        normalise: (cube, marks, matrix, np.empty((1, 1)), 0.0, cube, vector),
        transform: (cube, 0, cubes, table, vector, points, spectra),
        whiten: (spectra, rows, matrix, rows, matrix, matrix, matrix),
        expand_rows: (basis, matrix, rows, matrix, matrix, matrix),
        synthesise_rows: (basis, matrix, matrix, matrix),
        mix_radially: (matrix, rows, matrix),
        ring_powers: (matrix, rows, matrix),
        accumulate: (rows, rows, vector, vector, matrix, matrix, matrix, matrix, vector),
        stretch: (matrix, rows, rows, cube),
        transform_back: (spectra, 0, cubes, table, points, cube),
        add_turned: (cube, vector, marks, matrix, rows, matrix),
        screen: (*particles, table, points, level, level, priors, 0),
        weigh: (*particles, (level,) * 3, table, np.empty(1), priors, 0, True),
    }
    return {kernel: tuple(map(numba.typeof, values)) for kernel, values in examples.items()}


@contextmanager
def helpers() -> Iterator[Callable[[int], None]]:
    """Yield a function that starts helpers for some spare cores.

    One that fails leaves its share to this process.
    """
    started: list[subprocess.Popen] = []

    def start(cores: int) -> None:
        for share in SHARES[min(cores, len(SHARES)) - 1] if cores and cache_folder() else ():
            names = [kernel.__name__ for kernel in share]
            command = [sys.executable, "-c", _PROGRAM, ",".join(names), *map(str, sys.path)]
            with suppress(OSError):
                quiet = subprocess.DEVNULL
                started.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
                underway.update(dict.fromkeys(names, started[-1]))

    try:
        yield start
    finally:
        for process in started:
            process.kill()
            process.wait()


def compile_all(cores: int = 1) -> None:
    """Load every kernel, and compile those that the cache lacks."""
    with helpers() as start, announcing(lambda: start(cores - 1)):
        for kernel, signature in signatures().items():
            kernel.compile(signature)


def _help() -> None:
    for kernel, signature in signatures().items():
        if kernel.__name__ in sys.argv[1].split(","):
            kernel.compile(signature)
