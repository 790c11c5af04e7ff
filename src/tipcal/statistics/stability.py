"""The observables' leading eigenvalue, estimated from a short run whose state and noise are known.

A first-order vector autoregression, VAR(1), of the observables converges to the matrix Γ₁Γ₀⁻¹,
where Γ₀ is their covariance and Γ₁ their lag-one covariance. Its spectral radius λ measures
stability. Fitted directly to T steps, 1 − λ has a relative error of about √(2τ/T), where
τ = 1 / (1 − λ), because the noise happens to drive the slow modes more or less than on average.

That sampling error can be removed. Let z be the *signals*: all outputs of the model that the run
records, namely the observables and, if possible, the state. Regress each step's change on z and on
the standard normal numbers ξ that made the step's noise:

    Δz = D z + B ξ + r.

With A = I + D, the stationary covariance of z solves the Lyapunov equation

    Γ = A Γ A' + B B' + cov(r),

in which ξ enters with its true covariance I, and not with that of the sample. Γ₀ and Γ₁ follow by
projection onto the observables. This holds for any stationary run, so the estimate has the same
limit as the direct fit. If z is the whole state and the noise is weak, the residual r vanishes, and
a run of a few τ is enough.

A run is given as the moments (sums over time of products of terms) of its consecutive blocks.
Errors come from a jackknife. Along a *replicate* axis, the first entry is computed from all blocks,
and each further one from all but one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.statistics.regression import (
    covariance_of_terms,
    jackknife_error,
    leave_one_out,
    whitening,
)
from tipcal.statistics.var import DegenerateObservables, is_constant, require_independent

HORIZON_IN_RUN_LENGTHS = 1000
"""The stationary covariance is summed over this many lengths of the run. A shorter sum would cut
off slow modes that the run did measure. A longer one would give weight to modes so slow that their
fitted rates are only error."""

_RANK_TOLERANCES = (1e-12, 1e-9, 1e-6)
"""Combinations of the signals with less than such a fraction of the largest variance are left out.
A small tolerance keeps weak modes, but one that the run barely excites can come out as unstable by
accident. So these are tried in turn, until the fit is stable."""
_RIDGE = 1e-14
"""This is added to the regressors' unit variances, so that a singular fit can be solved. It is just
above the rounding error of the moments; more would bias the fit."""
_MAX_NEUTRAL_GROWTH = 0.1
"""A mode counts as unstable if its logarithm grows by this much over the run. With a smaller value
a conserved total could pass for unstable, and with a larger one a weak instability is missed."""
_MIN_VARIANCE_BEYOND_STATE = 1e-4
"""A signal is a regressor beside the state only if a linear function of the state leaves this
fraction of its variance unexplained. A smaller value would add directions that are mostly error,
and a larger one would ignore an observable's nonlinearity."""
OBJECTIVE_RESOLUTION = 1e-5
"""An equilibrium is found only to a tolerance, which alone can change log(1 − λ), or any other
objective, by this much. The jackknife cannot see that, so no relative error is given as less, and a
smaller slope or response means nothing. If this is smaller, parameters that have no effect drift;
if it is larger, real but weak effects are ignored."""


@dataclass(frozen=True)
class TermLayout:
    """The terms of a run's moments: 1, the signals z, the normal numbers ξ, and the change Δz."""

    n_tuned: int
    """The first so many signals are the observables whose eigenvalue is wanted."""
    n_tracked: int
    """The first so many are those observables and any others that the study holds fixed."""
    n_signals: int
    n_normals: int
    state_indices: Array | None
    """The signals that make up the model's state, or None if the state is not recorded."""


class StateSpace(NamedTuple):
    """The fitted linear model, in coordinates y that are uncorrelated combinations of signals."""

    increment_matrix: Array
    """The matrix D, such that y is expected to change by D y in a step."""
    covariance: Array
    """The stationary covariance Γ of y."""
    readout: Array
    """The matrix that gives the signals from y, as (signal, coordinate)."""


