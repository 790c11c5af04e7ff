"""Repeating the fixed run with one parameter offset, and the slopes that follow."""

import math

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.config.study import Study
from tipcal.dynamics.decay import Fitter
from tipcal.errors import ModelFailure
from tipcal.methods.pulse.figures import covariance_of
from tipcal.methods.pulse.kicks import Kicker, are_means, chord
from tipcal.methods.pulse.records import KickedRun, OffsetKicks, PulseFit
from tipcal.methods.pulse.response import Recovery, Response
from tipcal.records.iteration import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.space import Space
from tipcal.statistics.var import mode_slopes

_OFFSETS = 0.01, 0.2  # e-foldings: the least and the most
_EFFECT = 0.05  # on log(1 − λ): what an offset should have at most
_ROUGHLY = 0.02  # of an offset's effect: about what its curvature adds anyway
_ATTEMPTS = 5


def _scatter(context: Context) -> float:
    kick = context.progress.point.kick
    assert kick is not None
    return kick.scatter[int(context.study.tunes_mode)]


def choose_offsets(context: Context, space: Space) -> Array:
    """A slope errs by curvature times the offset, and by the noise's error over it."""
    point, last = context.progress.point, context.last_proposal
    scatter = _scatter(context)
    sizes = np.full(len(space.free), np.clip(4 * math.sqrt(scatter), *_OFFSETS))
    if last is not None:
        effect = max(_EFFECT, 10 * scatter)
        sizes /= np.maximum(1, sizes * np.abs(last.slope) / effect)
    return space.inward(point.rest.values, sizes)


def _recovery(study: Study, run: KickedRun) -> Recovery:
    return Response(chord(study, run.kicked), are_means(study)).best


def _repeat(
    kicker: Kicker, run: KickedRun, values: Array, before: Recovery, scatter: float
) -> tuple[Recovery, float, Array]:
    """Return the recovery at other `values`, the change of log(1 − λ), and the shift of the means.

    One run waits for the offset's own effect to fade, and one is kicked. What is left of that
    effect is extrapolated; only if that is too uncertain does an unkicked run measure it.
    """
    waiting, rows, tuned = run.waiting.shape[1], before.fit.rows, len(before.swing)
    waited = kicker.run(run.point.rest.state, values, waiting)
    kick, kicked, unkicked = run.kicks[-1], run.kicked[-1], np.abs(run.kicks).argmin()
    change = kicker.run(waited.state, values, rows, kick).seen - kicked

    def recovery(drift: Array) -> Recovery:
        share = (run.kicks[-1] - run.kicks[0]) / (2 * kick)
        response = chord(kicker.study, run.kicked) + share * (change - drift)[:tuned]
        return Recovery(Fitter(response).like(before.fit), before.of_means)

    # A held kick moves the modes, so the difference of two kicked runs can show one mode as two.
    # A mode is therefore followed in the response to a single kick.
    single = (kicked - run.kicked[unkicked])[:tuned]
    of_single = Response(single, before.of_means).best if kicker.study.tunes_mode else before

    def effect(drift: Array) -> float:
        if not kicker.study.tunes_mode:
            return (recovery(drift).log_gaps - before.log_gaps)[0]
        fit = Fitter(single + (change - drift)[:tuned]).like(of_single.fit)
        own = run.point.mode.rate if run.point.mode else before.mode[0]
        rate = own + Recovery(fit, before.of_means).mode[0] - of_single.mode[0]
        return math.log(math.expm1(-rate) / math.expm1(-own)) if rate > 0 else math.nan

    fitter = Fitter((waited.seen - run.waiting)[:, waiting // 8 :])
    drift, *others = (
        fit.at(fitter.rows + np.arange(rows)) for fit in (fitter.best, *fitter.rivals)
    )
    found = effect(drift)
    if not all(
        abs(effect(other) - found) < 2 * scatter + _ROUGHLY * abs(found) for other in others
    ):
        drift = kicker.run(waited.state, values, rows).seen - run.kicked[unkicked]
        found = effect(drift)
    return recovery(drift), found, Fitter(drift).with_modes(before.fit.factors[before.shown]).limit


def kick_with_offset(context: Context, index: int) -> OffsetKicks:
    """An offset that fails is reversed and then shrunk; one whose effect is too large is shrunk."""
    study, space, point = context.study, context.space, context.progress.point
    run, base, offset = (
        context.records["fixed_run"],
        point.rest,
        context.records["noise"].offset[index],
    )
    kicker, before = Kicker(study, context.simulator), _recovery(study, run)
    covariance = covariance_of(study, before)
    down, up = (side[index] for side in space.room(base.values))
    result = OffsetKicks(
        steps=0,
        offset=np.zeros(1),
        change=np.zeros(1),
        gap_change=np.zeros(1),
        matrix_change=0 * before.matrix[None],
        mean_change=np.zeros((1, len(study.tracked))),
        observed_slope=context.observed_slope(covariance, covariance, 0),
    )
    for attempt in range(_ATTEMPTS):
        values = space.moved(base.values, space.unit(index, offset))
        try:
            after, effect, shift = _repeat(kicker, run, values, before, _scatter(context))
            if not np.isfinite(effect) or after.eigenvalue >= 1:
                raise ModelFailure("the model's recovery could not be measured")
        except ModelFailure as failure:
            if not result.offset.any():
                name = study.parameters[index]
                problem = describe_unknown_slope(name, failure)
                result = result.replace(problems=problem)
            offset = -offset if attempt % 2 == 0 and down <= -offset <= up else offset / 10
            continue
        result = result.replace(
            offset=np.array([offset]),
            change=(values - base.values)[space.free[[index]]],
            gap_change=np.array([effect]),
            matrix_change=(after.matrix - before.matrix)[None],
            mean_change=shift[None],
            observed_slope=context.observed_slope(covariance, covariance_of(study, after), offset),
            problems="",
        )
        if abs(effect) <= max(4 * _EFFECT, 20 * _scatter(context)):
            break
        offset *= _EFFECT / abs(effect)
    return result


def fit_slopes(context: Context) -> PulseFit:
    study, point = context.study, context.progress.point
    run, runs = context.records["fixed_run"], context.records["varied_run"]
    gap = 1 - (point.mode.factor if study.tunes_mode and point.mode else point.eigenvalue)
    leads = by_mode = None
    if len(study.observables) > 1 and not study.tunes_mode:
        changes = ratio(np.moveaxis(runs.matrix_change, 0, -1), runs.offset)
        leads, by_mode = mode_slopes(_recovery(study, run).matrix, changes)
    # Besides the noise of both runs: the offset's curvature, and what had not yet settled.
    noise = np.full(len(runs.offset), 2 * _scatter(context))
    unsettled = math.exp(-run.waiting.shape[1] * (point.mode.rate if point.mode else gap))
    share = np.maximum(np.abs(runs.offset), np.abs(runs.gap_change)) / 2 + 2 * unsettled
    return PulseFit(
        eigenvalue_sensitivity=-gap * ratio(runs.gap_change, runs.change),
        eigenvalue_sensitivity_error=gap
        * ratio(np.hypot(noise, share * runs.gap_change), np.abs(runs.change)),
        slope=ratio(runs.gap_change, runs.offset),
        slope_error=ratio(noise, np.abs(runs.offset)),
        mode_lead=leads,
        mode_slope=by_mode,
        mean_sensitivity=ratio(runs.mean_change.T, runs.change),
        mean_slope=ratio(runs.mean_change.T, runs.offset),
    )
