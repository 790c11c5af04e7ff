"""The pulse method's estimates of stability, with their errors.

They come from a trial: a set of runs from one state, each with another kick (a small, sustained
change of one parameter). Stability is measured by λ and by the decay rate of the slowest mode. The
errors from noise, from the fit and from nonlinearity are added in quadrature.
"""

import math

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.methods.observables import describe_undeclared_means
from tipcal.methods.protocol import StabilityEstimate
from tipcal.methods.pulse.response import Recovery, StabilityMeasure, StepResponse
from tipcal.methods.pulse.trial import NONLINEARITY_AMPLIFICATION, Trial
from tipcal.model.equilibrium import Equilibrium
from tipcal.notices import Code, Notice
from tipcal.observations.autocovariance import autocovariance_of_modes
from tipcal.records.observed import Autocovariance
from tipcal.records.points import Kick, Mode, Point, StoredEquilibrium
from tipcal.study.study import Study

_MIN_RELATIVE_ERROR = 5e-4
"""This is added to every relative error, for what extrapolating past the runs may hide from all
tests of the fit. Less would risk overconfident intervals, and more would end searches sooner."""
_MAX_RELATIVE_ERROR = 10
"""An error that is stored is capped at this value, which keeps it finite if the fit has failed."""
_MAX_MODE_ERROR = 0.3
"""The slowest mode is reported only if its relative error is smaller. A higher limit would report
artefacts of the fit, and a lower one would withhold real modes."""


def _mode_if_certain(rate: float, angular_frequency: float, relative_error: float) -> Mode | None:
    """Return the slowest mode in the form that is stored, or None if it is too uncertain.

    The decay `rate` and the `angular_frequency` are per step, and NaN if no mode was found.
    `relative_error` is that of 1 − exp(−rate), which for a slow mode is that of the rate.
    """
    if not relative_error < _MAX_MODE_ERROR:
        return None
    # An error ε can split two nearly equal real modes into a complex pair, by about √ε.
    oscillates = angular_frequency > rate * math.sqrt(relative_error)
    return Mode(
        rate=rate,
        rate_error=relative_error * -math.expm1(-rate) / math.exp(-rate),
        angular_frequency=angular_frequency if oscillates else 0.0,
    )


def point_from_trial(trial: Trial, equilibrium: Equilibrium) -> Point:
    """Return the equilibrium and its stability, in the form that the search stores.

    The observables' means are updated to the extrapolated limit of the trial's unkicked runs.
    """
    trial.response.require_independent()
    recovery = trial.response.recovery
    errors = _relative_errors(trial)
    if trial.kicker.resolves_slowest_mode:
        mode = _slowest_mode_at_zero_kick(trial)
    else:
        error = errors[StabilityMeasure.SLOWEST_MODE]
        mode = _mode_if_certain(recovery.slowest_rate, recovery.slowest_angular_frequency, error)
    relative_error = min(errors[StabilityMeasure.AUTOCORRELATION], _MAX_RELATIVE_ERROR)
    outputs = equilibrium.outputs.copy()
    outputs[trial.study.columns] = trial.control_run.fit.limit
    updated_equilibrium = Equilibrium(equilibrium.values, trial.initial_state, outputs)
    return Point(
        stored_equilibrium=StoredEquilibrium.of(updated_equilibrium),
        eigenvalue=recovery.eigenvalue,
        eigenvalue_error=relative_error * abs(1 - recovery.eigenvalue),
        mode=mode,
        covariance=autocovariance_from_response(trial.study, recovery),
        kick=_kick_record(trial),
        # The rest describes an ensemble of noisy runs, here one member without noise.
        std=np.full(len(trial.study.tracked), np.nan),
        lengths=np.array([float(trial.plan.run_steps)]),
        noise_factors=np.zeros(1),
        member_eigenvalue=recovery.eigenvalue,
        noise_can_tip=False,
    )


def stability_estimate(trial: Trial, point: Point) -> StabilityEstimate:
    """Return the results of `trial` in the form that all methods share, given its `point`."""
    return StabilityEstimate(
        eigenvalue=point.eigenvalue,
        error=point.eigenvalue_error,
        var_matrix=trial.response.recovery.var_matrix,
        stds=point.std,
        noise_can_tip=False,
        mode=point.mode,
        notice=tuple(_warnings(trial)),
        autocovariance=point.covariance,
    )


def autocovariance_from_response(study: Study, recovery: Recovery) -> Autocovariance | None:
    """Return the autocovariance of the observables that have observed time series, if any do."""
    if not study.observed:
        return None
    rates, weights = recovery.autocovariance_terms
    observed_indices = [study.observables.index(name) for name in study.observed]
    return autocovariance_of_modes(rates, weights[observed_indices])


