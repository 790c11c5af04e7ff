"""The records of the direct method's stages.

A is the matrix of the observables' VAR(1) model. `variable` takes a description, the dimensions and
the units.
"""

from tipcal.arrays import Array
from tipcal.records.base import MIXED, nested, variable
from tipcal.records.fits import Sensitivities
from tipcal.records.points import Point
from tipcal.records.runs import FixedRunRecord, OffsetRunRecord


class JacobianRun(FixedRunRecord):
    """Stage 2, direct: the Jacobian at the equilibrium, and the stability that follows from it."""

    point: Point = nested("point_")
    # The Jacobian is stored as a sparse matrix, in coordinate format.
    jacobian: Array = variable(
        "entry of the Jacobian of the state's change in a step, or of dt times rhs", "entry", MIXED
    )
    jacobian_row: Array = variable("index of the state variable that changes", "entry")
    jacobian_column: Array = variable("index of the state variable that causes the change", "entry")
    matrix_minus_identity: Array = variable(
        "matrix of the VAR(1) model, minus the identity",
        "response predictor",
        MIXED,
        stored_as="change",
    )
    relative_error: float = variable(
        "relative error of 1 - eigenvalue from the finite differences", stored_as="blur"
    )

    @property
    def is_from_noisy_runs(self) -> bool:
        """False, since the stability comes from a Jacobian and not from runs."""
        return False


class OffsetChanges(OffsetRunRecord, stored_as="Shifts"):
    """Stage 5, direct: what changes when each parameter in turn is offset by a small amount."""

    # All parameters are offset in one job, so the first dimension is the parameter.
    offset: Array = variable("offset, in e-foldings; 0 if every offset failed", "parameter")
    matrix_change: Array = variable(
        "change of the matrix of the VAR(1) model", "parameter response predictor", MIXED
    )
    mean_change: Array = variable("shift of the equilibrium", "parameter observable", "@observable")
    std_change: Array = variable(
        "change of the standard deviation", "parameter observable", "@observable"
    )
    rates: Array = variable("decay rate per step of the Jacobian's slowest modes", "state_mode")
    rate_change: Array = variable("change of each mode's decay rate", "parameter state_mode")


class DirectFit(Sensitivities):
    """Stage 6, direct: derivatives of the stability and the statistics by the parameters."""

    slope_error: Array = variable("error of the slope from rounding", "parameter")
    mean_sensitivity: Array = variable("d mean / d parameter", "observable parameter", MIXED)
    mean_slope: Array = variable("d mean per e-folding", "observable parameter", "@observable")
    std_slope: Array = variable("d std per e-folding", "observable parameter", "@observable")
    rate_slope: Array = variable(
        "d log(decay rate) of each mode per e-folding", "state_mode parameter"
    )
