"""Warnings about a study's search and its final check, as sentences for the user."""

from collections.abc import Iterator, Sequence

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import Cause
from tipcal.methods.observables import ALTERNATING_MODE_WARNING
from tipcal.methods.registry import method_of
from tipcal.model.python import Model
from tipcal.notices import Code, Notice
from tipcal.outcome.measurement import describe_missed_holds
from tipcal.outcome.no_effect import describe_no_effect
from tipcal.outcome.observed import observed_cautions
from tipcal.records.fits import VarFit
from tipcal.records.forced import MeanStates
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.records.results import FinalCheck, Measurement
from tipcal.records.versions import CALIBRATED, INITIAL, VERSIONS
from tipcal.search.guards import DISTURBANCE_IN_STDS
from tipcal.search.holds import Holds
from tipcal.study.study import Study

_ROUTINE_CAUSES = Cause.NO_GAIN, Cause.HIDDEN_MODE, Cause.HOLDS_NOT_MET
"""Any search rejects steps for these causes near its optimum, so they bring no warning."""

_TIMESCALE_MISMATCH_FACTOR = 3
"""The user is warned if the slowest mode's decay time and the autocorrelation time differ by more
than this factor. They always differ somewhat if several modes contribute, so a smaller factor would
warn of healthy models. A larger one would hide that the wrong mode was tuned."""


def cautions(study: Study, fits: Sequence[VarFit], check: FinalCheck) -> Iterator[Notice]:
    """Yield the warnings about the search, and then those about the final check.

    `fits` holds the measurement of stability from each iteration of the search.
    """
    yield from _rejection_warnings(fits)
    yield from check.progress.problems
    yield from method_of(study, check.progress.best).cautions(study, fits)
    if check.measurement is not None:
        yield from _final_check_warnings(study, check.progress, check.measurement)
    if check.mean_states is not None:
        yield from _mean_state_warnings(study, check.progress, check.mean_states)


def _rejection_warnings(fits: Sequence[VarFit]) -> Iterator[Notice]:
    """Yield one warning for each unusual cause for which trial steps were rejected."""
    by_cause: dict[Cause, list[str]] = {}
    for fit in fits:
        for rejection in fit.rejections.as_list():
            if rejection.cause not in _ROUTINE_CAUSES:
                by_cause.setdefault(rejection.cause, []).append(rejection.explanation)
    for explanations in by_cause.values():
        count = len(explanations)
        subject = "1 trial step was" if count == 1 else f"{count} trial steps were"
        qualifier = "" if len(set(explanations)) == 1 else ", the last of them"
        yield Code.STEPS_REJECTED.notice(
            f"{subject} rejected and shortened{qualifier} because {explanations[-1]}."
        )


def _final_check_warnings(
    study: Study, progress: Progress, measurement: Measurement
) -> Iterator[Notice]:
    """Yield the warnings that follow from the final check's `measurement`."""
    point = progress.point
    holds = Holds.of(study, progress)
    if missed_holds := describe_missed_holds(holds, point, measurement):
        yield Code.HOLD_NOT_MET.notice(f"Not every hold is met: {missed_holds}.")
    yield from _noise_induced_tipping_warnings(measurement)
    yield from _shifted_mean_warnings(study, holds, point, measurement)
    yield from _insignificant_change_warnings(study, point, measurement)
    yield from _noise_approximation_warnings(study)
    yield from _slowest_mode_warnings(study, measurement)
    if measurement.idle is not None:  # Some tuned parameters change no output.
        yield describe_no_effect(study, measurement.idle)
    yield from observed_cautions(study, progress, measurement)
    yield from measurement.notice
    yield from _uncertain_mean_warnings(
        holds,
        measurement.mean_rounding,
        cause="The model's rounding error",
        remedy="use double precision",
    )
    yield from _uncertain_mean_warnings(
        holds,
        measurement.mean_error,
        cause="Extrapolation to the equilibrium",
        remedy="raise equilibration.steps, or have the model write more digits",
    )
    if measurement.alternates.any():  # The leading eigenvalue is negative.
        yield ALTERNATING_MODE_WARNING
    yield from _mistaken_tolerance_warnings(study, holds, point)


def _mean_state_warnings(study: Study, progress: Progress, states: MeanStates) -> Iterator[Notice]:
    """Yield a warning if the fresh control run finds a held mean outside its tolerance."""
    holds = Holds.of(study, progress)
    if misses := holds.describe_misses(
        holds.residual(states.mean[CALIBRATED, holds.tracked_indices])
    ):
        yield Code.HOLD_NOT_MET.notice(f"In a fresh control run, not every hold is met: {misses}.")


def _noise_induced_tipping_warnings(measurement: Measurement) -> Iterator[Notice]:
    """Yield a warning if a rare fluctuation of the model's internal variability would tip it."""
    fluctuation = f"A fluctuation of {DISTURBANCE_IN_STDS} standard deviations"
    if measurement.noise_can_tip[INITIAL]:
        yield Code.NOISE_CAN_TIP.notice(
            f"{fluctuation} would tip the model as given. The results describe only its "
            "recovery from small disturbances."
        )
    elif measurement.noise_can_tip[CALIBRATED]:
        yield Code.NOISE_CAN_TIP.notice(
            f"{fluctuation} would tip the calibrated model, so it may tip in a long run with "
            "noise. Earlier iterations in history.nc are further from the tipping point."
        )


