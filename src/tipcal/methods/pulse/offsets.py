"""Repeating the fixed run with one parameter offset, and the slopes that follow."""

import math

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.study import Study
from tipcal.dynamics.decay import VectorFitter
from tipcal.errors import ModelFailure
from tipcal.methods.pulse.estimates import autocovariance_from_response
from tipcal.methods.pulse.kicks import Kicker, are_means, chord
from tipcal.methods.pulse.records import KickedRun, OffsetKicks, PulseFit
from tipcal.methods.pulse.response import Recovery, Response
from tipcal.records.iteration import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.finite_differences import one_sided_difference
from tipcal.search.parameter_space import ParameterSpace
from tipcal.statistics.var import mode_slopes

_OFFSETS = 0.01, 0.2  # e-foldings: the least and the most
_EFFECT = 0.05  # on log(1 − λ): what an offset should have at most
_ROUGHLY = 0.02  # of an offset's effect: about what its curvature adds anyway


def _scatter(context: Context) -> float:
    kick = context.progress.point.kick
    assert kick is not None
    return kick.rounding_error[int(context.study.tunes_mode)]


def choose_offsets(context: Context, space: ParameterSpace) -> Array:
    """A slope errs by curvature times the offset, and by the noise's error over it."""
    point, last = context.progress.point, context.last_proposal
    rounding_error = _scatter(context)
    sizes = np.full(len(space.free), np.clip(4 * math.sqrt(rounding_error), *_OFFSETS))
    if last is not None:
        effect = max(_EFFECT, 10 * rounding_error)
        sizes /= np.maximum(1, sizes * np.abs(last.slope) / effect)
    return space.offsets_within_bounds(point.equilibrium.values, sizes)


def _recovery(study: Study, run: KickedRun) -> Recovery:
    return Response(chord(study, run.kicked), are_means(study)).best


def _repeat(
    kicker: Kicker, run: KickedRun, values: Array, before: Recovery, rounding_error: float
) -> tuple[Recovery, float, Array]:
    """Return the recovery at other `values`, the change of log(1 − λ), and the shift of the means.

    One run waits for the offset's own effect to fade, and one is kicked. What is left of that
    effect is extrapolated; only if that is too uncertain does an unkicked run measure it.
    """
    waiting, rows, tuned = run.waiting.shape[1], before.fit.rows, len(before.response_size)
    waited = kicker.run(run.point.equilibrium.state, values, waiting)
    kick, kicked, unkicked = run.kicks[-1], run.kicked[-1], np.abs(run.kicks).argmin()
    change = kicker.run(waited.state, values, rows, kick).series - kicked

    def recovery(drift: Array) -> Recovery:
        share = (run.kicks[-1] - run.kicks[0]) / (2 * kick)
        response = chord(kicker.study, run.kicked) + share * (change - drift)[:tuned]
        return Recovery(VectorFitter(response).like(before.fit), before.of_means)

    # A held kick moves the modes, so the difference of two kicked runs can show one mode as two.
    # A mode is therefore followed in the response to a single kick.
    single = (kicked - run.kicked[unkicked])[:tuned]
    of_single = Response(single, before.of_means).best if kicker.study.tunes_mode else before

    def effect(drift: Array) -> float:
        if not kicker.study.tunes_mode:
            return (recovery(drift).log_gaps - before.log_gaps)[0]
        fit = VectorFitter(single + (change - drift)[:tuned]).like(of_single.fit)
        own = run.point.mode.rate if run.point.mode else before.mode[0]
        rate = own + Recovery(fit, before.of_means).mode[0] - of_single.mode[0]
        return math.log(math.expm1(-rate) / math.expm1(-own)) if rate > 0 else math.nan

    fitter = VectorFitter((waited.series - run.waiting)[:, waiting // 8 :])
    drift, *others = (
        fit.at(fitter.rows + np.arange(rows)) for fit in (fitter.best, *fitter.alternative_fits)
    )
    found = effect(drift)
    if not all(
        abs(effect(other) - found) < 2 * rounding_error + _ROUGHLY * abs(found) for other in others
    ):
        drift = kicker.run(waited.state, values, rows).series - run.kicked[unkicked]
        found = effect(drift)
    return (
        recovery(drift),
        found,
        VectorFitter(drift).with_modes(before.fit.factors[before.shown]).limit,
    )


def kick_with_offset(context: Context, index: int) -> OffsetKicks:
    """Return how the response to a kick changes when the parameter numbered `index` is offset."""
    study, space, run = context.study, context.space, context.records["fixed_run"]
    values, rounding_error = context.progress.point.equilibrium.values, _scatter(context)
    kicker, before = Kicker(study, context.simulator), _recovery(study, run)

    def kick_with(offset: float) -> tuple[Recovery, float, Array]:
        moved = space.with_offset(values, index, offset)
        after, gap_change, mean_change = _repeat(kicker, run, moved, before, rounding_error)
        if not np.isfinite(gap_change) or after.eigenvalue >= 1:
            raise ModelFailure("the model's recovery could not be measured")
        return after, gap_change, mean_change

    difference = one_sided_difference(
        kick_with,
        context.records["noise"].offset[index],
        space.offset_bounds(values, index),
        relative_effect=lambda result: abs(result[1]) / _EFFECT,
        max_effect=max(4, 20 * rounding_error / _EFFECT),
    )
    offset = difference.offset
    after, gap_change, mean_change = difference.result or (
        before,
        0.0,
        np.zeros(len(study.tracked)),
    )
    problem = describe_unknown_slope(study.parameters[index], difference.failure)
    return OffsetKicks(
        steps=0,
        offset=np.array([offset]),
        change=(space.with_offset(values, index, offset) - values)[space.free[[index]]],
        gap_change=np.array([gap_change]),
        matrix_change=(after.matrix - before.matrix)[None],
        mean_change=mean_change[None],
        observed_slope=context.observed_slope(
            autocovariance_from_response(study, before),
            autocovariance_from_response(study, after),
            offset,
        ),
        problems="" if difference.result else problem,
    )


def fit_slopes(context: Context) -> PulseFit:
    study, point = context.study, context.progress.point
    run, runs = context.records["fixed_run"], context.records["varied_run"]
    gap = 1 - (point.mode.factor if study.tunes_mode and point.mode else point.eigenvalue)
    leads = by_mode = None
    if len(study.observables) > 1 and not study.tunes_mode:
        changes = divide_or_zero(np.moveaxis(runs.matrix_change, 0, -1), runs.offset)
        leads, by_mode = mode_slopes(_recovery(study, run).matrix, changes)
    # Besides the noise of both runs: the offset's curvature, and what had not yet settled.
    noise = np.full(len(runs.offset), 2 * _scatter(context))
    unsettled = math.exp(-run.waiting.shape[1] * (point.mode.rate if point.mode else gap))
    share = np.maximum(np.abs(runs.offset), np.abs(runs.gap_change)) / 2 + 2 * unsettled
    return PulseFit(
        eigenvalue_sensitivity=-gap * divide_or_zero(runs.gap_change, runs.change),
        eigenvalue_sensitivity_error=gap
        * divide_or_zero(np.hypot(noise, share * runs.gap_change), np.abs(runs.change)),
        slope=divide_or_zero(runs.gap_change, runs.offset),
        slope_error=divide_or_zero(noise, np.abs(runs.offset)),
        mode_lead=leads,
        mode_slope=by_mode,
        mean_sensitivity=divide_or_zero(runs.mean_change.T, runs.change),
        mean_slope=divide_or_zero(runs.mean_change.T, runs.offset),
    )
