"""Classify particles as an External job of RELION, which supplies --in_parts, --o and --j.

    External executable:   polargmm external
    Input particles:       Extract/job009/particles.star
    Additional arguments:  --diameter 180

It takes the options of polargmm classify, always resumes, and tells RELION how it ended.
"""

from __future__ import annotations

import argparse
import re
from pathlib import Path

import numpy as np

from ..io import relion, write_star
from ..io.text import read_head
from ..job.ranks import launched
from . import classify

#: Each output's type, as a number for RELION 3.1, a label for 4 and a label for 5.
_PARTICLES = 3, "ParticlesData.star.relion", "ParticleGroupMetadata.star.relion"
_NODES = {
    "selected.star": _PARTICLES,
    relion.DATA: _PARTICLES,
    relion.MODEL: (8, "ProcessData.star.relion.model", "ProcessData.star.relion.model"),
    relion.OPTIMISER: (9, "ProcessData.star.relion.optimiser", "OptimiserData.star.relion"),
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
    classify.run(args)
    if not launched()[0]:
        numbers, earlier, later = zip(*_NODES.values())
        nodes = {
            "rlnPipeLineNodeName": np.array([str(args.out / name) for name in _NODES]),
            "rlnPipeLineNodeType": np.array(numbers),
            "rlnPipeLineNodeTypeLabel": np.array(earlier if _before_5(args.out) else later),
        }
        write_star(args.out / "RELION_OUTPUT_NODES.star", {"output_nodes": nodes})


def _before_5(folder: Path) -> bool:
    """RELION has just written these files. Up to 4 it heads them version 30001, and then 50001."""
    heads = read_head(folder / "job.star") + read_head(Path("default_pipeline.star"))
    versions = [int(number) for number in re.findall(rb"# version (\d+)", heads)]
    return max(versions, default=50001) < 50000
