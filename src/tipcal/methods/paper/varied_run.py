"""The varied run, in which the free parameters follow AR(1) series about their current values.

It supplies the data for step 4 of Pals et al., "Targeted Calibration to Adjust Stability Biases in
Complex Dynamical System Models". Each step is taken twice from the same state, with the varied and
with the unvaried parameters. `fit.py` regresses the difference on the parameters' anomalies.

A series' standard deviation is its *amplitude*.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.paper.amplitudes import state_noise_factor
from tipcal.methods.paper.fit import min_steps_to_fit
from tipcal.methods.paper.records import VariedRunRecord
from tipcal.methods.paper.settings import settings_of
from tipcal.records.runs import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.guards import immediate_failure, require_return_to_equilibrium
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.runs import VariedRun
from tipcal.statistics.finite_differences import slopes_by_parameter
from tipcal.statistics.regression import stds_of_terms
from tipcal.study.study import Study

_TIMESCALES_WITH_HIDDEN_STATE = 1000
"""If the observables do not show all of the state, the run lasts this many timescales. The hidden
state acts as noise in the regression, so a shorter run would give noisier derivatives."""
_JACKKNIFE_BLOCKS = 8
"""The run's sums of products are kept in this many consecutive blocks. Fewer would make the errors
from their scatter noisier, and each further one costs a regression."""
_AMPLITUDE_FRACTIONS = (1, 0.25, 0.01)
"""The run is tried with these fractions of the amplitudes in turn, until the model does not fail.
Each further attempt would cost a whole run."""


def has_hidden_state(study: Study) -> bool:
    """Return whether the model has more state variables than the study has observables."""
    return len(study.model.state) > len(study.observables)


def min_steps_for_hidden_state(study: Study, timescale: float) -> float:
    """Return the steps that it takes to average out hidden state, or 0 if there is none."""
    return _TIMESCALES_WITH_HIDDEN_STATE * timescale if has_hidden_state(study) else 0


def run_with_varied_parameters(context: Context) -> VariedRunRecord:
    """Return this job's share of the varied run, or a record of how it failed.

    After a failure it is repeated with smaller amplitudes. A parameter that makes the model fail on
    one side of its value is then varied only to the other side.
    """
    space = context.space
    bounds = (space.lower, space.upper)
    last_failure = ""
    for fraction in _AMPLITUDE_FRACTIONS:
        if last_failure:
            bounds = _safe_bounds(context, fraction * context.records["noise"].amplitude)
        lower, upper = bounds
        if last_failure and (lower == upper).all():
            break
        try:
            record = _attempt_run(context, fraction, bounds)
        except ModelFailure as failure:
            last_failure = str(failure)
            continue
        unvaried = [context.study.parameters[i] for i in np.flatnonzero(lower == upper)]
        problems = "\n".join(describe_unknown_slope(name, last_failure) for name in unvaried)
        # Only the first job stores a series, and it also measures how the equilibrium moves.
        needs_mean_slopes = (
            record.series is not None
            and settings_of(context.study).safeguards
            and len(context.study.model.state) > 1
        )
        mean_slopes = _equilibrium_slopes(context) if needs_mean_slopes else None
        return record.replace(problems=problems, mean_slope=mean_slopes)
    return VariedRunRecord(steps=0, failure=last_failure)


def _run_length(context: Context) -> int:
    """Return the steps of this job's run. By default all jobs together match the fixed run."""
    study = context.study
    settings = settings_of(study)
    assert context.var_fit.var is not None
    total_steps = settings.varied_run.steps or max(
        context.var_fit.var.samples,
        min_steps_to_fit(len(study.free_indices), len(study.observables)),
        round(min_steps_for_hidden_state(study, context.progress.point.timescale)),
    )
    return total_steps // settings.members


