"""2D classification."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import Class2D, SetOfAverages, SetOfClasses2D, SetOfParticles
from pwem.protocols import ProtClassify2D
from pyworkflow.protocol import Form

from polargmm_scipion import findings
from polargmm_scipion.convert.classes import (
    SELECTED,
    describe_classes,
    member_rows,
    particle_attributes,
)
from polargmm_scipion.convert.export import MATRIX
from polargmm_scipion.convert.poses import Convention, to_matrices, to_shift_matrices
from polargmm_scipion.convert.publish import WHOLE, Publication
from polargmm_scipion.convert.sets import select, write_averages, write_classes, write_particles
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.engine import Classification
from polargmm_scipion.engine.results import Assignments, Rejection
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import load_result
from polargmm_scipion.io.outputs import REASONS
from polargmm_scipion.job.files import JobFiles
from polargmm_scipion.job.fingerprint import digest
from polargmm_scipion.job.inherited import InheritedOptions
from polargmm_scipion.methods import classification_methods, recorded_version
from polargmm_scipion.report import set_scipion_ids

from . import form as fields
from .base import command_options
from .numbers import OptionalIntParam
from .particles import ProtPolarGMMParticles

SELECTION_FILES = {"outputSelected": "selected.sqlite", "outputLastSelection": "last.sqlite"}


class ProtPolarGMMClassify2D(ProtPolarGMMParticles, ProtClassify2D):
    """Sorts particles into 2D classes and aligns them, on CPUs.

    Each class gets a CTF-corrected average, a resolution and a verdict: keep, unsure or junk.
    The particles that it recommends are in *outputSelected*. To choose others, use the gallery or
    *select classes*.
    """

    _label = "classify 2D"
    _possibleOutputs = {
        "outputClasses": SetOfClasses2D,
        "outputParticles": SetOfParticles,
        "outputSelected": SetOfParticles,
        "outputAverages": SetOfAverages,
    }

    def _defineParams(self, form: Form) -> None:
        self._defineInput(form)
        self._defineClassParams(form)
        fields.add_diameter(form)
        fields.add_output(form)
        fields.add_search(form)
        fields.add_picks(form)
        fields.add_model(form)
        fields.add_resources(form)

    def _defineClassParams(self, form: Form) -> None:
        form.addParam(
            "numberOfClasses",
            OptionalIntParam,
            label="Number of classes",
            help="Leave it empty to have it chosen from the number and the strength of the "
            "particles. If you give one, allow 100 to 200 particles "
            "for each class. More than 200 classes rarely help.",
        )

    def _insertAllSteps(self) -> None:
        key = self._insertConvertStep()
        self._insertFunctionStep(self.classifyStep, key, self._options(), needsGPU=False)
        self._insertOutputStep()

    def classifyStep(self, key: list[Any], options: list[str]) -> str:
        self._withdrawOutputs()
        return self._classify(self.getJob(), options)

    def createOutputStep(self, when: str) -> None:
        self._publishResult(self.getJob(), *self.getResult())

    def getResult(self) -> tuple[np.ndarray, Classification]:
        """Return the ids of all particles so far, and their result."""
        return np.load(self.getJob().ids), load_result(self.getResultFile())

    def getResultFile(self) -> Path:
        """Return a file that changes whenever the result does."""
        return self.getJob().out / "result.npz"

    def _settings(self) -> dict[str, Any]:
        return {
            **super()._settings(),
            "classes": self.numberOfClasses.get(),
            "model": self.getEnumText("model"),
            "mirror": self.searchMirrors.get(),
            "centering": fields.CENTERING[self.getEnumText("centering")],
            "centering_iterations": self.centeringIterations.get(),
            "seed": self.randomSeed.get(),
            **{setting: self.getAttributeValue(name) for name, setting, *_ in fields.TUNING},
            "duplicate_distance": self.duplicateDistance.get(),
            "filaments": fields.FILAMENTS[self.getEnumText("filaments")],
            "average_pixel_size": self.getAttributeValue("averagePixelSize"),
            "no_alignment": bool(self.noAlignment),
        }

    def _needsPicks(self) -> bool:
        settings = self._settings()
        return bool(settings["duplicate_distance"] or settings["filaments"])

    def _needsAngles(self) -> bool:
        return bool(self.noAlignment)

    def _options(self, **changes: Any) -> list[str]:
        """Return the options that decide the result."""
        values = {**self._settings(), **changes}
        off = {f"no_{name}": values[name] is False for name in ("centering", "filaments")}
        return command_options({**values, **off})

    def _classify(self, job: JobFiles, options: list[str]) -> str:
        incidental = {
            "name": self.getRunName(),
            "threads": self.numberOfThreads.get(),
            "scratch": self.scratchFolder.get() or None,
            "cache_gb": self.cacheGb.get(),
        }
        command = ["classify", str(job.star), f"--out={job.out}", "--resume", "--overwrite"]
        command += options + command_options(incidental)
        return self._runPolargmm(command, job.out / "result.npz")

    def getClassIds(self, count: int) -> np.ndarray:
        """Return the ids that the engine's classes get in Scipion."""
        return 1 + np.arange(count)

    def _publishResult(self, job: JobFiles, ids: np.ndarray, result: Classification) -> None:
        numbers = self.getClassIds(len(result.classes.sizes))
        averages = job.out / "classes.mrcs"
        numbering = digest(result.classes.averages, numbers)
        aligned = self._publishAligned(ids, result.particles, numbers)
        items = describe_classes(result, numbers, numbering, averages, aligned)
        members = member_rows(items, aligned, ids, result.particles, numbers)
        path = Path(self._getPath("classes2D.sqlite"))
        self._publishClasses(write_classes(path, self.inputParticles, aligned, members), items)
        self._publishSelection("outputSelected", ids, result.particles, result.kept, numbers)
        self._storeTexts(job, result, numbers)

    def _publishAligned(
        self,
        ids: np.ndarray,
        found: Assignments,
        numbers: np.ndarray,
        publication: Publication = WHOLE,
    ) -> SetOfParticles:
        convention = Convention(self.outputConvention.get())
        matrices = to_matrices(found.psi, found.origins, found.mirrored, convention)
        changes = {**particle_attributes(found, numbers), MATRIX: matrices}
        reasons = np.array([REASONS.get(code, "") for code in Rejection])[found.rejection]
        return self._publishParticles(ids, changes, reasons, publication)

    def _publishClasses(self, classes: SetOfClasses2D, items: list[Class2D]) -> None:
        """Register the classes, and the averages of the recommended ones among their `items`."""
        chosen = [getattr(item, SELECTED).get() for item in items]
        path = Path(self._getPath("averages.sqlite"))
        self._publish("outputAverages", write_averages(path, items, chosen, classes.isStreamOpen()))
        self._publish("outputClasses", classes)

    def _publishSelection(
        self,
        name: str,
        ids: np.ndarray,
        found: Assignments,
        kept: np.ndarray,
        numbers: np.ndarray,
        publication: Publication = WHOLE,
    ) -> None:
        """Register the `kept` particles with their shifts alone, which all programs read alike."""
        source = self.inputParticles.get()
        changes = {**particle_attributes(found, numbers), MATRIX: to_shift_matrices(found.origins)}
        rows = select(SetTable.of(source), ids, kept, changes)
        path = Path(self._getPath(SELECTION_FILES[name]))
        selection = write_particles(path, source, [rows], aligned=True, publication=publication)
        self._publish(name, selection)

    def _storeTexts(self, job: JobFiles, result: Classification, numbers: np.ndarray) -> None:
        if (report := job.out / "report.html").is_file():
            set_scipion_ids(report, numbers)
        self.summaryVar.set("\n".join(self._describe(result, numbers)))
        self.methodsVar.set(self._describeMethods(job, result))
        self._store(self.summaryVar, self.methodsVar)

    def _describe(self, result: Classification, numbers: np.ndarray) -> list[str]:
        origin = "the default for filaments" if result.filaments else "estimated"
        if self.particleDiameter.hasValue():
            origin = "given"
        shifts = f"shifts of up to {result.max_shift:.0f} Å"
        if result.no_alignment:
            shifts = "the input's poses were kept"
        lines = [
            *(f"*Warning:* {line}" for line in findings.warnings(result)),
            *findings.findings(result, numbers),
            f"Diameter {result.diameter:.0f} Å ({origin}); {shifts}.",
        ]
        if result.chosen_class_count:
            lines.append(f"{findings.chosen_classes(result.chosen_class_count)}.")
        if not np.array_equal(numbers, 1 + np.arange(len(numbers))):
            lines.append(
                "Classes have their ids in Scipion here, and in the report's list for Scipion. "
                "Its tiles and the plots number them from 1."
            )
        return lines

    def _check(self) -> None:
        super()._check()
        if self.searchMirrors and self.outputConvention.get() == Convention.RELION:
            raise InputError(
                "RELION cannot store a mirror; switch the mirror search off, "
                "or store shifts for Scipion and Xmipp"
            )
        if self.noAlignment:
            self._checkPoses()
        if self.numberOfMpi.get() > 1 and find_spec("mpi4py") is None:
            raise InputError("several MPI processes need mpi4py; run: scipion3 pip install mpi4py")
        if self.cacheGb.get(0) < 0:
            raise InputError(f"the cache is {self.cacheGb} GB; give 0 or more")

    def _checkPoses(self) -> None:
        particles = self.inputParticles.get()
        if not (particles.hasAlignment2D() or particles.hasAlignmentProj()):
            raise InputError(
                "the input has no poses to keep; give the particles of aligned classes"
            )
        if self.inputShifts.get() == fields.SHIFTS_IGNORED:
            raise InputError("the input's poses cannot be kept while its shifts are ignored")

    def _summary(self) -> list[str]:
        if not len(getattr(self, "outputClasses", ())):
            return ["No classes yet. *Analyze results* shows the latest averages."]
        return [self.summaryVar.get(), *self._rejectionSummary()]

    def _methods(self) -> list[str]:
        if not len(getattr(self, "outputClasses", ())):
            return []
        # Up to release 0.3, none was stored.
        return [self.methodsVar.get() or self._describeMethods(self.getJob(), self.getResult()[1])]

    def _describeMethods(self, job: JobFiles, result: Classification) -> str:
        return classification_methods(
            result,
            version=recorded_version(job.out),
            model=self.getEnumText("model"),
            ctf_corrected=not InheritedOptions.of(job.out).no_ctf,
            input_tag=self.getObjectTag("inputParticles"),
            classes_tag=self.getObjectTag("outputClasses"),
        )
