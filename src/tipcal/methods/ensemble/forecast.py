"""Forecasting the cost of a study under the ensemble method, for `tipcal check`.

The lengths of the runs are known once the first control run has been made. Their numbers are those
that the five-box model takes on average, with and without weather.
"""

from tipcal.config.study import Study
from tipcal.forced.climate import for_last_steps
from tipcal.methods.protocol import Cost
from tipcal.records.forced import Climate

_TYPICAL_ITERATIONS = 5
"""These are the strides, which have offset members."""
_CENTRAL_CONTROL_RUNS = 3
"""A step takes this many control runs, since its holds must often be corrected."""
_CENTRAL_FORCED_RUNS, _OFFSET_FORCED_RUNS = 5, 2.8
_LAST_RUNS = 5
"""The last steps and the final check take this many long control runs, and as many forced runs."""
_FINAL_RUNS = {False: 8, True: 28}
"""The launches that measure one model's final threshold, by whether chance decides."""


def typical_iterations(study: Study) -> int:
    """Return the number of iterations to expect of one search, summed over its starts."""
    return study.settings.starts * min(study.settings.iterations, _TYPICAL_ITERATIONS)


def _iteration_cost(study: Study, climate: Climate, launches_per_run: float) -> Cost:
    """Return the cost of one iteration. A forced run takes `launches_per_run`."""
    control = Cost(climate.spin_up + climate.averaging, 1)
    forced = Cost(climate.horizon, launches_per_run)
    central = control * _CENTRAL_CONTROL_RUNS + forced * _CENTRAL_FORCED_RUNS
    return central + (control + forced * _OFFSET_FORCED_RUNS) * len(study.free_indices)


def study_cost(
    study: Study, climate: Climate, launches_per_run: float, first: Cost, by_chance: bool
) -> Cost:
    """Return the cost of the whole study, given that of its `first` control run."""
    searches = 2 if study.latest_study is not None else 1
    iterations = typical_iterations(study)
    stride = _iteration_cost(study, climate, launches_per_run)
    long_control = Cost(climate.spin_up + for_last_steps(study, climate).averaging, 1)
    last_steps = (long_control + Cost(climate.horizon, launches_per_run)) * _LAST_RUNS
    total = first
    if iterations:  # The searches of a range share their first iteration.
        total += stride * (searches * (iterations - 1) + 1) + last_steps * searches
    models = 1 + searches if iterations else 1
    final = Cost(climate.horizon, launches_per_run) * _FINAL_RUNS[by_chance]
    return total + final * models
