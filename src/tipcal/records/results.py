"""The stored final results of a study and of a cost study.

"The eigenvalue" is λ. A threshold is sought up to a limit that the user gives.

A cost study measures how long a run with randomly varied parameters must be to estimate A_op, the
derivative of the VAR(1) matrix with respect to those parameters.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import steps_to_recover
from tipcal.notices import Notices
from tipcal.records.base import MIXED, Record, nested, optional, variable
from tipcal.records.forced import MeanStates
from tipcal.records.observed import Comparison
from tipcal.records.points import NOISE_CAN_TIP, StoredEquilibrium
from tipcal.records.progress import Progress
from tipcal.records.versions import CALIBRATED


class Measurement(Record):
    """The stability before and after calibration, from runs that the search did not use."""

    initial: StoredEquilibrium = nested("initial_")
    eigenvalue: Array = variable("leading eigenvalue of the observables' VAR(1) model", "version")
    eigenvalue_error: Array = variable("standard error of the leading eigenvalue", "version")
    eigenvalue_interval: Array = variable(
        "95 % confidence interval of the leading eigenvalue", "version end"
    )
    timescale: Array = variable("autocorrelation time, -dt / ln(eigenvalue)", "version", "@time")
    timescale_interval: Array = variable(
        "95 % confidence interval of the autocorrelation time", "version end", "@time"
    )
    std: Array = variable(
        "standard deviation of each observable under noise", "version observable", "@observable"
    )
    run_mean: Array = variable(
        "mean of each observable under noise", "version observable", "@observable"
    )
    run_mean_error: Array = variable(
        "standard error of each observable's mean under noise", "version observable", "@observable"
    )
    noise_factor: Array = variable(
        "factor by which the noise was scaled to keep the response linear; 0 if none was used",
        "version",
    )
    alternates: Array = variable("1 if the leading eigenvalue is negative, else 0", "version")
    noise_can_tip: Array = variable(NOISE_CAN_TIP, "version", stored_as="near_brink")
    series: Array = variable(
        "first observable in some of the check's runs, subsampled", "version run sample", "@signal"
    )
    series_time: Array = variable(
        "time of each stored sample of the check's runs", "version sample", "@time"
    )
    decay_time: Array | None = optional("e-folding time of the slowest mode", "version", "@time")
    decay_time_error: Array | None = optional(
        "estimated error of the slowest mode's e-folding time", "version", "@time"
    )
    period: Array | None = optional(
        "period of the slowest mode; missing if it does not oscillate", "version", "@time"
    )
    mean_rounding: Array | None = optional(
        "possible error of the calibrated equilibrium due to the model's rounding",
        "observable",
        "@observable",
    )
    mean_error: Array | None = optional(
        "possible error of the calibrated equilibrium due to extrapolating it from a finite run",
        "observable",
        "@observable",
    )
    comparison: Comparison | None = nested("record_", default=None)
    notice: Notices = ()
    """What the user should know about the check's runs."""
    idle: Array | None = optional(
        "1 if changing the parameter changes no output, else 0", "parameter"
    )
    position: Array | None = optional(
        "values of the model's only state variable at which its tendency is given",
        "point",
        "@state_variable",
    )
    tendency: Array | None = optional(
        "rate of change of the model's only state variable", "version point", "@tendency"
    )

    def slowest_steps(self, dt: float) -> Array:
        """Return each version's longest timescale by any measure, in steps of `dt`."""
        decay_times = np.nan if self.decay_time is None else self.decay_time
        return np.fmax([steps_to_recover(value) for value in self.eigenvalue], decay_times / dt)

    @property
    def record_statistics(self) -> Array | None:
        """The calibrated model's log recovery time and log std, as (statistic, observed series)."""
        if self.comparison is None:
            return None
        return self.comparison.record_statistics[CALIBRATED]


class FixedParameterEffects(Record):
    """How far an extreme threshold would move on if each fixed parameter could change by 10 %."""

    shift: Array = variable(
        "predicted shift of the threshold; missing for a parameter that is free or was not tried",
        "model_parameter",
        "@objective",
    )
    value: Array = variable(
        "value to which the parameter would go", "model_parameter", "@model_parameter"
    )


class FinalCheck(Record):
    """The outcome of a study, checked by an independent measurement.

    A study may search from several starts, of which the best is checked and reported.
    """

    progress: Progress = nested()
    steps: int = variable("model steps taken by the final check", units="steps")
    check_launches: int | None = optional(
        "launches of the program by the final check", units="steps"
    )
    mean_states: MeanStates | None = nested("control_", default=None)
    """A model that is known by its time means has this in place of `measurement`."""
    measurement: Measurement | None = nested("checked_", default=None)
    fixed_parameters: FixedParameterEffects | None = nested("fixed_", default=None)
    fixed_parameter_steps: int | None = optional(
        "model steps taken to find those effects, which `steps` leaves out", units="steps"
    )
    best_start: int = variable("number of the start whose result is reported, counting from 1")
    final_eigenvalue: Array = variable("leading eigenvalue at which each start ended", "start")
    final_parameters: Array = variable(
        "parameter values at which each start ended", "start parameter", "@parameter"
    )
    final_feasible: Array = variable("1 if the start ended with the holds met, else 0", "start")


