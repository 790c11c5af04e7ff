"""Gathering a study's iterations into one table."""

from collections.abc import Callable, Sequence

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.model.equilibrium import recovery_time
from tipcal.outcome.cautions import cautions
from tipcal.records.iteration import Progress, VarFit
from tipcal.records.results import FinalCheck, History


def compile_history(
    study: Study, chains: Sequence[Sequence[VarFit]], ends: Sequence[Progress], check: FinalCheck
) -> History:
    """`chains` holds each start's fits, all beginning with the starting model's."""
    fits = chains[check.best_start - 1]
    rows, blank = len(fits), np.full(len(study.tracked), np.nan)
    points = [fit.progress.best for fit in fits]
    eigenvalues = np.array([point.eigenvalue if point else np.nan for point in points])
    rates = np.array([point.mode.rate if point and point.mode else np.nan for point in points])

    def so_far(cost: Callable[[Progress], int], of_check: int) -> Array:
        total = np.zeros(rows)
        for start, (chain, end) in enumerate(zip(chains, ends, strict=True)):
            own = [cost(fit.progress) for fit in chain] + [cost(end)] * rows
            total += [own[0] if start == 0 else 0, *own[1:rows]]
        total[-1] = sum(map(cost, ends)) + of_check
        return total

    launches = so_far(lambda progress: progress.launches or 0, check.check_launches or 0)
    means, errors = [], []
    for fit in fits:
        measured = fit.var if fit.accepted else None
        means.append(measured.run_mean if measured else blank)
        errors.append(measured.run_mean_error if measured else blank)
    accepted = np.array([fit.accepted for fit in fits])
    return History(
        iteration=np.arange(rows),
        parameter_value=np.array([p.equilibrium.values if p else study.values for p in points])[
            :, study.free
        ],
        eigenvalue=eigenvalues,
        eigenvalue_error=np.array(
            [point.eigenvalue_error if point else np.nan for point in points]
        ),
        timescale=np.array([recovery_time(value, study.model.dt) for value in eigenvalues]),
        decay_time=study.model.dt / rates if np.isfinite(rates).any() else None,
        search_threshold=np.array(
            [
                p.tipping.forcing if p and p.tipping and p.tipping.kind != "none" else np.nan
                for p in points
            ]
        )
        if study.tunes_threshold
        else None,
        observable_mean=np.array(
            [p.equilibrium.outputs[study.columns] if p else blank for p in points]
        ),
        observable_std=np.array([point.std if point else blank for point in points]),
        run_mean=np.array(means),
        run_mean_error=np.array(errors),
        model_steps=so_far(lambda progress: progress.model_steps, check.steps),
        launches=launches if launches.any() else None,
        accepted=accepted,
        step_fraction=np.array([fit.fraction for fit in fits]) * accepted,
        rejected_trials=np.array([fit.rejected_trials for fit in fits]),
        lower_bound=study.bounds[0],
        upper_bound=study.bounds[1],
        status=str(check.progress.status),
        reason=check.progress.reason,
        notice="\n".join(dict.fromkeys(line for fit in fits for line in fit.notice.splitlines())),
        warnings="\n".join(cautions(study, fits, check)),
    )
