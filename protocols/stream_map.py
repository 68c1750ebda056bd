"""The 3D map that a stream makes after each fit."""

from __future__ import annotations

from typing import Any

from pyworkflow.object import String

from polargmm_scipion.convert.volumes import new_volume
from polargmm_scipion.engine.models.maps.records import check_map_options
from polargmm_scipion.findings import counted
from polargmm_scipion.io import maps
from polargmm_scipion.job.files import JobFiles
from polargmm_scipion.report.map_sentences import map_findings
from polargmm_scipion.streaming.progress import Progress

from .base import JobFailed, command_options
from .particles import ProtPolarGMMParticles


class ProtPolarGMMStreamMap(ProtPolarGMMParticles):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.mapSummary = String()

    def _makeMap(self, fit: JobFiles, done: Progress) -> None:
        """Map the latest fit, if the form asks for it. A failure is told, and ends nothing."""
        if not self.makeMap:
            return
        heading = f"From {counted(done.fitted, 'pick')}"
        try:
            self.mapSummary.set(f"{heading}: {self._reconstruct(fit, done.final)}")
        except JobFailed as error:
            self.mapSummary.set(f"{heading}, no map could be made: {error}")
        self._store(self.mapSummary)

    def _reconstruct(self, fit: JobFiles, is_last: bool) -> str:
        """Return the verdict on the map. An unreliable one is published only for lack of others."""
        out = fit.folder / "map"
        options = {
            "symmetry": self._symmetry(),
            "seed": self.randomSeed.get(),
            "threads": self.numberOfThreads.get(),
        }
        command = ["reconstruct", str(fit.out), f"--out={out}", "--resume", "--overwrite"]
        self._runPolargmm(command + command_options(options), out / maps.ARCHIVE)
        result = maps.load_reconstruction(out / maps.ARCHIVE)
        verdict = map_findings(result)[0]
        is_last_chance = is_last and not self.hasAttribute("outputVolume")
        if result.reliable or is_last_chance:
            volume = new_volume(out, maps.MAPS, self.inputParticles.get().getSamplingRate())
            volume.setObjComment(verdict)
            self._defineOutputs(outputVolume=volume)
            self._defineSourceRelation(self.inputParticles, volume)
        return verdict

    def _symmetry(self) -> str:
        return check_map_options(self.symmetry.get("").strip() or "C1", 1)[0]

    def _check(self) -> None:
        super()._check()
        if self.makeMap:
            self._symmetry()
