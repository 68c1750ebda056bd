"""Compile the engine for this CPU now, so that the first job need not wait for that.

    polargmm compile

It is optional. The code is kept for the user who runs it, in ~/.cache/polargmm or under
$NUMBA_CACHE_DIR. On a cluster, run it on each kind of node.
"""

from __future__ import annotations

import argparse

from ..errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(args: argparse.Namespace) -> None:
    from ..engine.operators.kernels.ahead import compile_all
    from ..engine.operators.kernels.compiler import cache_folder
    from ..engine.parallel.cores import available_cores

    if cache_folder() is None:
        raise InputError(
            "neither ~/.cache nor the temporary folder can be written; "
            "set NUMBA_CACHE_DIR to a folder of yours"
        )
    compile_all(available_cores())
    print(f"The engine is compiled, in {cache_folder()}.")