@dataclass(frozen=True)
class Stability:
    """What a noisy run shows about the stability of an equilibrium."""

    eigenvalues: Array
    """The eigenvalue λ of each replicate."""
    stds: Array
    """The standard deviations of the tracked observables, as (replicate, observable)."""
    relative_residual: float
    """The root mean square of the residual r over that of D z, for the observable where this is
    largest. It measures nonlinearity, rounding, and state that was not recorded."""
    memory_ratio: float
    """The variance of the observables' long-term means, over what their VAR(1) model implies."""
    spectral_radius: float
    """The spectral radius of I + D, which includes modes that the observables do not show."""
    samples: int
    """The number of steps behind the estimate."""
    matrix: Array
    """The observables' VAR(1) matrix Γ₁Γ₀⁻¹."""
    typical_fluctuation: Array
    """The signals' mean anomaly when the first observable is one standard deviation high."""
    state_space: StateSpace

    @property
    def eigenvalue(self) -> float:
        """The eigenvalue λ from the whole run."""
        return float(self.eigenvalues[0])

    @property
    def error(self) -> float:
        """The standard error of λ.

        The jackknife understates it if the blocks are shorter than τ. So it is at least the error
        of a direct fit, √((1 − λ²) / T), scaled down by the relative residual.
        """
        direct_fit_error = np.sqrt(max(1 - self.eigenvalue**2, 0) / self.samples)
        return max(self.sampling_error, float(min(self.relative_residual, 1) * direct_fit_error))

    @property
    def sampling_error(self) -> float:
        """The jackknife's standard error of λ, or the least that the equilibrium allows."""
        least_error = OBJECTIVE_RESOLUTION * abs(1 - self.eigenvalue)
        return max(float(jackknife_error(self.eigenvalues[1:])), least_error)


def estimate_stability(blocks: Array, layout: TermLayout, equilibrium_signals: Array) -> Stability:
    """Return the stability that the moments of a run, as (block, term, term), show.

    The blocks may also be separate runs. Raises `DegenerateObservables` if the observables are
    constant or collinear.
    """
    covariances = covariance_of_terms(leave_one_out(blocks))
    samples = round(blocks[:, 0, 0].sum())
    signals = slice(1, 1 + layout.n_signals)
    signal_covariance = covariances[0, signals, signals]
    constant = is_constant(np.sqrt(np.maximum(np.diag(signal_covariance), 0)), equilibrium_signals)
    if constant[: layout.n_tuned].any():
        raise DegenerateObservables(np.flatnonzero(constant)[:1], are_constant=True)
    signal_covariance = signal_covariance * np.outer(~constant, ~constant)
    for tolerance in _RANK_TOLERANCES:
        basis = _uncorrelated_basis(signal_covariance, layout.state_indices, tolerance)
        fit = _LinearFit.of(covariances, basis, layout)
        if fit.is_stable(samples):
            break
    return _stability_of_fit(fit, layout, samples, equilibrium_signals)


def _uncorrelated_basis(covariance: Array, state: Array | None, tolerance: float) -> Array:
    """Return uncorrelated combinations of the signals with unit variance, as (signal, coordinate).

    `state` has the indices of the state among the signals, if it is recorded.
    """
    variances = np.diag(covariance)
    used = np.arange(len(covariance))
    if state is not None:
        loadings = covariance[:, state] @ whitening(covariance[np.ix_(state, state)])
        unexplained = variances - (loadings**2).sum(axis=1)
        informative = np.flatnonzero(unexplained > _MIN_VARIANCE_BEYOND_STATE * variances)
        used = np.union1d(state, informative)
    basis_of_used = whitening(covariance[np.ix_(used, used)], tolerance)
    basis = np.zeros((len(covariance), basis_of_used.shape[1]))
    basis[used] = basis_of_used
    return basis


@dataclass(frozen=True)
class _LinearFit:
    """The regression Δy = D y + B ξ + r, where y are the signals' coordinates in some basis."""

    increment_matrix: Array
    """The matrix D of each replicate."""
    noise_covariance: Array
    """The matrix B B' + cov(r) of each replicate."""
    residual_covariance: Array
    """The covariance of r over the whole run, minus what the ridge and rounding would leave."""
    readout: Array
    """The signals in terms of y, as (replicate, signal, coordinate)."""

    @staticmethod
    def of(covariances: Array, basis: Array, layout: TermLayout) -> "_LinearFit":
        """Return the fit to the terms' `covariances`, which are (replicate, term, term)."""
        rank = basis.shape[1]
        n_signals = layout.n_signals
        n_regressors = rank + layout.n_normals
        # This matrix takes the terms (1, z, ξ, Δz) to (y, ξ, Δy).
        projection = np.zeros((covariances.shape[-1], n_regressors + rank))
        projection[1 : 1 + n_signals, :rank] = basis
        projection[1 + n_signals : -n_signals, rank:n_regressors] = np.eye(layout.n_normals)
        projection[-n_signals:, n_regressors:] = basis
        projected = projection.T @ covariances @ projection

        def regress_on_first(count: int, cross_covariance: Array) -> Array:
            gram = projected[:, :count, :count] + _RIDGE * np.eye(count)
            return np.linalg.solve(gram, cross_covariance).mT

        regressors_with_change = projected[:, :n_regressors, n_regressors:]
        change_covariance = projected[:, n_regressors:, n_regressors:]
        coefficients = regress_on_first(n_regressors, regressors_with_change)
        noise_matrix = coefficients[..., rank:]
        residual_covariance = change_covariance - coefficients @ regressors_with_change
        signals_with_y = covariances[:, 1 : 1 + n_signals] @ projection[:, :rank]
        return _LinearFit(
            increment_matrix=coefficients[..., :rank],
            noise_covariance=noise_matrix @ noise_matrix.mT + residual_covariance,
            residual_covariance=residual_covariance[0] - 10 * _RIDGE * change_covariance[0],
            readout=regress_on_first(rank, signals_with_y.mT),
        )

    @cached_property
    def growth_rate(self) -> float:
        """The relative growth of the least stable mode in a step. It is negative for decay."""
        return float(np.abs(1 + np.linalg.eigvals(self.increment_matrix[0])).max()) - 1

    def is_stable(self, samples: int) -> bool:
        """Return whether no mode grows noticeably in a run of `samples` steps."""
        return self.growth_rate * samples < _MAX_NEUTRAL_GROWTH


