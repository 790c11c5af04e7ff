"""Finding equilibria for the pulse method, by extrapolating noise-free runs.

A run's approach to equilibrium is fitted as a sum of decaying modes (see `dynamics.approach`). The
run stops as soon as the fit gives the limit precisely enough, so the state is not quite there yet.
The fit's residual is called noise. It consists of rounding errors and internal variability. A
distance within three times the noise cannot be resolved, and is accepted.

A kick is the small change of one parameter by which the pulse method measures stability.
"""

from functools import partial

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.settling.approach import (
    MIN_RUN_STEPS,
    RELATIVE_NOISE_FLOOR,
    SettlingRun,
    run_until_settled,
)
from tipcal.dynamics.settling.run_lengths import step_limit
from tipcal.methods.pulse.kicks import stored_kick
from tipcal.model.equilibrium import Equilibrium
from tipcal.notices import Code
from tipcal.records.points import Point
from tipcal.search.context import Context
from tipcal.search.guards import require_reversible
from tipcal.search.holds import Holds
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.regression import THREE_SIGMA
from tipcal.statistics.time_means import linear_trend
from tipcal.study.study import Study

_SPIN_UP_TOLERANCE = 1e-3
"""By default the spin-up ends within this relative distance of the equilibrium. A smaller value
would cost steps for little, since the model runs on before it is kicked."""

_MIN_DRIFT_STEPS = 4096
"""An output counts as drifting only after a run of this length. A shorter run would take more slow
approaches for drifts, and a longer one costs steps."""
_MAX_DRIFT_CURVATURE = 1e-3
"""A drift departs from a straight line by at most this share of its change. An approach to
equilibrium is that straight only if its decay time is tens of times the length of the run."""

# Smaller values of the next three take longer runs. With larger ones the search misjudges whether
# the holds are met, or overlooks that the model is about to tip.
_HELD_MEAN_PRECISION = 0.01
"""A held mean is extrapolated to within this share of its tolerance."""
_VIOLATION_PRECISION = 0.05
"""While a hold is violated, it is enough to know the means to this share of the violation."""
_MAX_REMAINING_SHARE = 0.2
"""A run goes on until its distance from the limit is under this share of the distance covered."""

_SMALL_PARAMETER_CHANGE = 0.05
"""After a smaller relative change of the parameters the approach is nearly linear, so a shorter run
is tried first. If that does not suffice, it costs one more launch of the program."""


