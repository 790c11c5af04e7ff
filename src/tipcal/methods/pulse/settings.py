"""The config keys that the pulse method adds to a study.

The method measures stability from the model's response to a kick, which is a small, sustained
change of one parameter. The docstrings of the keys also appear in the manual.
"""

from tipcal.config.settings import StudySettings
from tipcal.config.values import Positive, Section


class KickSettings(Section):
    """The keys under `pulse`."""

    parameter: str
    """The forcing by which the model is kicked; any of its parameters."""
    size: Positive | None = None
    """The kick to try first, in that parameter's unit. By default 1 % of its value, or 0.001 if
    that is zero. It adapts from there."""


class PulseSettings(StudySettings):
    """The settings of a study that may use the pulse method."""

    pulse: KickSettings | None = None
    """How to kick the model. With it, `method: auto` needs no noise in a program."""
