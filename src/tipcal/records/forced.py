"""Stored dataclasses for forced runs, and for the control runs from which they start.

A control run is an unforced run whose outputs are averaged. A forced run either applies a sudden,
lasting forcing, or follows a scenario. Where chance decides, a threshold or a critical scale is the
one that collapses half of the runs. The `version` axis has the starting model, then the calibrated
one.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import Self

import numpy as np

from tipcal.arrays import Array
from tipcal.records.base import MIXED, Record, nested, optional, variable
from tipcal.records.versions import ByVersion


class Climate(Record):
    """What the first control run has shown of a model, and the lengths of run that follow."""

    horizon: int = variable("model steps in a forced run", units="steps")
    spin_up: int = variable("model steps of a control run before its averaging", units="steps")
    averaging: int = variable("model steps over which a control run is averaged", units="steps")
    wanted_error: Array = variable(
        "standard error that the mean of each output must reach in a control run",
        "output",
        "@output",
    )
    long_run_variance: Array = variable(
        "variance of each output's mean over N model steps, times N", "output", MIXED
    )
    start_error: Array = variable(
        "standard error of the starting model's mean of each output", "output", "@output"
    )
    excursion: Array = variable(
        "largest departure of each output from its mean, without forcing", "output", "@output"
    )
    distance_error: float = variable(
        "standard error of the logarithm of the starting model's distance to the collapse",
        default=0.0,
    )
    is_for_last_steps: bool = variable(
        "1 if these are the longer control runs that end a search, else 0", default=False
    )

    @property
    def mean_error(self) -> Array:
        """The standard error of each output's mean in a control run of the usual length."""
        return np.sqrt(self.long_run_variance / self.averaging)


class Members(Record):
    """Sets of parameter values, each with its means and its distance to the collapse."""

    parameters: Array = variable(
        "values of all the model's parameters",
        "ensemble_member model_parameter",
        "@model_parameter",
    )
    mean: Array = variable("mean of each observable", "ensemble_member observable", "@observable")
    mean_error: Array = variable(
        "standard error of the mean", "ensemble_member observable", "@observable"
    )
    log_distance: Array = variable("logarithm of the distance to the collapse", "ensemble_member")
    log_distance_error: Array = variable("standard error of that logarithm", "ensemble_member")

    @staticmethod
    def joined(groups: Sequence["Members"]) -> "Members":
        """Return the members of all the groups, in their order."""
        return Members(
            **{
                item.name: np.concatenate([getattr(group, item.name) for group in groups])
                for item in fields(Members)
            }
        )


class MeanStates(Record):
    """The means of the starting and the calibrated model, from control runs with fresh weather."""

    mean: Array = variable("mean of each observable", "version observable", "@observable")
    mean_error: Array = variable("standard error of the mean", "version observable", "@observable")
    std: Array = variable(
        "standard deviation of each observable", "version observable", "@observable"
    )


class SuddenOutcome(ByVersion):
    """The least sudden, lasting forcing that brings the collapse within a given time."""

    threshold: Array = variable(
        "least sudden forcing that brings the collapse; missing if none up to the limit does",
        "version",
        "@threshold",
    )
    interval: Array = variable(
        "bracket of that forcing or, where chance decides, its 95 % interval",
        "version end",
        "@threshold",
    )
    confirmed: Array = variable(
        "1 if fresh runs agree with that forcing, 0 if not; missing if it was not checked",
        "version",
    )
    within: float = variable("time within which the collapse must come", units="@time")
    time: Array = variable("time since the sudden forcing began", "sudden_sample", "@time")
    response: Array = variable(
        "first output of `collapse` in the collapsing run nearest to the threshold",
        "version sudden_sample",
        "@collapsing",
    )


class Fate(ByVersion):
    """What follows a scenario, if its last forcing is held."""

    ending: Array = variable(
        "why the run was ended: 0 all outputs collapsed, 1 it settled, 2 time ran out, 3 the model "
        "failed, 4 it rests on an unstable equilibrium, 5 runs with other weather disagree",
        "version",
    )
    is_on_branch: Array | None = optional(
        "1 if it has settled on the branch of equilibria on which it began, 0 if that was not seen",
        "version",
    )
    last_outputs: Array = variable(
        "each output of `collapse` when the run was ended",
        "version collapse_output",
        "@collapse_output",
    )
    followed_until: Array = variable("time at which the run was ended", "version", "@time")
    collapse_times: Array = variable(
        "time at which each output collapses, within the scenario or after it; missing if it was "
        "not seen to",
        "version collapse_output",
        "@time",
    )
    time: Array = variable(
        "time, up to a little after the scenario's end or the last collapse",
        "version fate_sample",
        "@time",
    )
    response: Array = variable(
        "each output of `collapse` at those times",
        "version collapse_output fate_sample",
        "@collapse_output",
    )


class RescueOutcome(ByVersion):
    """How late the forcings can be taken back."""

    time: Array = variable(
        "last time at which turning back saves the model; missing if it needs no rescue, or if "
        "none was found",
        "version",
        "@time",
    )
    decided: Array = variable(
        "1 if a run that turns back just later was seen to collapse, 0 if its fate is unknown",
        "version",
    )


