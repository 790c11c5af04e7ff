"""Stored statistics of observed time series, and the model's counterparts to them.

Each series is averaged over blocks of time, and fitted as the sum of a slow signal, which relaxes
exponentially, and fast noise. The fit gives the slow signal's recovery time and standard deviation.
In the files, the dimension `observed` runs over the series and `figure` over those two statistics.
"""

from tipcal.arrays import Array
from tipcal.notices import Notices
from tipcal.records.base import MIXED, Record, optional, variable


class Autocovariance(Record):
    """The model's autocovariance for each observed series, as a sum of complex exponentials.

    At a lag of k model steps it is Re Σ weight × exp(−rate × k).
    """

    rate: Array = variable(
        "decay rate (real part) and angular frequency (imaginary part) of each mode, per step",
        "observed term complex",
    )
    weight: Array = variable(
        "contribution of each mode to the observable's variance", "observed term complex", MIXED
    )


class RecordEstimates(Record):
    """What each observed series implies at 95 % confidence, and how it was fitted."""

    mean: Array = variable("mean of the observed series", "observed", "@observed")
    mean_tolerance: Array = variable(
        "half-width of the 95 % confidence interval of the observed mean", "observed", "@observed"
    )
    recovery_time: Array = variable(
        "recovery time of the observed slow signal; missing if the series does not determine it",
        "observed",
        "@time",
    )
    recovery_time_interval: Array = variable(
        "95 % confidence interval of the observed recovery time; an open end is 0 or infinite",
        "observed end",
        "@time",
    )
    own_recovery_time: Array | None = optional(
        "recovery time of the slowest signal that the series shows, even if that counts as noise "
        "beside the model; missing if the series does not determine it",
        "observed",
        "@time",
    )
    std: Array = variable("standard deviation of the observed slow signal", "observed", "@observed")
    std_interval: Array = variable(
        "95 % confidence interval of the observed slow signal's standard deviation",
        "observed end",
        "@observed",
    )
    spacing: Array = variable("median time between the observed values", "observed", "@time")
    span: Array = variable("duration of the observed series", "observed", "@time")
    block: Array = variable("time between the block means that were fitted", "observed", "@time")
    width: Array = variable("time over which each block mean is averaged", "observed", "@time")
    lowest_frequency: Array = variable(
        "lowest angular frequency that the observed series resolves, per block",
        "observed",
        "radian",
        stored_as="lowest",
    )
    noise: Array = variable(
        "ratio of the variance of a block mean's fast noise to that of the slow signal", "observed"
    )
    noise_correlation: Array = variable(
        "fitted correlation of the fast noise between neighbouring blocks", "observed"
    )
    max_correlation: Array = variable(
        "upper limit in the fit on the fast noise's correlation between neighbouring blocks",
        "observed",
        stored_as="most_correlation",
    )
    too_smooth: Array = variable(
        "1 if the observed series is smoother than the model, as if interpolated, else 0",
        "observed",
    )
    start: Array = variable(
        "log recovery time and log standard deviation of the starting model, fitted as for the "
        "observed series",
        "figure observed",
    )


class Comparison(Record):
    """The observed series beside the model before and after calibration, all analysed alike."""

    record_statistics: Array = variable(
        "log recovery time and log standard deviation of the model, fitted as for the observed "
        "series",
        "version figure observed",
        stored_as="figures",
    )
    time: Array = variable(
        "time since the observed series began", "observed record_sample", "@time"
    )
    value: Array = variable(
        "observed series, averaged over blocks if it is long", "observed record_sample", "@observed"
    )
    lag: Array = variable("time lag of the autocorrelation", "observed lag_number", "@time")
    autocorrelation: Array = variable(
        "autocorrelation of the observed series' block means", "observed lag_number"
    )
    band: Array = variable(
        "2.5, 50 and 97.5 % quantiles of the autocorrelation of series drawn from the model, with "
        "the observed sampling and fast noise",
        "version observed quantile lag_number",
    )
    cautions: Notices = ()
    """Warnings about the comparison."""
