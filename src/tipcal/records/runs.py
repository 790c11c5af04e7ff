"""The stored results of the stages of an iteration that run the model: stages 1, 2, 4 and 5.

A run may be split into parts, which are separate jobs: one for each ensemble member or parameter
offset.
"""

from typing import cast

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import Cause
from tipcal.model.equilibrium import Equilibrium
from tipcal.notices import Notices
from tipcal.records.base import MIXED, fields_of, nested, optional, variable
from tipcal.records.points import (
    NOISE_CAN_TIP,
    Mode,
    StoredEquilibrium,
    ThresholdPoint,
    TippingSlopes,
)
from tipcal.records.progress import (
    HAS_STALLED,
    Exploration,
    FailureBounds,
    Nearest,
    Status,
    Work,
    total_count,
)
from tipcal.records.rejections import Rejections
from tipcal.records.responses import BestFit, Response


class EquilibriumRecord(Work, stored_as="Equilibrium"):
    """Stage 1: the equilibrium at the proposed parameters, with the holds restored."""

    stored_equilibrium: StoredEquilibrium | None = nested("equilibrium_", default=None)
    """It is None if the search has ended here. Then `status` and `reason` say how."""
    fraction: float = variable("fraction of the proposed step that was taken", default=1.0)
    rejected_fraction: Array | None = optional(
        "fractions of the proposed step that were tried and rejected", "trial"
    )
    rejections: Rejections = nested(default=Rejections())
    failure_bounds: FailureBounds | None = nested("edge_", default=None)
    at_new_failure_bound: bool = variable(
        "1 if the step was cut at a newly found value beyond which the model fails, else 0",
        default=False,
        stored_as="at_new_edge",
    )
    at_candidate: bool = variable(
        "1 if the search jumped to distant parameters that beat its local optimum, else 0",
        default=False,
    )
    has_stalled: bool = variable(HAS_STALLED, default=False)
    exploration: Exploration | None = nested("explored_", default=None)
    best_fit: BestFit | None = nested("fit_", default=None)
    """The fit to the study's forced records, if this stage has made it."""
    nearest: Nearest | None = nested("nearest_", default=None)
    status: Status = Status.RUNNING
    reason: str = ""
    notice: Notices = ()
    """What the user should know about how the model is run."""
    why_not_at_rest: str = ""
    """If the model never came to rest and is to be measured by its time means, how that showed."""

    @property
    def equilibrium(self) -> Equilibrium:
        """The equilibrium that was reached, for callers that know that there is one."""
        assert self.stored_equilibrium is not None
        return self.stored_equilibrium.equilibrium


def describe_unknown_slope(parameter: str, cause: object) -> str:
    """Return the sentence that reports a parameter whose effect could not be measured."""
    return f"{parameter} could not be varied, so its effect is unknown: {cause}."


class RunRecord(Work):
    """The result of a run of the model, or of one part of it."""

    failure: str = ""
    """How the run failed, if it did."""
    failure_cause: Cause | None = None
    notice: Notices = ()
    """What the user should know about the run."""
    problems: str = ""
    """One line from `describe_unknown_slope` for each parameter that could not be varied."""
    tipping: ThresholdPoint | None = nested("tipping_", default=None)
    tipping_slopes: TippingSlopes | None = nested("threshold_", default=None)
    response: Response | None = nested("response_", default=None)
    weighted_residual_slope: Array | None = optional(
        "change of the forced records' weighted residuals per e-folding", "block parameter"
    )
    record_statistic_slope: Array | None = optional(
        "d log(recovery time) and d log(standard deviation) per e-folding, fitted as for the "
        "observed series",
        "part figure observed",
        stored_as="observed_slope",
    )

    @property
    def fatal_problem(self) -> str:
        """Why the search cannot go on from this run with varied parameters; empty if it can."""
        if not self.failure:
            return ""
        return f"With its parameters varied, even slightly, {self.failure}."

    @staticmethod
    def pool(parts: list["RunRecord"]) -> "RunRecord":
        """Return the record of a whole run, from those of its parts.

        Costs are summed, distinct texts are joined, and arrays that have a row for each part are
        concatenated. Other fields come from the first part. If a part failed, so did the whole.
        """
        pooled: dict[str, object] = {
            "steps": sum(part.steps for part in parts),
            "launches": total_count(*(part.launches for part in parts)),
        }
        for part in parts:
            if part.failure:
                return part.replace(**pooled)
        for field, field_type in fields_of(cast(type, type(parts[0]))):
            values = [getattr(part, field.name) for part in parts]
            has_row_per_part = field.metadata.get("dims", ())[:1] in [("member",), ("part",)]
            if field_type is str:
                pooled[field.name] = "\n".join(dict.fromkeys(filter(None, values)))
            elif field_type is tuple:
                pooled[field.name] = tuple(dict.fromkeys(sum(values, ())))
            elif has_row_per_part and values[0] is not None:
                pooled[field.name] = np.concatenate(values)
        return parts[0].replace(**pooled)


class FixedRunRecord(RunRecord):
    """Stage 2: a run at fixed parameters."""

    series: Array | None = optional(
        "observables in the first steps of the run", "step observable", "@observable"
    )
    noise_can_tip: bool = variable(NOISE_CAN_TIP, default=False, stored_as="near_brink")
    mode: Mode | None = nested("mode_", default=None)
    method: str = ""
    """The method that was chosen, if the settings left the choice open."""
    method_reason: str = ""
    """Why that method was chosen."""

    @property
    def is_from_time_means(self) -> bool:
        """Whether the mean state is that of a control run, and the model need not come to rest."""
        return False

    @property
    def is_from_noisy_runs(self) -> bool:
        """Whether the stability is estimated from runs, and not from a Jacobian."""
        return True


class NoiseRecord(Work):
    """Stage 4: how far to vary each parameter, in order to measure its effect."""

    scale: Array = variable("size of a large change of each parameter", "parameter", "@parameter")

    @property
    def amplitude_to_reuse(self) -> Array | None:
        """The amplitudes of variation from which the next iteration starts, if there are any."""
        return None


class Offsets(NoiseRecord, stored_as="NoiseRecord", formerly=("Nudges", "PulseOffsets")):
    """Stage 4: how far to offset each parameter, for a finite difference."""

    offset: Array = variable("offset of each parameter, in e-foldings", "parameter")


class OffsetRunRecord(RunRecord):
    """Stage 5: what changes when the parameters are offset one at a time.

    Each offset is one part of the run.
    """

    offset: Array = variable(
        "offset of the parameter, in e-foldings; 0 if every offset that was tried failed", "part"
    )
    matrix_change: Array = variable(
        "change of the VAR(1) matrix A due to the offset", "part response predictor", MIXED
    )
    mean_change: Array = variable(
        "shift of each observable's equilibrium value due to the offset",
        "part observable",
        "@observable",
    )

    @property
    def fatal_problem(self) -> str:
        """The first of the `problems` if no parameter could be offset; otherwise empty."""
        return "" if self.offset.any() else self.problems.splitlines()[0]
