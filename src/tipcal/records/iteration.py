"""The records of one iteration."""

import math
from collections.abc import Mapping
from enum import StrEnum
from typing import Any, cast

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import Cause
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.records.base import MIXED, Record, fields_of, nested, optional, variable
from tipcal.records.observed import Autocovariance, Evidence
from tipcal.records.rejections import Rejections


class Status(StrEnum):
    RUNNING = "running"
    TARGET_REACHED = "target_reached"
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


class Move(StrEnum):
    """What an update asks of the next iteration."""

    STEP = "step"
    MEET_HOLDS = "meet_holds"
    SCATTER = "scatter"
    REMEASURE = "remeasure"
    REVERSE = "reverse"
    """Step against the slopes, to see whether they are wrong."""
    EXPLORE = "explore"
    """Try distant parameters, at which another mode may lose stability sooner."""


def halts(values: Mapping[str, Any]) -> bool:
    """Whether a record, by its variables and attributes, leaves later stages nothing to do."""
    stopped = values.get("status", Status.RUNNING) != Status.RUNNING
    return stopped or "failure" in values or not values.get("accepted", True)


class Skipped(Record):
    """Nothing was to do at this stage. Such a file is written only if it is asked for by name."""

    reason: str


class Work(Record):
    """A record of a job that may run the model."""

    steps: int = variable("model steps of this stage", units="steps")
    launches: int | None = optional("launches of the program in this stage", units="steps")


def count_launches(*records: Any) -> int | None:
    counts = [each.launches for each in records if each and each.launches is not None]
    return sum(counts) if counts else None


class StoredEquilibrium(Record):
    """Parameters and their equilibrium."""

    parameters: Array = variable(
        "all of the model's parameters", "model_parameter", "@model_parameter"
    )
    state: Array | None = optional("state at equilibrium", "state_variable", "@state_variable")
    restart: str = ""
    """In place of `state`, the name of a restart on disk."""
    outputs: Array = variable("outputs at equilibrium", "output", "@output")

    @property
    def equilibrium(self) -> Equilibrium:
        state = np.array([self.restart], object) if self.state is None else self.state
        return Equilibrium(self.parameters, state, self.outputs)

    @staticmethod
    def of(equilibrium: Equilibrium) -> "StoredEquilibrium":
        if equilibrium.state.dtype == object:
            return StoredEquilibrium(
                parameters=equilibrium.values,
                restart=equilibrium.state[0],
                outputs=equilibrium.outputs,
            )
        return StoredEquilibrium(
            parameters=equilibrium.values, state=equilibrium.state, outputs=equilibrium.outputs
        )


class Mode(Record):
    """The slowest mode of an equilibrium, other than conserved totals."""

    rate: float = variable("decay of the slowest mode in a step, in e-foldings")
    rate_error: float = variable("how far that may be off")
    angular_frequency: float = variable(
        "its turn in a step; 0 if it does not ring", units="radian", stored_as="turn"
    )

    @property
    def factor(self) -> float:
        """The modulus of its eigenvalue."""
        return math.exp(-self.rate)


class DifferenceSettings(Record):
    """How a Jacobian was taken, and is to be taken nearby."""

    scale: Array = variable(
        "size of a large change of the state", "state_variable", "@state_variable"
    )
    single_precision: bool = variable(
        "the model computes in less than double precision", stored_as="coarse"
    )
    conserved: int = variable("number of conserved totals")


class Kick(Record):
    """How the model was kicked, and is to be kicked nearby."""

    size: float = variable("change of the parameter that kicks the model", units=MIXED)
    side: int = variable("0 if it is kicked both ways; else the one way that it answers linearly")
    length: int = variable("steps in each run", units="steps")
    wait: int = variable("and in the run before them", units="steps")
    response_size: Array = variable(
        "how far the kick moves each observable", "observable", "@observable", stored_as="swing"
    )
    mean_error: Array = variable("error of the extrapolated mean", "observable", "@observable")
    rounding_error: Array = variable(
        "error of log(1 - eigenvalue) from rounding: the autocorrelation's, the mode's",
        "measure",
        stored_as="scatter",
    )


class ThresholdPoint(Record):
    """Where an equilibrium stops being stable, for a search on that."""

    kind: str
    forcing: float = variable(
        "the threshold; the limit, if there is none before it", units="@threshold"
    )
    distance: float = variable("how far that is from the parameter's own value", units="@threshold")
    rate_at_limit: float = variable(
        "if there is none, the slowest mode's decay in a step at the limit", stored_as="spare"
    )
    near: StoredEquilibrium = nested("near_")
    difference_settings: DifferenceSettings = nested("difference_")


