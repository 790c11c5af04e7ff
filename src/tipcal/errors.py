"""The package's exceptions, and helpers that word their messages.

A `ModelFailure` is an expected event: the search for parameters rejects that trial step, notes the
`Cause`, and tries a shorter one. The other errors end the job in which they arise.
"""

import difflib
import sysconfig
import traceback
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Any, ClassVar


class TipcalError(Exception):
    """An error whose message is complete without a traceback."""


class ConfigError(TipcalError, ValueError):
    """The settings or the model's definition cannot work as given."""


class FormatError(TipcalError):
    """A stored result cannot be used."""


class NewerFormat(FormatError):
    """A stored result comes from a later release."""


class SolverFailure(TipcalError):
    """A numerical routine of the search failed. That says nothing of the model or the optimum."""


class Cause(StrEnum):
    """Why a set of parameter values was rejected. Code tests this, and never the message."""

    NO_GAIN = "no_gain"
    """The quantity that is tuned (the objective) did not move towards the goal."""
    HOLDS_NOT_MET = "holds_not_met"
    """A held quantity was outside its tolerance, and could not be brought back."""
    NOISE_CAN_TIP = "noise_can_tip"
    """A rare fluctuation of the model's own noise would tip it."""
    HIDDEN_MODE = "hidden_mode"
    """A mode that the objective does not measure would be almost unstable."""
    NOT_MEASURED = "not_measured"
    """The model ran, but its stability could not be measured."""
    MODEL_ERROR = "model_error"
    """The model raised an error, or gave output that cannot be used."""

    # Each of the following stands for the exception of the same name below.
    BLOW_UP = "blow_up"
    NOT_SETTLED = "not_settled"
    LEFT_BASIN = "left_basin"
    UNRELIABLE_JACOBIAN = "unreliable_jacobian"
    UNSTABLE = "unstable"


class ModelFailure(TipcalError):
    """The model gives no usable result at these parameter values, so the search rejects them."""

    cause: ClassVar[Cause] = Cause.MODEL_ERROR


class NotSettled(ModelFailure):
    """The noise-free model does not reach an equilibrium."""

    cause = Cause.NOT_SETTLED


class BlowUp(ModelFailure):
    """The model's numbers have overflowed, or are no longer finite."""

    cause = Cause.BLOW_UP


class LeftBasin(ModelFailure):
    """The model left the basin of attraction of the equilibrium that is being studied."""

    cause = Cause.LEFT_BASIN


class UnreliableJacobian(ModelFailure):
    """Finite differences do not describe the model, as at a kink or a jump in its equations."""

    cause = Cause.UNRELIABLE_JACOBIAN


class Unstable(ModelFailure):
    """Some mode of the equilibrium grows."""

    cause = Cause.UNSTABLE


class HoldsNotMet(ModelFailure):
    """No parameters were found that bring the held quantities within their tolerances."""

    cause = Cause.HOLDS_NOT_MET

    def __init__(self, misses: str, nearest: Any = None) -> None:
        super().__init__(misses)
        self.nearest = nearest
        """The `Equilibrium` that came nearest to meeting them."""


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the `known` name most like a misspelt `name`, or lists them."""
    names = list(known)
    by_lower_case = {option.casefold(): option for option in names}
    matches = difflib.get_close_matches(str(name).casefold(), by_lower_case, n=1)
    if matches:
        return f"Did you mean {by_lower_case[matches[0]]!r}?"
    if not names:
        return "There are none."
    listed = names[:30]  # A model may have thousands of names, which would bury the message.
    ellipsis = ", ..." if len(listed) < len(names) else ""
    return f"Choose from: {', '.join(listed)}{ellipsis}."


def is_library_file(file: str) -> bool:
    """Return whether a source file belongs to Python or to an installed package."""
    is_installed = any(part in ("site-packages", "dist-packages") for part in Path(file).parts)
    return is_installed or file.startswith((sysconfig.get_paths()["stdlib"], "<frozen"))


def describe_exception(error: BaseException) -> str:
    """Return an exception's message, with the innermost line of the user's code that led to it."""
    if isinstance(error, SyntaxError):
        return f"SyntaxError: {error.msg} ({error.filename}, line {error.lineno})"
    tipcal_folder = Path(__file__).parent
    user_frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not is_library_file(frame.filename) and tipcal_folder not in Path(frame.filename).parents
    ]
    message = str(error) if isinstance(error, TipcalError) else f"{type(error).__name__}: {error}"
    message = " ".join(message.split())  # Results store such messages one to a line.
    if not user_frames:
        return message
    innermost = user_frames[-1]
    return f"{message} ({innermost.filename}, line {innermost.lineno}: `{innermost.line}`)"
