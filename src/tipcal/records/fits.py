"""The stored results of the stages of an iteration that analyse runs: stages 3 and 6.

Near an equilibrium the observables o follow a VAR(1) model, o' = ν + A o + ε. "The eigenvalue" is
the largest modulus among A's eigenvalues, and tends to 1 as the model nears tipping. "App." refers
to the appendices of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex
Dynamical System Models".
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.notices import Notices
from tipcal.records.base import MIXED, Record, nested, optional, variable
from tipcal.records.forced import Members
from tipcal.records.progress import Progress
from tipcal.records.rejections import Rejections


class VarModel(Record):
    """The fitted VAR(1) model o' = ν + A o + ε, and the tests of how well it fits."""

    matrix: Array = variable(
        "matrix A of the VAR(1) model o' = nu + A o + epsilon", "response predictor", MIXED
    )
    matrix_error: Array = variable(
        "standard error of the VAR(1) matrix A", "response predictor", MIXED
    )
    intercept: Array = variable(
        "intercept nu of the VAR(1) model, with the observables measured from the equilibrium",
        "response",
        "@response",
    )
    residual_covariance: Array = variable(
        "covariance Sigma_epsilon of the VAR(1) model's residuals", "response predictor", MIXED
    )
    inverse_gram: Array = variable(
        "inverse of the regressors' Gram matrix Y Y'; its Kronecker product with the residual "
        "covariance is the covariance of the VAR(1) coefficients",
        "regressor regressor_2",
        MIXED,
    )
    spectral_radius: float = variable("largest modulus of an eigenvalue of the VAR(1) matrix A")
    spectral_radius_error: float = variable("standard error of the spectral radius of A")
    samples: int = variable("model steps to which the VAR(1) model was fitted", units="steps")
    run_mean: Array = variable("mean of each observable over the run", "observable", "@observable")
    run_mean_error: Array = variable(
        "standard error of each observable's mean over the run", "observable", "@observable"
    )
    forecast_p_value: float = variable(
        "p-value of the forecast test on the run's last block (App. F of Pals et al.)"
    )
    forecast_ratio: float = variable("ratio of the actual to the expected squared forecast error")
    whiteness_statistic: float = variable(
        "Lagrange-multiplier statistic for autocorrelation of the stored series' residuals, up to "
        "5 lags (App. G of Pals et al.)"
    )
    whiteness_p_value: float = variable("p-value of the test for autocorrelation of the residuals")
    whiteness_effect: float = variable("multiple correlation of a residual with the five before it")
    memory_ratio: float = variable(
        "ratio of the variance of long-term means to that which the VAR(1) model implies"
    )
    memory_ratio_error: float = variable("relative standard error of memory_ratio")


class VarFit(Record):
    """Stage 3: how quickly the observables recover, and whether the last step is accepted."""

    accepted: bool = variable("1 if this iteration's parameters were accepted, else 0")
    eigenvalue: float = variable(
        "leading eigenvalue at this iteration's parameters", default=np.nan
    )
    eigenvalue_error: float = variable("standard error of the leading eigenvalue", default=np.nan)
    fraction: float = variable("fraction of the proposed step that was tried", default=1.0)
    rejected_trials: int = variable("number of trial steps that were rejected", default=0)
    gain: float | None = optional("measured change of the objective, positive towards the goal")
    rejections: Rejections = nested(default=Rejections())
    notice: Notices = ()
    """What the user should know about this iteration's runs."""
    var: VarModel | None = nested("var_", default=None)
    progress: Progress = nested()


class Sensitivities(Record):
    """Stage 6: how the eigenvalue and the means depend on each parameter."""

    eigenvalue_sensitivity: Array = variable(
        "derivative of the leading eigenvalue with respect to each parameter", "parameter", MIXED
    )
    eigenvalue_sensitivity_error: Array = variable(
        "standard error of the leading eigenvalue's derivative", "parameter", MIXED
    )
    slope: Array = variable("d log(1 - eigenvalue) per e-folding of each parameter", "parameter")
    mode_log_gap_ratios: Array | None = optional(
        "log(1 - |eigenvalue|) of each mode, minus that of the slowest mode",
        "mode",
        stored_as="mode_lead",
    )
    mode_slope: Array | None = optional(
        "d log(1 - |eigenvalue|) of each mode per e-folding of each parameter", "mode parameter"
    )
    members: Members | None = nested("member_", default=None)
    """The ensemble members of this and all earlier iterations, if the slopes were fitted to
    them."""


class SampledSensitivities(Sensitivities):
    """Stage 6: sensitivities that were estimated from noisy runs, with their significance."""

    f_statistic: Array = variable(
        "F statistic for each parameter's influence (App. B of Pals et al.)", "parameter"
    )
    f_p_value: Array = variable("p-value of the F test of each parameter's influence", "parameter")