class TippingSlopes(Record):
    """For each mode that is heading for instability, first the one that gets there first."""

    lead: Array = variable("log of the distance to its threshold, less the first's", "crossing")
    slope: Array = variable("d log(distance) per e-folding", "crossing parameter")


class Narrowing(Record):
    """What a search on the threshold would lose, by its linear programme."""

    by_hold: Array | None = optional(
        "shift of the threshold if a tolerance is cut by a tenth", "hold", "@threshold"
    )
    by_bound: Array = variable(
        "the same, if the bound that it sits on moves in", "parameter", "@threshold"
    )
    bound: Array = variable("to this value", "parameter", "@parameter")


class Point(Record):
    """An equilibrium and its measured stability."""

    stored_equilibrium: StoredEquilibrium = nested()
    eigenvalue: float = variable("leading eigenvalue of the observables' VAR(1) model")
    eigenvalue_error: float = variable("standard error of the eigenvalue")
    std: Array = variable("standard deviation under noise", "observable", "@observable")
    lengths: Array = variable("steps behind each member's eigenvalue", "member", "steps")
    noise_factors: Array = variable("factor on the noise of each member", "member")
    member_eigenvalue: float = variable("mean of the members' own eigenvalues")
    noise_can_tip: bool = variable(
        "a push of six standard deviations tips it", stored_as="near_brink"
    )
    mode: Mode | None = nested("mode_", None)
    difference_settings: DifferenceSettings | None = nested("difference_", None)
    kick: Kick | None = nested("kick_", None)
    tipping: ThresholdPoint | None = nested("tipping_", None)
    covariance: Autocovariance | None = nested("covariance_", None)

    @property
    def is_sampled(self) -> bool:
        """Whether its figures come from runs, and not from a Jacobian."""
        return self.difference_settings is None

    @property
    def spread(self) -> Array:
        """A small change of each observable: what its noise makes, or else what a kick does."""
        return self.std if self.kick is None else self.kick.response_size

    @property
    def equilibrium(self) -> Equilibrium:
        return self.stored_equilibrium.equilibrium

    @property
    def timescale(self) -> float:
        return steps_to_recover(self.eigenvalue)

    @property
    def precision(self) -> float:
        """The relative error of 1 − λ."""
        return self.eigenvalue_error / (1 - self.eigenvalue)


class FailureBounds(Record):
    """Where the model stops giving numbers. They act as further bounds."""

    lower: Array = variable("lowest value at which the model works", "parameter", "@parameter")
    upper: Array = variable("highest value at which the model works", "parameter", "@parameter")
    cause: str = ""


class Progress(Record):
    """Where a search stands."""

    status: Status
    reason: str = ""
    model_steps: int = variable("model steps of the search so far", units="steps")
    launches: int | None = optional("launches of the program so far", units="steps")
    best: Point | None = nested("accepted_", None)
    start_eigenvalue: float = variable("eigenvalue of the starting model", default=np.nan)
    start_mode: Mode | None = nested("start_mode_", None)
    start_objective: float | None = optional(
        "its -log(distance to the threshold), if that is tuned"
    )
    narrowing: Narrowing | None = nested("narrowing_", None)
    evidence: Evidence | None = nested("evidence_", None)
    start_mean: Array | None = optional("mean of the starting model", "observable", "@observable")
    start_std: Array | None = optional(
        "its standard deviation, or its swing if kicked", "observable", "@observable"
    )
    contribution: Array | None = optional("change of log(1 - eigenvalue) owed to it", "parameter")
    scale: Array | None = optional("size of a large change", "parameter", "@parameter")
    failure_bounds: FailureBounds | None = nested("edge_", None)
    problems: str = ""
    unmeasured: str = ""
    """Those of them that tell of a parameter whose slope is unknown."""
    method: str = ""
    """Which one is used, if that was left open, and `method_reason` why."""
    method_reason: str = ""

    @property
    def point(self) -> Point:
        assert self.best is not None
        return self.best

    def after(self, *work: Work) -> "Progress":
        """With the cost of these stages added."""
        return self.replace(
            model_steps=self.model_steps + sum(each.steps for each in work),
            launches=count_launches(self, *work),
        )

    def converge(self, reason: str) -> "Progress":
        """End a search that finds no further gain. If a slope is unknown, that proves nothing."""
        if not self.unmeasured:
            return self.stop(Status.CONVERGED, reason)
        unknown = self.unmeasured.splitlines()[0]
        return self.stop(Status.FAILED, f"This need not be the optimum. {unknown} {reason}")

    def stop(self, status: Status, reason: str) -> "Progress":
        return self.replace(status=status, reason=reason)


