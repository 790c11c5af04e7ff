"""The records of the paper's method."""

from tipcal.arrays import Array
from tipcal.methods.noisy.records import NoisyRun
from tipcal.records.base import MIXED, optional, variable
from tipcal.records.iteration import FixedRunRecord, NoiseRecord, RunRecord, SampledSensitivities


class ObservedRun(FixedRunRecord, stored_as="FixedRunRecord"):
    """Stage 2, paper: a noisy run of the observables, kept as cross-products."""

    moments: Array = variable(
        "sums of products of (1, observables less their equilibrium, their change in a step)",
        "member block term term_2",
        MIXED,
    )


class BothRuns(ObservedRun, NoisyRun, stored_as="FixedRunRecord"):
    """Stage 2, paper: that, and the run with the state by which safeguards judge a step."""


class Amplitudes(NoiseRecord, stored_as="NoiseRecord"):
    """Stage 4, paper: the amplitudes of the parameter series (App. B)."""

    amplitude: Array = variable("std of the series", "parameter", "@parameter")
    uncapped: Array = variable("the same, before caps", "parameter", "@parameter")
    persistence: float = variable("lambda_p")
    significant: Array | None = optional("its influence was detected", "parameter")
    trial_amplitude: Array | None = optional("amplitudes tried", "rung parameter", "@parameter")
    trial_variance: Array | None = optional("variance over its limit", "rung parameter")

    @property
    def carried(self) -> Array:
        return self.uncapped


class WanderingRun(RunRecord):
    """Stage 5, paper: a run whose parameters follow AR(1) series, kept as cross-products."""

    moments: Array | None = optional(
        "sums of products of (1, o, w, o x w, difference from the reference step), with o "
        "measured from the equilibrium and w the parameters' anomalies over their amplitudes",
        "member block term term_2",
        MIXED,
    )
    direct_effect: Array | None = optional(
        "derivative of the observables by the parameters at fixed state",
        "response parameter",
        MIXED,
    )
    mean_slope: Array | None = optional(
        "with safeguards: d equilibrium per e-folding",
        "observable parameter",
        "@observable",
    )
    series: Array | None = optional("the run's first steps", "step response", "@response")
    parameter_series: Array | None = optional("and its parameters", "step parameter", "@parameter")


class SecondOrderFit(SampledSensitivities):
    """Stage 6, paper: o' = mu + A_o o + A_p p + A_op (o x p), by the difference regression."""

    mean_sensitivity: Array = variable("d mean / d parameter", "response parameter", MIXED)
    forcing: Array = variable("A_p + A_op (o x I) at the equilibrium", "response parameter", MIXED)
    forcing_error: Array = variable("its standard error", "response parameter", MIXED)
    direct_effect: Array = variable("d o / d p at fixed state", "response parameter", MIXED)
    mu: Array = variable("mu", "response", "@response")
    mu_error: Array = variable("standard error of mu", "response", "@response")
    A_o: Array = variable("A_o", "response predictor", MIXED)
    A_o_error: Array = variable("standard error of A_o", "response predictor", MIXED)
    A_p: Array = variable("A_p", "response parameter", MIXED)
    A_p_error: Array = variable("standard error of A_p", "response parameter", MIXED)
    A_op: Array = variable("A_op", "response predictor parameter", MIXED)
    A_op_error: Array = variable("standard error of A_op", "response predictor parameter", MIXED)
    residual_covariance: Array = variable("Sigma_epsilon", "response predictor", MIXED)
    inverse_gram: Array = variable(
        "inverse of Y Y' for the regressors (dp, do x dp)", "regressor regressor_2", MIXED
    )
