"""The parameters whose forced runs come nearest to the records, by nonlinear least squares.

The noise of the records is not known beforehand, so the fit is iteratively reweighted. It begins
with equal weights, which lead most surely from afar. It is then repeated with the covariance that
its own residuals show (`observations/residual_noise.py`). Each fit is scipy's trust-region
Gauss–Newton method within the bounds, with a penalty for missing any other hold.

Steps are in e-foldings.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ON_BOUND
from tipcal.observations.residual_noise import (
    Linearised,
    Weights,
    estimate_noise,
    find_misfits,
    longest_memories,
    white_noise_of,
)
from tipcal.records.responses import BestFit
from tipcal.search.context import Context
from tipcal.search.restoration_problem import RestorationProblem, Trial
from tipcal.search.restore import restore_from_afar

_REWEIGHTINGS = 2
"""The noise is estimated this often. A further estimate changes it by far less than its error."""
_MAX_EVALUATIONS = 150
"""The most points that one fit may try. With fewer, it stops early in a long, curved valley."""
_HOLD_PENALTY = 30.0
"""Missing a hold by one tolerance weighs as much as a residual of this many standard errors. With
less, the fit has to be corrected further afterwards. With more, it converges slowly."""
_RIDGE = 0.03
"""Moving by one e-folding weighs as much as a residual of this many standard errors. That is just
enough to keep a parameter still if the records do not depend on it."""


def fit_records(context: Context, problem: RestorationProblem) -> tuple[Equilibrium, BestFit]:
    """Return the best fit that meets the holds of `problem`, or raise `HoldsNotMet`."""
    study, origin = context.study, context.progress.point
    records = study.forced_records
    recovery_time = origin.timescale * study.model.dt
    # A trial of this problem has the holds' residuals, then the records'.
    with_records = replace(problem, more_residuals=partial(records.residuals, context.simulator))

    def linearised(trial: Trial) -> Linearised:
        """Return the records' plain residuals, and how they change."""
        return Linearised(
            residual=problem.split(trial.residual)[1],
            slopes=problem.split(with_records.measure_slopes(trial))[1],
            pulse_responses=records.pulse_responses(context.simulator, trial.equilibrium),
        )

    noise = white_noise_of(records)
    trial = with_records.trial_at(origin.equilibrium)
    trial = _least_squares(with_records, origin.equilibrium, trial, Weights(records, noise))
    for _ in range(_REWEIGHTINGS):
        noise = estimate_noise(records, linearised(trial), longest_memories(records, recovery_time))
        trial = _least_squares(with_records, origin.equilibrium, trial, Weights(records, noise))
    best = restore_from_afar(problem, trial.equilibrium)
    final = linearised(with_records.trial_at(best))
    misfit, misfit_blocks = find_misfits(records, final, recovery_time)
    return best, BestFit(
        parameters=best.values,
        residual=final.residual,
        chi_squared=float(np.sum(Weights(records, noise)(final.residual) ** 2)),
        noise=noise,
        misfit=misfit,
        misfit_blocks=misfit_blocks,
    )


def _least_squares(
    problem: RestorationProblem, origin: Equilibrium, start: Trial, weights: Weights
) -> Trial:
    """Return the local minimum that is reached from `start`. The ridge pulls towards `origin`."""
    space = problem.space
    usable = problem.holds.usable_fraction
    from_origin = space.step_between(origin.values, start.equilibrium.values)
    accepted = start
    trials: dict[bytes, Trial] = {}

    def terms(step: Array) -> Array:
        values = space.moved(start.equilibrium.values, step)
        try:
            trial = problem.try_step(
                accepted, space.step_between(accepted.equilibrium.values, values)
            )
        except ModelFailure:  # The solver then shortens its step.
            return np.full(len(start.residual) + len(step), np.inf)
        trials[step.tobytes()] = trial
        of_holds, of_records = problem.split(trial.residual)
        misses = of_holds - of_holds.clip(-usable, usable)
        return np.concatenate(
            [_HOLD_PENALTY * misses, weights(of_records), _RIDGE * (from_origin + step)]
        )

    def slopes(step: Array) -> Array:
        nonlocal accepted  # The solver asks for slopes only where it has accepted a step.
        accepted = trials[step.tobytes()]
        of_holds, of_records = problem.split(problem.measure_slopes(accepted))
        is_missed = np.abs(problem.split(accepted.residual)[0]) > usable
        return np.vstack(
            [
                _HOLD_PENALTY * is_missed[:, None] * of_holds,
                weights(of_records),
                _RIDGE * np.eye(len(step)),
            ]
        )

    # The solver must start strictly inside its bounds, and `moved` keeps to the true ones.
    lower, upper = space.step_bounds(start.equilibrium.values)
    bounds = np.minimum(lower, -ON_BOUND / 10), np.maximum(upper, ON_BOUND / 10)
    no_step = np.zeros(len(lower))
    scipy.optimize.least_squares(
        terms, no_step, slopes, bounds, ftol=1e-6, xtol=1e-4, max_nfev=_MAX_EVALUATIONS
    )
    return accepted
