"""A first 3D map from 2D classes."""

from __future__ import annotations

import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import SetOfClasses3D, SetOfParticles, SetOfVolumes, Volume
from pwem.protocols import ProtInitialVolume
from pyworkflow.object import Pointer
from pyworkflow.protocol import Form, params

from polargmm_scipion.choice import choice_for_map, parse_ids
from polargmm_scipion.convert import classes as stored
from polargmm_scipion.convert import volumes
from polargmm_scipion.convert.export import MATRIX, export_classified, open_tables
from polargmm_scipion.convert.poses import to_projection_matrices
from polargmm_scipion.convert.selection import EXTRA_PICK, Members, sample_kept, split_classes
from polargmm_scipion.convert.sets import select, write_particles
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.engine import Reconstruction, Settings
from polargmm_scipion.engine.models.maps.records import FILAMENTS, check_map_options
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import load_result, maps, read_particles
from polargmm_scipion.job.files import JobFiles
from polargmm_scipion.job.inherited import InheritedOptions
from polargmm_scipion.job.reconstruct import read_classes
from polargmm_scipion.methods import recorded_version
from polargmm_scipion.report.map_sentences import map_findings, map_methods, map_warnings

from . import form as fields
from .base import command_options
from .classes import ProtPolarGMMClasses
from .numbers import OptionalIntParam

GOOD = "_rlnSelected"
HALF = "_rlnRandomSubset"
CHECKED_PARTICLES = 3000  # that the form exports to validate; far more than a map needs