def _kick_record(trial: Trial) -> Kick:
    """Return the plan for kicking the model at parameters nearby, and this trial's precision."""
    plan = trial.improved_plan
    return Kick(
        size=plan.size,
        side=plan.side,
        length=plan.run_steps,
        wait=plan.lead_in_steps,
        response_size=np.abs(trial.kicked_series[-1] - trial.kicked_series[0]).max(axis=1) / 2,
        mean_error=trial.control_run.fitter.limit_error,
        rounding_error=trial.response.rounding_error.clip(None, _MAX_RELATIVE_ERROR),
    )


def _remaining_transient(trial: Trial) -> float:
    """Return the unkicked run's distance from equilibrium, as a multiple of the response's size.

    Through the model's nonlinearity, that distance distorts the response as a kick would.
    """
    tuned_count = len(trial.study.observables)
    lead_in_steps = trial.lead_in_series.shape[1]
    unkicked = trial.control_run.series[:tuned_count, lead_in_steps:]
    limit = trial.control_run.fit.limit[:tuned_count, None]
    distance = np.abs(unkicked - limit).max(axis=1)
    return float(divide_or_zero(distance, trial.response.recovery.response_size).max())


def _relative_errors(trial: Trial) -> Array:
    """Return the relative error of 1 − λ for each `StabilityMeasure`."""
    # With opposite kicks the measured nonlinearity is the cubic term, whose relative size is about
    # the square of the quadratic term's.
    quadratic_term = trial.nonlinearity if trial.plan.side else math.sqrt(trial.nonlinearity)
    nonlinearity = trial.nonlinearity + quadratic_term * _remaining_transient(trial)
    # A single mode is taken to be twice as sensitive to nonlinearity as the autocorrelation.
    amplification = NONLINEARITY_AMPLIFICATION * np.array([1, 2])
    contributions = [
        trial.response.rounding_error,
        trial.response.truncation_error,
        nonlinearity * amplification,
        np.full(len(StabilityMeasure), _MIN_RELATIVE_ERROR),
    ]
    return np.linalg.norm(contributions, axis=0)


def _slowest_mode_at_zero_kick(trial: Trial) -> Mode | None:
    """Return the slowest mode, from a straight line through its values at the outermost kicks.

    A sustained kick moves the equilibrium, and so the decay rates. In the difference of two kicked
    runs one mode may then look like two, so the response to each kick is fitted by itself.
    """
    is_kicked = trial.kicks != 0
    anomalies = trial.kicked_series[is_kicked] - trial.kicked_series[~is_kicked]
    responses = [
        StepResponse(
            anomaly[: len(trial.study.observables)],
            trial.response.recovery.outputs_are_time_averages,
        )
        for anomaly in anomalies
    ]
    rates = np.array([response.recovery.slowest_rate for response in responses])
    frequencies = np.array([response.recovery.slowest_angular_frequency for response in responses])
    scaled_kicks = trial.kicks[is_kicked] / trial.plan.size
    outermost = [0, -1]
    gradient_weights, intercept_weights = np.linalg.inv(np.vander(scaled_kicks[outermost]))
    rate = intercept_weights @ rates[outermost]
    if not rate > 0:
        return None
    angular_frequency = max(intercept_weights @ frequencies[outermost], 0)

    fit_errors = [
        np.hypot(responses[i].rounding_error, responses[i].truncation_error) for i in outermost
    ]
    mode_fit_errors = np.array(fit_errors)[:, StabilityMeasure.SLOWEST_MODE]
    rate_from_all_kicks = np.linalg.solve(np.vander(scaled_kicks), rates)[-1]
    relative_change_per_kick = abs(gradient_weights @ rates[outermost]) / rate
    relative_error = math.hypot(
        *(intercept_weights * mode_fit_errors),
        rate_from_all_kicks / rate - 1,  # This is the curvature that the kicks show.
        relative_change_per_kick**2,  # This is the curvature that the gradient suggests.
        2 * relative_change_per_kick * _remaining_transient(trial),
        _MIN_RELATIVE_ERROR,
    )
    return _mode_if_certain(rate, angular_frequency, relative_error)


def _warnings(trial: Trial) -> list[Notice]:
    """Return what the user should know about how the trial was measured."""
    warnings = []
    if trial.study.model.sampling is None:  # The user has not said whether the rows are means.
        eigenvalue = trial.response.recovery.eigenvalue
        eigenvalue_if_means = trial.response.eigenvalue_if_means()
        # A change of the timescale by under a tenth is not worth a warning.
        if eigenvalue_if_means is not None and 1 - eigenvalue_if_means > 1.1 * (1 - eigenvalue):
            warnings.append(describe_undeclared_means(trial.study, eigenvalue, eigenvalue_if_means))
    if trial.plan.side:
        direction = "raise" if trial.plan.side > 0 else "lower"
        warnings.append(
            Code.ONE_SIDED_KICKS.notice(
                f"The model responds linearly only to kicks that {direction} the forcing, so only "
                "those were used."
            )
        )
    return warnings