class History(Record):
    """A study, update by update. Row 0 is the starting model; a rejected step repeats a row."""

    iteration: Array = variable("number of updates so far", "iteration")
    parameter_value: Array = variable(
        "parameter values after the update", "iteration parameter", "@parameter"
    )
    eigenvalue: Array = variable("modulus of the leading eigenvalue", "iteration")
    eigenvalue_error: Array = variable("standard error of the leading eigenvalue", "iteration")
    timescale: Array = variable("autocorrelation time, -dt / ln(eigenvalue)", "iteration", "@time")
    decay_time: Array | None = optional("e-folding time of the slowest mode", "iteration", "@time")
    search_threshold: Array | None = optional(
        "threshold that the search is tuning; missing if there is none up to the limit",
        "iteration",
        "@objective",
    )
    observable_mean: Array = variable(
        "value of each observable at the noise-free equilibrium",
        "iteration observable",
        "@observable",
    )
    observable_std: Array = variable(
        "standard deviation of each observable under noise", "iteration observable", "@observable"
    )
    run_mean: Array = variable(
        "mean of each observable over the noisy run", "iteration observable", "@observable"
    )
    run_mean_error: Array = variable(
        "standard error of each observable's mean over the noisy run",
        "iteration observable",
        "@observable",
    )
    model_steps: Array = variable("model steps taken so far", "iteration", "steps")
    launches: Array | None = optional("launches of the program so far", "iteration", "steps")
    accepted: Array = variable("1 if the update was accepted, else 0", "iteration")
    step_fraction: Array = variable("fraction of the proposed step that was taken", "iteration")
    rejected_trials: Array = variable(
        "number of trial steps that were rejected and shortened", "iteration"
    )
    lower_bound: Array = variable("lower bound of each parameter", "parameter", "@parameter")
    upper_bound: Array = variable("upper bound of each parameter", "parameter", "@parameter")
    status: str
    reason: str
    notice: Notices = ()
    warnings: Notices = ()


class SweepRecord(Record):
    """A noise-free ramp of one parameter, before and after calibration."""

    collapse: Array = variable("forcing at the ramp's first transition", "version", "@forcing")
    recovery: Array = variable(
        "forcing at the ramp's transition back to the first state", "version", "@forcing"
    )
    forcing: Array = variable("value of the ramped parameter", "version sample", "@forcing")
    response: Array = variable("first observable along the ramp", "version sample", "@signal")
    sweep_launches: int | None = optional("launches of the program for the ramps", units="steps")
    problems: Notices = ()


class Baseline(Record):
    """The variance of the estimate of A_op when each parameter is varied alone."""

    stored_equilibrium: StoredEquilibrium = nested("equilibrium_")
    eigenvalue: float = variable("leading eigenvalue of the observables' VAR(1) model")
    persistence: float = variable("lag-one autocorrelation lambda_p of the parameters' variations")
    std: Array = variable(
        "standard deviation of each observable under noise", "observable", "@observable"
    )
    amplitude: Array = variable(
        "standard deviation of each parameter's variation", "parameter", "@parameter"
    )
    variance: Array = variable(
        "variance of the estimated sum of the coefficients A_op when the parameter is varied "
        "alone, averaged over repeats",
        "parameter",
        MIXED,
    )
    steps: int = variable("model steps taken for the baselines", units="steps")


class SubsetCost(Record):
    """The run lengths at which a subset of parameters gives A_op as precisely as its baselines."""

    included: Array = variable("1 if the parameter is in the subset, else 0", "parameter")
    threshold: float = variable(
        "variance to be reached: the sum of the subset's baseline variances", units=MIXED
    )
    length: Array = variable("model steps taken in each repeat", "repeat", "steps")
    finished: Array = variable("1 if the repeat reached the required variance, else 0", "repeat")
    tipped: Array = variable(
        "1 if the repeat failed or left its basin of attraction, else 0", "repeat"
    )
    steps: int = variable("model steps taken for this subset", units="steps")


class Cost(Record):
    """How the length of the varied run grows with the number of parameters."""

    n_parameters: Array = variable("number of parameters in each subset", "subset")
    included: Array = variable("1 if the parameter is in the subset, else 0", "subset parameter")
    trajectory_length: Array = variable(
        "mean run length that the subset needs, in model steps; missing if a repeat did not finish",
        "subset",
        "steps",
    )
    trajectory_length_error: Array = variable(
        "standard error of the mean run length that the subset needs", "subset", "steps"
    )
    capped: Array = variable("1 if a repeat stopped unfinished at max_length, else 0", "subset")
    tipped: Array = variable(
        "1 if a repeat failed or left its basin of attraction, else 0", "subset"
    )
    length_at_least: Array = variable(
        "mean length of the subset's runs, finished or not, in model steps", "subset", "steps"
    )
    size: Array = variable("number of parameters that are varied together", "size")
    mean_length: Array = variable(
        "mean run length over the subsets of each size; missing if one did not finish",
        "size",
        "steps",
    )
    baseline_length: int = variable("model steps in each single-parameter run", units="steps")
    exponent: float = variable("exponent of the power law of run length in number of parameters")
    exponent_interval: Array = variable("95 % confidence interval of the power-law exponent", "end")
    prefactor: float = variable("run length that the power law gives one parameter", units="steps")
    model_steps: int = variable("model steps taken by the whole cost study", units="steps")
    warnings: Notices = ()
