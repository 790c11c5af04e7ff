"""Locating and classifying the points at which a curve of equilibria changes its stability.

A point's *rate* is the decay rate of its least stable mode, which is positive where the equilibrium
is stable. There are two ways to a bifurcation:

- If the rate has opposite signs at the ends of a step, the secant method finds its zero.
- If the curve can only be followed up to a singular Jacobian, the determinant is extrapolated to
  zero. That is the case at a branch point where the curve goes on along another stable branch.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.continuation.predictor_corrector import (
    MIN_STEP,
    CurvePoint,
    PredictorCorrector,
)

_MAX_ROOT_ITERATIONS = 60
"""The most steps in seeking the zero of the rate. Each costs a Jacobian. They usually end sooner,
on a tolerance, but at a jump of the rate only the width of the bracket can end them."""

_MIN_LOG_DETERMINANT_SPACING = 0.7
"""The determinants that are extrapolated differ in their logarithms by at least this, which is a
factor of about 2. Closer ones would magnify their errors, and wider ones the curvature's."""
_DETERMINANT_HISTORY = 20
"""Those determinants are chosen from this many of the latest points. Each costs a factorisation,
and earlier points say little about the singularity."""


@dataclass(frozen=True)
class Crossing:
    """A place on a curve of equilibria where stability is lost or regained."""

    forcing: float
    kind: str
    """One of "fold", "branch" (a pitchfork or transcritical bifurcation), "hopf", "flip" (period
    doubling), and "jump" (the model is not smooth, and the rate jumps across zero)."""
    stable: CurvePoint
    """The nearest point on the stable side."""
    unstable: CurvePoint | None
    """The nearest point on the other side, or None if the curve could not be followed there."""
    angle: float = 0.0
    """The radians by which the critical mode rotates in a time step."""


@dataclass(frozen=True)
class _Trial:
    """A point within one step of continuation, at the distance `length` from the step's start."""

    length: float
    point: CurvePoint


def locate_crossing(
    curve: PredictorCorrector, first: CurvePoint, last: CurvePoint, length: float
) -> Crossing:
    """Return the crossing within a step of `length`, at whose two ends the rates differ in sign."""
    critical_rate = abs(curve.start.rate) * curve.tolerances.critical_rate
    stable_trial, unstable_trial = _narrow_bracket(
        curve, first, _Trial(length, last), critical_rate
    )
    stable = stable_trial.point
    unstable = unstable_trial.point
    rate_difference = stable.rate - unstable.rate
    forcing = curve.forcing(
        stable.position + stable.rate / rate_difference * (unstable.position - stable.position)
    )

    # In a smooth model the rates draw together as the bracket narrows. If a hundredth of the step
    # still holds a third of the rate's whole change, the rate is discontinuous.
    is_narrow = abs(unstable_trial.length - stable_trial.length) < length / 100
    if is_narrow and rate_difference > max(abs(first.rate - last.rate) / 3, 2 * critical_rate):
        return Crossing(forcing, "jump", stable, unstable)

    # A rotation counts if it is well above the rate that is left, or above the Jacobian's errors.
    jacobian = unstable.linearisation
    angle = jacobian.least_stable_angle
    if angle > min(10 * critical_rate, curve.stencil.relative_step * jacobian.norm):
        is_flip = np.isclose(angle, np.pi) and not jacobian.is_continuous_time
        return Crossing(forcing, "flip" if is_flip else "hopf", stable, unstable, angle)
    turns_back = stable.forcing_speed * unstable.forcing_speed < 0
    return Crossing(forcing, "fold" if turns_back else "branch", stable, unstable)


