"""The keys that the pulse method adds to a study."""

from tipcal.config.settings import StudySettings
from tipcal.config.values import Positive, Section


class Kicking(Section):
    parameter: str
    """The forcing by which the model is kicked; any of its parameters."""
    size: Positive | None = None
    """The kick to try first, in that parameter's unit. By default 1 % of its value, or 0.001 if
    that is zero. It adapts from there."""


class PulseSettings(StudySettings):
    pulse: Kicking | None = None
    """How to kick the model. With it, `method: auto` needs no noise in a program."""