class EquilibriumRecord(Work, stored_as="Equilibrium"):
    """Stage 1: the equilibrium at the proposed parameters, with the holds restored."""

    stored_equilibrium: StoredEquilibrium | None = nested("equilibrium_", None)
    fraction: float = variable("fraction of the proposed step that was taken", default=1.0)
    rejected_fraction: Array | None = optional("fractions that were tried in vain", "trial")
    rejections: Rejections = nested(default=Rejections())
    failure_bounds: FailureBounds | None = nested("edge_", None)
    at_new_failure_bound: bool = variable(
        "the step ended at a newly found edge", default=False, stored_as="at_new_edge"
    )
    at_candidate: bool = variable(
        "the search went to a candidate at which another mode crosses first", default=False
    )
    status: Status = Status.RUNNING
    reason: str = ""
    notice: str = ""

    @property
    def equilibrium(self) -> Equilibrium:
        assert self.stored_equilibrium is not None
        return self.stored_equilibrium.equilibrium


def describe_unknown_slope(parameter: str, cause: object) -> str:
    """Return a line for the `problems` of a varied run."""
    return f"{parameter} could not be varied, so its effect is unknown: {cause}."


class RunRecord(Work):
    """A run that may come in parts."""

    failure: str = ""
    """How the run failed, if it did."""
    failure_cause: Cause | None = None
    notice: str = ""
    problems: str = ""
    tipping: ThresholdPoint | None = nested("tipping_", None)
    tipping_slopes: TippingSlopes | None = nested("threshold_", None)
    observed_slope: Array | None = optional(
        "d log(recovery time, std) per e-folding, as a record shows them", "part figure observed"
    )

    @property
    def dead_end(self) -> str:
        """Why a search cannot go on from this varied run, if it cannot."""
        return self.failure and f"With its parameters varied, even slightly, {self.failure}."

    @staticmethod
    def pool(parts: list["RunRecord"]) -> "RunRecord":
        """Join the parts: stack what belongs to each, and take the rest from the first."""
        joined: dict[str, object] = {
            "steps": sum(part.steps for part in parts),
            "launches": count_launches(*parts),
        }
        for part in parts:
            if part.failure:
                return part.replace(**joined)
        for item, kind in fields_of(cast(type, type(parts[0]))):
            values = [getattr(part, item.name) for part in parts]
            if kind is str:
                joined[item.name] = "\n".join(dict.fromkeys(filter(None, values)))
            elif (
                item.metadata.get("dims", ())[:1] in [("member",), ("part",)]
                and values[0] is not None
            ):
                joined[item.name] = np.concatenate(values)
        return parts[0].replace(**joined)


class FixedRunRecord(RunRecord):
    """Stage 2: a run at fixed parameters."""

    series: Array | None = optional("the run's first steps", "step observable", "@observable")
    noise_can_tip: bool = variable(
        "a push of six standard deviations tips it", default=False, stored_as="near_brink"
    )
    mode: Mode | None = nested("mode_", None)
    method: str = ""
    method_reason: str = ""

    @property
    def is_sampled(self) -> bool:
        """Whether the stability is estimated from runs, and not from a Jacobian."""
        return True


class VarModel(Record):
    """The VAR(1) model o' = ν + A o + ε and its tests."""

    matrix: Array = variable("A", "response predictor", MIXED)
    matrix_error: Array = variable("standard error of A", "response predictor", MIXED)
    intercept: Array = variable("nu, with o measured from the equilibrium", "response", "@response")
    residual_covariance: Array = variable("Sigma_epsilon", "response predictor", MIXED)
    inverse_gram: Array = variable(
        "inverse of Y Y'; its Kronecker product with Sigma_epsilon is Sigma_beta",
        "regressor regressor_2",
        MIXED,
    )
    spectral_radius: float = variable("largest modulus of an eigenvalue of A")
    spectral_radius_error: float = variable("its standard error")
    samples: int = variable("steps behind the fit", units="steps")
    run_mean: Array = variable("mean over the run", "observable", "@observable")
    run_mean_error: Array = variable("its standard error", "observable", "@observable")
    forecast_p_value: float = variable("forecast test on the run's last block (App. F)")
    forecast_ratio: float = variable("actual over promised squared forecast error")
    whiteness_statistic: float = variable("Lagrange multiplier, 5 lags, stored series (App. G)")
    whiteness_p_value: float = variable("p-value of the whiteness test")
    whiteness_effect: float = variable("correlation of a residual with the five before it")
    memory_ratio: float = variable("variance of long means over what the VAR(1) model implies")
    memory_ratio_error: float = variable("its relative standard error")


