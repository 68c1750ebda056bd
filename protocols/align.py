"""Classification that starts from, or only assigns to, given averages."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from pyworkflow.protocol import Form

from polargmm_scipion.convert.classes import read_averages
from polargmm_scipion.engine import Model
from polargmm_scipion.errors import InputError
from polargmm_scipion.io import load_model, save_model

from . import form as fields
from .classify import ProtPolarGMMClassify2D
from .numbers import OptionalIntParam


class ProtPolarGMMAlign2D(ProtPolarGMMClassify2D):
    """Classifies particles starting from given averages, or only aligns and assigns to them.

    The references may come from PolarGMM, RELION or any other program, at any box and pixel size,
    or from the model that an earlier run saved.
    """

    _label = "classify 2D with references"
    _shortLabel = "classify with references"

    def _defineClassParams(self, form: Form) -> None:
        fields.add_references(form)
        form.addParam(
            "numberOfClasses",
            OptionalIntParam,
            condition="not alignOnly",
            label="Number of classes",
            help="Empty: one for each reference. Spare classes go to views that they lack.",
        )

    def classifyStep(self, key: list[Any], options: list[str]) -> str:
        return super().classifyStep(key, [*options, f"--references={self._saveReferences()}"])

    def _hasReferences(self) -> bool:
        return bool(self.useModelFile) or self.inputReferences.hasValue()

    def _saveReferences(self) -> Path:
        path = Path(self._getExtraPath("references.npz"))
        save_model(path, self._references()[1])
        return path

    def _references(self) -> tuple[np.ndarray, Model]:
        if not self.useModelFile:
            return read_averages(self.inputReferences.get())
        model = load_model(self.modelFile.get() or "the saved model")
        return 1 + np.arange(len(model.averages)), model

    def _insertConvertStep(self) -> list[Any]:
        return [*super()._insertConvertStep(), self._referencesKey()]

    def _referencesKey(self) -> str:
        model = self._references()[1]
        digest = hashlib.sha256(np.ascontiguousarray(model.averages).data)
        digest.update(repr((model.pixel_size, model.diameter, model.proportions)).encode())
        return digest.hexdigest()

    def _settings(self) -> dict[str, Any]:
        only = {"align_only": True, "classes": None} if self.alignOnly else {}
        return {**super()._settings(), **only}

    def getClassIds(self, count: int) -> np.ndarray:
        return self._references()[0] if self.alignOnly else super().getClassIds(count)

    def _check(self) -> None:
        super()._check()
        if self._hasReferences():
            self._references()
        elif self.alignOnly:
            raise InputError("there is nothing to align to; give references or a saved model")
