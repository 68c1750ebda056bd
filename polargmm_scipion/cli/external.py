"""Classify particles as an External job of RELION, which supplies --in_parts, --o and --j.

    External executable:   polargmm external
    Input particles:       Extract/job009/particles.star
    Additional arguments:  --classes 50 --diameter 180

It takes the options of polargmm classify, always resumes, and tells RELION how it ended.
"""

from __future__ import annotations

import argparse
import os
import signal
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Iterator

import numpy as np

from ..io import relion, write_star
from ..job.ranks import launched
from . import classify

_ABORT = "RELION_JOB_ABORT_NOW"
#: Each output's type as a number for RELION 3.1, and as a label for later versions.
_NODES = {
    "selected.star": (3, "ParticleGroupMetadata.star.relion"),
    relion.DATA: (3, "ParticleGroupMetadata.star.relion"),
    relion.MODEL: (8, "ProcessData.star.relion.model"),
    relion.OPTIMISER: (9, "OptimiserData.star.relion"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--in_parts", required=True, dest="input", metavar="FILE", help="the particles")
    add("--o", required=True, dest="out", type=Path, metavar="DIR", help="the job's folder")
    add("--j", dest="threads", type=int, metavar="N", help="threads")
    add("--pipeline_control", help=argparse.SUPPRESS)  # added if the command has "relion_" in it
    classify.add_options(parser)


def run(args: argparse.Namespace) -> None:
    args.resume = args.overwrite = True
    if launched()[0]:
        classify.run(args)
        return
    with _reporting(args.out):
        classify.run(args)
        numbers, labels = zip(*_NODES.values())
        nodes = {
            "rlnPipeLineNodeName": np.array([str(args.out / name) for name in _NODES]),
            "rlnPipeLineNodeType": np.array(numbers),
            "rlnPipeLineNodeTypeLabel": np.array(labels),
        }
        write_star(args.out / "RELION_OUTPUT_NODES.star", {"output_nodes": nodes})


@contextmanager
def _reporting(folder: Path) -> Iterator[None]:
    """Stop when RELION's Abort leaves its file, and leave the file that says how the job ended."""
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(1):
            if (folder / _ABORT).exists():
                return os.kill(os.getpid(), signal.SIGTERM)
        return None

    for stale in [folder / _ABORT, *folder.glob("RELION_JOB_EXIT_*")]:
        stale.unlink(missing_ok=True)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except BaseException:
        outcome = "ABORTED" if (folder / _ABORT).exists() else "FAILURE"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"RELION_JOB_EXIT_{outcome}").touch()
        raise
    else:
        (folder / "RELION_JOB_EXIT_SUCCESS").touch()
    finally:
        ended.set()
