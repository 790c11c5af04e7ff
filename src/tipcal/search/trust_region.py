"""The trust region: how far the next step may go, judging by how well the last one was predicted.

The region is a box, with a radius for each parameter in e-foldings. The radii respond to the gain
ratio: the actual change of the objective over the predicted one. As in other trust-region methods,
a good ratio lets them grow and a poor one shrinks them. Since a linear programme steps to the
corners of the box, a radius also halves when its parameter reverses.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.records.proposals import Move
from tipcal.search.context import Context
from tipcal.search.goal import Goal

MAX_RADIUS = 4.0
"""No radius grows beyond this many e-foldings, a factor of about 55. A larger one crosses wide
bounds in fewer iterations, but tries the model at values far from any at which it has worked."""
GOOD_GAIN_RATIO = 0.5
"""A linear model is trusted if a step achieves this fraction of its predicted gain. A higher value
keeps steps short, and a lower one leads to more rejections."""
POOR_GAIN_RATIO = GOOD_GAIN_RATIO / 2
"""Below this gain ratio the region shrinks. It is the customary 1/4."""
CAUTIOUS_MAX_GAIN = 0.75
"""The usual limit on a step's predicted gain in −log(1 − λ), where λ is the leading eigenvalue. If
1 − λ falls linearly with the step, a predicted gain of 1 takes it to zero, where the model tips. So
this must be below 1, and the further below, the more iterations are needed."""
BOLD_MAX_GAIN = 2.5
"""The limit after a step that gained no more than predicted, which shows that 1 − λ is not falling
linearly. A larger one saves iterations, but loses more to a step that is rejected."""


@dataclass(frozen=True)
class TrustRegion:
    """The limits on the next step."""

    radii: Array
    """The longest step of each free parameter, in e-foldings."""
    last_step: Array
    """The last accepted step, by which a reversal is recognised."""
    max_gain: float = CAUTIOUS_MAX_GAIN
    """A step whose predicted gain is more than this is scaled down."""

    def after_step(
        self,
        step: Array,
        gain_ratio: float,
        *,
        was_shortened: bool = False,
        max_radius: float = MAX_RADIUS,
    ) -> "TrustRegion":
        """Return the region that follows an accepted step within this one.

        `was_shortened` says that the model could take only a part of the proposed step.
        """
        fraction_used = np.abs(step / self.radii)
        has_reversed = (step * self.last_step < 0) & (fraction_used > 0.5)
        is_at_boundary = fraction_used > 0.9  # A step that was scaled down slightly still counts.
        factors = np.ones(len(step))
        if gain_ratio > GOOD_GAIN_RATIO:
            factors[is_at_boundary] = 2
        factors[has_reversed] = 0.5
        radii = np.minimum(factors * self.radii, max_radius)

        radii_that_contain_step = self.radii * fraction_used.max()
        if was_shortened:
            radii = np.minimum(radii, radii_that_contain_step)
        elif gain_ratio < POOR_GAIN_RATIO:
            radii = np.minimum(radii, radii_that_contain_step / 2)
        exceeds_prediction = gain_ratio >= 1.1  # A tenth is allowed for errors of measurement.
        return TrustRegion(radii, step, CAUTIOUS_MAX_GAIN if exceeds_prediction else BOLD_MAX_GAIN)


def next_trust_region(context: Context, goal: Goal) -> TrustRegion:
    """Return the trust region around the point that this iteration has just accepted."""
    first_radius = context.study.settings.update.radius
    if context.previous_update is None or context.equilibrium_record.at_candidate:
        count = len(context.study.free_indices)
        return TrustRegion(radii=np.full(count, first_radius), last_step=np.zeros(count))
    proposal = context.previous_update.require_proposal()
    region = TrustRegion(proposal.radii, proposal.last_step)
    arrival = context.equilibrium_record
    if proposal.move is not Move.STEP or arrival.at_new_failure_bound:
        return region  # Such a move says nothing about the quality of the linear model.

    origin = context.previous_update.progress.point
    fraction = context.var_fit.fraction
    step = fraction * context.space.step_between(origin.equilibrium.values, proposal.parameters)
    change = goal.value(context.progress.point) - goal.value(origin)
    # A method whose measurements are noisy may accept a small loss.
    actual_gain = abs(change) if goal.is_improvement(origin, change) else -abs(change)
    predicted_gain = max(fraction * proposal.predicted_gain, 1e-300)
    gain_ratio = actual_gain / predicted_gain
    if context.method.measures_threshold:  # Bad luck in its runs must not shrink the region.
        error = np.hypot(goal.error(origin), goal.error(context.progress.point))
        gain_ratio = max(gain_ratio, min((actual_gain + error) / predicted_gain, POOR_GAIN_RATIO))
    if context.method.overstates_gain:  # For such a method, a low ratio is no sign of a long step.
        gain_ratio = max(gain_ratio, 1)
    return region.after_step(
        step, gain_ratio, was_shortened=fraction < 1, max_radius=max(MAX_RADIUS, first_radius)
    )
