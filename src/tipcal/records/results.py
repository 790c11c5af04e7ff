"""The records that close a study or a cost study."""

import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import steps_to_recover
from tipcal.records.base import MIXED, Record, nested, optional, variable
from tipcal.records.iteration import Progress, StoredEquilibrium
from tipcal.records.observed import Comparison

VERSIONS = ("initial", "calibrated")


class Measurement(Record):
    """Stability from noise, or kicks, that the search never saw."""

    initial: StoredEquilibrium = nested("initial_")
    eigenvalue: Array = variable("leading eigenvalue of the observables' VAR(1) model", "version")
    eigenvalue_error: Array = variable("its standard error", "version")
    eigenvalue_interval: Array = variable("its 95 % confidence interval", "version end")
    timescale: Array = variable("autocorrelation time, -dt / ln(eigenvalue)", "version", "@time")
    timescale_interval: Array = variable("its 95 % confidence interval", "version end", "@time")
    std: Array = variable("standard deviation under noise", "version observable", "@observable")
    run_mean: Array = variable("mean under noise", "version observable", "@observable")
    run_mean_error: Array = variable("its standard error", "version observable", "@observable")
    noise_factor: Array = variable(
        "factor on the noise, to keep the response linear; 0 for none", "version"
    )
    alternates: Array = variable("the leading eigenvalue is negative", "version")
    noise_can_tip: Array = variable(
        "a push of six standard deviations tips it", "version", stored_as="near_brink"
    )
    series: Array = variable(
        "the first observable in some of the runs, thinned", "version run sample", "@signal"
    )
    series_time: Array = variable("time in those runs", "version sample", "@time")
    decay_time: Array | None = optional("e-folding time of the slowest mode", "version", "@time")
    decay_time_error: Array | None = optional("how far that may be off", "version", "@time")
    period: Array | None = optional("its period; missing if it does not ring", "version", "@time")
    mean_rounding: Array | None = optional(
        "how far the model's rounding may put the calibrated equilibrium off",
        "observable",
        "@observable",
    )
    mean_error: Array | None = optional(
        "how far its extrapolation may put it off", "observable", "@observable"
    )
    comparison: Comparison | None = nested("record_", None)
    notice: str = ""
    idle: Array | None = optional("changing the parameter changes no output", "parameter")
    position: Array | None = optional("the only state variable", "point", "@state_variable")
    tendency: Array | None = optional("its rate of change", "version point", "@tendency")

    def slowest_steps(self, dt: float) -> Array:
        """Return each version's longest timescale by any measure, in steps of `dt`."""
        decay_times = np.nan if self.decay_time is None else self.decay_time
        return np.fmax([steps_to_recover(value) for value in self.eigenvalue], decay_times / dt)

    @property
    def record_statistics(self) -> Array | None:
        """The calibrated model's counterpart to the records."""
        return None if self.comparison is None else self.comparison.record_statistics[1]


class FinalCheck(Record):
    """The outcome of a study, checked with fresh noise."""

    progress: Progress = nested()
    steps: int = variable("model steps of the check", units="steps")
    check_launches: int | None = optional("launches of the program for it", units="steps")
    measurement: Measurement | None = nested("checked_", None)
    best_start: int = variable("the start that is reported, from 1")
    final_eigenvalue: Array = variable("eigenvalue at which each start ended", "start")
    final_parameters: Array = variable("and its parameters", "start parameter", "@parameter")
    final_feasible: Array = variable("whether it meets the holds", "start")


class History(Record):
    """A study, update by update. Row 0 is the starting model; a rejected step repeats a row."""

    iteration: Array = variable("updates so far", "iteration")
    parameter_value: Array = variable(
        "parameters after the update", "iteration parameter", "@parameter"
    )
    eigenvalue: Array = variable("modulus of the leading eigenvalue", "iteration")
    eigenvalue_error: Array = variable("its standard error", "iteration")
    timescale: Array = variable("autocorrelation time, -dt / ln(eigenvalue)", "iteration", "@time")
    decay_time: Array | None = optional("e-folding time of the slowest mode", "iteration", "@time")
    search_threshold: Array | None = optional(
        "the threshold, if it is tuned; missing if there is none", "iteration", "@threshold"
    )
    observable_mean: Array = variable(
        "mean state: the noise-free equilibrium", "iteration observable", "@observable"
    )
    observable_std: Array = variable(
        "standard deviation under noise", "iteration observable", "@observable"
    )
    run_mean: Array = variable("mean over the noisy run", "iteration observable", "@observable")
    run_mean_error: Array = variable("its standard error", "iteration observable", "@observable")
    model_steps: Array = variable("calls of the model's step so far", "iteration", "steps")
    launches: Array | None = optional("launches of the program so far", "iteration", "steps")
    accepted: Array = variable("the update was accepted", "iteration")
    step_fraction: Array = variable("fraction of the proposed step that was taken", "iteration")
    rejected_trials: Array = variable("trial steps that were rejected and halved", "iteration")
    lower_bound: Array = variable("lowest value allowed", "parameter", "@parameter")
    upper_bound: Array = variable("highest value allowed", "parameter", "@parameter")
    status: str
    reason: str
    notice: str = ""
    warnings: str = ""


