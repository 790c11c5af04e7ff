"""How far the next step may go, judging by the last."""

import numpy as np

from tipcal.arrays import Array
from tipcal.records.iteration import Move
from tipcal.search.context import Context
from tipcal.search.goal import Goal

_MAX_LIMIT = 4.0  # e-foldings
# The gain to dare. 1 − λ can fall linearly, and then a planned gain of 1 is the whole way to
# zero; a last step that gained no more than it promised shows that it does not.
_WARY, _BOLD = 0.75, 2.5


def adapt(context: Context, goal: Goal) -> tuple[Array, Array, float]:
    """Limits for each parameter, the step just taken, and the gain to dare.

    A limit doubles while its parameter presses on and the gain is as promised, and halves when
    the parameter turns round.
    """
    study, previous, point = context.study, context.previous, context.progress.point
    count = len(study.free)
    if previous is None:
        return np.full(count, study.settings.update.radius), np.zeros(count), _WARY
    last, base = previous.plan, previous.progress.point
    record = context.equilibrium_record
    if last.move is not Move.STEP or record.at_new_failure_bound or record.at_candidate:
        return last.limits, last.last_step, _WARY
    space, fraction = context.space, context.var_fit.fraction
    planned = fraction * (space.position(last.parameters) - space.position(base.equilibrium.values))
    change = abs(goal.value(point) - goal.value(base))
    gain_ratio = change / max(fraction * last.gain, 1e-300)
    if context.method.overpromises:
        gain_ratio = max(gain_ratio, 1)
    used = np.abs(planned / last.limits)
    turned = planned * last.last_step < 0
    limits = np.where(turned & (used > 0.5), 0.5, np.where((used > 0.9) & (gain_ratio > 0.5), 2, 1))
    limits = np.minimum(limits * last.limits, max(_MAX_LIMIT, study.settings.update.radius))
    if fraction < 1:
        limits = np.minimum(limits, last.limits * used.max())
    elif gain_ratio < 0.25:
        limits = np.minimum(limits, last.limits * used.max() / 2)
    return limits, planned, _BOLD if gain_ratio < 1.1 else _WARY
