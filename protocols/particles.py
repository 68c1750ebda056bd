"""The base of the protocols that run a command on a set of particles."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Mapping, Sequence

import numpy as np
from pwem.objects import SetOfParticles
from pwem.protocols import ProtImportParticles
from pyworkflow.protocol import Form

from polargmm_scipion.convert import optics
from polargmm_scipion.convert.classes import REJECTION
from polargmm_scipion.convert.export import export_particles, open_set
from polargmm_scipion.convert.poses import Convention
from polargmm_scipion.convert.publish import WHOLE, Publication
from polargmm_scipion.convert.sets import select, write_particles
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.engine import Particles, Settings
from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted
from polargmm_scipion.job.files import JobFiles

from . import form as fields
from .base import ProtPolarGMMBase


class ProtPolarGMMParticles(ProtPolarGMMBase):
    def getJob(self) -> JobFiles:
        """Return the job that the outputs come from."""
        return JobFiles(Path(self._getExtraPath()))

    def _defineInput(self, form: Form) -> None:
        form.addSection("Input")
        fields.add_particles(form)

    def _settings(self) -> dict[str, Any]:
        """Return the form's values under the names of the engine's `Settings`."""
        return {"diameter": self.particleDiameter.get(), "max_shift": self.maxShift.get()}

    def _check(self) -> None:
        settings = Settings(**self._settings())
        if self.numberOfThreads.get() < 1:
            raise InputError(f"threads is {self.numberOfThreads}; give at least 1")
        self._checkParticles(settings)

    def _checkParticles(self, settings: Settings, only: np.ndarray | None = None) -> None:
        particles = self.inputParticles.get()
        images = Particles(open_set(particles, only), particles.getSamplingRate() or 0.0)
        settings.check_box(images.box, images.pixel_size)
        items = SetTable.of(particles).read(*optics.ATTRIBUTES, only=only)
        optics.describe(particles, items, self.correctCtf.get())

    def _warnings(self) -> list[str]:
        if self.inputParticles.get().isStreamOpen() and not self.worksInStreaming():
            return ["The input is still growing; only the particles that it has now will be used."]
        return []

    def _inputKey(self) -> list[Any]:
        """Return what decides the exported file, apart from the rows of the input."""
        particles = self.inputParticles.get()
        properties = particles.getObjDict()
        for changing in ("_size", "_streamState", "_firstDim"):
            del properties[changing]
        return [properties, self.correctCtf.get(), self.inputShifts.get()]

    def _needsPicks(self) -> bool:
        """Tell whether the form asks for something that takes coordinates or filaments' priors."""
        return False

    def _needsAngles(self) -> bool:
        return False

    def _insertConvertStep(self) -> list[Any]:
        """Insert the export, and return a key that changes whenever its result may."""
        status = os.stat(self.inputParticles.get().getFileName())
        key = [*self._inputKey(), status.st_size, status.st_mtime_ns]
        if self._needsPicks():
            key.append("picks")
        if self._needsAngles():
            key.append("angles")
        self._insertFunctionStep(self.convertInputStep, key, needsGPU=False)
        return key

    def convertInputStep(self, key: list[Any]) -> list[str]:
        job = self.getJob()
        self._export(job)
        return [str(job.star), str(job.ids)]

    def _export(self, job: JobFiles, only: np.ndarray | None = None) -> None:
        shifts = self.inputShifts.get()
        job.folder.mkdir(exist_ok=True)
        ids = export_particles(
            self.inputParticles.get(),
            job.star,
            only=only,
            use_ctf=self.correctCtf.get(),
            use_shifts=shifts != fields.SHIFTS_IGNORED,
            convention=Convention(shifts) if shifts < len(Convention) else None,
            need_picks=self._needsPicks(),
            imported=self._importedStar(),
            use_angles=self._needsAngles(),
        )
        np.save(job.ids, ids)

    def _importedStar(self) -> Path | None:
        """Return the STAR file of the import in whose folder the input's images lie, if any."""
        with SetTable.of(self.inputParticles.get()).opened() as particles:
            stack = particles.getFirstItem().getFileName() if len(particles) else ""
        for run in self.mapper.selectByClass(ProtImportParticles.__name__):
            if Path(run.getWorkingDir()) in Path(stack).parents:
                from_star = run.importFrom.get() == run.IMPORT_FROM_RELION
                return Path(run.starFile.get()) if from_star else None
        return None

    def _publishParticles(
        self,
        ids: np.ndarray,
        changes: Mapping[str, Sequence],
        reasons: np.ndarray,
        publication: Publication = WHOLE,
    ) -> SetOfParticles:
        """Register the aligned particles and, apart, those with a reason to be rejected."""
        source = self.inputParticles.get()
        table, usable = SetTable.of(source), reasons == ""
        kept = select(table, ids, usable, changes)
        path = Path(self._getPath("particles.sqlite"))
        aligned = write_particles(path, source, [kept], aligned=True, publication=publication)
        self._publish("outputParticles", aligned)
        if not usable.all() or self.hasAttribute("outputRejected"):
            rows = select(table, ids, ~usable, {REJECTION: reasons.tolist()})
            path = path.with_name("rejected.sqlite")
            rejected = write_particles(path, source, [rows], publication=publication)
            self._publish("outputRejected", rejected)
        return aligned

    def _rejectionSummary(self) -> list[str]:
        count = len(getattr(self, "outputRejected", ()))
        if not count:
            return []
        return [f"Rejected {counted(count, 'particle')} whose image or CTF is unusable."]