class SweepRecord(Record):
    """A noise-free ramp of one parameter, before and after calibration."""

    collapse: Array = variable("forcing at the ramp's first transition", "version", "@forcing")
    recovery: Array = variable("forcing at its transition back", "version", "@forcing")
    forcing: Array = variable("the parameter that is ramped", "version sample", "@forcing")
    response: Array = variable("the first observable", "version sample", "@signal")
    sweep_launches: int | None = optional("launches of the program in this job", units="steps")
    problems: str = ""


class ThresholdRecord(Record):
    """Where the equilibrium stops being stable along one parameter, before and after."""

    threshold: Array = variable(
        "forcing at which stability is lost; missing if it is not", "version", "@threshold"
    )
    threshold_bracket: Array = variable("which lies between these", "version end", "@threshold")
    threshold_sought_to: Array = variable(
        "the limit; or where the model fails, if it does so first", "version", "@threshold"
    )
    threshold_period: Array = variable("of the oscillation that sets in there", "version", "@time")
    return_threshold: Array = variable(
        "forcing at which the other state ends, on the way back", "version", "@threshold"
    )
    branch_forcing: Array = variable(
        "forcing along the curves of equilibria", "version branch_point", "@threshold"
    )
    branch_response: Array = variable(
        "the first observable there", "version branch_point", "@signal"
    )
    branch_stable: Array = variable(
        "1 if that equilibrium is stable, 0 if not", "version branch_point"
    )
    threshold_steps: int = variable("model steps of the search for it", units="steps")
    threshold_launches: int | None = optional("and launches of the program", units="steps")
    threshold_response: Array | None = optional(
        "the first observable at the threshold", "version", "@signal"
    )
    threshold_confirmed: Array | None = optional(
        "1 if plain runs agree, 0 if they could not show that; missing if it was not checked",
        "version",
    )
    threshold_confirmed_between: Array | None = optional(
        "forcings of the runs on either side", "version end", "@threshold"
    )
    confirmation_steps: int | None = optional("model steps of those runs, besides", units="steps")
    confirmation_launches: int | None = optional("and their launches", units="steps")
    jump_forcing: Array | None = optional(
        "each loss of stability on the way to the limit", "version jump", "@threshold"
    )
    jump_from: Array | None = optional("the first observable before it", "version jump", "@signal")
    jump_to: Array | None = optional("and at the next equilibrium", "version jump", "@signal")
    threshold_idle: Array | None = optional(
        "changing the parameter changes no output, under this forcing either", "parameter"
    )
    initial_kind: str
    calibrated_kind: str
    initial_cautions: str = ""
    """Those of the starting model's diagram, for the other search of a range to take over."""
    initial_reason: str = ""
    """Why the kind is unknown."""
    calibrated_reason: str = ""
    problems: str = ""


class Baseline(Record):
    """The variance of A_op when each parameter varies alone."""

    stored_equilibrium: StoredEquilibrium = nested("equilibrium_")
    eigenvalue: float = variable("leading eigenvalue")
    persistence: float = variable("lambda_p")
    std: Array = variable("standard deviation under noise", "observable", "@observable")
    amplitude: Array = variable("std of each parameter's series", "parameter", "@parameter")
    variance: Array = variable("mean variance of the summed A_op", "parameter", MIXED)
    steps: int = variable("model steps of this job", units="steps")


class SubsetCost(Record):
    """The trajectory lengths at which one subset's A_op is as exact as its baselines."""

    included: Array = variable("the parameter is in the subset", "parameter")
    threshold: float = variable("sum of the baseline variances", units=MIXED)
    length: Array = variable("steps taken", "repeat", "steps")
    finished: Array = variable("the variance fell below the threshold", "repeat")
    tipped: Array = variable("the run failed or left its basin", "repeat")
    steps: int = variable("model steps of this job", units="steps")


class Cost(Record):
    """How the length of the varied run grows with the number of parameters."""

    n_parameters: Array = variable("parameters in the subset", "subset")
    included: Array = variable("the parameter is in the subset", "subset parameter")
    trajectory_length: Array = variable(
        "mean steps needed; missing if unfinished", "subset", "steps"
    )
    trajectory_length_error: Array = variable("its standard error", "subset", "steps")
    capped: Array = variable("a repeat hit the length cap", "subset")
    tipped: Array = variable("a repeat failed or left its basin", "subset")
    length_at_least: Array = variable("mean steps taken, finished or not", "subset", "steps")
    size: Array = variable("number of parameters", "size")
    mean_length: Array = variable(
        "mean over subsets; missing if one is unfinished", "size", "steps"
    )
    baseline_length: int = variable("length of the single-parameter runs", units="steps")
    exponent: float = variable("slope of log length against log number of parameters")
    exponent_interval: Array = variable("its 95 % confidence interval", "end")
    prefactor: float = variable("the fitted length at one parameter", units="steps")
    model_steps: int = variable("calls of the model's step in all", units="steps")
    warnings: str = ""
