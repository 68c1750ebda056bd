"""What every job opens with: the threads, the diameter, the preparation and the checks."""

from __future__ import annotations

from contextlib import contextmanager
from typing import Iterator

import numpy as np

from ..errors import InputError
from .checkpoints import Checkpointer
from .diameter import Estimate, measure_diameter
from .estep.posteriors import Matches
from .estep.priors import USUAL_SHIFT_LIMIT
from .inputs import Particles, Settings
from .monitor import Monitor
from .operators.kernels.ahead import helpers
from .operators.kernels.compiler import announcing
from .parallel.pool import Pool, open_pool
from .preparation.duplicates import DuplicateCheck
from .preparation.thon import thon_doubts
from .preparation.whitening import Preparation
from .runtime import Runtime

TUBE_LENGTH = 0.85  # of the box: the default diameter for filaments, which leaves room for a mask


class Run:
    """A set of particles that has been surveyed and checked. It is the same on every rank."""

    def __init__(
        self, particles: Particles, settings: Settings, runtime: Runtime, pool: Pool
    ) -> None:
        self.runtime = runtime
        self.pool = pool
        self.monitor = Monitor(runtime, pool)
        self.checkpointer = Checkpointer(runtime, pool)
        filaments = _are_filaments(particles, settings)
        with self.monitor.stage("survey"):
            self.diameter, self.diameter_unsure = self._diameter(particles, settings, filaments)
            usual_shift = USUAL_SHIFT_LIMIT * self.diameter
            self.max_shift = usual_shift if settings.max_shift is None else settings.max_shift
            self.prepare = Preparation(particles, self.diameter, pool, filaments)
            self.duplicates = DuplicateCheck(
                self.prepare, settings.duplicate_distance, self.max_shift
            )
            #: Sentences on the assumptions that the images contradict.
            self.doubts = thon_doubts(self.prepare.read, pool)

    def duplicates_among(self, matches: Matches, rejection: np.ndarray) -> np.ndarray:
        """Mark the picks that show the same particle as a better pick, given all picks' poses."""
        return self.duplicates.extra(matches.shifts, matches.angles, matches.evidence, rejection)

    def _diameter(self, particles: Particles, settings: Settings, filaments: bool) -> Estimate:
        side = particles.box * particles.pixel_size
        if settings.diameter:
            return Estimate(min(settings.diameter, side), unsure=False)
        if filaments:
            return Estimate(round(TUBE_LENGTH * side), unsure=False)
        if stored := self.checkpointer.recall("survey"):
            return Estimate(float(stored["diameter"]), bool(stored["unsure"]))
        found = measure_diameter(particles, self.pool, self.runtime)
        state = {"diameter": np.array(found.diameter), "unsure": np.array(found.unsure)}
        self.checkpointer.note("survey", state)
        return found


@contextmanager
def open_run(particles: Particles, settings: Settings, runtime: Runtime | None) -> Iterator[Run]:
    runtime = runtime or Runtime()
    with compiling_pool(runtime, searches=settings.model != "polar") as pool:
        yield Run(particles, settings, runtime, pool)


@contextmanager
def compiling_pool(runtime: Runtime, searches: bool = True) -> Iterator[Pool]:
    """Open the pool. If kernels are not in the cache yet, say so.

    If the job `searches` with the E-step, spare cores compile that while the images are read.
    """

    def announce() -> None:
        if runtime.notify and pool.rank == 0:
            runtime.notify("Compiling for this CPU. It takes up to half a minute, the first time.")
        if searches and pool.rank == 0:
            start_helpers(pool.threads - 1)

    with open_pool(runtime) as pool, helpers() as start_helpers, announcing(announce):
        yield pool


def _are_filaments(particles: Particles, settings: Settings) -> bool:
    if settings.model == "polar":
        if settings.filaments:
            raise InputError("the polar model cannot treat filaments; use the marginal model")
        return False
    if settings.filaments is None:
        return particles.tubes is not None and particles.psi_priors is not None
    return settings.filaments
