"""What `tipcal check` prints for a model that is measured by its time means, not its
equilibrium."""

from collections.abc import Iterator

from tipcal.cli.estimate import describe_cost
from tipcal.cli.formatting import labelled
from tipcal.config.study import Study
from tipcal.forced.climate import relative_variability, survey_climate
from tipcal.forced.control import ControlRuns
from tipcal.forced.critical_scale import COSTLY_TOLERANCE, is_left_to_chance
from tipcal.forced.problem import problem_of_goal
from tipcal.forced.runs import ForcedRuns
from tipcal.methods.ensemble.forecast import study_cost, typical_iterations
from tipcal.methods.protocol import Cost
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.simulator import Simulator
from tipcal.text import format_quantity


def mean_state_lines(
    study: Study, simulator: Simulator, start: Equilibrium, start_time: float
) -> Iterator[str]:
    """Yield lines on the first control run, the lengths of run that follow, and the cost.

    `start_time` is the value of `time.perf_counter` when the trial of the model began.
    """
    climate, control = survey_climate(ControlRuns(study, simulator, "trial"), start)
    statistics = control.statistics
    means = zip(study.tracked, statistics.mean, statistics.error, strict=False)
    yield labelled("mean state", ", ".join(f"{name} = {m:.6g} ± {e:.1g}" for name, m, e in means))
    spin_up, averaging, horizon = (
        format_quantity(steps * study.model.dt, study.model.time_unit)
        for steps in (climate.spin_up, climate.averaging, climate.horizon)
    )
    yield labelled("control run", f"{spin_up} of spin-up, then {averaging} of averaging")
    yield labelled("forced run", horizon)

    problem = problem_of_goal(study, climate.horizon)
    runs = ForcedRuns(simulator, problem, control.mean_state, climate.excursion)
    by_chance = is_left_to_chance(relative_variability(runs, climate), COSTLY_TOLERANCE / 2)
    launches_per_run = problem.stairs if runs.uses_staircase else 1
    cost = study_cost(study, climate, launches_per_run, Cost.of(simulator), by_chance)
    yield labelled(
        "estimate",
        describe_cost(
            study, simulator, control.mean_state, cost, start_time, typical_iterations(study) + 1
        ),
    )
