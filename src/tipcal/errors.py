"""What can go wrong, and how it is put into words."""

import difflib
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path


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


class ModelFailure(TipcalError):
    """The model has no usable answer at these parameters. A study steps back from it."""


class Unsettled(ModelFailure):
    """The noise-free model does not come to rest."""


class BlowUp(ModelFailure):
    """The model's numbers are no longer finite."""


class Escaped(ModelFailure):
    """The model went over to another state."""


class Untrusted(ModelFailure):
    """The model's finite differences do not describe it."""


class Unstable(ModelFailure):
    """Some mode of the equilibrium grows."""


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


def blame(error: BaseException) -> str:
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
