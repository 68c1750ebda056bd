"""The life of a job, whatever it computes: read, claim the folder, compute, write, publish."""

from __future__ import annotations

import math
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Callable, Iterator, Protocol, TypeVar

from .. import __version__
from ..engine import Particles, Runtime
from ..engine.parallel.pool import Pool, open_pool
from ..errors import InputError
from ..io import ParticleSet, read_particles
from ..io.archive import save_preview
from ..io.links import LINKS, needs_links, with_links
from .checksums import Checksums
from .fingerprint import Fingerprint, digest, job_digest
from .folder import CTF_CORRECTED, Claim, OutputFolder, make_writable, read_record
from .log import Log, duration
from .ranks import Ranks, is_relayed
from .released import read_as_released

MAX_THREADS = 1024
CHECKPOINT_SECONDS, PREVIEW_SECONDS = 5.0, 2.0

Result = TypeVar("Result")


class Task(Protocol[Result]):
    """What a job computes."""

    @property
    def files(self) -> list[Path]:
        """The files that it has read, besides the particles."""

    @property
    def parameters(self) -> dict[str, Any]:
        """What decides the result. Defaults are left out, so that later options change nothing."""

    def extras(self, source: ParticleSet) -> list[str]:
        """Return those of the folder's `EXTRAS`, and the states' files, that `write` may make."""

    def released_fingerprint(self, source: ParticleSet) -> str | None:
        """Return the fingerprint that release 0.1 gave this job, if it could run it."""

    def as_released(self) -> Task[Result]:
        """Return the task that goes on from a checkpoint of release 0.1."""

    def check(self, particles: Particles) -> list[str]:
        """Raise InputError if it cannot work on these particles. Return lines for the log."""

    def compute(self, particles: Particles, runtime: Runtime) -> Result: ...

    def load(self, source: ParticleSet, home: Path) -> Result:
        """Read back the result that `write` stored."""

    def write(
        self, result: Result, source: ParticleSet, folder: Path, home: Path, pool: Pool
    ) -> None:
        """Write the outputs into `folder`. They will be moved to `home`."""

    def summarise(self, result: Result, home: Path) -> tuple[list[str], dict[str, Any]]:
        """Return lines for the log and entries for run.json."""

    def hand_over(
        self, result: Result, source: ParticleSet, home: Path
    ) -> tuple[list[str], dict[str, Any]]:
        """Likewise for the next program's commands, which change when the images move."""