def _narrow_bracket(
    curve: PredictorCorrector, first: CurvePoint, last: _Trial, critical_rate: float
) -> tuple[_Trial, _Trial]:
    """Return a stable and an unstable point whose rates are within `critical_rate` of zero.

    This is the secant method, safeguarded by bisection. It aims at each side of zero in turn, since
    at zero itself the Jacobian may be singular. The bound is relaxed if it cannot be met.
    """
    stable, unstable = sorted([_Trial(0.0, first), last], key=lambda trial: -trial.point.rate)
    older, newer = stable, unstable
    widths: list[float] = []
    for _ in range(_MAX_ROOT_ITERATIONS):
        widths.append(abs(unstable.length - stable.length))
        is_converged = max(stable.point.rate, -unstable.point.rate) < critical_rate
        if is_converged or widths[-1] < curve.tolerances.corrector / 10:
            break
        target = critical_rate / 2 if stable.point.rate >= critical_rate else -critical_rate / 2
        length = _secant_length(older, newer, target)
        is_outside = (length - stable.length) * (unstable.length - length) <= 0
        has_not_halved_in_three_steps = len(widths) > 3 and widths[-1] > widths[-4] / 2
        if is_outside or has_not_halved_in_three_steps:
            length = (stable.length + unstable.length) / 2
        point = curve.step(first, length, last.point)
        if point is None:  # The corrector may fail so near a singularity, so aim further off.
            critical_rate *= 4
            continue
        older, newer = newer, _Trial(length, point)
        if point.rate <= 0:
            unstable = newer
        else:
            stable = newer
    return stable, unstable


def _secant_length(older: _Trial, newer: _Trial, target_rate: float) -> float:
    """Return the length at which the line through two trials has the rate `target_rate`."""
    length_change = newer.length - older.length
    rate_change = (newer.point.rate - older.point.rate) or 1  # This avoids a division by zero.
    return newer.length + length_change * (target_rate - newer.point.rate) / rate_change


def extrapolate_to_singularity(
    curve: PredictorCorrector, points: list[CurvePoint]
) -> Crossing | None:
    """Return the fold or branch point that the last of `points` has almost reached, if it has.

    The Jacobian's determinant is proportional to the forcing's distance from a branch point, and to
    the square root of its distance from a fold. Three points tell which of the two holds, and where
    the determinant vanishes. A place beyond the forcing's limit gives None.
    """
    if not _is_almost_singular(curve, points[-1]):
        return None
    forcings, log_determinants = _spaced_determinants(curve, points)
    if len(forcings) < 3:
        return None
    # The caps keep the ratios distinct, and their squares within the range of floating point.
    log_ratios = np.minimum(np.subtract(log_determinants, log_determinants[0]), [0, 20, 21])
    determinants = np.exp(log_ratios)

    def nonlinearity(abscissae: Array) -> float:
        near_slope, far_slope = np.diff(forcings) / np.diff(abscissae)
        return abs((far_slope - near_slope) / (near_slope + far_slope))

    kind = "fold" if nonlinearity(determinants**2) < nonlinearity(determinants) else "branch"
    # The forcing is fitted as a parabola in the determinant, whose constant term is wanted.
    forcing = float(np.linalg.solve(np.vander(determinants), forcings)[-1])
    if curve.scale_forcing(forcing) <= 1:
        return Crossing(forcing, kind, stable=points[-1], unstable=None)
    return None


def _is_almost_singular(curve: PredictorCorrector, point: CurvePoint) -> bool:
    """Return whether a point is stable, and a singular Jacobian is predicted just beyond it."""
    forcing_to_go = point.distance_to_singularity * abs(point.forcing_speed)
    is_close = (
        forcing_to_go < curve.tolerances.singular_distance * abs(point.scaled_forcing)
        or point.distance_to_singularity < 10 * MIN_STEP
    )
    return point.rate > 0 and point.is_nearing_singularity and is_close


def _spaced_determinants(
    curve: PredictorCorrector, points: list[CurvePoint]
) -> tuple[list[float], list[float]]:
    """Return the forcings and log |determinants| of up to three points, from the last backwards.

    Their forcings differ by more than the corrector's tolerance, within which they are only noise.
    """
    forcings = [curve.forcing(points[-1].position)]
    log_determinants = [points[-1].linearisation.log_determinant()]
    for point in reversed(points[-_DETERMINANT_HISTORY:-1]):
        spacing = abs(point.scaled_forcing - curve.scale_forcing(forcings[-1]))
        if spacing < curve.tolerances.corrector:
            continue
        log_determinant = point.linearisation.log_determinant()
        if log_determinant > log_determinants[-1] + _MIN_LOG_DETERMINANT_SPACING:
            forcings.append(curve.forcing(point.position))
            log_determinants.append(log_determinant)
        if len(forcings) == 3:
            break
    return forcings, log_determinants
