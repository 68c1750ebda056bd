"""2D classification."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import SetOfClasses2D, SetOfParticles
from pwem.protocols import ProtClassify2D
from pyworkflow.protocol import Form

from polargmm_scipion import findings
from polargmm_scipion.convert.classes import CONFIDENCE, DUPLICATE, JUDGEMENTS, describe_class
from polargmm_scipion.convert.export import MATRIX
from polargmm_scipion.convert.poses import Convention, to_matrices
from polargmm_scipion.convert.sets import write_classes
from polargmm_scipion.convert.tables import ENABLED, Rows, SetTable
from polargmm_scipion.engine import Classification
from polargmm_scipion.engine.results import Rejection
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import load_result
from polargmm_scipion.io.outputs import REASONS
from polargmm_scipion.report import set_scipion_ids

from . import form as fields
from .base import command_options
from .numbers import OptionalIntParam
from .particles import JobFiles, ProtPolarGMMParticles


class ProtPolarGMMClassify2D(ProtPolarGMMParticles, ProtClassify2D):
    """Sorts particles into 2D classes and aligns them, on CPUs.

    Each class gets a CTF-corrected average, a resolution and a verdict: keep, unsure or junk.
    Choose among them in the gallery, or follow it with *select classes*.
    """

    _label = "classify 2D"
    _possibleOutputs = {"outputClasses": SetOfClasses2D, "outputParticles": SetOfParticles}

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
        job = self.getJob()
        self._publishResult(job, np.load(job.ids), load_result(job.out / "result.npz"))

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
        }

    def _needsPicks(self) -> bool:
        settings = self._settings()
        return bool(settings["duplicate_distance"] or settings["filaments"])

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

    def _publishResult(
        self, job: JobFiles, ids: np.ndarray, result: Classification, growing: bool = False
    ) -> None:
        found = result.particles
        numbers = self.getClassIds(len(result.classes.sizes))
        convention = Convention(self.outputConvention.get())
        changes = {
            "_classId": numbers[found.labels].tolist(),
            CONFIDENCE: found.confidence.tolist(),
            DUPLICATE: found.duplicate.tolist(),
            MATRIX: to_matrices(found.psi, found.origins, found.mirrored, convention),
        }
        for name, attribute in JUDGEMENTS.items():
            if getattr(found, name) is not None:
                changes[attribute] = getattr(found, name).tolist()
        reasons = np.array([REASONS.get(code, "") for code in Rejection])[found.rejection]
        aligned = self._publishParticles(ids, changes, reasons, growing)

        members, stack = [], job.out / "classes.mrcs"
        for index in np.unique(found.labels[found.labels >= 0]).tolist():
            own = found.labels == index
            # Scipion's own subsets of classes leave out what is disabled.
            rows = Rows(SetTable.of(aligned), ids[own], {ENABLED: (~found.duplicate[own]).tolist()})
            share = len(rows.ids) / len(aligned)
            item = describe_class(result, index, int(numbers[index]), share, stack, aligned)
            members.append((item, rows))
        path = Path(self._getPath("classes2D.sqlite"))
        classes = write_classes(path, self.inputParticles, aligned, members, growing=growing)
        if (report := job.out / "report.html").is_file():
            set_scipion_ids(report, numbers)
        self.summaryVar.set("\n".join(self._describe(result, numbers)))
        self._store(self.summaryVar)
        self._publish("outputClasses", classes)

    def _describe(self, result: Classification, numbers: np.ndarray) -> list[str]:
        origin = "the default for filaments" if result.filaments else "estimated"
        if self.particleDiameter.hasValue():
            origin = "given"
        lines = [
            *(f"*Warning:* {line}" for line in findings.warnings(result)),
            *findings.findings(result, numbers),
            f"Diameter {result.diameter:.0f} Å ({origin}); shifts of up to "
            f"{result.max_shift:.0f} Å.",
        ]
        if result.chosen_class_count:
            lines.append(f"{findings.chosen_classes(result.chosen_class_count)}.")
        if not np.array_equal(numbers, 1 + np.arange(len(numbers))):
            lines.append(
                "Classes have their references' ids here, and in the report's list for Scipion. "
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
        if self.numberOfMpi.get() > 1 and find_spec("mpi4py") is None:
            raise InputError("several MPI processes need mpi4py; run: scipion3 pip install mpi4py")
        if self.cacheGb.get(0) < 0:
            raise InputError(f"the cache is {self.cacheGb} GB; give 0 or more")

    def _summary(self) -> list[str]:
        if not len(getattr(self, "outputClasses", ())):
            return ["No classes yet. *Analyze results* shows the latest averages."]
        return [self.summaryVar.get(), *self._rejectionSummary()]

    def _methods(self) -> list[str]:
        if not len(getattr(self, "outputClasses", ())):
            return []
        return [
            f"We aligned {findings.counted(len(self.outputParticles), 'particle')} of "
            f"{self.getObjectTag('inputParticles')} and sorted them into "
            f"{findings.counted(len(self.outputClasses), 'class')}, "
            f"{self.getObjectTag('outputClasses')}, by "
            f"expectation maximisation on steerable principal components [Chockchowwat2022], "
            f"with the {self.getEnumText('model')} model."
        ]
