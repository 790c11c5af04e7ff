"""Why trial steps were rejected: a `Cause` for the code, and an explanation for the user."""

from collections.abc import Sequence
from dataclasses import dataclass

from tipcal.errors import Cause
from tipcal.records.base import Record, text

_EARLIER_WORDING = {
    "the eigenvalue did not improve": Cause.NO_GAIN,
    "the threshold did not improve": Cause.NO_GAIN,
    "the model would be so near its tipping point": Cause.NOISE_CAN_TIP,
    "a mode that the autocorrelation does not show": Cause.HIDDEN_MODE,
    "the holds could not be restored": Cause.HOLDS_NOT_MET,
    "a hold was missed": Cause.HOLDS_NOT_MET,
}
"""Files of version 0.1 store only the explanations. These are the ways in which they begin."""


@dataclass(frozen=True)
class Rejection:
    """The reason why one trial step was rejected."""

    cause: Cause
    explanation: str
    """A clause that can follow "because", on one line."""


class Rejections(Record):
    """The rejections of one iteration in their order, as two attributes of a netCDF file."""

    explanations: str = text(stored_as="rejections")
    """The explanations are stored one to a line."""
    causes: str = text(stored_as="rejection_causes")
    """The causes are separated by spaces."""

    @staticmethod
    def of(rejections: Sequence[Rejection]) -> "Rejections":
        """Return the stored form of a list of rejections."""
        return Rejections(
            explanations="\n".join(" ".join(each.explanation.splitlines()) for each in rejections),
            causes=" ".join(each.cause for each in rejections),
        )

    def as_list(self) -> list[Rejection]:
        """Return the rejections, the earliest first."""
        explanations = self.explanations.splitlines()
        if self.causes:
            causes = [Cause(name) for name in self.causes.split()]
        else:
            causes = [_earlier_cause(explanation) for explanation in explanations]
        return [Rejection(*pair) for pair in zip(causes, explanations, strict=True)]


def _earlier_cause(explanation: str) -> Cause:
    """Return the cause of a rejection that version 0.1 stored."""
    known = (cause for start, cause in _EARLIER_WORDING.items() if explanation.startswith(start))
    return next(known, Cause.MODEL_ERROR)