def _shifted_mean_warnings(
    study: Study, holds: Holds, point: Point, measurement: Measurement
) -> Iterator[Notice]:
    """Yield a warning for each held mean that noise moves by more than its tolerance."""
    shift = np.abs(measurement.run_mean[CALIBRATED] - point.equilibrium.outputs[study.columns])
    # The standard error comes from a few runs and is itself uncertain, so five are allowed for.
    least_shift = shift - 5 * measurement.run_mean_error[CALIBRATED]
    for i in np.flatnonzero(holds.is_mean & (least_shift[holds.tracked_indices] > holds.tolerance)):
        yield Code.MEAN_UNCERTAIN.notice(
            f"With noise, the mean of {holds.names[i]} lies "
            f"{shift[holds.tracked_indices[i]]:.2g} away "
            "from its equilibrium value, and only the equilibrium value was held. If that "
            "matters, use less noise."
        )


def _insignificant_change_warnings(
    study: Study, point: Point, measurement: Measurement
) -> Iterator[Notice]:
    """Yield a warning if the tuned eigenvalue changed by less than two standard errors."""
    parameters_changed = (point.equilibrium.values != measurement.initial.parameters).any()
    if not parameters_changed or not study.tunes_autocorrelation or study.observations:
        return
    change = abs(measurement.eigenvalue[CALIBRATED] - measurement.eigenvalue[INITIAL])
    if change < 2 * np.hypot(*measurement.eigenvalue_error):
        yield Code.INSIGNIFICANT_CHANGE.notice(
            "In the final check, the eigenvalue changed by less than two standard errors."
        )


def _noise_approximation_warnings(study: Study) -> Iterator[Notice]:
    """Yield a warning for each way in which tipcal simplifies the noise of this model."""
    model = study.model
    if not isinstance(model, Model):
        return
    if model.noise_varies and not study.settings.fixed_run.linearise:
        yield Code.NOISE_SIMPLIFIED.notice(
            "The noise amplitude is fixed at its value at the equilibrium, even when the state "
            "moves far from it."
        )
    if model.seasons and not model.propagates_noise:
        yield Code.NOISE_SIMPLIFIED.notice(
            "The noise of a whole seasonal cycle is added at the end of the cycle, so standard "
            "deviations are too large for variables that recover within one cycle."
        )


def _slowest_mode_warnings(study: Study, measurement: Measurement) -> Iterator[Notice]:
    """Yield a warning if the slowest mode is unknown, or is not the one that was tuned."""
    if measurement.decay_time is None or np.isnan(measurement.decay_time).any():
        if method_of(study).measures_slowest_mode:
            yield Code.SLOWEST_MODE_UNKNOWN.notice(
                "The slowest mode could not be distinguished from other modes or rounding error."
            )
        elif study.model.state:
            yield Code.SLOWEST_MODE_UNKNOWN.notice(
                "The model has no reliable Jacobian, so the stability of modes that do not appear "
                "in the observables was not checked."
            )
    elif (
        study.parameters
        and study.tunes_autocorrelation
        and not (study.tunes_record or study.stops_at_best_fit)
    ):
        yield from _timescale_mismatch_warnings(measurement, study.model.dt)


def _timescale_mismatch_warnings(measurement: Measurement, dt: float) -> Iterator[Notice]:
    """Yield at most one warning that the slowest mode and the autocorrelation disagree."""
    assert measurement.decay_time is not None and measurement.period is not None
    # Times that are shorter than one step cannot be told apart.
    ratio = measurement.decay_time.clip(dt) / measurement.timescale.clip(dt)
    for version in (CALIBRATED, INITIAL):
        if abs(np.log(ratio[version])) > np.log(_TIMESCALE_MISMATCH_FACTOR):
            period = measurement.period[version]
            oscillation = f" and oscillates with a period of {period:.3g}" if period > 0 else ""
            yield Code.TIMESCALE_MISMATCH.notice(
                f"The {VERSIONS[version]} model's slowest mode has a decay time of "
                f"{measurement.decay_time[version]:.3g}{oscillation}, but the observables' "
                f"autocorrelation time is {measurement.timescale[version]:.3g}. The "
                "autocorrelation time was tuned. To tune the decay time, set "
                "`stability: slowest_mode`."
            )
            return


def _uncertain_mean_warnings(
    holds: Holds, mean_errors: Array | None, cause: str, remedy: str
) -> Iterator[Notice]:
    """Yield a warning for each held mean whose error exceeds its tolerance.

    `mean_errors` has an entry for each tracked observable (those tuned, then others that are held).
    """
    if mean_errors is None:
        return
    errors = mean_errors[holds.tracked_indices]
    for i in np.flatnonzero(holds.is_mean & (errors > holds.tolerance)):
        yield Code.MEAN_UNCERTAIN.notice(
            f"{cause} leaves the mean of {holds.names[i]} uncertain by about {errors[i]:.1g}, "
            f"which is more than its tolerance. If that matters, {remedy}."
        )


def _mistaken_tolerance_warnings(study: Study, holds: Holds, point: Point) -> Iterator[Notice]:
    """Yield a warning for each hold whose tolerance looks as if it was meant as its value.

    In a config, `hold: {x: 15}` gives x a tolerance of 15, and does not hold it at 15.
    """
    given_by_user = np.array([not hold.observed for hold in study.holds.values()], bool)
    magnitude = np.abs(holds.centre)
    as_large_as_mean = holds.tolerance >= 0.9 * magnitude
    # Around a mean of about zero, any sensible tolerance is as large as the mean.
    far_from_zero = magnitude > 100 * point.typical_deviation[holds.tracked_indices]
    for i in np.flatnonzero(given_by_user & as_large_as_mean & far_from_zero):
        yield Code.TOLERANCE_AS_VALUE.notice(
            f"The tolerance of {holds.names[i]}, {holds.tolerance[i]:g}, is as large as its mean. "
            "To hold it at a value, write {value: ..., tolerance: ...}."
        )