class SafeLimits(ByVersion):
    """How large a scenario may be, if it takes more or less time."""

    stretch: Array = variable("factor on the scenario's times since its start", "stretch_index")
    duration: Array = variable("time over which the forcings then change", "stretch_index", "@time")
    critical_scale: Array = variable(
        "least factor on the forcing that brings a collapse, within the scenario or after it",
        "version stretch_index",
    )
    peak: Array = variable(
        "extreme of the first forcing at that factor", "version stretch_index", "@scenario"
    )
    decided: Array = variable(
        "1 if a run just beyond that factor was seen to collapse, 0 if its fate is unknown",
        "version stretch_index",
    )
    critical_stretch: Array = variable(
        "for a ramp, the stretch at which it is just too quick; missing if none was found",
        "version",
    )
    own_duration: float = variable("duration of the scenario as given", units="@time")
    own_peak: float = variable("extreme of its first forcing", units="@scenario")


class PathThreshold(ByVersion):
    """The first bifurcation on the path of several forcings."""

    kind: Array = variable(
        "its kind: 0 fold, 1 Hopf point, 2 flip, 3 branch point, 4 jump, 6 none, 7 unknown",
        "version",
    )
    time: Array = variable("time at which the scenario passes it", "version", "@time")
    forcings: Array = variable(
        "value of each forcing there", "version scenario_parameter", "@scenario_parameter"
    )
    confirmed: Array = variable("1 if plain runs agree, else 0", "version")
    error: float = variable(
        "distance of the path from the straight legs that were followed, as a share of the "
        "forcings' largest departures; 0 if that is negligible"
    )


class NoisyRuns(ByVersion):
    """Runs of the scenario with the noise that the others leave out."""

    factor: Array = variable(
        "factor on the model's noise, 1 or 2, at which the answer changes; missing if neither does",
        "version",
    )
    collapsed_runs: Array = variable("how many of 12 such runs collapse", "version")
    span: Array = variable("times of their first and their last collapse", "version end", "@time")


class ScenarioOutcome(ByVersion):
    """Whether and when a scenario brings the collapse."""

    tipping_time: Array = variable(
        "time of the collapse, or its median over the runs; missing if most runs have none",
        "version",
        "@time",
    )
    tipping_time_interval: Array = variable(
        "95 % interval of that median; missing without internal variability", "version end", "@time"
    )
    collapsed_runs: Array = variable("number of runs of the scenario that collapsed", "version")
    runs: Array = variable("number of runs of the scenario", "version")
    recovers: Array = variable(
        "1 if a run that collapsed ends on the safe side of the level again, else 0", "version"
    )
    critical_scale: Array = variable(
        "factor on the scenario's departure from the forcing's own value that just brings the "
        "collapse; missing if no factor up to max_scale does",
        "version",
    )
    critical_scale_interval: Array = variable(
        "bracket of the critical scale or, where chance decides, its 95 % interval", "version end"
    )
    max_scale: Array | None = optional(
        "largest factor that was open to the search: 10, unless the model fails sooner", "version"
    )
    stair_time_error: Array | None = optional(
        "change of the tipping time if the staircase has half as many stairs", "version", "@time"
    )
    stair_scale_error: Array | None = optional(
        "change of the critical scale if the staircase has half as many stairs", "version"
    )
    time: Array = variable("time in the scenario", "scenario_sample", "@time")
    forcing: Array = variable("first forcing of the scenario", "scenario_sample", "@scenario")
    peak_forcing: Array = variable("least and greatest value of that", "end", "@scenario")
    response: Array = variable(
        "first output of `collapse` under the scenario", "version scenario_sample", "@collapsing"
    )
    forcings: Array | None = optional(
        "each forcing of the scenario, if it has several",
        "scenario_parameter scenario_sample",
        "@scenario_parameter",
    )
    fate: Fate | None = nested("fate_", default=None)
    rescue: RescueOutcome | None = nested("rescue_", default=None)
    limits: SafeLimits | None = nested("safe_", default=None)
    path: PathThreshold | None = nested("path_", default=None)
    noise: NoisyRuns | None = nested("noisy_", default=None)


class ForcedRecord(ByVersion):
    """Forced runs of the starting and the calibrated model."""

    sudden: SuddenOutcome | None = nested("sudden_", default=None)
    scenario: ScenarioOutcome | None = nested("scenario_", default=None)
    by_chance: Array | None = optional(
        "1 if internal variability decides whether a run near the threshold collapses, else 0",
        "version",
    )
    forced_steps: int = variable("model steps of the forced runs", units="steps")
    forced_launches: int | None = optional("launches of the program for them", units="steps")
    forced_failure: str = ""
    """Why some results are missing, if runs failed."""

    def of_initial_model(self) -> Self | None:
        lacks_fate = self.scenario is not None and self.scenario.fate is None  # It is from 0.2.
        is_incomplete = self.forced_failure or self.by_chance is None or lacks_fate
        return None if is_incomplete else super().of_initial_model()

    def joined(self, calibrated: Self | None) -> Self:
        failure = self.forced_failure or (calibrated or self).forced_failure
        return super().joined(calibrated).replace(forced_failure=failure)

    def with_costs(self, steps: int, launches: int | None) -> Self:
        """Return the record with the whole job's costs."""
        return self.replace(forced_steps=steps, forced_launches=launches)
