"""A job's output folder. It never holds a partial result, or parts of two."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
import zipfile
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path
from typing import Any, Callable, Iterable, Iterator

from ..engine.models.maps.records import MOST_STATES
from ..errors import InputError
from ..io import links, maps, outputs, relion, result_group
from ..io.atomic import draft_of, replacing
from .checkpoint import Checkpoint
from .fingerprint import Fingerprint
from .lock import locked
from .signals import signals_put_off

RECORD = "run.json"  # removed first and published last, so it marks the others as whole
RECORD_VERSION = 1
CTF_CORRECTED = "ctf_corrected"  # an entry of every record that is newer than release 0.3
OUTPUTS = (
    RECORD,
    "particles.star",
    "selected.star",
    "rejected.star",
    "classes.mrcs",
    "classes.star",
    "classes.png",
    "report.html",
    "model.npz",
    "result.npz",
    "origins.npy",
)
#: Names that users' own files may have. They are ours only where a job writes or wrote them.
EXTRAS = (
    *relion.FILES,
    outputs.CLASSIFIED_CS,
    outputs.SELECTED_CS,
    *result_group.FILES,
    *maps.FILES,
    links.LINKS,
)
_LOCK_TRIES = 30  # a tenth of a second apart: a job that was just killed may take a moment to go


class Claim(Enum):
    """How much of a job its folder already holds."""

    NEW = auto()
    RESUMED = auto()
    MOVED = auto()  # finished, but the images have other paths than the outputs say
    FINISHED = auto()


class OutputFolder:
    def __init__(
        self,
        path: Path,
        extras: Iterable[str],
        fingerprint: Fingerprint,
        released: Callable[[str], str | None],
    ) -> None:
        """`released` gives the fingerprint that this job had in an earlier release."""
        self._extras = list(extras)
        self.path, self._fingerprint, self._released = path, fingerprint, released
        self.checkpoint = Checkpoint(path / "checkpoint.npz", fingerprint.job, self._marks)
        self.preview = path / "preview.npz"
        self._staging = path / ".staging"
        self._publishing = False
        #: The release that began the claimed run, if that read the input or ran it otherwise.
        self.begun_by = ""

    @contextmanager
    def held(self, inputs: Iterable[Path]) -> Iterator[None]:
        """Make the folder, keep other jobs out of it, and tidy it however the job ends."""
        self._spare(inputs)
        make_writable(self.path, "--out")
        with locked(self.path, _LOCK_TRIES):
            try:
                yield
            finally:
                self._tidy()

    def claim(self, resume: bool, overwrite: bool) -> Claim:
        """Take the folder for this job, or refuse to destroy earlier work unasked."""
        marks, state = self.checkpoint.read()
        record = read_record(self.path)
        is_ours, goes_on = resume and self._left(record), resume and self._left(marks)
        if is_ours and self._is_whole(record):
            self.begun_by = self._release_of(record)
            if overwrite or goes_on:
                self.checkpoint.path.unlink(missing_ok=True)
            self._renew_stamps(record)
            moved = record.get("names", self._fingerprint.names) != self._fingerprint.names
            return Claim.MOVED if moved or links.dangle(self.path / links.LINKS) else Claim.FINISHED
        if goes_on and state:
            self.begun_by = self._release_of(marks)
            self._fingerprint.resume_from(marks)
            self.checkpoint.save(state)  # with today's marks, so that nothing is verified twice
            return Claim.RESUMED
        if state and not overwrite:
            raise InputError(
                f"{self.path} holds an unfinished run{self._difference(marks) * resume}; "
                "repeat its command with --resume, or add --overwrite to start again"
            )
        used = [name for name in self._outputs() if os.path.lexists(self.path / name)]
        if used and not (overwrite or is_ours or goes_on):
            raise InputError(
                f"{self.path} already holds a result{self._difference(record) * resume} "
                f"({', '.join(used[:2])}); choose another --out or add --overwrite"
            )
        self.checkpoint.save({})
        return Claim.NEW

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield an empty folder to write the outputs into, until they are published together."""
        shutil.rmtree(self._staging, ignore_errors=True)
        self._staging.mkdir()
        try:
            yield self._staging
        except OSError as error:
            error.filename = os.fspath(self.path)
            raise

    def publish(self, record: dict[str, Any]) -> None:
        """Put the staged files, and a record of the run, in place of any earlier result."""
        names = sorted(file.name for file in self._staging.iterdir())
        head = {"format": "polargmm run", "version": RECORD_VERSION}
        marks = {"fingerprint": self._fingerprint.job, "names": self._fingerprint.names}
        if "stacks" in record:  # a result that is only written again
            self._fingerprint.check_stacks()
        else:
            marks.update(self._fingerprint.result_marks())
        sizes = {name: (self._staging / name).lstat().st_size for name in names}
        record = {**head, **record, "outputs": names, "bytes": sizes, **marks}
        (self._staging / RECORD).write_bytes(_as_json(record))
        for file in self._staging.iterdir():
            if file.is_file():
                with open(file, "rb") as written:
                    os.fsync(written.fileno())
        self._publishing = True  # until the record is in, only the checkpoint says whose they are
        with signals_put_off():
            for name in self._outputs(written=names):
                if name == links.LINKS:
                    links.remove_links(self.path / name)
                else:
                    (self.path / name).unlink(missing_ok=True)
            for name in [*names, RECORD]:
                os.replace(self._staging / name, self.path / name)
            self.checkpoint.path.unlink(missing_ok=True)

    def _renew_stamps(self, record: dict[str, Any]) -> None:
        """Remember stacks that were touched but are unchanged. Old releases' records stay."""
        if "stacks" in record and record["stamps"] != self._fingerprint.stamps:
            renewed = {**record, **self._fingerprint.renewed_stamps(record)}
            with replacing(self.path / RECORD) as file:
                file.write(_as_json(renewed))

    def _is_whole(self, record: dict[str, Any]) -> bool:
        sizes = record.get("bytes", {})
        return all(_is_whole(self.path / name, sizes.get(name, 0)) for name in record["outputs"])

    def _outputs(self, written: Iterable[str] | None = None) -> list[str]:
        """Return the names that this job may write or will remove.

        Only what it has `written` tells how many states it found.
        """
        earlier = read_record(self.path).get("outputs", ())
        extras = {*earlier, *self._extras}
        of_states = extras if written is None else {*earlier, *written}
        return [
            *OUTPUTS,
            *(name for name in EXTRAS if name in extras),
            *(name for name in maps.state_names(MOST_STATES) if name in of_states),
        ]

    def _marks(self) -> dict[str, Any]:
        return {
            **self._fingerprint.checkpoint_marks(),
            **({"begun_by": self.begun_by} if self.begun_by else {}),
        }

    def _left(self, marks: dict[str, Any]) -> bool:
        """Tell whether this job left these marks, in this release or an earlier one."""
        if "stamps" not in marks:
            return "fingerprint" in marks and marks["fingerprint"] == self._released("0.1")
        job = marks.get("fingerprint")
        is_same = (
            job == self._fingerprint.job or self._is_of_0_3(marks) or job == self._released("0.2")
        )
        return is_same and self._fingerprint.has_images_of(marks)

    def _is_of_0_3(self, marks: dict[str, Any]) -> bool:
        """Tell whether release 0.3 finished this command, and took it for another job."""
        is_old_record = "outputs" in marks and CTF_CORRECTED not in marks
        return is_old_record and marks["fingerprint"] == self._released("0.3")

    def _release_of(self, marks: dict[str, Any]) -> str:
        if "begun_by" in marks or marks["fingerprint"] == self._fingerprint.job:
            return marks.get("begun_by", "")
        if "stamps" not in marks:
            return "0.1"
        return "0.3" if self._is_of_0_3(marks) else "0.2"

    def _difference(self, marks: dict[str, Any]) -> str:
        if marks.get("fingerprint") == self._fingerprint.job:
            known = "checksums" in marks or marks.get("pixels")
            return f" from images that {'have' if known else 'may have'} changed since"
        if marks and "stamps" not in marks:
            return " from other inputs or options, or from stacks touched since release 0.1 ran it"
        return " from other inputs or options"

    def _spare(self, inputs: Iterable[Path]) -> None:
        folder = Path(os.path.realpath(self.path))
        ours = {folder / name for name in self._outputs()}
        for path in inputs:
            if ours & {path.resolve(), path.parent.resolve(), path.parent.resolve() / path.name}:
                raise InputError(
                    f"the run would replace its own input {path}; choose another --out"
                )

    def _tidy(self) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)
        spent = [self.preview, draft_of(self.preview), draft_of(self.checkpoint.path)]
        marks, state = self.checkpoint.read()
        if marks.get("fingerprint") == self._fingerprint.job and not (state or self._publishing):
            spent.append(self.checkpoint.path)
        for path in spent:
            with suppress(OSError):
                path.unlink()


def _is_whole(path: Path, size: int) -> bool:
    """Tell an output that is missing or was cut short from one that is as written, or edited."""
    if not path.is_file():
        return path.is_dir()
    now = path.stat().st_size
    if path.suffix == ".npz" and now:
        return zipfile.is_zipfile(path)
    if now >= size or path.suffix in (".html", ".csg"):
        return True
    with open(path, "rb") as file:
        file.seek(max(now - 1, 0))
        return path.suffix == ".star" and file.read() == b"\n"


def _as_json(record: dict[str, Any]) -> bytes:
    return (json.dumps(record, indent=2) + "\n").encode()


def read_record(folder: Path) -> dict[str, Any]:
    """Return the content of a folder's run.json; empty if there is no whole one."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def make_writable(folder: Path, option: str) -> None:
    """Make the folder if need be, and prove that files can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write to {folder}: {cause}; choose another {option}") from None
