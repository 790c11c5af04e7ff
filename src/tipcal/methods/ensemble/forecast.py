"""Forecasting the cost of a study under the ensemble method, for `tipcal check`.

The lengths of the runs are known once the first control run has been made. Their numbers are those
that a few models with two to five free parameters take on average, with and without weather.
"""

from tipcal.methods.ensemble.members import CENTRAL_RUNS
from tipcal.methods.protocol import Cost
from tipcal.model.executable import Executable
from tipcal.records.forced import Climate
from tipcal.study.study import Study
from tipcal.tipping.runs.climate import for_last_steps

_MOST_STRIDES = 5
"""A search takes about one stride more than it has free parameters, and seldom more than this."""
_CENTRAL_CONTROL_RUNS = 3
"""A step takes this many control runs, since its holds must often be corrected."""
_OFFSET_FORCED_RUNS = 2.8
"""An offset member takes this many forced runs. The central one takes all that it is allowed."""

_LAST_RUNS = 5
"""The last steps and the final check take this many long control runs, and as many forced runs."""


def typical_iterations(study: Study) -> int:
    """Return the number of iterations to expect of one search, summed over its starts."""
    strides = min(len(study.free_indices) + 1, _MOST_STRIDES)
    return study.settings.starts * min(study.settings.iterations, strides)


def study_cost(
    study: Study, climate: Climate, launches_per_run: float, first: Cost, by_chance: bool
) -> Cost:
    """Return the cost of the whole study, given that of its `first` control run.

    A forced run of the search takes `launches_per_run`. A final one has twice as many stairs.
    """
    model = study.model
    control = Cost(climate.spin_up + climate.averaging, 1)
    repeated = Cost()  # A program without restarts repeats the way to its state in each launch.
    if isinstance(model, Executable) and not model.has_restarts:
        control += Cost(model.spin_up_steps)
        repeated = Cost(control.steps)
    forced = repeated + Cost(climate.horizon, launches_per_run)
    searches = 2 if study.latest_study is not None else 1
    total = first
    if iterations := typical_iterations(study):
        central = control * _CENTRAL_CONTROL_RUNS + forced * CENTRAL_RUNS
        stride = central + (control + forced * _OFFSET_FORCED_RUNS) * len(study.free_indices)
        long_control = control + Cost(
            for_last_steps(study.control_plan, climate).averaging - climate.averaging
        )
        # The searches of a range share their first iteration.
        total += stride * (searches * (iterations - 1) + 1)
        total += (long_control + forced) * (_LAST_RUNS * searches)

    final = repeated + Cost(climate.horizon, 2 * launches_per_run if launches_per_run > 1 else 1)
    if by_chance:  # An unforced run leads to each one's own weather.
        final += repeated + Cost(climate.horizon / 2, 1)
    runs = study.forced_question.typical_runs(by_chance)
    return total + final * (runs * (1 + searches if iterations else 1))
