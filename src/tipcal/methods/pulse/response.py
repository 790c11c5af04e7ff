"""Stability from the observables' step response.

A kick is a small change of one parameter. It is sustained through a run, which lifts slow modes far
above rounding errors. If s_k is the response in row k of the output (one row for each step), then
h_k = s_k − s_(k−1) is the impulse response. White noise in the same parameter would give the
observables the covariances Γ₀ = Σ h_k h_kᵀ at lag zero and Γ₁ = Σ h_(k+1) h_kᵀ at lag one. Their
VAR(1) model would have the matrix Γ₁Γ₀⁻¹. Its leading eigenvalue λ measures stability, and 1 − λ is
called the spectral gap.

The response is fitted as a sum of modes, s_k = limit + Re Σ a μᵏ, with amplitudes a and factors μ.
The sums for Γ₀ and Γ₁ are then geometric series, which carry them past the end of the run.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.settling.decay import MIN_RELATIVE_AMPLITUDE, ModalFit, VectorFitter
from tipcal.statistics.var import require_independent

_SIGNIFICANT_RESIDUAL = 6
"""A residual of more than this many times the noise is part of the response, such as a delay. A
lower value would let noise into the covariances, and a higher one would miss such features."""

_MAX_AVERAGING_LAG = 1 / 4
"""A mean over the ends of a program's n internal time steps is centred 1 / (2n) of a row after the
row's middle. This is that lag for n = 2, the fewest that make a mean."""

_BOOTSTRAP_DRAWS = 8
"""The bootstrap refits the response this many times. More would refine the error, at a fit each."""
_BOOTSTRAP_BLOCKS = 32
"""The residuals change sign in this many blocks. More would break up their correlation in time, and
fewer would make the draws too much alike."""


class StabilityMeasure(IntEnum):
    """The two definitions of λ, as indices into the arrays that have an entry for each."""

    AUTOCORRELATION = 0
    """λ is the leading eigenvalue of the VAR(1) model."""
    SLOWEST_MODE = 1
    """λ is |μ| of the slowest significant mode."""


@dataclass(frozen=True)
class Recovery:
    """The stability that follows from one fit of a step response."""

    fit: ModalFit
    outputs_are_time_averages: bool
    """Whether each row of output is a mean over its step, and not a snapshot at the step's end."""

    @cached_property
    def snapshot_fit(self) -> ModalFit:
        """The fit of the response at the end of each step."""
        return _snapshots_from_means(self.fit) if self.outputs_are_time_averages else self.fit

    @cached_property
    def covariances(self) -> tuple[Array, Array]:
        """Γ₀ and Γ₁ − Γ₀, each as (observable, observable).

        The head of the response, before its last significant residual, is summed as it was
        measured. The tail is summed in closed form, from the modes.
        """
        fit = self.snapshot_fit
        is_significant = np.abs(fit.residuals) > _SIGNIFICANT_RESIDUAL * fit.noise[:, None]
        measured_rows = np.flatnonzero(is_significant.any(axis=0)).max(initial=0)
        # Two more rows come from the fit alone. Their difference is the tail's first term.
        tail_start = measured_rows + 1
        step_response = fit.evaluate(np.arange(tail_start + 1))
        step_response[:, :measured_rows] += fit.residuals[:, :measured_rows]
        impulse_response = np.diff(step_response, prepend=0)
        head = impulse_response[:, :-1]

        factors, amplitudes = _with_conjugates(fit)
        tail = amplitudes * (factors - 1) * factors ** (tail_start - 1)
        tail_increments = tail * (factors - 1)
        sums = _geometric_sums(factors)
        lag_zero = head @ head.T + (tail @ sums @ tail.T).real
        difference = np.diff(impulse_response) @ head.T + (tail_increments @ sums @ tail.T).real
        return lag_zero, difference

    @property
    def autocovariance_terms(self) -> tuple[Array, Array]:
        """The complex rates r, as (term,), and the weights w, as (observable, term).

        Under white noise, an observable's autocovariance at a lag of k steps is Σ w exp(−r k).
        """
        factors, amplitudes = _with_conjugates(self.snapshot_fit)
        impulse_amplitudes = amplitudes * (1 - 1 / factors)
        weights = impulse_amplitudes * (impulse_amplitudes @ _geometric_sums(factors))
        return -np.log(factors), weights

    @cached_property
    def var_matrix(self) -> Array:
        """The VAR(1) matrix Γ₁Γ₀⁻¹, computed as I + (Γ₁ − Γ₀)Γ₀⁻¹ to keep the digits of 1 − λ."""
        lag_zero, difference = self.covariances
        # Scaling helps the pseudo-inverse with observables of very different sizes.
        stds = np.sqrt(np.abs(np.diag(lag_zero))).clip(1e-150)
        return np.eye(len(stds)) + (difference / stds) @ np.linalg.pinv(lag_zero / stds)

    @property
    def eigenvalue(self) -> float:
        """λ, the spectral radius of the VAR(1) matrix."""
        return float(np.abs(np.linalg.eigvals(self.var_matrix)).max())

    @cached_property
    def response_size(self) -> Array:
        """The largest absolute value of each observable's fitted response during the run."""
        return np.abs(self.fit.evaluate(np.arange(self.fit.rows))).max(axis=1)

    @property
    def significant_modes(self) -> Array:
        """The indices of the modes that are too large to be artefacts, slowest first."""
        return self.fit.significant_modes(MIN_RELATIVE_AMPLITUDE * self.response_size)

    @property
    def slowest_rate(self) -> float:
        """The decay rate per step of the slowest significant mode, or NaN if there is none."""
        modes = self.significant_modes
        return self.fit.rates[modes[0]] if len(modes) else np.nan

    @property
    def slowest_angular_frequency(self) -> float:
        """The radians per step of the slowest significant mode, or NaN if there is none."""
        modes = self.significant_modes
        return self.fit.angular_frequencies[modes[0]] if len(modes) else np.nan

    @property
    def log_spectral_gaps(self) -> Array:
        """log(1 − λ) for each `StabilityMeasure`."""
        spectral_gaps = [1 - self.eigenvalue, -np.expm1(-self.slowest_rate)]
        return np.log(np.maximum(spectral_gaps, 1e-16))


