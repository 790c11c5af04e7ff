"""How long a run without noise may last, and when it has lasted long enough to be judged.

A step is one dt of the model. A timescale is the e-folding time of the model's slowest known
recovery from a disturbance, in steps.
"""

from tipcal.config.settings import Equilibration
from tipcal.errors import NotSettled

PLAIN_TOLERANCE = 1e-6
"""The default of `equilibration.tolerance` without extrapolation, where each further digit costs
ln 10 timescales. With extrapolation, digits are cheap, and the default is 1e-8."""
MAX_TIMESCALES = 3000
"""A run is given up after this many timescales, unless `equilibration.max_steps` is set. A larger
number lets a model settle nearer to a bifurcation, but wastes more on one that never settles."""
OSCILLATION_TIMESCALES = MAX_TIMESCALES // 10
"""An oscillation is not called sustained before this many timescales, as a weakly damped one can
far outlast the recovery that the timescale describes. Every true limit cycle costs this wait."""
LONG_RUN_TIMESCALES = 100
"""A run of this many timescales is taken to outlast the transients of a model that is not very
near a bifurcation. Longer runs would reveal slower transients, at a proportional cost."""

# These two are the documented defaults of `equilibration.max_steps`.
_MIN_STEP_LIMIT = 1e6
_STEP_LIMIT_WITHOUT_TIMESCALE = 1e7


def step_limit(settings: Equilibration, timescale: float | None) -> float:
    """Return the number of steps after which to give up running a model to its equilibrium."""
    if settings.max_steps:
        return settings.max_steps
    if not timescale:
        return _STEP_LIMIT_WITHOUT_TIMESCALE
    return max(_MIN_STEP_LIMIT, MAX_TIMESCALES * min(timescale, _STEP_LIMIT_WITHOUT_TIMESCALE))


def require_affordable(settings: Equilibration, timescale: float) -> None:
    """Raise `NotSettled` if a single timescale is longer than a run to equilibrium may be."""
    if timescale > (limit := step_limit(settings, None)):
        raise NotSettled(
            f"the model takes {timescale:.2g} steps to recover, and a run may take {limit:.2g}. "
            "Lengthen dt, or raise `equilibration.max_steps`"
        )
