"""The stored records of the "paper" method.

That is the method of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex
Dynamical System Models", whose symbols are used here. It fits the observables o as

    o(t + 1) = μ + A_o o + A_p p + A_op (o ⊗ p) + ε,

from one run at fixed parameters p and one in which they follow AR(1) series. Runs are stored as
sums of products, for each *member* (an independent run) and each *block* (a stretch of one). Along
the dimension `response` are the observables at t + 1, and along `predictor` those at t. The
dimension `rung` counts the trials in which the series' amplitudes were doubled.

The fit is called *second order* for its term in o ⊗ p. The *safeguards* are tipcal's additions to
the published method: they restore the held means after each update, and test from the whole state
that it has gained. docs/explanation/method.md lists the seven stages, and `records/base.py`
explains units such as "@parameter".
"""

from tipcal.arrays import Array
from tipcal.methods.noisy.records import NoisyRun
from tipcal.records.base import MIXED, optional, variable
from tipcal.records.fits import SampledSensitivities
from tipcal.records.runs import FixedRunRecord, NoiseRecord, RunRecord


class ObservablesRun(FixedRunRecord, stored_as="FixedRunRecord"):
    """Stage 2, paper: a noisy run of the observables, kept as sums of products."""

    moments: Array = variable(
        "sums of products of (1, observables minus their equilibrium, their change in a step)",
        "member block term term_2",
        MIXED,
    )


class ObservablesAndStateRuns(ObservablesRun, NoisyRun, stored_as="FixedRunRecord"):
    """Stage 2, paper: a noisy run of the observables, and one with the state for the safeguards."""


class Amplitudes(NoiseRecord, stored_as="NoiseRecord"):
    """Stage 4, paper: the amplitudes of the parameters' AR(1) series, and their trials."""

    amplitude: Array = variable(
        "standard deviation of the parameter's series", "parameter", "@parameter"
    )
    uncapped: Array = variable(
        "amplitude before the cap of noise.max_fraction", "parameter", "@parameter"
    )
    persistence: float = variable("lag-one autocorrelation of the parameters' series, lambda_p")
    significant: Array | None = optional("the parameter's influence was detected", "parameter")
    trial_amplitude: Array | None = optional(
        "amplitude that was tried at each doubling", "rung parameter", "@parameter"
    )
    trial_variance: Array | None = optional(
        "largest ratio of an observable's variance to its limit at each doubling", "rung parameter"
    )

    @property
    def amplitude_to_reuse(self) -> Array:
        """The amplitudes from which the next iteration starts."""
        return self.uncapped


class VariedRunRecord(RunRecord, stored_as="WanderingRun"):
    """Stage 5, paper: a run whose parameters follow AR(1) series, kept as sums of products."""

    moments: Array | None = optional(
        "sums of products of (1, o, w, o x w, difference from a step at unvaried parameters), with "
        "o measured from the equilibrium and w the parameters' anomalies over their amplitudes",
        "member block term term_2",
        MIXED,
    )
    direct_effect: Array | None = optional(
        "derivative of the observables by the parameters at fixed state",
        "response parameter",
        MIXED,
    )
    mean_slope: Array | None = optional(
        "with safeguards: shift of the equilibrium per e-folding of the parameter",
        "observable parameter",
        "@observable",
    )
    series: Array | None = optional(
        "observables in the run's first steps", "step response", "@response"
    )
    parameter_series: Array | None = optional(
        "parameters in the run's first steps", "step parameter", "@parameter"
    )


class SecondOrderFit(SampledSensitivities):
    """Stage 6, paper: the model o(t + 1) = mu + A_o o + A_p p + A_op (o x p)."""

    mean_sensitivity: Array = variable("d mean / d parameter", "response parameter", MIXED)
    forcing: Array = variable(
        "effect of a parameter in one step from the equilibrium, A_p + A_op (o x I)",
        "response parameter",
        MIXED,
    )
    forcing_error: Array = variable("standard error of forcing", "response parameter", MIXED)
    direct_effect: Array = variable(
        "d observable / d parameter at fixed state", "response parameter", MIXED
    )
    mu: Array = variable("intercept mu", "response", "@response")
    mu_error: Array = variable("standard error of mu", "response", "@response")
    A_o: Array = variable("coefficients of the observables", "response predictor", MIXED)
    A_o_error: Array = variable("standard error of A_o", "response predictor", MIXED)
    A_p: Array = variable("coefficients of the parameters", "response parameter", MIXED)
    A_p_error: Array = variable("standard error of A_p", "response parameter", MIXED)
    A_op: Array = variable(
        "coefficients of the products of observables and parameters",
        "response predictor parameter",
        MIXED,
    )
    A_op_error: Array = variable("standard error of A_op", "response predictor parameter", MIXED)
    residual_covariance: Array = variable(
        "covariance of the residuals, Sigma_epsilon", "response predictor", MIXED
    )
    inverse_gram: Array = variable(
        "inverse of Y Y' for the regressors Y = (dp, do x dp), where d marks an anomaly",
        "regressor regressor_2",
        MIXED,
    )
