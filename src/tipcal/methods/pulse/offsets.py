"""The pulse method's derivatives by the parameters, from one-sided finite differences.

The fixed run has measured the response to a kick (a small, sustained change of the forcing). It is
repeated with one tuned parameter offset: first an unkicked lead-in run, in which the transient from
the offset fades, and then one kicked run.

A parameter's offset is in e-foldings. 1 − λ is called the spectral gap. An offset's effect is the
change that it causes in log(1 − λ), the log gap. A `point` is the search's current parameters with
their measurements.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.settling.decay import VectorFitter
from tipcal.errors import ModelFailure
from tipcal.methods.pulse.estimates import autocovariance_from_response
from tipcal.methods.pulse.kicks import Kicker, secant_response, stored_kick
from tipcal.methods.pulse.records import KickedRun, OffsetKicks, PulseFit
from tipcal.methods.pulse.response import Recovery, StabilityMeasure, StepResponse
from tipcal.model.parameter_space import ParameterSpace
from tipcal.records.runs import Offsets, describe_unknown_slope
from tipcal.search.context import Context
from tipcal.statistics.finite_differences import one_sided_difference
from tipcal.statistics.var import mode_slopes

_OFFSET_LIMITS = (0.01, 0.2)
"""The offsets that the rounding error suggests are kept within these e-foldings. Smaller ones would
be lost in the fit's other errors, and larger ones would be biased by curvature."""
_TARGET_EFFECT = 0.05
"""A sensitive parameter's offset is reduced to have this effect. Curvature biases a slope by about
half the effect, while a smaller effect stands out less from rounding."""
_MIN_EFFECT_OVER_ROUNDING = 10
"""An offset is planned to keep an effect of this many rounding errors, even above the target. A
larger ratio trades noise in the slope for bias from curvature."""
_MAX_EFFECT_OVER_TARGET = 4
"""The runs are repeated with a smaller offset if its effect is more than this many times the
target. A larger ratio admits more bias from curvature, and a smaller one costs more runs."""
_EXTRAPOLATION_TOLERANCE = 0.02
"""Extrapolating the offset's transient may change the effect by this share, which is about what
curvature does anyway. With a smaller share, the transient would more often cost a run."""


def _rounding_error(context: Context) -> float:
    """Return the error from rounding of the log gap that the study tunes."""
    errors = stored_kick(context.progress.point).rounding_error
    if context.study.tunes_slowest_mode:
        return errors[StabilityMeasure.SLOWEST_MODE]
    return errors[StabilityMeasure.AUTOCORRELATION]


def choose_offsets(context: Context, space: ParameterSpace) -> Array:
    """Return the offset to try first for each tuned parameter, in e-foldings.

    A slope's error from curvature grows as the offset, and that from rounding falls as its inverse.
    So the best offset is a few times the square root of the rounding error.
    """
    rounding_error = _rounding_error(context)
    sizes = np.full(
        len(space.free_indices), np.clip(4 * math.sqrt(rounding_error), *_OFFSET_LIMITS)
    )
    if context.last_proposal is not None:
        expected_effects = sizes * np.abs(context.last_proposal.slope)
        wanted_effect = max(_TARGET_EFFECT, _MIN_EFFECT_OVER_ROUNDING * rounding_error)
        sizes /= np.maximum(1, expected_effects / wanted_effect)
    return space.offsets_within_bounds(context.progress.point.equilibrium.values, sizes)


@dataclass(frozen=True)
class _OffsetResult:
    """What the runs with one parameter offset have measured."""

    recovery: Recovery
    """The fitted response to the kick, at the offset parameters."""
    log_gap_change: float
    mean_change: Array
    """The shift of each observable's equilibrium value."""


