"""A first 3D map from 2D classes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import SetOfParticles, Volume
from pwem.protocols import ProtInitialVolume
from pyworkflow.protocol import Form, params

from polargmm_scipion.choice import choice_for_map, parse_ids
from polargmm_scipion.convert import classes as stored
from polargmm_scipion.convert.export import MATRIX, export_classified
from polargmm_scipion.convert.poses import to_projection_matrices
from polargmm_scipion.convert.selection import EXTRA_PICK, split_classes
from polargmm_scipion.convert.sets import select, write_particles
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.engine import Reconstruction, Settings
from polargmm_scipion.engine.models.maps.records import FILAMENTS
from polargmm_scipion.engine.operators.symmetry import point_group
from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted
from polargmm_scipion.io import load_result, maps
from polargmm_scipion.job.inherited import InheritedOptions
from polargmm_scipion.report.reconstruction import map_findings, map_warnings

from . import form as fields
from .base import ProtPolarGMMBase, command_options
from .numbers import OptionalIntParam
from .particles import JobFiles

GOOD, HALF = "_rlnSelected", "_rlnRandomSubset"


class ProtPolarGMMReconstruct(ProtPolarGMMBase, ProtInitialVolume):
    """Makes a first 3D map from 2D classes, on CPUs and with no reference.

    Every particle gets a pose and a score against the map. The summary says whether to believe the
    map, and whether directions of view are missing. The map's hand is arbitrary.
    """

    _label = "initial volume"
    _possibleOutputs = {
        "outputVolume": Volume,
        "outputParticles": SetOfParticles,
        "outputRejected": SetOfParticles,
    }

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
        form.addParam(
            "symmetry",
            params.StringParam,
            default="C1",
            label="Symmetry",
            help="Cn, Dn, T, O or I, such as D7. Barrels and shells need theirs; most other "
            "molecules do well with C1, which is none.",
        )
        fields.add_diameter(form, "take that of the classification, or an estimate", wand=False)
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

    def _insertAllSteps(self) -> None:
        self._insertOutputStep()  # Continue repeats it, and the job knows what it has done

    def createOutputStep(self, when: str) -> None:
        self._withdrawOutputs()
        job, members = self.getJob(), self._members()
        use_ctf = self.correctCtf.get() and not self._inherited().no_ctf
        # If the run was ours, it has settled that these are no filaments.
        use_tubes = self._classification() is None
        ids = export_classified(members, job.star, GOOD, use_ctf=use_ctf, use_tubes=use_tubes)
        options = {**self._settings(), "symmetry": self._symmetry()}
        command = ["reconstruct", str(job.star), f"--out={job.out}", "--resume", "--overwrite"]
        command += command_options({**options, "threads": self.numberOfThreads.get()})
        self._runPolargmm(command, job.out / maps.ARCHIVE)

        result, volume = self.getResult(), Volume(location=str(job.out / maps.MAPS[0]))
        volume.setSamplingRate(maps.map_grid(members.getXDim(), members.getSamplingRate())[1])
        volume.setHalfMaps([str(job.out / name) for name in maps.MAPS[1:]])
        volume.setObjComment(map_findings(result)[0])
        self._defineOutputs(outputVolume=volume)
        found = result.particles
        changes = {
            MATRIX: to_projection_matrices(found.angles, found.origins),
            HALF: (found.halves + 1).tolist(),
            GOOD: found.selected.tolist(),
            stored.PARTICLE_SCORE: found.scores.tolist(),
        }
        members.setAlignmentProj()
        for name, kept in (("Particles", found.selected), ("Rejected", ~found.selected)):
            rows = select(SetTable.of(members), ids, kept, changes)
            path = Path(self._getPath(f"{name.lower()}.sqlite"))
            self._publish(f"output{name}", write_particles(path, members, [rows]))
        warnings = (f"*Warning:* {line}" for line in map_warnings(result))
        self.summaryVar.set("\n".join([*map_findings(result), *warnings]))
        self._store(self.summaryVar)

    def _members(self) -> SetOfParticles:
        """Return the particles of all the classes as one set, with the good ones marked."""
        source, parts = self.inputClasses.get(), []
        for one in split_classes(source, *self._choice(), 0):
            numbers = [one.item.getObjId()] * len(one.ids)
            changes = {"_classId": numbers, GOOD: (one.reasons == "").tolist()}
            parts.append(select(one.table, one.ids, one.reasons != EXTRA_PICK, changes))
        like = source[max(parts, key=lambda rows: len(rows.ids)).changes["_classId"][0]]
        return write_particles(Path(self._getTmpPath("members.sqlite")), like, parts, aligned=True)

    def _choice(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which classes to start from, and the score that their members need."""
        figures, molecule = stored.read_figures(self.inputClasses.get()), self.molecule.get()
        if not figures.sizes.any():
            raise InputError("the input has no enabled classes with particles; choose another set")
        ids = parse_ids(self.classIds.get() or "") or None
        own = np.zeros(len(figures.ids), bool) if figures.selected is None else figures.selected
        if ids is None and molecule is None and figures.molecules is not None and own.any():
            molecule = figures.molecules[own].min()
        elif ids is None and molecule is None and figures.selected is None:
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

    def _symmetry(self) -> str:
        return (self.symmetry.get() or "C1").strip().upper()

    def _check(self) -> None:
        point_group(self._symmetry())
        Settings(**self._settings())
        self._choice()

    def _summary(self) -> list[str]:
        return self.summaryVar.get("").splitlines() if self._methods() else []

    def _methods(self) -> list[str]:
        if not len(getattr(self, "outputParticles", ())):
            return []
        return [
            f"We made a map with symmetry {self._symmetry()} from "
            f"{counted(len(self.outputParticles), 'particle')} of "
            f"{self.getObjectTag('inputClasses')}, with no reference, by stochastic gradient "
            "ascent and then expectation maximisation on two half sets."
        ]
