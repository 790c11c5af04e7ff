"""The records of the pulse method's stages.

A kick is a small, sustained change of one parameter, the forcing. The eigenvalue measures how
slowly the observables respond to it. `variable` takes a description, dimensions and units.
"""

from tipcal.arrays import Array
from tipcal.records.base import MIXED, nested, variable
from tipcal.records.fits import Sensitivities
from tipcal.records.points import Point
from tipcal.records.runs import FixedRunRecord, OffsetRunRecord


class KickedRun(FixedRunRecord):
    """Stage 2, pulse: an unkicked lead-in run, and the kicked runs that start from its end."""

    point: Point = nested("point_")
    kicks: Array = variable(
        "change of the forcing in each run; the first and last give the response", "kick", MIXED
    )
    lead_in_series: Array = variable(
        "observables in the run before the kicks",
        "observable wait",
        "@observable",
        stored_as="waiting",
    )
    kicked_series: Array = variable(
        "observables in the run with each kick",
        "kick observable row",
        "@observable",
        stored_as="kicked",
    )
    nonlinearity: float = variable(
        "relative error of the response from its not being linear", stored_as="bend"
    )


class OffsetKicks(OffsetRunRecord):
    """Stage 5, pulse: how the response to a kick changes when a parameter is offset."""

    # Each parameter is offset in a job of its own, which is one entry of the dimension `part`.
    parameter_change: Array = variable(
        "the offset in the parameter's own unit", "part", MIXED, stored_as="change"
    )
    log_gap_change: Array = variable(
        "change of log(1 - eigenvalue)", "part", stored_as="gap_change"
    )


class PulseFit(Sensitivities):
    """Stage 6, pulse: derivatives of the stability and the means by the parameters."""

    slope_error: Array = variable("error of the slope from rounding and from the fit", "parameter")
    mean_sensitivity: Array = variable("d mean / d parameter", "observable parameter", MIXED)
    mean_slope: Array = variable("d mean per e-folding", "observable parameter", "@observable")