def spin_up(study: Study, simulator: Simulator) -> Equilibrium:
    """Return the equilibrium that an external program reaches from its initial state.

    An output that only drifts steadily is given its last value, and a warning is left in the
    simulator's `notices`.
    """
    settings = study.settings.equilibration
    tolerance = settings.tolerance or _SPIN_UP_TOLERANCE
    columns = np.arange(len(study.model.outputs))

    def distance_over_tolerance(run: SettlingRun) -> Array:
        # A tenth of the output's size gives a scale even to one that has hardly moved.
        scale = run.output_range + np.abs(run.fit.limit) / 10
        # A residual of over a hundredth of the scale is a poor fit, and is not excused as noise.
        noise = np.minimum(run.fit.noise, scale / 100)
        return divide_or_zero(run.remaining_distance, tolerance * scale + THREE_SIGMA * noise)

    def distance_unless_drifting(run: SettlingRun) -> Array:
        return np.where(_drifts_steadily(run), 0, distance_over_tolerance(run))

    first_steps = settings.steps + MIN_RUN_STEPS
    max_steps = step_limit(settings, None)
    run = run_until_settled(
        simulator,
        study.state,
        study.values,
        columns,
        first_steps,
        max_steps,
        distance_unless_drifting,
    )
    equilibrium = run.equilibrium(study.values, columns)
    second_half = run.series[:, run.rows // 2 :]
    for column in np.flatnonzero(distance_over_tolerance(run) > 1):
        equilibrium.outputs[column] = run.last_outputs[column]
        changes, _ = linear_trend(second_half)
        drift_per_step = changes[column] / second_half.shape[1]
        simulator.notices.append(
            Code.STILL_DRIFTING.notice(
                f"After {run.rows} steps, {study.model.outputs[column]} still drifts steadily, by "
                f"{drift_per_step:.2g} a step. Its last value is used as its mean, but is not an "
                "equilibrium. If it is approaching one very slowly, raise equilibration.steps."
            )
        )
    return equilibrium


def _drifts_steadily(run: SettlingRun) -> Array:
    """Return which outputs follow a straight line through the last three quarters of a long run."""
    if run.rows < _MIN_DRIFT_STEPS:
        return np.zeros(len(run.series), bool)
    change, residuals = linear_trend(run.series[:, run.rows // 4 :])
    # Curvature sets the middle third of the residuals apart from the outer thirds.
    thirds = np.array_split(residuals, 3, axis=1)
    curvature = np.ptp([third.mean(axis=1) for third in thirds], axis=0)
    # The quietest eighth is the least affected by curvature or by a transient.
    eighths = np.array_split(residuals, 8, axis=1)
    noise = np.min([eighth.std(axis=1) for eighth in eighths], axis=0)
    is_straight = curvature <= _MAX_DRIFT_CURVATURE * np.abs(change) + noise
    # The scatter about the line must be uniform in time, and smaller than the drift itself.
    max_scatter = np.minimum(2 * noise, np.abs(change)) + run.noise_floor
    return is_straight & (residuals.std(axis=1) <= max_scatter)


def extrapolate_equilibrium(
    context: Context, start: Equilibrium, parameter_values: Array, holds: Holds | None
) -> Equilibrium:
    """Return the equilibrium that the model approaches from `start` at `parameter_values`.

    Its outputs are limits, as precise as the `holds` need them. Its state is the end of the run.
    """
    settings = context.study.settings.equilibration
    columns = context.study.columns
    kick = stored_kick(context.progress.point)
    context.simulator.start_run()
    is_small_change = np.allclose(
        parameter_values, start.values, rtol=_SMALL_PARAMETER_CHANGE, atol=0
    )
    # The first run is as long as a kicked run, or as the longer run that precedes the kicks.
    first_steps = settings.steps + (kick.length if is_small_change else kick.wait)
    # The limit allows 3000 of the timescales that it is given, which makes 100 kicked runs.
    max_steps = step_limit(settings, kick.length / 30)
    run = run_until_settled(
        context.simulator,
        start.state,
        parameter_values,
        columns,
        first_steps,
        max_steps,
        partial(_error_over_tolerance, kick_response=kick.response_size, holds=holds),
    )
    return run.equilibrium(parameter_values, columns)


def _error_over_tolerance(run: SettlingRun, kick_response: Array, holds: Holds | None) -> Array:
    """Return a ratio for each observable that is at most 1 once `run` is long enough.

    The limit must be known precisely, and the run must have come near it. `kick_response` is how
    far a kick moves each observable, and stands in for the distance covered if that is less.
    """
    noise = run.fit.noise
    # The remaining distance includes the largest of many residuals, so it gets a wider margin.
    allowed_distance = (
        _MAX_REMAINING_SHARE * np.maximum(run.output_range, kick_response) + 5 * noise
    )
    allowed_error = allowed_distance.copy()
    if holds is not None:
        is_mean = holds.is_mean
        # Residuals are in units of the tolerance, so a hold is violated beyond 1.
        violations = np.abs(holds.residual(run.fit.limit[holds.tracked_indices]))[is_mean] - 1
        precision = max(_HELD_MEAN_PRECISION, _VIOLATION_PRECISION * violations.max(initial=0))
        allowed_error[holds.tracked_indices[is_mean]] = precision * holds.tolerance[is_mean]
    noise_floor = THREE_SIGMA * np.minimum(noise, _MAX_REMAINING_SHARE * kick_response)
    # A trace of the outputs' last digits keeps the tolerance above zero.
    allowed_error = np.maximum(allowed_error, noise_floor) + 1e-3 * run.noise_floor
    return np.maximum(
        divide_or_zero(run.fitter.limit_error, allowed_error),
        divide_or_zero(run.remaining_distance, allowed_distance + run.noise_floor),
    )


def require_same_basin(context: Context, old: Point, new: Equilibrium) -> None:
    """Raise `LeftBasin` unless restoring the `old` parameters brings the model back from `new`."""
    columns = context.study.columns
    old_means = old.equilibrium.outputs[columns]
    scale = stored_kick(old).response_size + RELATIVE_NOISE_FLOOR * np.abs(old_means)

    def distance_from_old(equilibrium: Equilibrium) -> float:
        """Return the largest shift of an observable, in units of its response to a kick."""
        return float(np.abs(divide_or_zero(equilibrium.outputs[columns] - old_means, scale)).max())

    go_back = partial(extrapolate_equilibrium, context, new, old.equilibrium.values, None)
    # A kick moves the model by one of those units, and does not tip it.
    require_reversible(new, go_back, distance_from_old, resolution=1)
