"""Feasibility restoration: moving the parameters until the held quantities are within tolerance.

Both algorithms are quasi-Newton iterations. Each takes the least step that satisfies the linearised
holds, evaluates the model there, and improves the slopes by a Broyden update. `restore_after_step`
expects a short way back. `restore_from_afar` adds a trust region, second-order corrections and
fresh finite differences (see Nocedal and Wright, Numerical Optimization, for all three).

A residual is a held quantity's distance from its wanted value, in tolerances, and the violation is
the sum of their excesses. Steps are in e-foldings, and slopes have the shape (hold, parameter).
"""

import numpy as np
import scipy

from tipcal.arrays import Array, divide_or_zero
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import STEP_ROUNDING
from tipcal.search.restoration_problem import RestorationProblem, Trial
from tipcal.search.trust_region import GOOD_GAIN_RATIO, MAX_RADIUS

_MAX_CORRECTIONS = 12
"""The most corrections that may follow one step. Each costs a run to equilibrium, but with too few
a step is shortened that could have been kept."""
_MAX_ITERATIONS = 100
"""The most iterations of `restore_from_afar`. More make an infeasible study slower to say so, and
fewer call holds infeasible that are only far away."""
_MAX_RESTORING_RADIUS = MAX_RADIUS / 2
"""The largest trust-region radius, in e-foldings. With a larger one more steps tip the model, and
with a smaller one distant holds take more iterations."""
_MIN_PREDICTED_REDUCTION = 1e-3
"""If the best step would remove less than this fraction of the violation, the search has stalled. A
smaller value spends runs on a local minimum, and a larger one gives up on distant holds."""
_VERY_GOOD_GAIN_RATIO = 0.7
"""The radius doubles after a step that achieves this fraction of its predicted reduction. A higher
value keeps steps short, and a lower one leads to more steps that fail."""
_MAX_CONTRACTION = 0.7
"""A second-order correction must shrink the linear model's error to this fraction. A higher value
spends runs on slow convergence, and a lower one abandons steps that could be saved."""
_REGULARISATION = 0.3
"""In a second-order correction, moving one e-folding weighs as much as an error of this many
tolerances. With less, weak slopes cause long corrections; with more, the corrections fall short."""
_SLOPE_UNCERTAINTY = 0.2
"""After a long step, each slope of a hold is taken to be off by this share of them all. With more,
the errors of a noisy hold are mistaken for its slopes; with less, wrong slopes last too long."""


def broyden_update(
    slopes: Array, step: Array, residual_change: Array, error: Array | float = 0.0
) -> Array:
    """Return the matrix nearest to `slopes` that maps `step` to `residual_change`.

    If the residuals have an `error`, each row goes only as far as a Kalman filter would take it. So
    a step whose effect is lost in that error changes nothing.
    """
    uncertainty = (_SLOPE_UNCERTAINTY * np.linalg.norm(slopes, axis=1)) ** 2
    # A change is the difference of two measurements, and so has twice the variance of one.
    weights = step @ step + divide_or_zero(2 * np.square(error), uncertainty)
    return slopes + np.outer((residual_change - slopes @ step) / weights, step)


def restore_after_step(
    problem: RestorationProblem, start: Equilibrium, hold_slopes: Array | None, radius: float
) -> Equilibrium:
    """Return an equilibrium near `start` that meets the holds, or raise `HoldsNotMet`.

    `hold_slopes` are those of the held quantities, and are measured if they are None. No correction
    is longer than `radius`. The caller has to check that the model has not tipped.
    """
    trial = problem.trial_at(start)
    slopes = None if hold_slopes is None else problem.in_tolerances(hold_slopes)
    for _ in range(_MAX_CORRECTIONS):
        violation = problem.violation(trial.residual)
        if violation == 0:
            break
        if slopes is None:
            slopes = problem.measure_slopes(trial)
        step = problem.least_correction(trial, slopes, radius)
        if problem.violation(trial.residual + slopes @ step) >= violation / 2:
            break  # The holds are too far away, so the caller's step was too long.
        try:
            corrected = problem.try_step(trial, step, check_basin=False)
        except ModelFailure:
            radius = _radius_after_failure(step)
            continue
        slopes = broyden_update(
            slopes, step, corrected.residual - trial.residual, problem.residual_error
        )
        if problem.violation(corrected.residual) < violation:
            trial = corrected
    problem.require_holds_met(trial)
    return trial.equilibrium


