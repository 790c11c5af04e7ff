"""What can go wrong, and how it is put into words."""

import difflib
import sysconfig
import traceback
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import ClassVar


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
    """The objective did not move towards the goal."""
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
    BLOW_UP = "blow_up"
    NOT_SETTLED = "not_settled"
    LEFT_BASIN = "left_basin"
    UNRELIABLE_JACOBIAN = "unreliable_jacobian"
    UNSTABLE = "unstable"


class ModelFailure(TipcalError):
    """The model has no usable answer at these parameters. A study steps back from it."""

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


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or lists them."""
    names = list(known)
    folded = {option.casefold(): option for option in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.6)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."


def is_library(file: str) -> bool:
    """Whether a source file belongs to Python or to an installed package."""
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return bool(installed) or file.startswith((sysconfig.get_paths()["stdlib"], "<frozen"))


def describe_exception(error: BaseException) -> str:
    """Describe an exception by the innermost line that is the user's own."""
    if isinstance(error, SyntaxError):
        return f"SyntaxError: {error.msg} ({error.filename}, line {error.lineno})"
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not is_library(frame.filename)
        and Path(__file__).parent not in Path(frame.filename).parents
    ]
    text = str(error) if isinstance(error, TipcalError) else f"{type(error).__name__}: {error}"
    text = " ".join(text.split())  # Reasons are stored one to a line.
    if not own:
        return text
    return f"{text} ({own[-1].filename}, line {own[-1].lineno}: `{own[-1].line}`)"