def _attempt_run(context: Context, fraction: float, bounds: tuple[Array, Array]) -> VariedRunRecord:
    """Return a run with this `fraction` of the amplitudes, or raise `ModelFailure`."""
    study = context.study
    point = context.progress.point
    n_observables = len(study.observables)
    amplitudes = fraction * context.records["noise"].amplitude
    steps = _run_length(context)
    n_series = n_observables + len(study.free_indices)
    window = study.window(n_series) if context.part == 0 else 0  # These steps are stored.
    run = VariedRun(
        context.simulator,
        point.equilibrium,
        study.columns[:n_observables],
        context.stream("varied_run").scaled(state_noise_factor(context)),
        study.free_indices,
        amplitudes,
        context.records["noise"].persistence,
        bounds,
        window,
    )
    blocks = run.extend(steps, _JACKKNIFE_BLOCKS)
    if steps > point.timescale:  # A shorter run ends too soon for tipping to matter.
        stds = stds_of_terms(blocks, n_observables)
        require_return_to_equilibrium(run, stds, study.settings.equilibration, point.timescale)

    # The terms are 1, the observables, those that hold the parameters' anomalies, and the
    # differences. The anomalies are to be stored in units of the full amplitudes.
    units = np.ones(run.width)
    units[1 + n_observables : -n_observables] = fraction
    return VariedRunRecord(
        steps=0,  # The stage fills in the cost of its job.
        moments=(blocks * np.outer(units, units))[None],
        direct_effect=_direct_effect(context, amplitudes, bounds),
        notice=study.window_notice(n_series, steps),
        series=run.series[:, :n_observables] if window else None,
        parameter_series=run.series[:, n_observables:] if window else None,
    )


def _equilibrium_slopes(context: Context) -> Array:
    """Return the shift of the equilibrium per e-folding, as (observable, parameter).

    It comes from finite differences of equilibria. The regression over one step misses hidden
    state, and its errors would make means that depend on each other seem independent.
    """
    study = context.study
    base = context.progress.point.equilibrium

    def mean_change(values: Array) -> Array:
        return (context.method.settle(context, base, values).outputs - base.outputs)[study.columns]

    # Equilibria have no sampling error, so the offsets can be small. If the model fails on both
    # sides, so does any step that moves that parameter, and the search then finds its bounds.
    return slopes_by_parameter(context.space, base.values, mean_change, len(study.tracked), 1e-4)[0]


def _safe_bounds(context: Context, amplitudes: Array) -> tuple[Array, Array]:
    """Return lower and upper bounds that keep each parameter off any side where the model fails."""
    equilibrium = context.progress.point.equilibrium
    space = context.space
    lower = space.lower.copy()
    upper = space.upper.copy()
    for i, index in enumerate(space.free_indices):
        current = equilibrium.values[index]
        for bound, sign in ((lower, -1), (upper, 1)):
            # A series practically never goes beyond six standard deviations.
            extreme_values = equilibrium.values.copy()
            extreme_values[index] = np.clip(current + 6 * sign * amplitudes[i], lower[i], upper[i])
            if immediate_failure(context.simulator, equilibrium, extreme_values):
                bound[i] = current
    return lower, upper


def _direct_effect(context: Context, amplitudes: Array, bounds: tuple[Array, Array]) -> Array:
    """Return d observable / d parameter at fixed state, as (observable, parameter).

    It is nonzero where the model's function `observe` itself uses a parameter. The varied run
    leaves that out, as it observes both of its steps with the unvaried parameters.
    """
    study = context.study
    equilibrium = context.progress.point.equilibrium
    simulator = context.simulator
    assert isinstance(simulator, PythonSimulator)
    lower, upper = bounds
    columns = study.columns[: len(study.observables)]
    effect = np.zeros((len(columns), len(study.free_indices)))
    for i, index in enumerate(study.free_indices):
        low = equilibrium.values.copy()
        high = equilibrium.values.copy()
        low[index] = max(low[index] - amplitudes[i], lower[i])
        high[index] = min(high[index] + amplitudes[i], upper[i])
        if high[index] > low[index]:
            high_outputs = simulator.outputs(equilibrium.state, high)
            low_outputs = simulator.outputs(equilibrium.state, low)
            effect[:, i] = (high_outputs - low_outputs)[columns] / (high[index] - low[index])
    return effect
