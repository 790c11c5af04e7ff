"""What `tipcal check` prints for a model that is measured by its time means, not its
equilibrium."""

from collections.abc import Iterator

from tipcal.cli.estimate import describe_cost
from tipcal.cli.formatting import labelled
from tipcal.methods.ensemble.forecast import study_cost, typical_iterations
from tipcal.methods.protocol import Cost
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study
from tipcal.text import format_quantity
from tipcal.tipping.runs.climate import relative_variability, survey_climate
from tipcal.tipping.runs.control import ControlRuns
from tipcal.tipping.runs.critical_scale import COSTLY_TOLERANCE, is_left_to_chance
from tipcal.tipping.runs.forced import ForcedRuns


def mean_state_lines(
    study: Study, simulator: Simulator, start: Equilibrium, start_time: float
) -> Iterator[str]:
    """Yield lines on the first control run, the lengths of run that follow, and the cost.

    `start_time` is the value of `time.perf_counter` when the trial of the model began.
    """
    climate, control = survey_climate(ControlRuns(study.control_plan, simulator, "trial"), start)
    statistics = control.statistics
    means = zip(study.tracked, statistics.mean, statistics.error, strict=False)
    yield labelled("mean state", ", ".join(f"{name} = {m:.6g} ± {e:.1g}" for name, m, e in means))
    spin_up, averaging, horizon = (
        format_quantity(steps * study.model.dt, study.model.time_unit)
        for steps in (climate.spin_up, climate.averaging, climate.horizon)
    )
    yield labelled("control run", f"{spin_up} of spin-up, then {averaging} of averaging")
    yield labelled("forced run", horizon)

    problem = study.forced_question.problem_of_search(climate.horizon)
    runs = ForcedRuns(simulator, problem, control.mean_state, climate.excursion)
    by_chance = is_left_to_chance(relative_variability(runs, climate), COSTLY_TOLERANCE / 2)
    cost = study_cost(study, climate, runs.stairs or 1, Cost.of(simulator), by_chance)
    yield labelled(
        "estimate",
        describe_cost(
            study, simulator, control.mean_state, cost, start_time, typical_iterations(study) + 1
        ),
    )