class VarFit(Record):
    """Stage 3: how quickly the observables recover, and whether the last step stands."""

    accepted: bool = variable("these parameters were accepted")
    eigenvalue: float = variable("eigenvalue at these parameters", default=np.nan)
    eigenvalue_error: float = variable("its standard error", default=np.nan)
    fraction: float = variable("fraction of the proposed step that was tried", default=1.0)
    rejected_trials: int = variable("trial steps that were rejected", default=0)
    gain: float | None = optional("change of the objective towards the goal, if it was measured")
    rejections: Rejections = nested(default=Rejections())
    notice: str = ""
    var: VarModel | None = nested("var_", None)
    progress: Progress = nested()


class NoiseRecord(Work):
    """Stage 4: how far to vary each parameter."""

    scale: Array = variable("size of a large change", "parameter", "@parameter")

    @property
    def carried(self) -> Array | None:
        """Variations from which the next iteration is to start."""
        return None


class Offsets(NoiseRecord, stored_as="NoiseRecord", formerly=("Nudges", "PulseOffsets")):
    """Stage 4: how far to offset each parameter."""

    offset: Array = variable("offset, in e-foldings", "parameter")


class OffsetRunRecord(RunRecord):
    """What changes when the parameters are offset one at a time. Each offset is one part."""

    offset: Array = variable("the offset in e-foldings; 0 if every offset failed", "part")
    matrix_change: Array = variable("change of A", "part response predictor", MIXED)
    mean_change: Array = variable("shift of the equilibrium", "part observable", "@observable")

    @property
    def dead_end(self) -> str:
        return "" if self.offset.any() else self.problems.splitlines()[0]


class Sensitivities(Record):
    """Stage 6: how the eigenvalue and the means depend on each parameter."""

    eigenvalue_sensitivity: Array = variable("d eigenvalue / d parameter", "parameter", MIXED)
    eigenvalue_sensitivity_error: Array = variable("its standard error", "parameter", MIXED)
    slope: Array = variable("d log(1 - eigenvalue) per e-folding of the parameter", "parameter")
    mode_lead: Array | None = optional("log(1 - |eigenvalue|) less the slowest mode's", "mode")
    mode_slope: Array | None = optional("the slope of each mode, to first order", "mode parameter")


class SampledSensitivities(Sensitivities):
    """The same from noisy runs."""

    f_statistic: Array = variable("F test of the parameter's influence (App. B)", "parameter")
    f_p_value: Array = variable("p-value of the F test", "parameter")


class Proposal(Record):
    """The next parameters to try, and what the search has learnt about its steps."""

    move: Move
    parameters: Array = variable("parameters to try next", "model_parameter", "@model_parameter")
    gain: float = variable("expected change of log(1 - eigenvalue), towards the goal")
    limits: Array = variable("limit on each step, in e-foldings", "parameter")
    last_step: Array = variable("the last accepted step, in e-foldings", "parameter")
    slope: Array = variable("d log(1 - eigenvalue) per e-folding", "parameter")
    jacobian: Array | None = optional("d held quantity per e-folding", "hold parameter", "@hold")
    amplitude: Array | None = optional(
        "variation of each parameter to start from", "parameter", "@parameter"
    )
    response: float = variable("change of log(1 - eigenvalue) that a variation may cause")
    precision: float = variable("relative error of 1 - eigenvalue to reach next")
    refinements: int = variable("times that the runs were lengthened to resolve a slope", default=0)
    gain_ratio: float | None = optional(
        "gain over the promised one, of a rejected step twice as long", stored_as="realised"
    )
    candidates: Array | None = optional(
        "parameters at which another mode may cross first",
        "candidate model_parameter",
        "@model_parameter",
    )
    crossings: TippingSlopes | None = nested("crossing_", None)
    """The slopes from which the `candidates` are chosen, if the search comes to need them."""
    conclusion: str = ""
    """Why the search has converged, should this last look find nothing."""


class Update(Record):
    """Stage 7: the step to try next, or the reason to stop."""

    progress: Progress = nested()
    proposal: Proposal | None = nested("next_", None)

    @property
    def plan(self) -> Proposal:
        assert self.proposal is not None
        return self.proposal
