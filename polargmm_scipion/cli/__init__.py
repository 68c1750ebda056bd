"""2D classification and alignment of cryo-EM particles. `polargmm COMMAND --help` says more."""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
from typing import NoReturn, Sequence

from .. import __version__
from ..errors import InputError
from ..job import relion_job
from .failure import reporting_failure
from .memory import check_memory_limit

COMMANDS = {
    "classify": "classify and align particles in 2D",
    "select": "write the particles of the classes that you choose",
    "reconstruct": "make a first 3D map from classified particles",
    "center": "centre particles, without references",
    "external": "classify as an External job of RELION",
    "simulate": "simulate particles with known views and poses",
    "evaluate": "measure a classification against a simulation's truth",
    "compile": "compile the engine now, which the first job otherwise does",
}
_JOBS = "classify", "reconstruct", "center", "external"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if "numpy" not in sys.modules:
        # The engine runs its own threads. The BLAS library's would only spin beside them.
        os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="1")
    if arguments is None:
        # The process is ours. Looking for garbage among the modules is a twentieth of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # "Å" must not fail in an ASCII log
    is_job = words[:1] in ([name] for name in _JOBS)

    def run() -> None:
        # RELION waits for a word from its job, even if the options cannot be parsed.
        with relion_job.reporting(words):
            args = _parser(words).parse_args(words)
            if is_job:
                check_memory_limit()
            args.run(args)

    return reporting_failure(run, is_job)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _parser(words: list[str]) -> argparse.ArgumentParser:
    """Import only the command that is asked for, as imports are much of a short run."""
    parser = _Parser(prog="polargmm", description=__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"polargmm {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if name in words[:1]:
            module = importlib.import_module(f".{name}", __name__)
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser
