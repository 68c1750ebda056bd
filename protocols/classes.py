"""The base of the protocols whose forms name classes by their numbers."""

from __future__ import annotations

import json
from typing import Any

from pwem.objects import SetOfClasses2D
from pyworkflow.object import String

from polargmm_scipion.choice import parse_ids, spell_ids
from polargmm_scipion.convert.numbering import has_numbering, members_stayed, read_numbering
from polargmm_scipion.errors import InputError

from .base import ProtPolarGMMBase


class ProtPolarGMMClasses(ProtPolarGMMBase):
    """Remembers which classes its numbers meant, so that Continue cannot give them to others."""

    #: The fields that hold ids of the classes in `inputClasses`, or numbers of their molecules.
    _idFields: tuple[str, ...] = ()

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.lastIds = String()  # JSON: the last run's fields, and the numbering of its input

    def _namedIds(self) -> dict[str, str]:
        """Return the fields that are not empty, in one spelling."""
        texts = {name: str(self.getAttributeValue(name) or "") for name in self._idFields}
        return {name: spell_ids(ids) for name, text in texts.items() if (ids := parse_ids(text))}

    def _staleFields(self) -> list[str]:
        """Return the fields that are as in the last run, although the classes are not."""
        classes = self.inputClasses.get()
        named = self._namedIds()
        if not named or classes.isEmpty():
            return []
        if self.lastIds.hasValue():
            last = json.loads(self.lastIds.get())
            unedited = [name for name, ids in named.items() if ids == last["fields"].get(name)]
            return unedited if unedited and not has_numbering(classes, last["numbering"]) else []
        if self.hasAttribute("outputParticles"):  # of release 0.3 or earlier, which kept no record
            return [] if members_stayed(classes, self.outputParticles) else list(named)
        return []

    def _describeStale(self, fields: list[str]) -> str:
        labels = " and ".join(f"'{self.getParam(name).label}'" for name in fields)
        return f"the input has been classified again since the numbers in {labels} were chosen"

    def _checkIds(self) -> None:
        if not self.isContinued() or not (stale := self._staleFields()):
            return
        raise InputError(
            f"{self._describeStale(stale)}, so they may now mean other classes; look at the "
            "classes in the gallery, correct the numbers if need be, and choose Restart"
        )

    def _recordIds(self, classes: SetOfClasses2D) -> list[str]:
        """Tie the numbers to these classes. Return a warning if they were chosen among others.

        Scipion restarts a whole workflow without showing its forms, so Restart is no proof that
        anyone has looked.
        """
        stale = self._staleFields()
        named = self._namedIds()
        numbering = read_numbering(classes) if named else None
        self.lastIds.set(json.dumps({"fields": named, "numbering": numbering}))
        self._store()
        if not stale:
            return []
        return [f"*Warning:* {self._describeStale(stale)}. Check that they are the right ones."]
