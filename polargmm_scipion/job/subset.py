"""Some of a finished run's particles, written to files of their own. No image is read."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Sequence

import numpy as np

from ..errors import InputError
from ..io import load_result, write_stack
from ..io.columns import Table, as_numbers, length
from ..io.cryosparc import UID
from ..io.csfile import Records, find_rows, read_job, write_records
from ..io.locate import recorded_roots, root_comments
from ..io.outputs import CLASSIFIED_CS
from ..io.result_group import aligned, write_group
from ..io.star import read_blocks, write_blocks
from .folder import EXTRAS, OUTPUTS, make_writable, read_record

PARTICLE_ENDINGS = ".star", ".cs", ".csg"
RUN_FILES = OUTPUTS + EXTRAS  # a choice never replaces one of these
_MARK = "chosen with polargmm select"


def run_of(path: Path) -> Path | None:
    """Return the folder of the `classify` run that wrote this file, or the one that it links to."""
    for file in (path, Path(os.path.realpath(path))):
        folder = file.parent
        if file.exists() and (folder / "result.npz").is_file():
            written = read_record(folder).get("outputs", EXTRAS)
            if file.name in OUTPUTS or file.name in written:
                return folder
    return None


class FinishedRun:
    def __init__(self, path: Path) -> None:
        """`path` is the folder of a `classify` run, or any of its outputs."""
        self.path = path.parent if path.name in RUN_FILES and path.is_file() else path
        if not (self.path / "result.npz").is_file():
            unfinished = (self.path / "checkpoint.npz").exists()
            raise InputError(
                f"{path} holds no result.npz; "
                + ("let the run finish" if unfinished else "give the folder of a classify run")
            )
        self.result = load_result(self.path / "result.npz")
        self._record = read_record(self.path)

    def check_targets(self, targets: Sequence[Path], overwrite: bool) -> list[Path]:
        """Refuse to lose anything but an earlier choice, before the first file is written.

        Return the files that will be replaced.
        """
        own = {(self.path / name).resolve() for name in RUN_FILES}
        own.add(Path(self._record.get("input", self.path)).resolve())
        targets = [*targets, *(t.with_suffix(".cs") for t in targets if t.suffix.lower() == ".csg")]
        places = [target.resolve() for target in targets]
        for target, place in zip(targets, places):
            if place in own:
                raise InputError(f"{target} belongs to the run itself; choose another name")
            if places.count(place) > 1:
                raise InputError(f"{target} is named for two outputs; give each its own file")
            if target.exists() and not (overwrite or _is_choice(target)):
                raise InputError(f"{target} exists; choose another name or add --overwrite")
        for target in targets:
            make_writable(target.parent, "name")
        return [target for target in targets if target.exists()]

    def write_particles(self, subsets: dict[Path, np.ndarray]) -> None:
        """Write each file, as STAR, .cs or .csg, with the input particles that its mask keeps."""
        blocks = self.read_blocks()
        classified = self.result.particles.labels >= 0
        is_star = {path: path.suffix.lower() == ".star" for path in subsets}
        records = None if all(is_star.values()) else self._read_records(blocks["particles"])
        comments = [_MARK, *root_comments(recorded_roots(self.path / "particles.star"))]
        for path, kept in subsets.items():
            rows = np.flatnonzero(kept[classified])
            if records is None or is_star[path]:
                write_blocks(path, blocks, comments, {"particles": rows})
            elif path.suffix.lower() == ".cs":
                write_records(path, records.take(rows))
            else:
                source = Path(self._record.get("input", self.path / CLASSIFIED_CS))
                write_group(path, aligned(records, source, self.result).take(rows))

    def write_averages(self, path: Path, chosen: np.ndarray) -> None:
        write_stack(path, self.result.classes.averages[chosen], self.result.average_pixel_size)

    def read_blocks(self) -> dict[str, Table]:
        path, labels = self.path / "particles.star", self.result.particles.labels
        blocks = read_blocks(path, verbatim=True)
        numbers = blocks.get("particles", {}).get("rlnClassNumber", np.zeros(0))
        if not np.array_equal(as_numbers(numbers), labels[labels >= 0] + 1):
            raise InputError(
                f"{path} has other rows or classes than result.npz; restore the file that the "
                "run wrote"
            )
        return blocks

    def _read_records(self, table: Table) -> Records:
        """Return the input's fields for each row of particles.star."""
        if UID not in table:
            raise InputError(f"{self.path} did not start from a .cs file; write a STAR file")
        path = self.path / CLASSIFIED_CS
        if not path.exists():  # release 0.1 kept no copy, nor does a run on a STAR file with uids
            path = Path(self._record.get("input", path))
        if path.suffix.lower() != ".cs":
            raise InputError(f"{self.path} did not start from a .cs file; write a STAR file")
        records = read_job(path)[0]
        rows = find_rows(table[UID].astype(np.uint64), records.get("uid", np.zeros(0)))
        if (rows < 0).any():
            raise InputError(
                f"{path} lacks {np.count_nonzero(rows < 0):,} of the run's {length(table):,} "
                "particles; restore the file that the run read"
            )
        return records.take(rows)


def _is_choice(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.readline(100).decode(errors="replace") in ("", f"# {_MARK}\n")
