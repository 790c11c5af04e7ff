"""The answer to a question for one model, and the adapter between it and calibrated.yaml."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pydantic import BaseModel


class Assessment(BaseModel, frozen=True, defer_build=True):
    """What one question has found of one model, in the user's units.

    Each field that was given, even as None, is an entry of calibrated.yaml, in the fields' order.
    """

    ranged: ClassVar[tuple[str, ...]]
    """The fields that a range gives for both of its ends. The first is the answer itself."""

    @property
    def is_known(self) -> bool:
        """Whether there is an answer, which may also be that the model does not tip."""
        return True

    @classmethod
    def key(cls, field: str, name: str) -> str:
        """Return the key in calibrated.yaml of a field, for the question of this `name`."""
        return field

    def entries(self, name: str) -> dict[str, Any]:
        """Return the entries of calibrated.yaml, as plain Python values."""
        fields = self.model_dump(exclude_unset=True)
        return {self.key(field, name): value for field, value in fields.items()}

    @classmethod
    def from_entries(cls, entries: Mapping[str, Any], name: str) -> Self | None:
        """Return the assessment among one model's entries, or None if they hold none."""
        keys = {field: cls.key(field, name) for field in cls.model_fields}
        fields = {field: entries[key] for field, key in keys.items() if key in entries}
        return cls(**fields) if cls.ranged[0] in fields else None


Assessments = Mapping[str, Any]
"""One model's assessments, by the names of their questions."""


@dataclass(frozen=True)
class Answers:
    """The assessments of all the models that a study speaks of."""

    given: Assessments
    calibrated: Assessments
    """In a study of a range, this model is the earliest end."""
    latest: Assessments | None = None
    is_range: bool = False
    """Whether both ends are known and meet the holds."""
    is_tuned: bool = False
    """Whether the study has free parameters."""
    has_changed: bool = False
    """Whether the calibrated model's parameters differ from those that were given."""
