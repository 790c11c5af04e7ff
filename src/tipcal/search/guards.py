"""Checks that a model is still in the state that the study is about."""

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.settings import Equilibration
from tipcal.config.study import Study
from tipcal.dynamics.approach import BACK
from tipcal.dynamics.settle import fluctuation, settle, with_loose_tolerance
from tipcal.errors import LeftBasin, ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import FailureBounds, Point
from tipcal.search.parameter_space import ParameterSpace
from tipcal.simulation.runs import Run
from tipcal.simulation.simulator import Simulator

PUSH = 6
"""Standard deviations that a state must survive. The barrier is then about 6 kT high."""

_SAME = 0.1  # of the noise's reach: states this near are one
_EDGE = 2e-4  # e-foldings to which an edge is found: a tenth of what counts as sitting on it


def require_same_basin(study: Study, simulator: Simulator, old: Point, new: Equilibrium) -> None:
    """A model has tipped if taking the change back does not bring it back."""
    columns, settings = study.columns, study.settings.equilibration

    def distance(equilibrium: Equilibrium) -> float:
        if simulator.has_visible_state:
            start, end, noise = (
                old.equilibrium.state,
                equilibrium.state,
                fluctuation(simulator, old.timescale),
            )
            noise = noise + old.timescale / _SAME * simulator.state_rounding(
                start, old.equilibrium.values
            )
        else:
            start, end, noise = (
                old.equilibrium.outputs[columns],
                equilibrium.outputs[columns],
                old.std,
            )
        return float(np.abs(divide_or_zero(end - start, noise + 1e-6 * np.abs(start))).max())

    moved = distance(new)
    if moved <= _SAME:
        return
    try:
        back = settle(
            simulator,
            new.state,
            old.equilibrium.values,
            with_loose_tolerance(settings),
            old.timescale,
        )
    except ModelFailure:
        back = new
    if distance(back) > max(BACK * moved, _SAME):
        raise LeftBasin("the model left its starting basin")


def require_return(run: Run, stds: Array, settings: Equilibration, timescale: float) -> None:
    """Fail unless a noisy run ended where it would relax back to its equilibrium."""
    if not _returns(
        run.simulator, run.state, run.equilibrium, run.columns, stds, settings, timescale
    ):
        raise LeftBasin("the noise carried the model out of its starting basin")


def can_noise_tip(
    simulator: Simulator,
    equilibrium: Equilibrium,
    pattern: Array,
    columns: Array,
    stds: Array,
    settings: Equilibration,
    timescale: float,
) -> bool:
    """Whether a rare fluctuation would tip the model. `pattern` is a typical one."""
    return not all(
        _returns(
            simulator,
            equilibrium.state + push * pattern,
            equilibrium,
            columns,
            stds,
            settings,
            timescale,
        )
        for push in (PUSH, -PUSH)
    )


def _returns(
    simulator: Simulator,
    state: Array,
    equilibrium: Equilibrium,
    columns: Array,
    stds: Array,
    settings: Equilibration,
    timescale: float,
) -> bool:
    try:
        end = settle(
            simulator, state, equilibrium.values, with_loose_tolerance(settings), timescale
        )
    except ModelFailure:
        return False
    shift = (end.outputs - equilibrium.outputs)[columns[: len(stds)]]
    blur = (
        timescale * simulator.rounding(equilibrium.state, equilibrium.values)[columns[: len(stds)]]
    )
    return bool((np.abs(divide_or_zero(shift, stds + 4 * blur)) <= 0.5).all())


def find_failure_bounds(
    simulator: Simulator,
    space: ParameterSpace,
    base: Equilibrium,
    step: Array,
    known: FailureBounds | None,
) -> FailureBounds | None:
    """Bisect for each parameter that, moved alone, makes the model fail at once."""
    unbounded = np.full(len(step), np.inf)
    lower, upper = (known.lower.copy(), known.upper.copy()) if known else (-unbounded, unbounded)
    cause = ""
    for i in np.flatnonzero(step):
        failure = fails_at_once(
            simulator, base, space.moved(base.values, space.single_step(i, step[i]))
        )
        if not failure:
            continue
        cause, good, bad = failure, 0.0, step[i]
        while abs(bad - good) > _EDGE:
            middle = (good + bad) / 2
            if fails_at_once(
                simulator, base, space.moved(base.values, space.single_step(i, middle))
            ):
                bad = middle
            else:
                good = middle
        edge = space.moved(base.values, space.single_step(i, good))[space.free[i]]
        (upper if step[i] > 0 else lower)[i] = edge
    return FailureBounds(lower=lower, upper=upper, cause=cause) if cause else None


def recheck_failure_bounds(
    simulator: Simulator,
    whole: ParameterSpace,
    equilibrium: Equilibrium,
    failure_bounds: FailureBounds,
) -> FailureBounds | None:
    """Forget edges that have receded, as they do when they depend on other parameters."""
    lower, upper = failure_bounds.lower.copy(), failure_bounds.upper.copy()
    for side, sign in ((lower, -1), (upper, 1)):
        for i in np.flatnonzero(np.isfinite(side)):
            values = equilibrium.values.copy()
            values[whole.free[i]] = side[i]
            if not fails_at_once(
                simulator, equilibrium, whole.moved(values, whole.single_step(i, sign * 1e-3))
            ):
                side[i] = sign * np.inf
    return (
        failure_bounds.replace(lower=lower, upper=upper)
        if np.isfinite([lower, upper]).any()
        else None
    )


def fails_at_once(simulator: Simulator, equilibrium: Equilibrium, values: Array) -> str:
    """How the model fails in its first steps at `values`, if it does."""
    try:
        simulator.start_run()
        simulator.advance(equilibrium.state, values, 2)
    except ModelFailure as failure:
        return str(failure)
    return ""
