"""What all the protocols share: running `polargmm`, validating and registering outputs."""

from __future__ import annotations

import shlex
import subprocess
import sys
from datetime import datetime
from pathlib import Path
from typing import Any, Mapping

from pwem.protocols import EMProtocol
from pyworkflow.constants import PROD
from pyworkflow.exceptions import PyworkflowException
from pyworkflow.object import Set
from pyworkflow.protocol import getProtocolFromDb

from polargmm_scipion import _references
from polargmm_scipion.convert.publish import withdraw
from polargmm_scipion.errors import InputError


class JobFailed(PyworkflowException):
    """A command ended without its result. Scipion shows the message and no traceback."""


def command_options(values: Mapping[str, Any]) -> list[str]:
    """Spell {"max_shift": 5, "mirror": True} as options. None and False leave an option out."""
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in values.items()
        if value is not None and value is not False
    ]


class ProtPolarGMMBase(EMProtocol):
    _devStatus = PROD

    @classmethod
    def getClassLabel(cls, prependPackageName: bool = True) -> str:
        """The menu shows only the start of this name, and a run's box 40 characters."""
        label = super().getClassLabel(prependPackageName=False)
        if not prependPackageName:
            return label
        return f"polargmm - {vars(cls).get('_shortLabel', label)}"

    def setFailed(self, msg: str) -> None:
        """Scipion takes a run that ends while a refresh is reading its state for a dead one."""
        if self._stepsExecutor is None and self.isActive() and self._finishedMeanwhile():
            self.lastUpdateTimeStamp.set(None)  # the next refresh reads the run's database again
        else:
            super().setFailed(msg)

    def _finishedMeanwhile(self) -> bool:
        try:
            stored = getProtocolFromDb(self.getProject().path, self.getDbPath(), self.getObjId())
        except Exception:  # Scipion raises nothing narrower
            return False
        stored.getProject().closeMapper()
        stored.closeMappers()
        return stored.isFinished()

    def _check(self) -> None:
        """Raise InputError if the form's values cannot work."""

    def _validate(self) -> list[str]:
        for name, param in self.getDefinition().iterParams():
            field = getattr(self, name)
            missing = field.isPointer() and field.get() is None and not param.allowsNull
            if self.evalParamCondition(name) and (missing or param.validate(field.get())):
                return []  # Scipion has already said which field is wrong
        try:
            self._check()
        except InputError as error:
            return [str(error)]
        return []

    def _citations(self) -> list[str]:
        return _references

    def _insertOutputStep(self) -> None:
        """Insert `createOutputStep`. Continue skips a step whose arguments are the same."""
        self._insertFunctionStep(self.createOutputStep, str(datetime.now()), needsGPU=False)

    def _runPolargmm(self, arguments: list[str], product: Path) -> str:
        """Run a command that writes `product`, and return that path for Scipion to watch."""
        mark = Path(self._getExtraPath(".succeeded"))  # a queue does not tell of a failed job
        mark.unlink(missing_ok=True)
        log = Path(self.getStderrLog())
        start = log.stat().st_size if log.exists() else 0
        command = shlex.join(["-m", "polargmm_scipion", *arguments])
        try:
            self.runJob(shlex.quote(sys.executable), f"{command} && touch {shlex.quote(str(mark))}")
        except subprocess.CalledProcessError as error:
            lines = log.read_bytes()[start:].decode(errors="replace").splitlines()
            causes = [line for line in lines if line.startswith("polargmm: error:")]
            raise JobFailed(causes[0] if causes else f"{error} See run.stderr.") from None
        if not (mark.exists() and product.exists()):
            raise JobFailed(f"the job ended without writing {product}; see its log")
        return str(product)

    def _publish(self, name: str, items: Set) -> None:
        """Register an output, or update the one of that name, and relate all to the inputs."""
        self._updateOutputSet(name, items, items.getStreamState())
        self.mapper.deleteRelations(self)  # the inputs may have changed before a Continue
        for field, _ in self.getDefinition().iterPointerParams():
            source = getattr(self, field)
            if source.hasValue() and self.evalParamCondition(field):
                for _, output in self.iterOutputAttributes():
                    self._defineSourceRelation(source, output)
        self.mapper.commit()

    def _withdrawOutputs(self) -> None:
        """Empty an earlier run's outputs. Continue gives a protocol no way to remove them."""
        for _, items in self.iterOutputAttributes(Set):
            withdraw(items, growing=self.worksInStreaming())
            self._store(items)