def _stability_of_fit(
    fit: _LinearFit, layout: TermLayout, samples: int, equilibrium_signals: Array
) -> Stability:
    """Return what a VAR(1) fit to the observables would give for an endless run of `fit`.

    An unstable model has no such limit. Its eigenvalue is that of its fastest-growing mode.
    """
    horizon = float(HORIZON_IN_RUN_LENGTHS * samples)
    if fit.growth_rate > 0:
        horizon = max(min(horizon, 1 / fit.growth_rate), 1)
    covariance, sum_of_powers = _lyapunov_sums(fit.increment_matrix, fit.noise_covariance, horizon)
    variances = np.einsum("bij,bij->bi", fit.readout @ covariance, fit.readout)
    stds = np.sqrt(np.maximum(variances, 0))

    # From here on the observables are in units of their standard deviations.
    units = stds[0, : layout.n_tuned]
    observe = divide_or_zero(fit.readout[:, : layout.n_tuned], units[:, None])
    lag_zero = observe @ covariance @ observe.mT  # This is Γ₀.
    lag_difference = observe @ fit.increment_matrix @ covariance @ observe.mT  # This is Γ₁ − Γ₀.
    var_increment = lag_difference @ np.linalg.pinv(lag_zero, hermitian=True)
    if fit.is_stable(samples):
        means = equilibrium_signals[: layout.n_tuned]
        require_independent(lag_zero[0] * np.outer(units, units), means)
        eigenvalues = 1 + np.linalg.eigvals(var_increment)
    else:
        eigenvalues = 1 + np.linalg.eigvals(fit.increment_matrix)

    explained_variance = ((observe[0] @ fit.increment_matrix[0]) ** 2).sum(axis=1)
    residual_variance = np.maximum(np.diag(observe[0] @ fit.residual_covariance @ observe[0].T), 0)
    # The variance of a long-term mean goes with the sum of the autocovariance over all lags.
    autocovariance_sum = np.trace(observe[0] @ sum_of_powers @ covariance[0] @ observe[0].T)
    var_autocovariance_sum = np.trace(np.linalg.pinv(-var_increment[0]) @ lag_zero[0])
    residual_ratios = divide_or_zero(residual_variance, explained_variance)
    return Stability(
        eigenvalues=np.abs(eigenvalues).max(axis=1),
        stds=stds[:, : layout.n_tracked],
        relative_residual=float(np.sqrt(residual_ratios.max())),
        memory_ratio=float(divide_or_zero(autocovariance_sum, var_autocovariance_sum)),
        spectral_radius=1 + fit.growth_rate,
        samples=samples,
        matrix=np.eye(layout.n_tuned) + var_increment[0] * divide_or_zero(units[:, None], units),
        typical_fluctuation=fit.readout[0] @ covariance[0] @ observe[0, 0],
        state_space=StateSpace(fit.increment_matrix[0], covariance[0], fit.readout[0]),
    )


def _lyapunov_sums(
    increment_matrix: Array, noise_covariance: Array, horizon: float
) -> tuple[Array, Array]:
    """Return Σ Aᵏ Q A'ᵏ for each replicate, and Σ Aᵏ for the first, over up to `horizon` terms.

    A is I + `increment_matrix`, and Q is the `noise_covariance`. This is the doubling algorithm for
    the Lyapunov equation. Unlike a direct solver, a finite sum tolerates a neutral mode that no
    observable shows, such as a conserved total.
    """
    identity = np.eye(increment_matrix.shape[-1])
    power = identity + increment_matrix
    covariance = noise_covariance
    sum_of_powers = identity
    for _ in range(int(np.log2(horizon))):
        largest_entries = np.abs(power).max(axis=(1, 2))
        # An unstable replicate is stopped before it overflows. It is an outlier by then anyway.
        power[largest_entries > 1e6] = 0
        if (
            largest_entries.max() < 1e-9
        ):  # Further terms would be lost in the covariance's rounding.
            break
        covariance = covariance + power @ covariance @ power.mT
        sum_of_powers = sum_of_powers + power[0] @ sum_of_powers
        power = power @ power
    return covariance, sum_of_powers
