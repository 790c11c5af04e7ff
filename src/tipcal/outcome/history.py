"""Gathering the iterations of a study into the table of history.nc.

The table shows the best start, and counts the cost of all. Each iteration leaves a `VarFit`, which
holds its measurement of stability and the best `Point` so far.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import recovery_time
from tipcal.outcome.cautions import cautions
from tipcal.records.fits import VarFit, VarModel
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.records.results import FinalCheck, History
from tipcal.study.study import Study


def compile_history(
    study: Study,
    fits_by_start: Sequence[Sequence[VarFit]],
    ends: Sequence[Progress],
    check: FinalCheck,
) -> History:
    """Return the table of the best start, with a row for each iteration and NaN where unknown.

    Every start's fits begin with that of the starting model. `ends` holds each start's last state.
    """
    fits = fits_by_start[check.best_start - 1]
    unknown_observables = np.full(len(study.tracked), np.nan)

    def column(value_at: Callable[[Point], float | Array], default: float | Array) -> Array:
        """Return a value for each iteration's best point, or `default` where there is none."""
        points = [fit.progress.best for fit in fits]
        return np.array([value_at(point) if point else default for point in points])

    def run_column(value_of: Callable[[VarModel], Array]) -> Array:
        """Return a statistic of the observables in each accepted iteration's run with noise."""
        var_models = [fit.var if fit.accepted else None for fit in fits]
        return np.array([value_of(var) if var else unknown_observables for var in var_models])

    def cumulative(cost_of: Callable[[Progress], int], cost_of_check: int) -> Array:
        """Return the cost of all starts together, up to each iteration.

        The last row has the final check, and all of any start that took more iterations than this.
        """
        total = np.zeros(len(fits))
        total[0] = cost_of(fits_by_start[0][0].progress)  # The starts share their first iteration.
        for own_fits, end in zip(fits_by_start, ends, strict=True):
            for row in range(1, len(fits)):
                total[row] += cost_of(own_fits[row].progress if row < len(own_fits) else end)
        total[-1] = sum(cost_of(end) for end in ends) + cost_of_check
        return total

    eigenvalues = column(lambda point: point.eigenvalue, np.nan)
    decay_rates = column(lambda point: point.mode.rate if point.mode else np.nan, np.nan)
    launches = cumulative(lambda progress: progress.launches or 0, check.check_launches or 0)
    accepted = np.array([fit.accepted for fit in fits])
    return History(
        iteration=np.arange(len(fits)),
        parameter_value=column(lambda point: point.equilibrium.values, study.values)[
            :, study.free_indices
        ],
        eigenvalue=eigenvalues,
        eigenvalue_error=column(lambda point: point.eigenvalue_error, np.nan),
        timescale=np.array([recovery_time(value, study.model.dt) for value in eigenvalues]),
        decay_time=study.model.dt / decay_rates if np.isfinite(decay_rates).any() else None,
        search_threshold=column(_threshold, np.nan) if study.tunes_threshold else None,
        observable_mean=column(
            lambda point: point.equilibrium.outputs[study.columns], unknown_observables
        ),
        observable_std=column(lambda point: point.std, unknown_observables),
        run_mean=run_column(lambda var: var.run_mean),
        run_mean_error=run_column(lambda var: var.run_mean_error),
        model_steps=cumulative(lambda progress: progress.model_steps, check.steps),
        launches=launches if launches.any() else None,
        accepted=accepted,
        step_fraction=np.array([fit.fraction if fit.accepted else 0.0 for fit in fits], float),
        rejected_trials=np.array([fit.rejected_trials for fit in fits]),
        lower_bound=study.bounds[0],
        upper_bound=study.bounds[1],
        status=str(check.progress.status),
        reason=check.progress.reason,
        notice=tuple(dict.fromkeys(notice for fit in fits for notice in fit.notice)),
        warnings=tuple(cautions(study, fits, check)),
    )


def _threshold(point: Point) -> float:
    """Return the forcing at which the model tips, or NaN if it does not."""
    if point.tipping is None or point.tipping.kind == "none":
        return np.nan
    return point.tipping.forcing
