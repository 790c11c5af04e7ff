"""The observables' eigenvalue, from a short run whose state and noise are known.

The VAR estimate of the paper converges to Γ₁Γ₀⁻¹, the observables' lag-one covariance over
their covariance. Taken directly from a run of T steps, 1 − λ has a relative error of about
sqrt(2τ/T), because the noise happens to drive slow modes more or less than on average.

That luck can be removed. Regress each step's change on all recorded signals z and on the known
normal numbers ξ: Δz = D z + B ξ + r. With A = I + D, the stationary covariance solves
Γ = A Γ A' + B B' + cov(r), where the normals enter with their true covariance. Γ₀ and Γ₁ follow
by projection onto the observables. This holds for any stationary run, so the estimate has the
same limit as the direct one; if z is the whole state and the noise is small, r vanishes and a
few timescales suffice.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.statistics.regression import (
    jackknife_error,
    leave_one_out,
    mean_and_covariance,
    whitening,
)
from tipcal.statistics.var import STILL, require_independent

LINEAR = 0.02
"""Below this unexplained share, the fit describes the model and not just the sample."""

_TOLERANCES = (1e-12, 1e-9, 1e-6)  # shares of the variance below which a direction is left out
_RIDGE = 1e-14  # of a unit variance: rounding's size, so that a singular fit can be solved
_UNSEEN_GROWTH = 0.1  # e-foldings over the run: less cannot be told from a conserved total
HORIZON = 1000  # runs' lengths to sum over: whatever is slower than that was not measured
_OWN_VARIANCE = 1e-4  # the share that the state must leave unexplained for a signal to count
_SETTLED = 1e-5  # of 1 − λ: the error that the equilibrium's own tolerance leaves


@dataclass(frozen=True)
class Layout:
    """The terms of a fixed run's moments. Tracked observables come first among the signals."""

    tuned: int
    tracked: int
    signals: int
    sources: int
    state: Array | None
    """Which signals make up the model's state, if all of it is there."""


@dataclass(frozen=True)
class Stability:
    """Estimates from all blocks (first row), then from all but one block in turn."""

    eigenvalues: Array
    stds: Array
    """Of each tracked observable."""
    unexplained: float
    """The residual's size relative to the explained change: nonlinearity or hidden state."""
    memory: float
    """How much more the observables' long-term means vary than their VAR(1) model implies."""
    radius: float
    """The spectral radius of the fit to all signals, hidden modes included."""
    samples: int
    matrix: Array
    """The observables' VAR(1) matrix."""
    pattern: Array
    """The signals' mean anomaly when the first observable is one standard deviation high."""
    state_space: tuple[Array, Array, Array]
    """D, Γ, and the signals in terms of their basis."""

    @property
    def eigenvalue(self) -> float:
        return float(self.eigenvalues[0])

    @property
    def error(self) -> float:
        """Blocks shorter than the timescale are not independent, hence the second bound."""
        direct = np.sqrt(max(1 - self.eigenvalue**2, 0) / self.samples)
        return max(self.sampling_error, float(min(self.unexplained, 1) * direct))

    @property
    def sampling_error(self) -> float:
        """The error from the blocks alone, but no less than rounding and settling allow."""
        return max(
            float(jackknife_error(self.eigenvalues[1:])), _SETTLED * abs(1 - self.eigenvalue)
        )


def measure_stability(blocks: Array, layout: Layout, centre: Array) -> Stability:
    """Estimate from the moments of a run, or of several. `centre` is the signals' equilibrium."""
    covariances = mean_and_covariance(leave_one_out(blocks))[1]
    samples = round(blocks[:, 0, 0].sum())
    signals = covariances[0, 1 : 1 + layout.signals, 1 : 1 + layout.signals]
    still = np.diag(signals) <= (STILL * centre) ** 2
    signals = signals * np.outer(~still, ~still)
    for i in np.flatnonzero(still[: layout.tuned]):
        require_independent(np.diag(np.diag(signals)[: i + 1]), centre[: i + 1])
    # Directions that the run barely excites can come out as unstable by accident.
    for tolerance in _TOLERANCES:
        model = _Linear.fit(covariances, _basis(signals, layout, tolerance), layout)
        if model.is_stable(samples):
            break
    return _estimate(model, layout, samples, centre)


def _basis(signals: Array, layout: Layout, tolerance: float) -> Array:
    """Independent combinations of the signals, each of unit variance."""
    used = np.arange(layout.signals)
    if layout.state is not None:
        # An observable that is all but linear in the state would only add a noisy direction.
        known = signals[:, layout.state] @ whitening(signals[np.ix_(layout.state, layout.state)])
        left = np.diag(signals) - (known**2).sum(axis=1)
        used = np.union1d(layout.state, np.flatnonzero(left > _OWN_VARIANCE * np.diag(signals)))
    part = whitening(signals[np.ix_(used, used)], tolerance)
    basis = np.zeros((layout.signals, part.shape[1]))
    basis[used] = part
    return basis


