"""The stored results of the ensemble method. A member is one set of parameter values."""

from tipcal.arrays import Array
from tipcal.records.base import nested, variable
from tipcal.records.fits import Sensitivities
from tipcal.records.forced import Members
from tipcal.records.points import Point
from tipcal.records.runs import FixedRunRecord, Offsets, RunRecord


class CentralMember(FixedRunRecord):
    """Stage 2, ensemble: the mean state and the forced runs at this iteration's parameters."""

    point: Point = nested("point_")

    @property
    def is_from_time_means(self) -> bool:
        return True


class MemberOffsets(Offsets):
    """Stage 4, ensemble: the offsets of this iteration's members, and the members so far."""

    members: Members = nested("member_")


class OffsetMembers(RunRecord):
    """Stage 5, ensemble: the members that each have one parameter offset."""

    offset: Array = variable(
        "offset of the parameter, in e-foldings; 0 if it needed none, or every one failed",
        "part",
    )
    mean: Array = variable("mean of each observable", "part observable", "@observable")
    mean_error: Array = variable("standard error of the mean", "part observable", "@observable")
    log_distance: Array = variable("logarithm of the distance to the collapse", "part")
    log_distance_error: Array = variable("standard error of that logarithm", "part")

    @property
    def fatal_problem(self) -> str:
        """Why the search cannot go on: the run has failed, or every offset has."""
        if self.failure or self.offset.any():
            return self.failure
        return self.problems.partition("\n")[0]


class EnsembleFit(Sensitivities):
    """Stage 6, ensemble: the slopes of the distance to the collapse, and of the means.

    Here `slope` is that of log(distance), and the eigenvalue's sensitivity is not measured.
    """

    slope_error: Array = variable("standard error of the slope", "parameter")
    mean_slope: Array = variable(
        "d mean of each observable per e-folding", "observable parameter", "@observable"
    )