class ProtPolarGMMReconstruct(ProtPolarGMMClasses, ProtInitialVolume):
    """Makes a first 3D map from 2D classes, on CPUs. It needs no reference.

    It can find the symmetry, and make a map of each state. Every particle gets a pose and a score
    against the map. The summary says whether to believe the map, and whether directions of view
    are missing.
    """

    _label = "initial volume"
    _possibleOutputs = {
        "outputVolume": Volume,
        "outputParticles": SetOfParticles,
        "outputRejected": SetOfParticles,
        "outputVolumes": SetOfVolumes,
        "outputClasses": SetOfClasses3D,
    }
    _idFields = ("molecule", "classIds")

    def _defineParams(self, form: Form) -> None:
        form.addSection("Input")
        form.addParam(
            "inputClasses",
            params.PointerParam,
            pointerClass="SetOfClasses2D",
            important=True,
            label="Input classes",
            help="PolarGMM's or another program's, with their aligned particles. Junk classes may "
            "stay in, as the map finds real particles in them. Disabled ones are left out.",
        )
        fields.add_map_options(form)
        fields.add_diameter(form, "take that of the classification, or an estimate")
        group = form.addGroup("Start from (both empty: the largest molecule's good classes)")
        help = "Its number in the gallery; 1 has the most particles."
        group.addParam("molecule", OptionalIntParam, label="Only this molecule", help=help)
        help = "Class ids, such as 1,3-4. Of another program's classes, empty takes all."
        group.addParam("classIds", params.StringParam, label="Only these classes", help=help)
        fields.add_ctf(form, unless=", unless PolarGMM classified the particles without it")
        empty = "that of the classification, or chosen from the diameter"
        fields.add_duplicate_distance(form, "goes into the map", empty)
        fields.add_seed(form)
        form.addParallelSection(threads=4, mpi=1)

    def getJob(self) -> JobFiles:
        return JobFiles(Path(self._getExtraPath()))

    def getResult(self) -> Reconstruction:
        return maps.load_reconstruction(self.getJob().out / maps.ARCHIVE)

    def hasMap(self) -> bool:
        """A run that continues has emptied its outputs."""
        return len(getattr(self, "outputParticles", ())) > 0

    def _insertAllSteps(self) -> None:
        self._insertOutputStep()  # Continue repeats it, and the job knows what it has done

    def createOutputStep(self, when: str) -> None:
        stale = self._recordIds(self.inputClasses.get())
        self._withdrawOutputs()
        job = self.getJob()
        members = self._join(self._split(), Path(self._getTmpPath("members.sqlite")))
        ids = self._export(members, job.star)
        options = self._options()
        if self.referenceVolume.get() is not None:
            options["reference"] = job.folder / "reference.mrc"
            volumes.export_reference(self.referenceVolume.get(), options["reference"])
        command = ["reconstruct", str(job.star), f"--out={job.out}", "--resume", "--overwrite"]
        self._runPolargmm(command + command_options(options), job.out / maps.ARCHIVE)

        result = self.getResult()
        volume = volumes.new_volume(job.out, maps.MAPS, members.getSamplingRate())
        volume.setObjComment(map_findings(result)[0])
        self._defineOutputs(outputVolume=volume)
        self._publishParticles(result, members, ids)
        if result.states is not None:
            self._publishStates(result, members.getSamplingRate())
        warnings = [f"*Warning:* {line}" for line in map_warnings(result)]
        self.summaryVar.set("\n".join(map_findings(result) + warnings + stale))
        self.methodsVar.set(self._describe(result))
        self._store(self.summaryVar, self.methodsVar)

    def _publishParticles(
        self, result: Reconstruction, members: SetOfParticles, ids: np.ndarray
    ) -> None:
        found = result.particles
        changes = {
            MATRIX: to_projection_matrices(found.angles, found.origins),
            HALF: (found.halves + 1).tolist(),
            GOOD: found.selected.tolist(),
            stored.PARTICLE_SCORE: found.scores.tolist(),
        }
        if found.states is not None and found.state_probabilities is not None:
            changes[volumes.STATE] = (found.states + 1).tolist()
            changes[volumes.STATE_PROBABILITY] = found.state_probabilities.tolist()
        members.setAlignmentProj()
        for name, kept in (("Particles", found.selected), ("Rejected", ~found.selected)):
            rows = select(SetTable.of(members), ids, kept, changes)
            path = self._file(name.lower())
            self._publish(f"output{name}", write_particles(path, members, [rows]))

    def _publishStates(self, result: Reconstruction, pixelSize: float) -> None:
        states = volumes.state_volumes(result, self.getJob().out, pixelSize)
        images = Pointer(self, extended="outputParticles")
        classes = volumes.write_state_classes(self._file("classes3D"), images, states)
        self._publish("outputClasses", classes)
        self._publish("outputVolumes", volumes.write_volumes(self._file("volumes"), states))

    def _file(self, name: str) -> Path:
        return Path(self._getPath(f"{name}.sqlite"))

    def _split(self) -> list[Members]:
        chosen, min_scores = self._choice()
        classes = split_classes(self.inputClasses.get(), chosen, min_scores, balance=0)
        if not any((one.reasons == "").any() for one in classes):
            raise InputError("the chosen classes have no enabled, good particles; choose others")
        return classes

    def _join(self, classes: list[Members], path: Path) -> SetOfParticles:
        """Write the particles of all the classes as one set, with the good ones marked."""
        parts = []
        for one in classes:
            numbers = [one.item.getObjId()] * len(one.ids)
            changes = {"_classId": numbers, GOOD: (one.reasons == "").tolist()}
            parts.append(select(one.table, one.ids, one.reasons != EXTRA_PICK, changes))
        largest = max(parts, key=lambda rows: len(rows.ids))
        like = self.inputClasses.get()[largest.changes["_classId"][0]]
        return write_particles(path, like, parts, aligned=True)

    def _export(self, members: SetOfParticles, star: Path) -> np.ndarray:
        figures = stored.read_figures(self.inputClasses.get())
        return export_classified(
            members,
            star,
            GOOD,
            use_ctf=self.correctCtf.get() and not self._inherited().no_ctf,
            use_tubes=self._classification() is None,  # ours has settled that they are no filaments
            without_signal=stored.ids_without_signal(figures),
        )

    def _choice(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which classes to start from, and the score that their members need."""
        figures = stored.read_figures(self.inputClasses.get())
        if not figures.sizes.any():
            raise InputError("the input has no enabled classes with particles; choose another set")
        ids = parse_ids(self.classIds.get() or "") or None
        molecule = self.molecule.get()
        own = np.zeros(len(figures.ids), bool) if figures.selected is None else figures.selected
        if ids is None and molecule is None:
            if figures.molecules is not None and own.any():
                molecule = figures.molecules[own].min()
            elif figures.selected is None:
                ids = figures.ids.tolist()
        choice = choice_for_map(ids, molecule)
        return choice.apply(figures), np.float32(figures.cut) * own

    def _classification(self) -> Path | None:
        """Return the result.npz that the classes are from; None for another program's."""
        try:
            return stored.find_result(self.inputClasses.get())[0]
        except InputError:
            return None

    def _inherited(self) -> InheritedOptions:
        path = self._classification()
        return InheritedOptions() if path is None else InheritedOptions.of(path.parent)

    def _settings(self) -> dict[str, Any]:
        path = self._classification()
        result = None if path is None else load_result(path)
        if result and result.filaments:
            raise InputError(FILAMENTS)
        return {
            "diameter": self.particleDiameter.get(result.diameter if result else None),
            "seed": self.randomSeed.get(),
            "duplicate_distance": self.duplicateDistance.get(self._inherited().duplicate_distance),
        }

    def _options(self) -> dict[str, Any]:
        """Return the command's options, or raise InputError if one is impossible."""
        symmetry, states = check_map_options(
            self.symmetry.get("").strip() or "C1", self.numberOfStates.get("").strip() or 1
        )
        settings = self._settings()
        Settings(**settings)
        if self.numberOfThreads.get() < 1:
            raise InputError(f"threads is {self.numberOfThreads}; give at least 1")
        return {
            **settings,
            "symmetry": symmetry,
            "states": states,
            "flip_hand": bool(self.flipHand.get()),
            "threads": self.numberOfThreads.get(),
        }

    def _check(self) -> None:
        """Open every stack, and give a sample of the particles to the command's own checks."""
        self._checkIds()
        options = self._options()
        if self.referenceVolume.get() is not None:
            volumes.read_reference(self.referenceVolume.get()).check(options["diameter"])
        classes = self._split()
        open_tables(one.table for one in classes)
        sample = sample_kept(classes, CHECKED_PARTICLES)
        with tempfile.TemporaryDirectory() as folder:
            star = Path(folder, "input.star")
            with closing(self._join(sample, star.with_suffix(".sqlite"))) as members:
                self._export(members, star)
            try:
                _, classified = read_classes(star, classes=None, molecule=None)
                particles = read_particles(star, for_map=True).particles
            except InputError as error:
                raise InputError(str(error).replace(str(star), "the input")) from None
        replace(classified, diameter=options["diameter"]).check(particles, options["seed"])

    def _describe(self, result: Reconstruction) -> str:
        reference = self.getObjectTag("referenceVolume") if result.has_reference else ""
        version = recorded_version(self.getJob().out)
        return map_methods(result, self.getObjectTag("inputClasses"), reference, version)

    def _summary(self) -> list[str]:
        return self.summaryVar.get("").splitlines() if self.hasMap() else []

    def _methods(self) -> list[str]:
        if not self.hasMap():
            return []
        return [self.methodsVar.get() or self._describe(self.getResult())]  # 0.3 stored none
