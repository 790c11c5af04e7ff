"""The stored state of a parameter search, which each iteration hands on to the next."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.notices import Notices
from tipcal.records.base import MIXED, Record, nested, optional, text, variable
from tipcal.records.observed import RecordEstimates
from tipcal.records.points import Mode, Point


class Status(StrEnum):
    """Whether a search is still running, and if not, how it ended."""

    RUNNING = "running"
    TARGET_REACHED = "target_reached"
    CONVERGED = "converged"
    """No step improves the objective any further."""
    ITERATION_LIMIT = "iteration_limit"
    MEASURED = "measured"
    """The study has no free parameters, so there was nothing to search for."""
    INFEASIBLE = "infeasible"
    """No parameters were found that meet the holds."""
    FAILED = "failed"


UNSUCCESSFUL = Status.FAILED, Status.INFEASIBLE
"""The statuses of a search that has ended without a usable result."""
HAS_STALLED = "1 if the slopes promise a gain that the search cannot reach or trust, else 0"
"""The long name of a variable that several records have."""


class Work(Record):
    """The base of the records of jobs that may run the model. It counts their cost."""

    steps: int = variable("model steps taken in this stage", units="steps")
    launches: int | None = optional("launches of the program in this stage", units="steps")


def total_count(*counts: int | None) -> int | None:
    """Return the sum of the counts that were kept, or None if none was."""
    kept = [count for count in counts if count is not None]
    return sum(kept) if kept else None


class FailureBounds(Record):
    """Parameter values beyond which the model was found to fail. They act as further bounds."""

    lower: Array = variable(
        "lowest value of each parameter at which the model works", "parameter", "@parameter"
    )
    upper: Array = variable(
        "highest value of each parameter at which the model works", "parameter", "@parameter"
    )
    cause: str = ""
    """The message of the failure from which the latest bound was found."""


class Narrowing(Record):
    """How far an optimised threshold would move back if a hold or a bound were tighter."""

    by_hold: Array | None = optional(
        "predicted shift of the threshold if each hold's tolerance is cut by a tenth",
        "hold",
        "@objective",
    )
    by_response: float | None = optional(
        "predicted shift of the threshold if the noise of the forced records is cut by a tenth",
        units="@objective",
    )
    by_bound: Array = variable(
        "predicted shift of the threshold if the bound on which each parameter lies is tightened",
        "parameter",
        "@objective",
    )
    bound: Array = variable(
        "tightened bound for which the threshold's shift is predicted", "parameter", "@parameter"
    )


class Nearest(Record):
    """The nearest that an infeasible study came to meeting its holds, and what would help."""

    parameters: Array = variable(
        "values of all the model's parameters there", "model_parameter", "@model_parameter"
    )
    held_value: Array = variable("value of each held quantity there", "hold", "@hold")
    helpful_parameter: str = ""
    """The fixed parameter that helps most if it is freed, if one was found that helps."""
    helpful_value: float | None = optional("value to which it then goes", units=MIXED)
    is_enough: bool = variable("1 if all holds are then met, else 0", default=False)


class Exploration(Record):
    """How far a search for an extreme threshold has looked beyond its local optimum."""

    starts: int = variable("scattered sets of parameters from which the holds could be met")
    models: int = variable("models whose threshold was measured, at those starts and beyond them")
    steps: int = variable("model steps that this took", units="steps")
    found_better: bool = variable("1 if one of those models beat the local optimum, else 0")


class Progress(Record):
    """The state of a search: its status, its cost, and its first and latest accepted points."""

    status: Status
    reason: str = ""
    """Why the search ended, if it has."""
    model_steps: int = variable("model steps taken by the search so far", units="steps")
    launches: int | None = optional("launches of the program so far", units="steps")
    best: Point | None = nested("accepted_", default=None)
    """The latest accepted point. It is None until the starting model has been measured."""
    start_eigenvalue: float = variable("leading eigenvalue of the starting model", default=np.nan)
    start_mode: Mode | None = nested("start_mode_", default=None)
    start_objective: float | None = optional(
        "-log(distance to the threshold) of the starting model, if the threshold is tuned"
    )
    has_stalled: bool = variable(HAS_STALLED, default=False)
    narrowing: Narrowing | None = nested("narrowing_", default=None)
    exploration: Exploration | None = nested("explored_", default=None)
    nearest: Nearest | None = nested("nearest_", default=None)
    record_estimates: RecordEstimates | None = nested("evidence_", default=None)
    start_mean: Array | None = optional(
        "equilibrium value of each observable in the starting model", "observable", "@observable"
    )
    start_std: Array | None = optional(
        "standard deviation of each observable in the starting model, or its response to a kick",
        "observable",
        "@observable",
    )
    contribution: Array | None = optional(
        "change of log(1 - eigenvalue) so far that is due to each parameter", "parameter"
    )
    scale: Array | None = optional(
        "size of a large change of each parameter", "parameter", "@parameter"
    )
    failure_bounds: FailureBounds | None = nested("edge_", default=None)
    problems: Notices = ()
    """Warnings from the latest run with varied parameters."""
    unknown_slopes: str = text(stored_as="unmeasured")
    """The lines of `problems` that report a parameter whose effect could not be measured."""
    method: str = ""
    """The method that was chosen, if the settings left the choice open."""
    method_reason: str = ""
    """Why that method was chosen."""

    @property
    def point(self) -> Point:
        """The latest accepted point, for callers that know that there is one."""
        assert self.best is not None
        return self.best

    def with_costs_of(self, *stages: Work) -> "Progress":
        """Return a copy to which the model steps and launches of these stages are added."""
        return self.replace(
            model_steps=self.model_steps + sum(stage.steps for stage in stages),
            launches=total_count(self.launches, *(stage.launches for stage in stages)),
        )

    def converge(self, reason: str) -> "Progress":
        """Return the final state of a search that finds no further improvement.

        If some parameter's effect is unknown, that does not prove an optimum, so the search fails.
        """
        if not self.unknown_slopes:
            return self.stop(Status.CONVERGED, reason)
        first_problem = self.unknown_slopes.splitlines()[0]
        return self.stop(Status.FAILED, f"This need not be the optimum. {first_problem} {reason}")

    def stop(self, status: Status, reason: str) -> "Progress":
        """Return a copy with this status, and the reason for it."""
        return self.replace(status=status, reason=reason)


class Skipped(Record):
    """This stage had nothing to do. Such a file is written only if it is asked for by name."""

    reason: str


def halts(contents: Mapping[str, Any]) -> bool:
    """Return whether a record leaves later stages nothing to do.

    That is so if the study has stopped, a run has failed or a step was rejected. `contents` holds
    the record's variables and attributes, by their names in the file.
    """
    has_stopped = contents.get("status", Status.RUNNING) != Status.RUNNING
    return has_stopped or "failure" in contents or not contents.get("accepted", True)
