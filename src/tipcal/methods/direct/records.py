"""The records of the direct method."""

from tipcal.arrays import Array
from tipcal.records.base import MIXED, nested, variable
from tipcal.records.iteration import (
    FixedRunRecord,
    OffsetRunRecord,
    Point,
    Sensitivities,
)


class JacobianRun(FixedRunRecord):
    """Stage 2, direct: the Jacobian at the equilibrium, and what follows from it."""

    point: Point = nested("point_")
    jacobian: Array = variable("derivative of a step's change, or of dt times rhs", "entry", MIXED)
    jacobian_row: Array = variable("index of the variable that changes", "entry")
    jacobian_column: Array = variable("index of the variable that it depends on", "entry")
    change: Array = variable(
        "A of the VAR(1) model, less the identity", "response predictor", MIXED
    )
    relative_error: float = variable(
        "relative error of 1 - eigenvalue from the size of the differences", stored_as="blur"
    )

    @property
    def is_sampled(self) -> bool:
        return False


class Shifts(OffsetRunRecord):
    """Stage 5, direct: what offsetting each parameter changes."""

    # All parameters are offset in one job, so the first dimension is the parameter.
    offset: Array = variable("offset, in e-foldings; 0 if every offset failed", "parameter")
    matrix_change: Array = variable("change of A", "parameter response predictor", MIXED)
    mean_change: Array = variable("shift of the equilibrium", "parameter observable", "@observable")
    std_change: Array = variable("change of the std", "parameter observable", "@observable")
    rates: Array = variable("decay of the slowest modes in a step", "state_mode")
    rate_change: Array = variable("its change", "parameter state_mode")


class DirectFit(Sensitivities):
    """Stage 6, direct: derivatives of the Jacobian's figures."""

    slope_error: Array = variable("error of the slope from rounding", "parameter")
    mean_sensitivity: Array = variable("d mean / d parameter", "observable parameter", MIXED)
    mean_slope: Array = variable("d mean per e-folding", "observable parameter", "@observable")
    std_slope: Array = variable("d std per e-folding", "observable parameter", "@observable")
    rate_slope: Array = variable("d log(decay) of each mode per e-folding", "state_mode parameter")
