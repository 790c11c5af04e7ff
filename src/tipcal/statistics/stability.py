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

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.statistics.regression import covariance_of, jackknife_error, leave_one_out, whitening
from tipcal.statistics.var import require_independent

LINEAR = 0.02
"""Below this unexplained share, the fit describes the model and not just the sample."""

_TOLERANCES = (1e-12, 1e-9, 1e-6)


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

    @property
    def eigenvalue(self) -> float:
        return float(self.eigenvalues[0])

    @property
    def error(self) -> float:
        """Blocks shorter than the timescale are not independent, hence the second bound."""
        direct = np.sqrt(max(1 - self.eigenvalue**2, 0) / self.samples)
        return max(self.scatter, float(min(self.unexplained, 1) * direct))

    @property
    def scatter(self) -> float:
        """The error from the blocks alone, but no less than rounding and settling allow."""
        return max(float(jackknife_error(self.eigenvalues[1:])), 1e-5 * abs(1 - self.eigenvalue))


def measure_stability(blocks: Array, layout: Layout, centre: Array) -> Stability:
    """Estimate from the moments of a run, or of several. `centre` is the signals' equilibrium."""
    covariances = covariance_of(leave_one_out(blocks))[1]
    samples = round(blocks[:, 0, 0].sum())
    signals = covariances[0, 1 : 1 + layout.signals, 1 : 1 + layout.signals]
    still = np.diag(signals) <= (1e-12 * centre) ** 2
    signals = signals * np.outer(~still, ~still)
    for i in np.flatnonzero(still[: layout.tuned]):
        require_independent(np.diag(np.diag(signals)[: i + 1]), centre[: i + 1])
    # Directions that the run barely excites can come out as unstable by accident.
    for tolerance in _TOLERANCES:
        basis = _basis(signals, layout, tolerance)
        result, stable = _estimate(covariances, basis, layout, samples, centre)
        if stable:
            break
    return result


def _basis(signals: Array, layout: Layout, tolerance: float) -> Array:
    """Independent combinations of the signals, each of unit variance."""
    used = np.arange(layout.signals)
    if layout.state is not None:
        # An observable that is all but linear in the state would only add a noisy direction.
        known = signals[:, layout.state] @ whitening(signals[np.ix_(layout.state, layout.state)])
        left = np.diag(signals) - (known**2).sum(axis=1)
        used = np.union1d(layout.state, np.flatnonzero(left > 1e-4 * np.diag(signals)))
    part = whitening(signals[np.ix_(used, used)], tolerance)
    basis = np.zeros((layout.signals, part.shape[1]))
    basis[used] = part
    return basis


def _estimate(
    covariances: Array, basis: Array, layout: Layout, samples: int, centre: Array
) -> tuple[Stability, bool]:
    rank, signals, sources = basis.shape[1], layout.signals, layout.sources
    known = rank + sources
    project = np.zeros((covariances.shape[-1], known + rank))
    project[1 : 1 + signals, :rank] = project[-signals:, known:] = basis
    project[1 + signals : -signals, rank:known] = np.eye(sources)
    reduced = project.T @ covariances @ project
    cross = reduced[:, :known, known:]
    fitted = np.linalg.solve(reduced[:, :known, :known] + 1e-14 * np.eye(known), cross).mT
    decay, gain = fitted[..., :rank], fitted[..., rank:]
    residual = reduced[:, known:, known:] - fitted @ cross
    lifted = covariances[:, 1 : 1 + signals] @ project[:, :rank]
    readout = np.linalg.solve(reduced[:, :rank, :rank] + 1e-14 * np.eye(rank), lifted.mT).mT

    growth = float(np.abs(1 + np.linalg.eigvals(decay[0])).max()) - 1
    stable = growth * samples < 0.1
    horizon = 1000 * samples if growth <= 0 else max(min(1000 * samples, 1 / growth), 1)
    stationary, accumulated = _stationary(decay, gain @ gain.mT + residual, horizon)

    stds = np.sqrt(np.maximum(np.einsum("bij,bij->bi", readout @ stationary, readout), 0))
    tuned = ratio(readout[:, : layout.tuned], stds[0, : layout.tuned, None])
    lag_zero = tuned @ stationary @ tuned.mT
    spread = stds[0, : layout.tuned]
    if stable:
        require_independent(lag_zero[0] * np.outer(spread, spread), centre[: layout.tuned])
    change = tuned @ decay @ stationary @ tuned.mT @ np.linalg.pinv(lag_zero, hermitian=True)
    eigenvalues = np.abs(1 + np.linalg.eigvals(change)).max(axis=1)
    if not stable:
        eigenvalues = np.abs(1 + np.linalg.eigvals(decay)).max(axis=1)

    explained = ((tuned[0] @ decay[0]) ** 2).sum(axis=1)
    beyond_rounding = residual[0] - 1e-13 * reduced[0, known:, known:]
    missed = np.maximum(np.diag(tuned[0] @ beyond_rounding @ tuned[0].T), 0)
    integrated = np.trace(tuned[0] @ accumulated @ stationary[0] @ tuned[0].T)
    implied = np.trace(np.linalg.pinv(-change[0]) @ lag_zero[0])
    result = Stability(
        eigenvalues=eigenvalues,
        stds=stds[:, : layout.tracked],
        unexplained=float(np.sqrt(ratio(missed, explained).max())),
        memory=float(ratio(integrated, implied)),
        radius=1 + growth,
        samples=samples,
        matrix=np.eye(layout.tuned) + change[0] * ratio(spread[:, None], spread),
        pattern=readout[0] @ stationary[0] @ tuned[0, 0],
    )
    return result, stable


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
