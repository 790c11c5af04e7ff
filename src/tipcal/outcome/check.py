"""The final check of a calibration: choose the best result, measure it again, and judge it.

A search favours parameters at which its own sampling error looks like a gain. So the starting and
the calibrated model are measured once more, with noise that the search never used.
"""

from collections.abc import Sequence

import numpy as np

from tipcal.errors import ModelFailure, SolverFailure
from tipcal.methods.registry import method_of
from tipcal.outcome.measurement import (
    NEGLIGIBLE_GAIN,
    measure_before_and_after,
    measure_mean_states,
)
from tipcal.outcome.verdict import with_final_status
from tipcal.records.progress import Progress, Status
from tipcal.records.proposals import Update
from tipcal.records.results import FinalCheck, FixedParameterEffects
from tipcal.search.context import Context
from tipcal.search.fixed_parameters import effects_on_threshold, fixed_parameters
from tipcal.search.holds import Holds
from tipcal.search.policy import SearchPolicy
from tipcal.search.restoration_problem import RestorationProblem
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study


def check(
    study: Study, simulator: Simulator, initial: Progress, ends: Sequence[Progress]
) -> FinalCheck:
    """Return the final check of the starting model and of the best result of the search.

    `initial` is the state of the search once the starting model was measured. `ends` holds its
    last state for each start.
    """
    if initial.best is None:
        return _failed_at_start(study, initial, len(ends))
    simulator.known_equilibrium = initial.point.equilibrium
    policy = method_of(study, initial.point).policy(study, initial)
    best_start = _best_start(policy, ends)
    progress = ends[best_start]
    measurement = mean_states = None
    try:
        if initial.point.is_from_time_means:
            mean_states = measure_mean_states(study, simulator, initial.point, progress.point)
        else:
            measurement = measure_before_and_after(study, simulator, initial.point, progress)
        progress = with_final_status(study, progress, measurement)
    except ModelFailure as failure:
        progress = progress.stop(
            Status.FAILED,
            f"The last parameters failed the final check: {failure}. history.nc has earlier ones.",
        )
    steps = simulator.steps
    effects = _effects_of_fixed_parameters(study, simulator, progress)
    return FinalCheck(
        progress=progress,
        steps=steps,
        check_launches=simulator.launches,
        fixed_parameters=effects,
        fixed_parameter_steps=simulator.steps - steps or None,
        measurement=measurement,
        mean_states=mean_states,
        best_start=best_start + 1,
        final_eigenvalue=np.array([end.point.eigenvalue for end in ends]),
        final_parameters=np.array(
            [end.point.equilibrium.values[study.free_indices] for end in ends]
        ),
        final_feasible=np.array([policy.holds.met_at(end.point) for end in ends]),
    )


def _effects_of_fixed_parameters(
    study: Study, simulator: Simulator, progress: Progress
) -> FixedParameterEffects | None:
    """Return those effects on a threshold that was moved as far as it goes, if they are known."""
    point = progress.point
    is_extreme = progress.status is Status.CONVERGED and progress.narrowing is not None
    if not is_extreme or point.is_from_time_means or not fixed_parameters(study):
        return None
    method = method_of(study, point)
    records = {"update": Update(progress=progress)}
    context = Context(study, method, 1, 0, 0, records, new_simulator=lambda: simulator)
    space = study.space(progress.scale, progress.failure_bounds)
    problem = RestorationProblem.of(context, space, Holds.of(study, progress))
    try:
        return effects_on_threshold(context, problem)
    except (ModelFailure, SolverFailure):
        return None


def _failed_at_start(study: Study, progress: Progress, start_count: int) -> FinalCheck:
    """Return the record for a study in which not even the starting model could be measured."""
    return FinalCheck(
        progress=progress,
        steps=0,
        best_start=1,
        final_eigenvalue=np.full(start_count, np.nan),
        final_parameters=np.tile(study.values[study.free_indices], (start_count, 1)),
        final_feasible=np.zeros(start_count, bool),
    )


def _best_start(policy: SearchPolicy, ends: Sequence[Progress]) -> int:
    """Return the index, from 0, of the start that came nearest to the goal.

    A start that misses a hold counts only if all do. Among starts that are practically equal, one
    whose search has finished is preferred, and then the first.
    """
    goal = policy.goal
    if goal.target is None:
        shortfall = np.array([-goal.sign * goal.value(end.point) for end in ends])
    else:
        shortfall = np.array([abs(goal.remaining(end.point)) for end in ends])
    meets_holds = np.array([policy.enforced_holds.met_at(end.point) for end in ends])
    if meets_holds.any():
        shortfall[~meets_holds] = np.inf
    is_worse = shortfall > shortfall.min() + NEGLIGIBLE_GAIN
    return min(range(len(ends)), key=lambda i: (is_worse[i], ends[i].status is Status.RUNNING))
