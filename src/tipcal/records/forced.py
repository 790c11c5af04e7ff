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
    forcing: Array = variable("forcing of the scenario", "scenario_sample", "@scenario")
    peak_forcing: Array = variable("least and greatest forcing of the scenario", "end", "@scenario")
    response: Array = variable(
        "first output of `collapse` under the scenario", "version scenario_sample", "@collapsing"
    )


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
        return None if self.forced_failure or self.by_chance is None else super().of_initial_model()

    def joined(self, calibrated: Self | None) -> Self:
        failure = self.forced_failure or (calibrated or self).forced_failure
        return super().joined(calibrated).replace(forced_failure=failure)

    def with_costs(self, steps: int, launches: int | None) -> Self:
        """Return the record with the whole job's costs."""
        return self.replace(forced_steps=steps, forced_launches=launches)
