"""Finding from a model's own behaviour how long its control runs and its forced runs must be.

The *horizon* is the length of a forced run. A scenario or `threshold.within` gives it. Otherwise it
is found from how long the model takes to collapse. A control run is spun up for at least one
horizon, and is then averaged until each held mean is known to a small share of its tolerance.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.forced import Climate
from tipcal.statistics.time_means import TimeMeans
from tipcal.tipping.runs.control import MIN_AVERAGING_STEPS, ControlPlan, ControlRun, ControlRuns
from tipcal.tipping.runs.critical_scale import RunMaker, by_bisection
from tipcal.tipping.runs.forced import ForcedRuns
from tipcal.tipping.runs.probit import Guess

_STRIDING_ERROR = 0.2
"""While a search takes long strides, a held mean is measured to this share of its tolerance. Runs
lengthen as the inverse square of this, and with a larger share chance decides too many steps."""
_STRIDING_LEEWAY = 1.6
"""A stride's control run may have so many times that error before another launch extends it."""
_FINAL_ERROR = 0.075
"""The share for a search's last steps. These keep two errors inside each tolerance, so a larger
share leaves more of the tolerance unused."""
_START_ERROR = 0.055
"""The share for the starting model, whose mean is the centre of a hold for the whole study."""
_OVERSHOOT, _HORIZON_FACTOR = 1.2, 4
"""A horizon must be `_HORIZON_FACTOR` times as long as the collapse takes at `_OVERSHOOT` times the
threshold. Beyond a fold that time falls as the inverse square root of the excess, so an endless
run would lower the threshold by (1.2 − 1) / 4², or 1 to 2 %."""
_MAX_HORIZON_GROWTH = 256
"""If the limit brings no collapse in this many times the model's spin-up, it is taken to bring
none. More would find slower collapses, and cost that much more where there is none."""


def default_tolerance(mean: Array | float, std: Array | float) -> Array:
    """Return the tolerance of a time mean that is held without one: its std, or 0.1 % of it."""
    return np.maximum(np.maximum(std, 1e-3 * np.abs(mean)), 1e-12)


def survey_climate(controls: ControlRuns, start: Equilibrium) -> tuple[Climate, ControlRun]:
    """Return the lengths of run that suit the starting model, and its control run."""
    horizon = controls.plan.problem.steps
    state = start.state
    if not horizon:
        rough = controls.run(state, start.values, 0, MIN_AVERAGING_STEPS, _rough_errors)
        state = rough.mean_state.state
        horizon = _find_horizon(controls, rough)
    start_errors = partial(_wanted_errors, controls, _START_ERROR)
    control = controls.run(state, start.values, horizon, horizon, start_errors)
    statistics = control.statistics
    wanted = _wanted_errors(controls, _STRIDING_ERROR, statistics)
    averaging = max(horizon / 2, (statistics.long_run_variance / wanted**2).max())
    climate = Climate(
        horizon=horizon,
        spin_up=control.spin_up_steps,
        averaging=math.ceil(averaging),
        wanted_error=control.of_all_outputs(wanted),
        long_run_variance=control.of_all_outputs(statistics.long_run_variance),
        start_error=control.of_all_outputs(statistics.error),
        excursion=control.of_all_outputs(statistics.excursion),
    )
    return climate, control


def for_last_steps(plan: ControlPlan, climate: Climate) -> Climate:
    """Return `climate` with the longer control runs that end a search."""
    held = list(plan.tolerances)
    wanted = climate.wanted_error.copy()
    wanted[held] *= _FINAL_ERROR / _STRIDING_ERROR
    needed = (climate.long_run_variance[held] / wanted[held] ** 2).max(initial=0)
    averaging = max(climate.averaging, math.ceil(needed))
    return climate.replace(wanted_error=wanted, averaging=averaging, is_for_last_steps=True)


def control_run(
    controls: ControlRuns, climate: Climate, state: Array, values: Array, is_spun_up: bool = False
) -> ControlRun:
    """Return the control run at other parameter `values`, with the lengths of `climate`."""
    leeway = 1 if climate.is_for_last_steps else _STRIDING_LEEWAY
    wanted = leeway * climate.wanted_error[controls.columns]
    spin_up = 0 if is_spun_up else climate.spin_up
    return controls.run(state, values, spin_up, climate.averaging, lambda _: wanted)


def brief_control_run(
    controls: ControlRuns, climate: Climate, state: Array, values: Array
) -> ControlRun:
    """Return a control run that is extended only if its means are too rough to guide a step."""
    tolerances = climate.wanted_error[controls.columns] / _STRIDING_ERROR
    return controls.run(state, values, climate.spin_up, climate.averaging, lambda _: tolerances)


def relative_variability(runs: ForcedRuns, climate: Climate) -> float:
    """Return the std of the unforced mean over a forced run, as a share of the way to a
    collapse."""
    columns = [rule.column for rule in runs.problem.rules]
    stds = np.sqrt(climate.long_run_variance[columns] / runs.problem.steps)
    return runs.detector.relative_to_distance(stds)


def _rough_errors(statistics: TimeMeans) -> Array:
    """Return errors that only ask for the model to have left its initial state behind."""
    return default_tolerance(10 * statistics.mean, statistics.std)


def _wanted_errors(controls: ControlRuns, share: float, statistics: TimeMeans) -> Array:
    """Return a `share` of each output's tolerance. An output that is not held needs far less."""
    tolerances = _rough_errors(statistics) / share
    for column, tolerance in controls.plan.tolerances.items():
        row = controls.columns.tolist().index(column)
        default = default_tolerance(statistics.mean[row], statistics.std[row])
        tolerances[row] = tolerance or default
    return share * tolerances


def _find_horizon(controls: ControlRuns, control: ControlRun) -> int:
    """Return a length of forced run that is long beside the time that a collapse takes."""
    excursions = control.of_all_outputs(control.statistics.excursion)

    def run_maker(steps: int) -> RunMaker:
        problem = controls.plan.problem.lasting(steps)
        return RunMaker(
            ForcedRuns(
                controls.simulator, problem, control.mean_state, excursions, controls.new_stream
            )
        )

    horizon = control.spin_up_steps + control.statistics.steps
    longest = _MAX_HORIZON_GROWTH * horizon
    while (at_limit := run_maker(horizon)(1.0)).collapse_time is None:
        if 4 * horizon > longest:
            return horizon
        horizon *= 4
    horizon = math.ceil(2 * _HORIZON_FACTOR * at_limit.collapse_time)
    guess = Guess(0.5, 0.5)
    while horizon <= longest:
        run = run_maker(max(horizon, MIN_AVERAGING_STEPS))
        critical = by_bisection(tolerance=0.1)(run, guess)
        guess = replace(critical.estimate, error=0.1)
        time = run(min(_OVERSHOOT * guess.value, 1.0)).collapse_time or horizon
        if _HORIZON_FACTOR * time <= horizon or _OVERSHOOT * guess.value > 1:
            return max(horizon, MIN_AVERAGING_STEPS)
        horizon = math.ceil(1.25 * _HORIZON_FACTOR * time)  # With some to spare, this is the last.
    raise ModelFailure(
        "the time that a collapse takes keeps growing with the length of the runs. Say how long to "
        "wait for it with `threshold.within`"
    )
