"""The stored records of the paired method.

That method repeats the *fixed run*, a noisy run at the current parameters, with one parameter
offset at a time. Each such run is one entry along the dimension `part`. For a jackknife, runs are
cut into blocks of steps.
"""

from tipcal.arrays import Array
from tipcal.records.base import MIXED, optional, variable
from tipcal.records.fits import SampledSensitivities
from tipcal.records.runs import OffsetRunRecord


class OffsetRuns(OffsetRunRecord):
    """Stage 5, paired: runs with one parameter offset, under the fixed run's noise."""

    parameter_index: Array = variable(
        "index of the parameter that was offset", "part", stored_as="varied"
    )
    parameter_change: Array = variable(
        "offset in the parameter's own unit", "part", MIXED, stored_as="change"
    )
    length: Array = variable("steps in the run", "part", "steps")
    eigenvalue: Array = variable(
        "eigenvalue of the offset run: from all blocks, then with each block left out",
        "part replicate",
    )
    base_eigenvalue: Array = variable(
        "eigenvalue of the fixed run: from all blocks, then with each block left out",
        "part replicate",
    )
    matrix: Array = variable("VAR(1) matrix A of the fixed run", "part response predictor", MIXED)
    std_change: Array = variable(
        "change of the standard deviation", "part observable", "@observable"
    )
    series: Array | None = optional(
        "first steps of the first run", "step observable", "@observable"
    )


class PairedFit(SampledSensitivities):
    """Stage 6, paired: differences between the offset runs and the fixed run."""

    mean_sensitivity: Array = variable("d mean / d parameter", "observable parameter", MIXED)
    slope_replicates: Array = variable(
        "slope with each block of the runs left out, for the jackknife", "block parameter"
    )
    mean_slope: Array = variable("d mean per e-folding", "observable parameter", "@observable")
    std_slope: Array = variable(
        "d standard deviation per e-folding", "observable parameter", "@observable"
    )