@dataclass(frozen=True)
class _OffsetExperiment:
    """The fixed run, and the means to repeat it at other parameter values and compare the two.

    All series are (observable, step). A transient is the difference that the offset makes to an
    unkicked run, and a response change is the difference that it makes to the response to a kick.
    """

    kicker: Kicker
    fixed_run: KickedRun
    rounding_error: float

    @cached_property
    def base_response(self) -> StepResponse:
        """The fixed run's response, from its two outermost kicks."""
        return secant_response(self.kicker.study, self.fixed_run.kicked_series)

    @cached_property
    def _unkicked_series(self) -> Array:
        return self.fixed_run.kicked_series[np.abs(self.fixed_run.kicks).argmin()]

    @cached_property
    def _single_kick_response(self) -> StepResponse:
        """The fixed run's response to its last kick alone."""
        series = self._tuned_only(self.fixed_run.kicked_series[-1] - self._unkicked_series)
        return StepResponse(series, self.base_response.recovery.outputs_are_time_averages)

    def repeat_at(self, parameter_values: Array) -> _OffsetResult:
        """Return what changes when the fixed run's last kick is repeated at `parameter_values`.

        The transient that outlasts the lead-in is extrapolated from it. Only if that is too
        uncertain does a further, unkicked run measure it.
        """
        run = self.fixed_run
        lead_in_steps = run.lead_in_series.shape[1]
        run_steps = run.kicked_series.shape[2]
        lead_in = self.kicker.run(run.point.equilibrium.state, parameter_values, lead_in_steps)
        kicked = self.kicker.run(lead_in.state, parameter_values, run_steps, run.kicks[-1])
        total_change = kicked.series - run.kicked_series[-1]

        transient, *alternatives = _extrapolations(lead_in.series - run.lead_in_series, run_steps)
        effect = self._log_gap_change(total_change - transient)
        tolerance = 2 * self.rounding_error + _EXTRAPOLATION_TOLERANCE * abs(effect)
        other_effects = (self._log_gap_change(total_change - other) for other in alternatives)
        if not all(abs(other_effect - effect) < tolerance for other_effect in other_effects):
            unkicked = self.kicker.run(lead_in.state, parameter_values, run_steps)
            transient = unkicked.series - self._unkicked_series
            effect = self._log_gap_change(total_change - transient)

        # The transient decays with the known modes, and its limit is the shift of the equilibrium.
        base = self.base_response.recovery
        transient_fit = VectorFitter(transient).fit_amplitudes(
            base.fit.poles[base.significant_modes]
        )
        return _OffsetResult(
            recovery=self._changed_recovery(total_change - transient),
            log_gap_change=effect,
            mean_change=transient_fit.limit,
        )

    def _tuned_only(self, series: Array) -> Array:
        """Return the series of the observables whose stability is tuned, which come first."""
        return series[: len(self.kicker.study.observables)]

    def _changed_recovery(self, response_change: Array) -> Recovery:
        """Return the new fit of the base response, given the change in that to the last kick."""
        kicks = self.fixed_run.kicks
        # The base response is that to a kick of half the range of the kicks.
        kick_ratio = (kicks[-1] - kicks[0]) / (2 * kicks[-1])
        return _refit(self.base_response, kick_ratio * self._tuned_only(response_change))

    def _log_gap_change(self, response_change: Array) -> float:
        """Return the offset's effect, given the change of the response to the last kick."""
        base = self.base_response.recovery
        if not self.kicker.study.tunes_slowest_mode:
            changes = self._changed_recovery(response_change).log_spectral_gaps
            return (changes - base.log_spectral_gaps)[StabilityMeasure.AUTOCORRELATION]
        # A sustained kick moves the modes, so in the difference of two kicked runs one mode can
        # look like two. The slowest mode is therefore followed in the response to a single kick.
        before = self._single_kick_response
        after = _refit(before, self._tuned_only(response_change))
        stored_mode = self.fixed_run.point.mode
        base_rate = stored_mode.rate if stored_mode else base.slowest_rate
        new_rate = base_rate + after.slowest_rate - before.recovery.slowest_rate
        if not new_rate > 0:
            return math.nan
        return math.log(math.expm1(-new_rate) / math.expm1(-base_rate))


def _refit(response: StepResponse, change: Array) -> Recovery:
    """Return the fit of `response` plus `change`, with the same number of modes as before."""
    fit = VectorFitter(response.series + change).refit_from(response.recovery.fit)
    return Recovery(fit, response.recovery.outputs_are_time_averages)