class StepResponse:
    """A measured step response, with its best fit and the errors of that fit."""

    def __init__(self, series: Array, outputs_are_time_averages: bool) -> None:
        self.series = series
        """The response, as (observable, row)."""
        self._fitter = VectorFitter(series)
        self.recovery = Recovery(self._fitter.best, outputs_are_time_averages)
        """The stability according to the best fit."""

    def require_independent(self) -> None:
        """Raise `DegenerateObservables` if the responses are zero or collinear."""
        lag_zero, _ = self.recovery.covariances
        require_independent(lag_zero, np.zeros(len(self.series)))

    @cached_property
    def rounding_error(self) -> Array:
        """The error of log(1 − λ) from rounding and other noise, for each `StabilityMeasure`.

        It comes from a wild bootstrap, which flips the signs of the residuals block by block.
        """
        fit = self.recovery.fit
        noise_limit = _SIGNIFICANT_RESIDUAL * fit.noise[:, None]
        residuals = np.clip(fit.residuals, -noise_limit, noise_limit)
        # The blocks are shortest at the start, where the response changes fastest.
        block_of_row = (_BOOTSTRAP_BLOCKS * np.sqrt(np.arange(fit.rows) / fit.rows)).astype(int)
        generator = np.random.default_rng(0)
        block_flips = generator.integers(2, size=(_BOOTSTRAP_DRAWS, _BOOTSTRAP_BLOCKS))
        refits = [
            VectorFitter(self.series - 2 * residuals * is_flipped).refit_from(fit)
            for is_flipped in block_flips[:, block_of_row]
        ]
        return np.sqrt(np.mean(self._log_gap_deviations(refits) ** 2, axis=0))

    @cached_property
    def truncation_error(self) -> Array:
        """The error of log(1 − λ) from the finite number of modes and the finite run.

        For each `StabilityMeasure`, it is the larger change with one more mode or a shorter run.
        """
        return np.abs(self._log_gap_deviations(self._fitter.alternative_fits)).max(axis=0)

    def _log_gap_deviations(self, fits: list[ModalFit]) -> Array:
        """Return each fit's log(1 − λ) minus the best fit's, as (fit, measure); inf if unknown."""
        log_gaps = np.array([replace(self.recovery, fit=fit).log_spectral_gaps for fit in fits])
        return np.nan_to_num(log_gaps - self.recovery.log_spectral_gaps, nan=np.inf)

    def eigenvalue_if_means(self) -> float | None:
        """Return λ on the assumption that the rows are means, or None if they do not look so.

        They look so if that assumption makes the response start from zero at about the right time.
        """
        as_means = replace(self.recovery, outputs_are_time_averages=True)
        starts_on_time = abs(_averaging_lag(as_means.fit)) < _MAX_AVERAGING_LAG / 2
        return as_means.eigenvalue if starts_on_time and as_means.eigenvalue < 1 else None


def _with_conjugates(fit: ModalFit) -> tuple[Array, Array]:
    """Return the factors and amplitudes with which Re Σ a μᵏ is a plain sum of twice the terms."""
    factors = np.append(fit.poles, fit.poles.conj())
    amplitudes = np.hstack([fit.amplitudes, fit.amplitudes.conj()]) / 2
    return factors, amplitudes


def _geometric_sums(factors: Array) -> Array:
    """Return the matrix of Σ (μ_i μ_j)ᵏ over all k ≥ 0."""
    return 1 / (1 - np.outer(factors, factors))


def _snapshots_from_means(fit: ModalFit) -> ModalFit:
    """Return the fit of the response at the end of each row, from the fit of the rows' means."""
    lag = np.clip(_averaging_lag(fit), -_MAX_AVERAGING_LAG, _MAX_AVERAGING_LAG)
    amplitudes = _amplitudes_at_kick(fit) * np.exp(np.log(fit.poles) * (1 - lag))
    return replace(fit, amplitudes=amplitudes)


def _amplitudes_at_kick(fit: ModalFit) -> Array:
    """Return the modes' amplitudes at the start of the first row, from a fit of the rows' means.

    A mode's mean over a row is (μ − 1) / ln μ times its value at the start of the row.
    """
    return fit.amplitudes * np.log(fit.poles) / (fit.poles - 1)


def _averaging_lag(fit: ModalFit) -> float:
    """Return by what fraction of a row the means seem to be taken late.

    A program averages the ends of its internal time steps, which is late by half of one. The true
    response starts from zero, so the lag is the apparent initial value over the initial derivative.
    The observables are combined by least squares.
    """
    amplitudes = _amplitudes_at_kick(fit)
    scale = np.abs(fit.amplitudes).sum(axis=1)
    initial_value = divide_or_zero(fit.limit + amplitudes.sum(axis=1).real, scale)
    derivative = divide_or_zero((amplitudes @ np.log(fit.poles)).real, scale)
    return float(divide_or_zero(initial_value @ derivative, derivative @ derivative))