@dataclass(frozen=True)
class _Linear:
    """Δz = D z + B ξ + r in a basis of the signals. The first axis is the replicate's."""

    decay: Array
    """D."""
    forcing: Array
    """B B' + cov(r)."""
    missed: Array
    """cov(r) of the fit to all blocks, less what rounding alone would leave."""
    readout: Array
    """The signals in terms of the basis."""

    @staticmethod
    def fit(covariances: Array, basis: Array, layout: Layout) -> "_Linear":
        rank, signals, sources = basis.shape[1], layout.signals, layout.sources
        known = rank + sources
        project = np.zeros((covariances.shape[-1], known + rank))
        project[1 : 1 + signals, :rank] = project[-signals:, known:] = basis
        project[1 + signals : -signals, rank:known] = np.eye(sources)
        reduced = project.T @ covariances @ project

        def regress(count: int, cross: Array) -> Array:
            return np.linalg.solve(reduced[:, :count, :count] + _RIDGE * np.eye(count), cross).mT

        cross, changes = reduced[:, :known, known:], reduced[:, known:, known:]
        fitted = regress(known, cross)
        gain, residual = fitted[..., rank:], changes - fitted @ cross
        readout = regress(rank, (covariances[:, 1 : 1 + signals] @ project[:, :rank]).mT)
        missed = residual[0] - 10 * _RIDGE * changes[0]
        return _Linear(fitted[..., :rank], gain @ gain.mT + residual, missed, readout)

    @cached_property
    def growth(self) -> float:
        """Of the least stable mode, per step."""
        return float(np.abs(1 + np.linalg.eigvals(self.decay[0])).max()) - 1

    def is_stable(self, samples: int) -> bool:
        return self.growth * samples < _UNSEEN_GROWTH


def _estimate(model: _Linear, layout: Layout, samples: int, centre: Array) -> Stability:
    """What the observables' VAR(1) fit would give for an endless run of the linear model."""
    horizon = float(HORIZON * samples)
    if model.growth > 0:
        horizon = max(min(horizon, 1 / model.growth), 1)
    stationary, accumulated = _stationary(model.decay, model.forcing, horizon)
    variances = np.einsum("bij,bij->bi", model.readout @ stationary, model.readout)
    stds = np.sqrt(np.maximum(variances, 0))

    # With the observables in units of their spread: Γ₀, and Γ₁Γ₀⁻¹ − I.
    spread = stds[0, : layout.tuned]
    tuned = divide_or_zero(model.readout[:, : layout.tuned], spread[:, None])
    lag_zero = tuned @ stationary @ tuned.mT
    change = tuned @ model.decay @ stationary @ tuned.mT @ np.linalg.pinv(lag_zero, hermitian=True)
    if model.is_stable(samples):
        require_independent(lag_zero[0] * np.outer(spread, spread), centre[: layout.tuned])
    leading = change if model.is_stable(samples) else model.decay

    explained = ((tuned[0] @ model.decay[0]) ** 2).sum(axis=1)
    missed = np.maximum(np.diag(tuned[0] @ model.missed @ tuned[0].T), 0)
    integrated = np.trace(tuned[0] @ accumulated @ stationary[0] @ tuned[0].T)
    implied = np.trace(np.linalg.pinv(-change[0]) @ lag_zero[0])
    return Stability(
        eigenvalues=np.abs(1 + np.linalg.eigvals(leading)).max(axis=1),
        stds=stds[:, : layout.tracked],
        unexplained=float(np.sqrt(divide_or_zero(missed, explained).max())),
        memory=float(divide_or_zero(integrated, implied)),
        radius=1 + model.growth,
        samples=samples,
        matrix=np.eye(layout.tuned) + change[0] * divide_or_zero(spread[:, None], spread),
        pattern=model.readout[0] @ stationary[0] @ tuned[0, 0],
        state_space=(model.decay[0], stationary[0], model.readout[0]),
    )


def _stationary(decay: Array, forcing: Array, horizon: float) -> tuple[Array, Array]:
    """Σ Aᵏ Q A'ᵏ for each replicate and Σ Aᵏ for the first, by doubling up to `horizon`.

    Unlike a Lyapunov solver, a finite sum tolerates a neutral mode that no observable shows.
    """
    power = np.eye(decay.shape[-1]) + decay
    total, accumulated = forcing, np.eye(decay.shape[-1])
    for _ in range(int(np.log2(horizon))):
        sizes = np.abs(power).max(axis=(1, 2))
        power[sizes > 1e6] = 0  # This replicate is unstable; it will stand out as it is.
        if sizes.max() < 1e-9:
            break
        total = total + power @ total @ power.mT
        accumulated = accumulated + power[0] @ accumulated
        power = power @ power
    return total, accumulated
