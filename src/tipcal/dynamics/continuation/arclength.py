"""Following a curve of equilibria by pseudo-arclength continuation, with adaptive step lengths.

The forcing moves from its starting value towards a *limit*. `predictor_corrector` takes the single
steps and defines the scaled units, in which the distance to the limit is 1. This module chooses the
steps' lengths, and reports each change of stability on the way.

Stability is lost where a point's *rate*, the decay rate of its least stable mode, changes sign. At
a branch point the sign need not change: the curve may turn on to its mirror image, or a step may
land on the other branch, and both are stable. So a step is refused if it ends stable beyond the
place where the Jacobian was predicted to be singular, and shorter steps approach that place.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tipcal.dynamics.continuation.bifurcations import (
    Crossing,
    extrapolate_to_singularity,
    locate_crossing,
)
from tipcal.dynamics.continuation.predictor_corrector import (
    MAX_STEP,
    MIN_STEP,
    CurvePoint,
    PredictorCorrector,
)
from tipcal.errors import ModelFailure

MAX_BACKWARD_RANGE = 3
"""Equilibria are followed back past the starting forcing by at most this many times the distance to
the limit. A larger value finds the far end of a wider hysteresis loop, and takes more steps."""

_MAX_ATTEMPTS = 1000
"""The most steps that are attempted on one curve. This ends a curve that is closed or unbounded."""

_MAX_UNSTABLE_ATTEMPTS = 300
"""The most of those in one unstable stretch, which matters only if it leads to a stable one."""

_KINK_STEP = 30 * MIN_STEP
"""The length of the step across a kink in the model's equations. It must be long enough that finite
differences do not straddle the kink. Any feature of the curve within it is passed over."""

_APPROACH_FRACTION = 0.7
"""A refused step is shortened to at most this fraction of the distance to a predicted singular
point. A higher value needs fewer steps to get there, but overshoots more often."""

_MAX_RATE_CHANGE = 0.7
"""Between two stable points the rate may change by at most this fraction. A higher value allows
longer steps, but they could pass over a short stretch of instability."""


_Reached = tuple[CurvePoint, Crossing | None]
"""A new point, and any change of stability on the way to it."""


class Curve(PredictorCorrector):
    """A curve of equilibria, which can be followed from its start."""

    broke_off = False
    """Whether it ended early, as it does where the model fails or its equations jump."""

    def walk(self) -> Iterator[_Reached]:
        """Yield each point after the start, with any change of stability on the way to it.

        If the curve ends at a singular point, the last point is yielded again with that crossing.
        """
        controller = _StepController(self)
        unstable_attempts = 0
        for _ in range(_MAX_ATTEMPTS):
            unstable_attempts = 0 if controller.point.rate > 0 else unstable_attempts + 1
            if unstable_attempts > _MAX_UNSTABLE_ATTEMPTS:
                break
            try:
                with np.errstate(all="ignore"):  # A step that overflows is refused.
                    reached = controller.attempt_step()
            except _CurveEnds as end:
                if end.singular_point is not None:
                    yield controller.point, end.singular_point
                self.broke_off = end.is_stuck
                return
            if reached is not None:
                yield reached
        self.broke_off = True


@dataclass
class _CurveEnds(Exception):
    """No further step is taken. By default that is because the forcing is out of its range."""

    singular_point: Crossing | None = None
    """The singular point just ahead, if the curve ends at one."""
    is_stuck: bool = False
    """Whether not even the shortest step succeeds."""


class _StepController:
    """The progress along one curve: the points so far, and the length of the next step."""

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        self.points = [curve.start_with_prediction()]
        self.previous: CurvePoint | None = None
        """The point before the latest, unless a kink lies between them."""
        self.length = MAX_STEP / 2

    @property
    def point(self) -> CurvePoint:
        """The latest point that was accepted."""
        return self.points[-1]

    def attempt_step(self) -> _Reached | None:
        """Step on from the latest point, or return None if a shorter step is to be tried."""
        point = self.point
        if self.curve.stencil.coarseness > 1 / 4:
            # Any nearer to a branch point, rounding errors would make its two branches miss.
            crossing = extrapolate_to_singularity(self.curve, self.points)
            if crossing is not None and crossing.kind == "branch":
                raise _CurveEnds(crossing)

        length_to_limit = np.inf
        if point.forcing_speed > 0:
            length_to_limit = (1 - point.scaled_forcing) / point.forcing_speed
        if length_to_limit < MIN_STEP or point.scaled_forcing < -MAX_BACKWARD_RANGE:
            raise _CurveEnds
        self.length = min(self.length, length_to_limit)

        new = self.curve.step(point, self.length, self.previous)
        if new is None:
            return self._after_refusal(suspects_branch_point=False)
        if self._may_have_passed_branch_point(new):
            return self._after_refusal(suspects_branch_point=True)
        if self.length >= _KINK_STEP and not self._is_resolved(new):
            self.length /= 2
            return None
        crossing = None
        if point.rate * new.rate <= 0:
            crossing = locate_crossing(self.curve, point, new, self.length)
        self.previous = point
        self.length = min(2 * self.length, self._max_length_from(new))
        return self._advance(new, crossing)

    def _after_refusal(self, suspects_branch_point: bool) -> _Reached | None:
        """Return what follows a refused step: a singular point, a shorter step, or a kink."""
        point = self.point
        is_shortest = self.length <= MIN_STEP
        if is_shortest or (suspects_branch_point and not self.curve.stencil.single_precision):
            crossing = extrapolate_to_singularity(self.curve, self.points)
            if crossing is not None:
                raise _CurveEnds(crossing)
        if not is_shortest:
            approach = max(_APPROACH_FRACTION * point.distance_to_singularity, MIN_STEP)
            self.length = min(self.length / 2, approach)
            return None

        new = self._step_across_kink()
        if new is None:
            raise _CurveEnds(is_stuck=True)
        crossing = None
        if point.rate * new.rate <= 0:
            stable, unstable = (point, new) if point.rate >= new.rate else (new, point)
            crossing = Crossing(self.curve.forcing(point.position), "jump", stable, unstable)
        self.previous = None
        self.length = _KINK_STEP
        return self._advance(new, crossing)

    def _advance(self, new: CurvePoint, crossing: Crossing | None) -> _Reached:
        """Accept `new`, unless the crossing on the way to it lies beyond the limit."""
        if crossing is not None and self.curve.scale_forcing(crossing.forcing) > 1:
            raise _CurveEnds
        self.point.linearisation.forget_factors()  # Those of a large model would fill the memory.
        self.points.append(new)
        return new, crossing

    def _max_length_from(self, point: CurvePoint) -> float:
        """Return the longest step from `point`, which grows with its distance from the start.

        From a stable point, the forcing still changes by at most `MAX_STEP`. At the start the state
        changes as quickly as the forcing, so that takes a step which is √2 times as long.
        """
        length = MAX_STEP * max(
            2**0.5, float(np.linalg.norm(point.position - self.curve.start.position))
        )
        if point.rate > 0 and point.forcing_speed != 0:
            return min(length, MAX_STEP / abs(point.forcing_speed))
        return length

    def _may_have_passed_branch_point(self, new: CurvePoint) -> bool:
        """Return whether the step to `new` shows no clear instability, yet may have changed
        branch."""
        point = self.point
        # On the branch point itself the rate is zero, and its sign is only an error. Round a fold,
        # it would have reversed in proportion to the speed of the forcing.
        reversal = -new.forcing_speed / point.forcing_speed if point.forcing_speed else 0
        if point.rate <= 0 or new.rate <= -point.rate * np.clip(reversal / 2, 1 / 100, 1 / 2):
            return False
        # The bound lies half way between a planned approach and the predicted place itself.
        is_too_long = self.length > point.distance_to_singularity * (1 + _APPROACH_FRACTION) / 2
        # A very short step is refused only if two successive points agree on the prediction.
        is_prediction_trusted = point.is_nearing_singularity or self.length > _KINK_STEP
        has_turned_back = point.forcing_speed * new.forcing_speed < 0
        return (is_too_long and is_prediction_trusted) or has_turned_back

    def _is_resolved(self, new: CurvePoint) -> bool:
        """Return whether the step to `new` is too smooth to hide a jump, loop or instability."""
        if not self._is_chord_between_tangents(new):
            return False
        low, high = sorted((self.point.rate, new.rate))
        if low <= 0:  # Where an end is unstable, no instability is hidden.
            return True
        # The floor lets the rate fall to zero in a finite number of steps.
        return high - low <= _MAX_RATE_CHANGE * max(high, self.curve.start.rate / 2)

    def _is_chord_between_tangents(self, new: CurvePoint) -> bool:
        """Return whether the chord to `new` lies midway between its ends' tangents, as on an arc.

        Each coordinate is tested apart, since the one that jumps may be a tiny part of the step.
        """
        tolerances = self.curve.tolerances
        chord = new.position - self.point.position
        length = np.linalg.norm(chord)
        mean_tangent = (self.point.tangent + new.tangent) / 2
        deviations = np.abs(chord - length * mean_tangent)
        quarter_turns = np.abs(new.tangent - mean_tangent) / 2
        # The floors leave some margin for a variable, or a whole state, that does not move at all.
        shares_of_step = np.abs(mean_tangent) + tolerances.chord_deviation**2
        shares_of_step[:-1] += tolerances.chord_deviation * np.linalg.norm(mean_tangent[:-1])
        allowed = (quarter_turns + tolerances.chord_deviation * shares_of_step) * length
        return bool((deviations <= allowed + tolerances.corrector).all())

    def _step_across_kink(self) -> CurvePoint | None:
        """Return a point beyond a kink just ahead, or None if no kink can be passed.

        At a kink the curve goes on in a new direction, which may lead back in the forcing. So the
        tangent is taken from the far side, and is tried in both senses.
        """
        point = self.point
        try:
            far_side = self.curve.linearise_at(point.position + _KINK_STEP * point.tangent, point)
        except ModelFailure:
            return None
        if far_side.tangent @ point.tangent > 1 - 1e-4:  # A turn of under a degree is no kink.
            return None
        for tangent in (far_side.tangent, -far_side.tangent):
            turned = CurvePoint(
                point.position, far_side.linearisation, far_side.forcing_derivative, tangent
            )
            # The step is long beside the distance to the kink, so that it lands well clear of it.
            new = self.curve.step(turned, 10 * _KINK_STEP)
            if new is None or new.tangent @ tangent <= abs(new.tangent @ point.tangent):
                continue  # It has failed, or has landed on the near side again.
            # The forcing can turn back only where the stability changes.
            if point.rate * new.rate <= 0 or point.forcing_speed * new.forcing_speed > 0:
                return new
        return None
