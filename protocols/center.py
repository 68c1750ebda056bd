"""Centering."""

from __future__ import annotations

from typing import Any

import numpy as np
from pwem.objects import SetOfParticles
from pyworkflow.protocol import LEVEL_ADVANCED, Form, params

from polargmm_scipion.convert.export import MATRIX
from polargmm_scipion.convert.poses import Convention, to_matrices
from polargmm_scipion.engine.inputs import CENTERING_METHODS
from polargmm_scipion.findings import counted, shift_sizes
from polargmm_scipion.methods import program, recorded_version

from . import form as fields
from .base import command_options
from .particles import ProtPolarGMMParticles

EM = CENTERING_METHODS.index("em")


class ProtPolarGMMCenter(ProtPolarGMMParticles):
    """Finds the centre of each particle, with no reference.

    The images stay as they are; the shifts become a 2D alignment without rotation, which Xmipp and
    RELION read alike.
    """

    _label = "center particles"
    _possibleOutputs = {"outputParticles": SetOfParticles}

    def _defineParams(self, form: Form) -> None:
        self._defineInput(form)
        fields.add_diameter(form)
        form.addParam(
            "method",
            params.EnumParam,
            expertLevel=LEVEL_ADVANCED,
            label="Method",
            help="*classes* aligns the particles to centred class averages, and works at real "
            "noise levels. *em* is the paper's: it looks at each image alone, and moves particles "
            "that cannot be seen in single images further from their centres.",
            choices=list(CENTERING_METHODS),
            default=0,
            display=params.EnumParam.DISPLAY_HLIST,
        )
        fields.add_centering_iterations(
            form, condition=f"method == {EM}", expertLevel=LEVEL_ADVANCED
        )
        fields.add_search(form)
        form.addParallelSection(threads=4, mpi=0)

    def setMapper(self, mapper: Any) -> None:
        """Scipion calls this on a run that it has loaded. One that stored no method used EM."""
        super().setMapper(mapper)
        if self.hasObjId() and not self.method.hasObjId():
            self.method.set(EM)

    def _insertAllSteps(self) -> None:
        key = self._insertConvertStep()
        # For EM these are the arguments of release 0.1, so that Continue keeps its results.
        method = [] if self.method.get() == EM else [self.getEnumText("method")]
        self._insertFunctionStep(self.centerStep, key, self._settings(), *method, needsGPU=False)
        self._insertOutputStep()

    def centerStep(self, key: list[Any], settings: dict[str, Any], method: str = "em") -> str:
        self._withdrawOutputs()
        job = self.getJob()
        options = {**settings, "method": method, "threads": self.numberOfThreads.get()}
        command = ["center", str(job.star), f"--out={job.out}", "--resume", "--overwrite"]
        command += command_options(options)
        return self._runPolargmm(command, job.out / "origins.npy")

    def createOutputStep(self, when: str) -> None:
        job = self.getJob()
        origins = np.load(job.out / "origins.npy")
        none = np.zeros(len(origins))
        changes = {MATRIX: to_matrices(none, origins, none, Convention.SCIPION)}
        reasons = np.where(np.isnan(origins[:, 0]), "unusable_image_or_ctf", "")
        centred = self._publishParticles(np.load(job.ids), changes, reasons)
        lengths = np.hypot(*origins[reasons == ""].T) * centred.getSamplingRate()
        self.summaryVar.set(f"{shift_sizes(lengths)} *Analyze results* shows the mean image.")
        self._store(self.summaryVar)

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "iterations": self.centeringIterations.get()}

    def _summary(self) -> list[str]:
        count = len(getattr(self, "outputParticles", ()))
        lines = [f"Centred {counted(count, 'particle')}.", *self.summaryVar.get("").splitlines()]
        return lines + self._rejectionSummary() if count else []

    def _methods(self) -> list[str]:
        way = "by EM" if self.method.get() == EM else "on their class averages"
        version = recorded_version(self.getJob().out)
        return [f"With {program(version)}, we centred {self.getObjectTag('inputParticles')} {way}."]
