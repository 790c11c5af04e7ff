"""The records of the paired method."""

from tipcal.arrays import Array
from tipcal.records.base import MIXED, optional, variable
from tipcal.records.iteration import OffsetRunRecord, SampledSensitivities


class OffsetRuns(OffsetRunRecord):
    """Stage 5, paired: runs with one parameter offset, under the fixed run's noise."""

    varied: Array = variable("index of the parameter that was offset", "part")
    change: Array = variable("its offset in its own unit", "part", MIXED)
    length: Array = variable("steps in the run", "part", "steps")
    eigenvalue: Array = variable("eigenvalue: all blocks, then less one in turn", "part replicate")
    base_eigenvalue: Array = variable("the same for the fixed run", "part replicate")
    matrix: Array = variable("A of the fixed run", "part response predictor", MIXED)
    std_change: Array = variable("change of the std", "part observable", "@observable")
    series: Array | None = optional(
        "first steps of the first run", "step observable", "@observable"
    )


class PairedFit(SampledSensitivities):
    """Stage 6, paired: differences between the offset runs and the fixed run."""

    mean_sensitivity: Array = variable("d mean / d parameter", "observable parameter", MIXED)
    slope_replicates: Array = variable("the slope, less one block in turn", "block parameter")
    mean_slope: Array = variable("d mean per e-folding", "observable parameter", "@observable")
    std_slope: Array = variable("d std per e-folding", "observable parameter", "@observable")
