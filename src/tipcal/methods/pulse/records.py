"""The records of the pulse method."""

from tipcal.arrays import Array
from tipcal.records.base import MIXED, nested, variable
from tipcal.records.iteration import (
    FixedRunRecord,
    OffsetRunRecord,
    Point,
    Sensitivities,
)


class KickedRun(FixedRunRecord):
    """Stage 2, pulse: a run left alone, then runs with a forcing held a little higher and lower."""

    point: Point = nested("point_")
    kicks: Array = variable("changes of the forcing, of which the outer two count", "kick", MIXED)
    waiting: Array = variable("the run before the kicks", "observable wait", "@observable")
    kicked: Array = variable("the runs after them", "kick observable row", "@observable")
    nonlinearity: float = variable(
        "relative error of the response from its not being linear", stored_as="bend"
    )


class OffsetKicks(OffsetRunRecord):
    """Stage 5, pulse: the fixed run again, with one parameter offset."""

    change: Array = variable("the offset in the parameter's own unit", "part", MIXED)
    gap_change: Array = variable("change of log(1 - eigenvalue)", "part")


class PulseFit(Sensitivities):
    """Stage 6, pulse: differences between the offset runs and the fixed run."""

    slope_error: Array = variable("error of the slope from rounding and from the fit", "parameter")
    mean_sensitivity: Array = variable("d mean / d parameter", "observable parameter", MIXED)
    mean_slope: Array = variable("d mean per e-folding", "observable parameter", "@observable")
