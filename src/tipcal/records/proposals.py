"""The stored result of stage 7 of an iteration: the parameters to try next, or the reason to stop.

A gain is a change of the objective towards the goal. The long names speak of the usual objective,
−log(1 − eigenvalue); `search.goal` describes the others.
"""

from enum import StrEnum

from tipcal.arrays import Array
from tipcal.records.base import Record, nested, optional, text, variable
from tipcal.records.forced import Members
from tipcal.records.points import TippingSlopes
from tipcal.records.progress import Progress


class Move(StrEnum):
    """What a proposal asks of the next iteration."""

    STEP = "step"
    """Take an ordinary step towards the goal."""
    MEET_HOLDS = "meet_holds"
    """Search for parameters that meet the holds, whatever that does to the objective."""
    SCATTER = "scatter"
    """Go to the random point from which a further start of a multi-start search begins."""
    REMEASURE = "remeasure"
    """Stay at the same parameters, and measure more precisely."""
    REVERSE = "reverse"
    """Step against the slopes, to see whether they are wrong."""
    EXPLORE = "explore"
    """Try distant parameters, which may beat a local optimum."""


class Proposal(Record):
    """The parameters to try next, and what else the next iteration needs from this one."""

    move: Move
    parameters: Array = variable(
        "parameter values to try next", "model_parameter", "@model_parameter"
    )
    predicted_gain: float = variable(
        "predicted change of log(1 - eigenvalue), positive towards the goal", stored_as="gain"
    )
    radii: Array = variable(
        "trust-region radius of each parameter, in e-foldings", "parameter", stored_as="limits"
    )
    last_step: Array = variable("last accepted step of each parameter, in e-foldings", "parameter")
    slope: Array = variable("d log(1 - eigenvalue) per e-folding of each parameter", "parameter")
    hold_slopes: Array | None = optional(
        "change of each held quantity per e-folding of each parameter",
        "hold parameter",
        "@hold",
        stored_as="jacobian",
    )
    weighted_residual_slope: Array | None = optional(
        "change of the forced records' weighted residuals per e-folding", "block parameter"
    )
    amplitude: Array | None = optional(
        "first guess at the amplitude with which to vary each parameter", "parameter", "@parameter"
    )
    response: float = variable(
        "change of log(1 - eigenvalue) that offsetting one parameter should cause"
    )
    precision: float = variable("relative error of 1 - eigenvalue that the next run should reach")
    refinements: int = variable(
        "number of times that the runs were lengthened to resolve uncertain slopes", default=0
    )
    gain_ratio: float | None = optional(
        "ratio of actual to predicted gain of the rejected step that this one halves",
        stored_as="realised",
    )
    candidates: Array | None = optional(
        "parameter values at which another mode may lose stability sooner",
        "candidate model_parameter",
        "@model_parameter",
    )
    tipping_slopes: TippingSlopes | None = nested("crossing_", default=None)
    """The slopes from which the `candidates` are chosen, if the search comes to need them."""
    members: Members | None = nested("member_", default=None)
    """All that the ensemble method has measured so far, to which it fits its slopes."""
    convergence_reason: str = text(stored_as="conclusion")
    """The reason to give for convergence, if this move is a final test and finds nothing better."""


class Update(Record):
    """Stage 7: the step to try next, or the reason to stop."""

    progress: Progress = nested()
    proposal: Proposal | None = nested("next_", default=None)

    def require_proposal(self) -> Proposal:
        """Return the proposal, which every update of a search that is still running has."""
        assert self.proposal is not None
        return self.proposal
