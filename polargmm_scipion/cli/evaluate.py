"""Measure a classification against a simulation's truth, with the PolarGMM paper's metrics.

polargmm evaluate classes/particles.star sim/truth.star
polargmm evaluate classes sim --json
"""

from __future__ import annotations

import argparse
import json
import math
from pathlib import Path

from ..evaluate import evaluate_files

_LINES = {
    "acc": ("ACC", "accuracy of the best matching of classes to views"),
    "ami": ("AMI", "adjusted mutual information"),
    "h": ("h", "homogeneity"),
    "c": ("c", "completeness"),
    "ae2": ("AE-2", "relative angle error, radians"),
    "te2": ("TE-2", "relative shift error, pixels"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "result", type=Path, help="STAR file with classes and poses, or an output folder"
    )
    parser.add_argument("truth", type=Path, help="truth.star, or the simulated set's folder")
    parser.add_argument("--json", action="store_true", help="print one line of JSON")


def run(args: argparse.Namespace) -> None:
    figures = evaluate_files(args.result, args.truth)
    if args.json:
        print(json.dumps({key: None if math.isnan(x) else x for key, x in figures.items()}))
        return
    for key, (name, meaning) in _LINES.items():
        print(f"{name:<5} {figures[key]:6.3f}  {meaning}")
