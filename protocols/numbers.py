"""Number fields that may stay empty.

Scipion's own take whatever is no number, such as 0,97, for an empty field. These keep the text, so
that validation can refuse it.
"""

from __future__ import annotations

from typing import Any

from pyworkflow.object import Float, Integer
from pyworkflow.protocol import params


class _KeepsText:
    """Mixed into a scalar. It is stored under the scalar's name, so any Scipion can read it."""

    @classmethod
    def getClassName(cls) -> str:
        return cls.__bases__[-1].__name__

    def _convertValue(self, value: Any) -> Any:
        try:
            return super()._convertValue(value)  # type: ignore[misc]
        except ValueError:
            return str(value).strip() or None


class _Float(_KeepsText, Float):
    pass


class _Integer(_KeepsText, Integer):
    pass


class OptionalFloatParam(params.FloatParam):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allowsNull=True)
        self.paramClass = _Float

    def validate(self, value: Any) -> list[str]:
        return _refusal(value, "a number such as 0.5, with a point and no unit")


class OptionalIntParam(params.IntParam):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allowsNull=True)
        self.paramClass = _Integer

    def validate(self, value: Any) -> list[str]:
        return _refusal(value, "a whole number such as 1000")


def _refusal(value: Any, wanted: str) -> list[str]:
    return [f"is '{value}'; write {wanted}, or leave it empty"] if isinstance(value, str) else []