@dataclass(frozen=True)
class Job:
    """Where a task's particles come from, where its outputs go, and what it may use."""

    input: str
    out: Path
    reading: dict[str, Any] = field(default_factory=dict)  # options of `read_particles`
    threads: int | None = None  # for each rank; None for its share of the cores
    scratch: Path | None = None
    cache_gb: float | None = None
    resume: bool = False
    overwrite: bool = False
    #: Returns the fingerprint that release 0.3 gave the same command, if that can be another.
    fingerprint_in_0_3: Callable[[], str | None] | None = None

    def __post_init__(self) -> None:
        if self.threads is not None and not 1 <= self.threads <= MAX_THREADS:
            raise InputError(f"--threads is {self.threads}; give 1 to {MAX_THREADS:,}")
        if self.cache_gb is not None and not 0 <= self.cache_gb < math.inf:
            raise InputError(f"--cache-gb is {self.cache_gb:g}; give 0 or more")
        _check_one_line(str(self.out), "choose another --out")

    def run(self, task: Task) -> None:
        started = time.perf_counter()
        ranks = Ranks.join()
        if ranks is None:
            return
        source = read_particles(self.input, **self.reading)
        for name in source.located.spellings:
            _check_one_line(name, "rename the stack")
        with _naming(source.path):
            notes = source.notes + task.check(source.particles)
        runtime = self._runtime(ranks, notes)
        checksums = Checksums(source.located.images, ranks)
        runtime.before_checkpoint = checksums.gather
        if not ranks.leads:
            claim, release = ranks.broadcast(None)
            task, source, _ = self._as_released(release, task, source)
            particles = source.particles
            del source  # the tables are most of a large job's memory, and only the leader's
            if claim not in (Claim.FINISHED, Claim.MOVED):
                task.compute(particles, runtime)
                checksums.gather()
            return
        fingerprint = Fingerprint(source, task.parameters, checksums)
        folder = self._folder(task, source, fingerprint)
        stacks = [stack.path for stack in source.located.images.stacks]
        log = Log(sys.stdout, plain=is_relayed())
        with closing(log), folder.held([source.path, *stacks, *task.files]):
            claim = folder.claim(self.resume, self.overwrite)
            ranks.broadcast((claim, folder.begun_by))
            task, source, remarks = self._as_released(folder.begun_by, task, source)
            if claim in (Claim.FINISHED, Claim.MOVED):
                log.info("\n".join([f"{self.out} already holds this run's result.", *remarks]))
                if claim is Claim.MOVED:
                    self._rewrite(task, source, folder, runtime)
                    log.info("Its files now name the images by their new paths.")
                return
            notes += ["Resuming from the checkpoint."] * (claim is Claim.RESUMED)
            log.info("\n".join(notes + remarks))
            runtime.seconds["read"] = time.perf_counter() - started
            self._lead(task, source, folder, runtime, log, checksums)
            log.info(f"Finished in {duration(time.perf_counter() - started)}.")

    def _as_released(
        self, release: str, task: Task, source: ParticleSet
    ) -> tuple[Task, ParticleSet, list[str]]:
        """A run's shifts count from the origins that its release read. Also return what to say."""
        if not release:
            return task, source, []
        if release == "0.3":
            remark = (
                "Warning: release 0.3 made it without the options or the selection of its run; "
                "to have them, start again with --overwrite and without --resume."
            )
            return task, source, [remark]
        then, remarks = read_as_released(release, source, self.reading) or source, []
        if release == "0.1":
            task = task.as_released()
            remarks.append("Release 0.1 began it, without duplicate check or filament mode.")
        if len({digest(s.particles.pixel_size, s.particles.ctf) for s in (source, then)}) > 1:
            remarks.append(
                f"Warning: release {release} misread the pixel size or the CTF for this run; "
                "to have them right, start again with --overwrite and without --resume."
            )
        return task, replace(source, particles=then.particles), remarks

    def _folder(self, task: Task, source: ParticleSet, fingerprint: Fingerprint) -> OutputFolder:
        def released(release: str) -> str | None:
            if release == "0.3":
                return self.fingerprint_in_0_3() if self.fingerprint_in_0_3 else None
            if (then := read_as_released(release, source, self.reading)) is None:
                return None
            is_first = release == "0.1"
            return (
                task.released_fingerprint(then) if is_first else job_digest(then, task.parameters)
            )

        extras = task.extras(source) + [LINKS] * needs_links(source)
        return OutputFolder(self.out, extras, fingerprint, released)

    def _runtime(self, ranks: Ranks, notes: list[str]) -> Runtime:
        cores = ranks.cores()
        runtime = Runtime(self.threads or cores, ranks.comm, self.scratch)
        runtime.checkpoint_seconds, runtime.preview_seconds = CHECKPOINT_SECONDS, PREVIEW_SECONDS
        if self.cache_gb is not None:
            runtime.cache_bytes = int(self.cache_gb * 2**30)
        if self.scratch:
            make_writable(self.scratch, "--scratch")
        each = f" on each of {ranks.size} MPI ranks" if ranks.size > 1 else ""
        notes.append(f"Threads: {runtime.threads}{each}.")
        if ranks.idle:
            notes.append(
                f"Running as one process: MPI reaches none of SLURM's other {ranks.idle} tasks. "
                "To use them, install mpi4py and start with mpirun or srun --mpi=pmix."
            )
        if ranks.size > 1 and (self.threads or 0) > cores:
            notes.append(
                f"Warning: a rank has only {cores} of the cores; "
                "to give it more, start mpirun with --bind-to none."
            )
        return runtime

    def _lead(
        self,
        task: Task,
        source: ParticleSet,
        folder: OutputFolder,
        runtime: Runtime,
        log: Log,
        checksums: Checksums,
    ) -> None:
        runtime.checkpoints, runtime.progress = folder.checkpoint, log.progress
        runtime.notify = log.info
        runtime.preview = lambda averages, sizes, pixel_size: save_preview(
            folder.preview, averages, sizes, pixel_size, runtime.iteration
        )
        with _naming(source.path):
            result = task.compute(source.particles, runtime)
        checksums.gather()
        started = time.perf_counter()
        log.info("Writing the outputs.")
        lines, entries = task.summarise(result, self.out)
        with folder.staging() as staging, open_pool(Runtime(runtime.threads)) as pool:
            linked = with_links(source, staging, self.out)
            task.write(result, linked, staging, self.out, pool)
            advice, commands = task.hand_over(result, linked, self.out)
            runtime.seconds["write"] = time.perf_counter() - started
            record = {
                "polargmm": __version__,
                "input": str(source.path.absolute()),
                "particles": len(source.particles),
                "box": source.particles.box,
                "pixel_size": source.particles.pixel_size,
                CTF_CORRECTED: source.particles.ctf is not None,
                **entries,
                **commands,
                "ranks": runtime.comm.size if runtime.comm else 1,
                "threads": runtime.threads,
                "seconds": {stage: round(wall, 4) for stage, wall in runtime.seconds.items()},
            }
            folder.publish(record)
        if linked is not source:
            root = linked.located.roots[0]
            lines.append(f"Images are named by links in {self.out / LINKS}; run RELION in {root}.")
        log.info("\n".join(lines + advice))

    def _rewrite(
        self, task: Task, source: ParticleSet, folder: OutputFolder, runtime: Runtime
    ) -> None:
        record = {**read_record(self.out), "input": str(source.path.absolute())}
        with folder.staging() as staging, open_pool(Runtime(runtime.threads)) as pool:
            linked = with_links(source, staging, self.out)
            result = task.load(source, self.out)
            task.write(result, linked, staging, self.out, pool)
            _, commands = task.hand_over(result, linked, self.out)
            folder.publish({**record, **commands})


def _check_one_line(name: str, remedy: str) -> None:
    if "\n" in name or "\r" in name:
        raise InputError(f"{name!r} has a line break, which STAR files cannot hold; {remedy}")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """The engine knows no files, so add the input's name to its refusals."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