def _extrapolations(series: Array, steps: int) -> list[Array]:
    """Return the next `steps` of a decaying series, by its best fit and then by other fits."""
    # The first eighth is left out, because quick modes and nonlinearity are strongest there.
    fitter = VectorFitter(series[:, series.shape[1] // 8 :])
    future_rows = fitter.rows + np.arange(steps)
    return [fit.evaluate(future_rows) for fit in (fitter.best, *fitter.alternative_fits)]


def kick_with_offset(context: Context, index: int) -> OffsetKicks:
    """Return how the response to a kick changes when the tuned parameter `index` is offset."""
    study = context.study
    space = context.space
    planned: Offsets = context.records["noise"]  # The stage `noise` chose the offsets.
    base_values = context.progress.point.equilibrium.values
    rounding_error = _rounding_error(context)
    kicker = Kicker(study, context.simulator)
    experiment = _OffsetExperiment(kicker, context.records["fixed_run"], rounding_error)
    base = experiment.base_response.recovery

    def result_with(offset: float) -> _OffsetResult:
        result = experiment.repeat_at(space.with_offset(base_values, index, offset))
        if not np.isfinite(result.log_gap_change) or result.recovery.eigenvalue >= 1:
            raise ModelFailure("the model's recovery could not be measured")
        return result

    def effect_over_target(result: _OffsetResult) -> float:
        return abs(result.log_gap_change) / _TARGET_EFFECT

    # Where rounding calls for a large effect, twice the one that was planned is tolerated too.
    tolerated_effect = 2 * _MIN_EFFECT_OVER_ROUNDING * rounding_error
    difference = one_sided_difference(
        result_with,
        planned.offset[index],
        space.offset_bounds(base_values, index),
        relative_effect=effect_over_target,
        max_effect=max(_MAX_EFFECT_OVER_TARGET, tolerated_effect / _TARGET_EFFECT),
    )
    result = difference.result
    problem = ""
    if result is None:
        result = _OffsetResult(base, log_gap_change=0.0, mean_change=np.zeros(len(study.tracked)))
        problem = describe_unknown_slope(study.parameters[index], difference.failure)
    parameter_changes = space.with_offset(base_values, index, difference.offset) - base_values
    # Each array has a leading dimension of one, along which the parameters' records are joined.
    return OffsetKicks(
        steps=0,  # The stage fills in the count.
        offset=np.array([difference.offset]),
        parameter_change=np.array([parameter_changes[space.free_indices[index]]]),
        log_gap_change=np.array([result.log_gap_change]),
        matrix_change=np.array([result.recovery.var_matrix - base.var_matrix]),
        mean_change=np.array([result.mean_change]),
        record_statistic_slope=context.record_statistic_slope(
            autocovariance_from_response(study, base),
            autocovariance_from_response(study, result.recovery),
            difference.offset,
        ),
        problems=problem,
    )


def fit_slopes(context: Context) -> PulseFit:
    """Return the derivatives of λ and the means by each tuned parameter, with their errors."""
    study = context.study
    point = context.progress.point
    fixed_run: KickedRun = context.records["fixed_run"]
    changes: OffsetKicks = context.records["varied_run"]
    effects = changes.log_gap_change
    eigenvalue = point.mode.modulus if study.tunes_slowest_mode and point.mode else point.eigenvalue
    spectral_gap = 1 - eigenvalue

    # Several observables have several eigenvalues, of which any may become the leading one.
    log_gap_ratios = log_gap_slopes = None
    if len(study.observables) > 1 and not study.tunes_slowest_mode:
        matrix = secant_response(study, fixed_run.kicked_series).recovery.var_matrix
        matrix_slopes = divide_or_zero(np.moveaxis(changes.matrix_change, 0, -1), changes.offset)
        log_gap_ratios, log_gap_slopes = mode_slopes(matrix, matrix_slopes)

    # An effect has errors from the rounding of both runs, from curvature, and from what remains
    # of the offset's transient after the lead-in.
    rounding_error = np.full(len(changes.offset), 2 * _rounding_error(context))
    curvature_bias = np.maximum(np.abs(changes.offset), np.abs(effects)) / 2
    slowest_rate = point.mode.rate if point.mode else spectral_gap
    remaining_transient = math.exp(-fixed_run.lead_in_series.shape[1] * slowest_rate)
    effect_error = np.hypot(rounding_error, (curvature_bias + 2 * remaining_transient) * effects)
    derivative_error = divide_or_zero(effect_error, np.abs(changes.parameter_change))
    return PulseFit(
        eigenvalue_sensitivity=-spectral_gap * divide_or_zero(effects, changes.parameter_change),
        eigenvalue_sensitivity_error=spectral_gap * derivative_error,
        slope=divide_or_zero(effects, changes.offset),
        slope_error=divide_or_zero(rounding_error, np.abs(changes.offset)),
        mode_log_gap_ratios=log_gap_ratios,
        mode_slope=log_gap_slopes,
        mean_sensitivity=divide_or_zero(changes.mean_change.T, changes.parameter_change),
        mean_slope=divide_or_zero(changes.mean_change.T, changes.offset),
    )
