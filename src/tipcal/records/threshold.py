"""The stored bifurcation diagrams of the starting and the calibrated model."""

from typing import Self

from tipcal.arrays import Array
from tipcal.notices import Code, Notices
from tipcal.records.base import optional, variable
from tipcal.records.progress import total_count
from tipcal.records.versions import ByVersion


class ThresholdRecord(ByVersion):
    """Where the equilibrium loses stability along one parameter, before and after calibration."""

    threshold: Array = variable(
        "forcing at which the equilibrium loses stability; missing if no threshold was found",
        "version",
        "@threshold",
    )
    threshold_bracket: Array = variable(
        "forcings between which the threshold lies", "version end", "@threshold"
    )
    threshold_sought_to: Array = variable(
        "forcing up to which a threshold was sought: the limit, or where the model fails before it",
        "version",
        "@threshold",
    )
    threshold_period: Array = variable(
        "period of the oscillation that sets in at the threshold", "version", "@time"
    )
    return_threshold: Array = variable(
        "forcing at which the tipped state ends when the forcing is reversed",
        "version",
        "@threshold",
    )
    branch_forcing: Array = variable(
        "forcing along the curves of equilibria", "version branch_point", "@threshold"
    )
    branch_response: Array = variable(
        "first observable along the curves of equilibria", "version branch_point", "@signal"
    )
    branch_stable: Array = variable(
        "1 where the curves of equilibria are stable, 0 where they are not", "version branch_point"
    )
    threshold_steps: int = variable("model steps taken to find the thresholds", units="steps")
    threshold_launches: int | None = optional(
        "launches of the program to find the thresholds", units="steps"
    )
    threshold_response: Array | None = optional(
        "first observable at the threshold", "version", "@signal"
    )
    critical_mode: Array | None = optional(
        "each state variable's share (participation factor) in the mode that loses stability",
        "version state_variable",
    )
    threshold_confirmed: Array | None = optional(
        "1 if runs at constant forcing confirm the threshold, 0 if they could not; missing if it "
        "was not checked",
        "version",
    )
    threshold_abrupt: Array | None = optional(
        "1 if those runs leave for a distant state just beyond the threshold, 0 if the change "
        "grows gradually; missing if that was not seen",
        "version",
    )
    threshold_confirmed_between: Array | None = optional(
        "forcings of the confirming runs on either side of the threshold",
        "version end",
        "@threshold",
    )
    confirmation_steps: int | None = optional(
        "further model steps taken to confirm the thresholds", units="steps"
    )
    confirmation_launches: int | None = optional(
        "further launches of the program to confirm the thresholds", units="steps"
    )
    jump_forcing: Array | None = optional(
        "forcing at each loss of stability on the way to the limit", "version jump", "@threshold"
    )
    jump_from: Array | None = optional(
        "first observable just before each loss of stability", "version jump", "@signal"
    )
    jump_to: Array | None = optional(
        "first observable at the equilibrium that follows each loss of stability",
        "version jump",
        "@signal",
    )
    threshold_idle: Array | None = optional(
        "1 if changing the parameter changes no output, even under the forcing, else 0", "parameter"
    )
    initial_kind: str
    """The kind of the starting model's threshold, such as "fold", "hopf", "none" or "unknown"."""
    calibrated_kind: str
    initial_cautions: Notices = ()
    """Those of the `problems` that concern the starting model."""
    initial_reason: str = ""
    """Why `initial_kind` is unknown, if it is."""
    calibrated_reason: str = ""
    """Why `calibrated_kind` is unknown, if it is."""
    problems: Notices = ()

    def of_initial_model(self) -> Self | None:
        own = super().of_initial_model()
        # Version 0.1 confirmed no thresholds, and without codes the warnings were stored otherwise.
        is_old = self.threshold_confirmed is None or Code.UNCODED in {n.code for n in self.problems}
        if own is None or is_old or self.initial_kind == "unknown":
            return None
        return own.replace(
            calibrated_kind=self.initial_kind,
            calibrated_reason=self.initial_reason,
            problems=self.initial_cautions,
            confirmation_steps=self.confirmation_steps and 0,
            confirmation_launches=None,
        )

    def joined(self, calibrated: Self | None) -> Self:
        both = super().joined(calibrated)
        if calibrated is None:
            return both
        return both.replace(
            calibrated_kind=calibrated.calibrated_kind,
            calibrated_reason=calibrated.calibrated_reason,
            problems=self.problems + calibrated.problems,
            confirmation_steps=total_count(self.confirmation_steps, calibrated.confirmation_steps),
            confirmation_launches=total_count(
                self.confirmation_launches, calibrated.confirmation_launches
            ),
        )

    def with_costs(self, steps: int, launches: int | None) -> Self:
        """Return the record with the whole job's costs, less those of confirming."""
        return self.replace(
            threshold_steps=steps - (self.confirmation_steps or 0),
            threshold_launches=launches and launches - (self.confirmation_launches or 0),
        )
