"""Stored dataclasses for forced records, which are observed responses to a known forcing.

Each series of each such record is averaged into blocks. The dimension `block` runs through the
blocks of all of them in turn. A residual is the model's block mean less the record's.
"""

import math

from tipcal.arrays import Array
from tipcal.records.base import MIXED, Record, nested, optional, variable


class ResidualNoise(Record):
    """The noise of each forced series: white, red, and the response to random forcing."""

    white_variance: Array = variable(
        "variance of the white noise in a typical block", "forced_series", MIXED
    )
    memory: Array = variable(
        "e-folding time of the autocorrelation of each red noise", "forced_series red", "@time"
    )
    red_variance: Array = variable("variance of each red noise", "forced_series red", MIXED)
    forcing_variance: Array = variable(
        "mean variance of the response to white noise in the forcing", "forced_series", MIXED
    )
    pulse_response: Array = variable(
        "response to a brief pulse of the forcing, at even times through the run and even lags",
        "forced_series pulse pulse_lag",
        MIXED,
    )


class BestFit(Record):
    """The parameters whose forced runs come nearest to the records, and how near that is."""

    parameters: Array = variable(
        "values of all the model's parameters at the best fit",
        "model_parameter",
        "@model_parameter",
    )
    residual: Array = variable("residual of the best fit", "block", MIXED)
    chi_squared: float = variable("weighted sum of the squared residuals of the best fit")
    noise: ResidualNoise = nested("noise_")
    misfit: Array = variable(
        "largest departure of the best fit from each series, in standard errors, over the most "
        "that noise explains; above 1 the model does not fit",
        "forced_series",
    )
    misfit_blocks: Array = variable(
        "first and last block, within each series, of that departure", "forced_series end"
    )
    tipping_forcing: float | None = optional(
        "forcing at the threshold of the best fit, if the search moves that and there is one",
        units="@objective",
    )


class Response(Record):
    """How one model's forced runs compare with the records."""

    residual: Array = variable("model's block mean less the forced record's", "block", MIXED)
    start_residual: Array = variable("the same for the starting model", "block", MIXED)
    best: BestFit | None = nested("best_", default=None)
    """The starting model has none, since the fit is the search's first step."""
    excess: float = variable("chi-squared, less that of the best fit", default=math.nan)
