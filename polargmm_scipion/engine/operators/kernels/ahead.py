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
from .gridding import add_rotated, insert_slices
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
    vector = np.empty(1, np.float32)
    matrix = np.empty((1, 1), np.float32)
    cube = np.empty((1, 1, 1), np.float32)
    cubes = np.empty((1, 1, 1, 1), np.float32)
    rows = np.empty(1, np.intp)
    table = np.empty((1, 1), np.intp)
    marks = np.empty(1, bool)
    points = np.empty(1, complex)
    spectra = np.empty((1, 1), np.complex64)
    pairs = np.empty(1, PAIR)
    basis = Expansion(
        quadrant=table,
        circles=table,
        trios=table,
        turns=cube,
        profiles=matrix,
        orders=table,
        even_orders=0,
        frequencies=0,
        rings=0,
        side=0.0,
    )
    angles = Angles(values=vector, table=cube, log_prior=vector, log_total=0.0, step=0.0)
    priors = Priors(shift_limit=0.0, shift_mean=0j, shift_variance=0.0, contrast_variance=0.0)
    templates = Templates(
        coefficients=matrix, slopes=matrix, ring_power=matrix, curvature=matrix, log_shares=vector
    )
    level = Level(basis, angles, templates)
    examples = {
        normalise: (cube, marks, matrix, np.empty((1, 1)), 0.0, vector),
        transform: (cube, 0, cubes, table, vector, points, spectra),
        whiten: (spectra, rows, matrix, matrix, rows, matrix, matrix),
        expand_rows: (basis, matrix, rows, matrix, matrix, matrix),
        synthesise_rows: (basis, matrix, matrix, matrix),
        mix_radially: (matrix, rows, matrix),
        ring_powers: (matrix, rows, matrix),
        accumulate: (rows, rows, vector, vector, matrix, matrix, matrix, matrix, vector),
        stretch: (matrix, rows, rows, cube),
        transform_back: (spectra, 0, cubes, table, points, cube),
        add_turned: (cube, vector, marks, matrix, rows, matrix),
        insert_slices: (spectra, matrix, rows, matrix, cube, 0, 0, cubes),
        add_rotated: (cubes, cube, 0.0, 0, 0, cubes),
        screen: (matrix, matrix, pairs, table, points, level, level, priors, 0),
        weigh: (matrix, matrix, pairs, (level, level), table, np.empty(1), priors, 0, True),
    }
    return {kernel: tuple(map(numba.typeof, values)) for kernel, values in examples.items()}


@contextmanager
def helpers() -> Iterator[Callable[[int], None]]:
    """Yield a function that starts helpers for some spare cores.

    One that fails leaves its share to this process.
    """
    started: list[subprocess.Popen] = []

    def start(cores: int) -> None:
        if not cores or not cache_folder():
            return
        for share in SHARES[min(cores, len(SHARES)) - 1]:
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