def restore_from_afar(
    problem: RestorationProblem, start: Equilibrium, hold_slopes: Array | None = None
) -> Equilibrium:
    """Return an equilibrium in the basin of `start` that meets the holds, or raise `HoldsNotMet`.

    `hold_slopes` are those of the held quantities at `start`, and are measured if they are None.

    Slopes that come from the caller or from Broyden updates are only estimates, so they are
    measured anew if they fail. If freshly measured slopes show no way on, there is none.
    """
    best = problem.trial_at(start)
    slopes = None if hold_slopes is None else problem.in_tolerances(hold_slopes)
    are_slopes_measured = False
    radius = 1.0  # e-foldings
    for _ in range(_MAX_ITERATIONS):
        violation = problem.violation(best.residual)
        if violation == 0:
            break
        if slopes is None:
            slopes = problem.measure_slopes(best)
            are_slopes_measured = True
        step = problem.least_correction(best, slopes, radius)
        predicted_reduction = violation - problem.violation(best.residual + slopes @ step)
        if predicted_reduction <= _MIN_PREDICTED_REDUCTION * violation:
            if are_slopes_measured:
                break
            slopes = None
            continue
        try:
            trial = problem.try_step(best, step)
        except ModelFailure:
            radius = _radius_after_failure(step)
            continue
        wanted_violation = violation - GOOD_GAIN_RATIO * predicted_reduction
        trial, step = _second_order_correction(problem, best, slopes, trial, step, wanted_violation)
        gain_ratio = (violation - problem.violation(trial.residual)) / predicted_reduction

        if are_slopes_measured or gain_ratio >= GOOD_GAIN_RATIO:
            residual_change = trial.residual - best.residual
            slopes = broyden_update(slopes, step, residual_change, problem.residual_error)
            are_slopes_measured = False
        else:
            slopes = None

        if gain_ratio > _VERY_GOOD_GAIN_RATIO:
            radius = min(2 * radius, _MAX_RESTORING_RADIUS)
        if gain_ratio > 0:
            best = trial
        else:
            radius = _radius_after_failure(step)
    problem.require_holds_met(best)
    return best.equilibrium


def _second_order_correction(
    problem: RestorationProblem,
    origin: Trial,
    slopes: Array,
    trial: Trial,
    step: Array,
    wanted_violation: float,
) -> tuple[Trial, Array]:
    """Return the corrected trial, and the whole step to it from `origin`.

    A long, straight step violates a tight hold that is curved, however well it serves the others.
    So the part of its effect that the slopes did not predict is undone by regularised least
    squares, until the violation is down to `wanted_violation` or the corrections stop converging.
    """
    predicted_residual = origin.residual + slopes @ step
    matrix = np.vstack([slopes, _REGULARISATION * np.eye(len(step))])
    for _ in range(_MAX_CORRECTIONS):
        if problem.violation(trial.residual) <= wanted_violation:
            break
        error = predicted_residual - trial.residual
        bounds = problem.space.step_bounds(trial.equilibrium.values).within(np.abs(step).max() / 2)
        correction = scipy.optimize.lsq_linear(
            matrix,
            np.append(error, np.zeros(len(step))),
            bounds=(bounds.lower, bounds.upper + STEP_ROUNDING),  # It refuses equal bounds.
            method="bvls",
        ).x
        try:
            corrected = problem.try_step(trial, correction)
        except ModelFailure:
            break
        remaining_error = predicted_residual - corrected.residual
        if np.linalg.norm(remaining_error) > _MAX_CONTRACTION * np.linalg.norm(error):
            break
        trial = corrected
        step = step + correction
    return trial, step


def _radius_after_failure(step: Array) -> float:
    """Return the trust-region radius after a step that failed: half of the step's length."""
    return np.abs(step).max() / 2
