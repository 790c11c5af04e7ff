"""What observed series say, and a model's counterpart to them."""

from tipcal.arrays import Array
from tipcal.records.base import MIXED, Record, variable


class Autocovariance(Record):
    """A model's autocovariance at a lag of k steps, for each record: Re Σ weight exp(−rate k)."""

    rate: Array = variable("decay and turn of each mode in a step", "observed term complex")
    weight: Array = variable("its part of the variance", "observed term complex", MIXED)


class Evidence(Record):
    """What each record allows, at 95 %. The slow signal is what is left without fast noise."""

    mean: Array = variable("mean of the record", "observed", "@observed")
    mean_tolerance: Array = variable("how far the true mean may be off", "observed", "@observed")
    recovery_time: Array = variable("of the slow signal; missing if unknown", "observed", "@time")
    recovery_time_interval: Array = variable(
        "0 or infinite where it is open", "observed end", "@time"
    )
    std: Array = variable("standard deviation of the slow signal", "observed", "@observed")
    std_interval: Array = variable("its interval", "observed end", "@observed")
    spacing: Array = variable("median time between the record's values", "observed", "@time")
    span: Array = variable("length of the record", "observed", "@time")
    block: Array = variable("time between the block means that were fitted", "observed", "@time")
    width: Array = variable("time over which one is a mean", "observed", "@time")
    lowest_frequency: Array = variable(
        "lowest frequency that it resolves, per block", "observed", "radian", stored_as="lowest"
    )
    noise: Array = variable("variance of a block's fast noise over the slow signal's", "observed")
    noise_correlation: Array = variable("that noise's correlation between blocks", "observed")
    max_correlation: Array = variable(
        "the most that it was allowed", "observed", stored_as="most_correlation"
    )
    too_smooth: Array = variable("it is smoother than the model, as if interpolated", "observed")
    start: Array = variable(
        "log recovery time and log std of the starting model", "figure observed"
    )


class Comparison(Record):
    """The records beside the model, before and after. Both are treated alike."""

    record_statistics: Array = variable(
        "log of the model's recovery time and std", "version figure observed", stored_as="figures"
    )
    time: Array = variable("time since the record began", "observed record_sample", "@time")
    value: Array = variable(
        "the record, in means if it is long", "observed record_sample", "@observed"
    )
    lag: Array = variable("lag", "observed lag_number", "@time")
    autocorrelation: Array = variable("of the record's block means", "observed lag_number")
    band: Array = variable(
        "its 2.5, 50 and 97.5 % points among such records from the model, with like fast noise",
        "version observed quantile lag_number",
    )
    cautions: str = ""
