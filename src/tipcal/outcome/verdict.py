"""The final status of a calibration, and the sentence that gives the reason for it.

The search stops on its own measurements. Whether it has reached its target is decided here, from
the independent measurement of the final check.
"""

import math

from tipcal.methods.registry import method_of
from tipcal.model.equilibrium import slowness
from tipcal.outcome.measurement import describe_missed_holds
from tipcal.outcome.observed import judge_observed_target
from tipcal.records.points import ThresholdPoint
from tipcal.records.progress import UNSUCCESSFUL, Progress, Status
from tipcal.records.results import Measurement
from tipcal.records.versions import CALIBRATED
from tipcal.search.policy import SearchPolicy
from tipcal.study.study import Study

_TARGET_TOLERANCE_PERCENT = 10
"""The target counts as reached if 1 − λ is this near to it, with one standard error to spare. With
less, sampling error would fail many good searches. With more, the status would promise little."""


class _FinalStability:
    """The calibrated model's stability: the slowest mode's if that is tuned, or else that of the
    autocorrelation."""

    def __init__(self, study: Study, measurement: Measurement) -> None:
        self.eigenvalue: float = measurement.eigenvalue[CALIBRATED]
        self.eigenvalue_error: float = measurement.eigenvalue_error[CALIBRATED]
        self.timescale: float = measurement.timescale[CALIBRATED]
        """The e-folding time that corresponds to the eigenvalue, in the model's time unit."""
        self.timescale_name = "autocorrelation time"
        times, errors = measurement.decay_time, measurement.decay_time_error
        if study.tunes_slowest_mode and times is not None and errors is not None:
            self.timescale = times[CALIBRATED]
            self.timescale_name = "decay time"
            self.eigenvalue = math.exp(-study.model.dt / self.timescale)
            self.eigenvalue_error = (1 - self.eigenvalue) * errors[CALIBRATED] / self.timescale
        self.relative_error = self.eigenvalue_error / (1 - self.eigenvalue)
        """The relative standard error of 1 − λ, which is the standard error of the slowness."""


def with_final_status(
    study: Study, progress: Progress, measurement: Measurement | None
) -> Progress:
    """Return the search's last state, `progress`, with its final status and the reason for it."""
    policy = method_of(study, progress.best).policy(study, progress)
    if progress.status is Status.RUNNING and not study.parameters:
        return progress.stop(Status.MEASURED, "The model was measured as given.")
    if progress.status is Status.RUNNING:
        reason = f"The limit of {study.settings.iterations} iterations was reached."
        if study.settings.iterations == 0:
            reason = "With `iterations: 0` the model was only measured."
        progress = progress.stop(Status.ITERATION_LIMIT, reason)
    if policy.goal.target is None or progress.status in UNSUCCESSFUL:
        return progress
    if study.tunes_record:
        assert measurement is not None
        return judge_observed_target(study, progress, measurement)
    if progress.point.tipping is not None and study.settings.target is not None:
        target = study.settings.target.threshold
        return _judge_threshold_target(progress, progress.point.tipping, target)
    assert measurement is not None
    return _judge_stability_target(study, policy, progress, measurement)


def _judge_threshold_target(
    progress: Progress, threshold: ThresholdPoint, target: float | None
) -> Progress:
    """Return `progress` with a reason that compares the tipping point's forcing with its target."""
    achieved = f"The threshold is {threshold.forcing:.5g}"
    if threshold.kind == "none":
        achieved = "There is no threshold up to the limit"
    if progress.status is Status.TARGET_REACHED:
        return progress.replace(reason=f"{achieved}; the target is {target:g}.")
    return progress.replace(reason=f"{achieved}, but the target is {target:g}. {progress.reason}")


def _judge_stability_target(
    study: Study, policy: SearchPolicy, progress: Progress, measurement: Measurement
) -> Progress:
    """Return `progress` with its status for a target that is an eigenvalue or a timescale."""
    goal = policy.goal
    assert goal.target is not None
    stability = _FinalStability(study, measurement)
    remaining = goal.target - slowness(stability.eigenvalue)
    holds = policy.enforced_holds if study.settings.hold is None else policy.holds
    missed_holds = describe_missed_holds(holds, progress.point, measurement)
    achieved, target = _describe_result_and_target(study, stability)

    tolerance = math.log(1 + _TARGET_TOLERANCE_PERCENT / 100)
    if not missed_holds and abs(remaining) + stability.relative_error <= tolerance:
        return progress.stop(Status.TARGET_REACHED, f"{achieved}; the target is {target}.")
    if progress.status is not Status.TARGET_REACHED:
        return progress.replace(reason=f"The target, {target}, was not reached. {progress.reason}")

    # The search reported success, but the final check does not bear that out.
    is_clearly_beyond = goal.sign * remaining + stability.relative_error < 0
    if not missed_holds and goal.starts_beyond and is_clearly_beyond:
        opposite = "stabilize" if goal.sign > 0 else "destabilize"
        return progress.replace(
            reason=f"The model starts beyond the target. To move to it, set `goal: {opposite}`."
        )
    objection = f"which is not safely within {_TARGET_TOLERANCE_PERCENT} % of the target"
    if missed_holds:
        objection = f"but {missed_holds}"
    return progress.stop(
        Status.CONVERGED, f"The search stopped at the target. {achieved}, {objection}."
    )


def _describe_result_and_target(study: Study, stability: _FinalStability) -> tuple[str, str]:
    """Return a clause on the result and a phrase for the target, in the terms that the user set."""
    target = study.settings.target
    if target is not None and target.timescale is not None:
        error = stability.timescale * stability.relative_error
        result = f"the {stability.timescale_name} is {stability.timescale:.5g} ± {error:.1g}"
        return f"In the final check {result}", f"a timescale of {target.timescale:g}"
    result = f"the eigenvalue is {stability.eigenvalue:.8g} ± {stability.eigenvalue_error:.1g}"
    return f"In the final check {result}", f"an eigenvalue of {study.target:.8g}"
