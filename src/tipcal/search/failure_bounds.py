"""Failure bounds: parameter values beyond which the model at once raises an error or overflows.

"At once" means within two time steps from the equilibrium. The bounds are found by bisection, one
parameter at a time, and then act like the bounds that the user gave. Below, a step is the search's
change of the parameters. It is in e-foldings.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ON_BOUND, ParameterSpace
from tipcal.records.progress import FailureBounds
from tipcal.search.guards import immediate_failure
from tipcal.simulation.simulator import Simulator

_BISECTION_TOLERANCE = ON_BOUND / 10
"""A failure bound is located well within the distance at which a parameter counts as on it."""
_RECHECK_OFFSET = ON_BOUND / 2
"""A bound is tested this far beyond it, which is well past the uncertainty of its location."""


def find_failure_bounds(
    simulator: Simulator,
    space: ParameterSpace,
    origin: Equilibrium,
    step: Array,
    known: FailureBounds | None,
) -> FailureBounds | None:
    """Return the `known` bounds with those that `step` crosses, or None if it crosses no new one.

    A parameter gets a bound if its part of the step, taken alone, makes the model fail at once. The
    bound is the last value that works.
    """
    lower = known.lower.copy() if known else np.full(len(step), -np.inf)
    upper = known.upper.copy() if known else np.full(len(step), np.inf)
    cause = ""
    for i in map(int, np.flatnonzero(step)):
        failure = immediate_failure(simulator, origin, space.with_offset(origin.values, i, step[i]))
        if not failure:
            continue
        cause = failure
        working_offset, failing_offset = 0.0, step[i]
        while abs(failing_offset - working_offset) > _BISECTION_TOLERANCE:
            middle = (working_offset + failing_offset) / 2
            if immediate_failure(simulator, origin, space.with_offset(origin.values, i, middle)):
                failing_offset = middle
            else:
                working_offset = middle
        side = upper if step[i] > 0 else lower
        side[i] = space.with_offset(origin.values, i, working_offset)[space.free_indices[i]]
    return FailureBounds(lower=lower, upper=upper, cause=cause) if cause else None


def recheck_failure_bounds(
    simulator: Simulator,
    whole_space: ParameterSpace,
    equilibrium: Equilibrium,
    failure_bounds: FailureBounds,
) -> FailureBounds | None:
    """Return the failure bounds that still apply at `equilibrium`, or None if none does.

    A bound can recede when other parameters change. `whole_space` has only the user's bounds.
    """
    lower = failure_bounds.lower.copy()
    upper = failure_bounds.upper.copy()
    for side, outward in ((lower, -1), (upper, 1)):
        for i in map(int, np.flatnonzero(np.isfinite(side))):
            on_bound = equilibrium.values.copy()
            on_bound[whole_space.free_indices[i]] = side[i]
            beyond_bound = whole_space.with_offset(on_bound, i, outward * _RECHECK_OFFSET)
            if not immediate_failure(simulator, equilibrium, beyond_bound):
                side[i] = outward * np.inf
    if not np.isfinite([lower, upper]).any():
        return None
    return failure_bounds.replace(lower=lower, upper=upper)
