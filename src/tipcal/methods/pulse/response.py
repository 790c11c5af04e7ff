"""Stability from the observables' response to a kick.

The kick is held, which takes one launch and lifts slow modes far above rounding. If s is the
response to it, h_k = s_k − s_(k−1) is the response to a kick of one step. White noise in the same
parameter would give the observables the covariances Γ₀ = Σ h_k h_k' and Γ₁ = Σ h_(k+1) h_k', and
so the VAR(1) matrix Γ₁Γ₀⁻¹. The sums are taken over the fitted modes, which carry them past the
run's end.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.decay import SHOWN, ModalFit, VectorFitter
from tipcal.statistics.var import require_independent

_REAL = 6  # times the noise: a misfit so large is part of the response, such as a delay
_EARLY = 0.25  # rows: a mean over the ends of two or more time steps is centred at most so late
_DRAWS, _PIECES = 8, 32  # of the bootstrap, which flips the sign of the misfit piece by piece


@dataclass(frozen=True)
class Recovery:
    """What one fit of the response implies."""

    fit: ModalFit
    of_means: bool

    @cached_property
    def snapshots(self) -> ModalFit:
        """The response at the end of each row."""
        return _unaveraged(self.fit)[0] if self.of_means else self.fit

    @cached_property
    def covariances(self) -> tuple[Array, Array]:
        """Γ₀ and Γ₁ − Γ₀."""
        fit = self.snapshots
        real = np.flatnonzero((np.abs(fit.misfit) > _REAL * fit.noise[:, None]).any(axis=0))
        rows = np.arange(2 + real.max(initial=0))
        held = fit.at(rows)
        held[:, :-2] += fit.misfit[:, : len(rows) - 2]
        early = np.diff(held, prepend=0)
        # From the last of those rows on, h is a sum of modes; of a pair, each has half.
        factors = np.append(fit.factors, fit.factors.conj())
        late = np.hstack([fit.amplitudes, fit.amplitudes.conj()]) / 2
        late = late * (factors - 1) * factors ** (rows[-1] - 1)
        sums = 1 / (1 - np.outer(factors, factors))
        lag_zero = early[:, :-1] @ early[:, :-1].T + (late @ sums @ late.T).real
        change = np.diff(early) @ early[:, :-1].T + (late * (factors - 1) @ sums @ late.T).real
        return lag_zero, change

    @property
    def modes(self) -> tuple[Array, Array]:
        """The rates, and each observable's weights in its autocovariance at a lag of k steps."""
        fit = self.snapshots
        factors = np.append(fit.factors, fit.factors.conj())
        late = np.hstack([fit.amplitudes, fit.amplitudes.conj()]) / 2 * (1 - 1 / factors)
        return -np.log(factors), late * (late @ (1 / (1 - np.outer(factors, factors))))

    @cached_property
    def matrix(self) -> Array:
        lag_zero, change = self.covariances
        spread = np.sqrt(np.abs(np.diag(lag_zero))).clip(1e-150)
        return np.eye(len(spread)) + change / spread @ np.linalg.pinv(lag_zero / spread)

    @property
    def eigenvalue(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.matrix)).max())

    @cached_property
    def response_size(self) -> Array:
        return np.abs(self.fit.at(np.arange(self.fit.rows))).max(axis=1)

    @property
    def shown(self) -> Array:
        """The modes that stand out, slowest first."""
        return self.fit.shown(SHOWN * self.response_size)

    @property
    def mode(self) -> tuple[float, float]:
        """The rate and the turn of the slowest mode that shows; NaN if none does."""
        shown = self.shown
        if not len(shown):
            return np.nan, np.nan
        return self.fit.rates[shown[0]], self.fit.angular_frequencies[shown[0]]

    @property
    def log_gaps(self) -> Array:
        """log(1 − λ), of the autocorrelation and of that mode."""
        return np.log(np.maximum([1 - self.eigenvalue, -np.expm1(-self.mode[0])], 1e-16))


class Response:
    """A response as (observable, row), with its best fit and the errors of that."""

    def __init__(self, series: Array, of_means: bool) -> None:
        self.fitter = VectorFitter(series)
        self.best = Recovery(self.fitter.best, of_means)

    def require_independent(self) -> None:
        require_independent(self.best.covariances[0], np.zeros(len(self.best.response_size)))

    @cached_property
    def rounding_error(self) -> Array:
        """The errors of `log_gaps` that noise causes, by a wild bootstrap."""
        fit, generator = self.best.fit, np.random.default_rng(0)
        noise = np.clip(fit.misfit, -_REAL * fit.noise[:, None], _REAL * fit.noise[:, None])
        pieces = (_PIECES * np.sqrt(np.arange(fit.rows) / fit.rows)).astype(int)
        flipped = generator.integers(2, size=(_DRAWS, _PIECES))[:, pieces]
        draws = [
            VectorFitter(self.fitter.series - 2 * noise * flips).like(fit) for flips in flipped
        ]
        return np.sqrt(np.mean(self._departures(draws) ** 2, axis=0))

    @cached_property
    def doubt(self) -> Array:
        """Those that the choice of modes causes, and the run's finite length."""
        return np.abs(self._departures(self.fitter.alternative_fits)).max(axis=0)

    def _departures(self, fits: list[ModalFit]) -> Array:
        gaps = np.array([Recovery(fit, self.best.of_means).log_gaps for fit in fits])
        return np.nan_to_num(gaps - self.best.log_gaps, nan=np.inf)

    def if_means(self) -> float | None:
        """The eigenvalue if the rows were means, provided that the response then starts at zero."""
        other = replace(self.best, of_means=True)
        fits = abs(_unaveraged(other.fit)[1]) < _EARLY / 2
        return other.eigenvalue if fits and other.eigenvalue < 1 else None


def _unaveraged(fit: ModalFit) -> tuple[ModalFit, float]:
    """Snapshots from means, and by how many rows the means seem to be taken late.

    A mode's mean over a row is (μ − 1) / (μ ln μ) times its value at the row's end. But a program
    averages the ends of its time steps, which shifts all by half of one; the shift shows in that
    the response must start from zero.
    """
    logs = np.log(fit.factors)
    at_start = fit.amplitudes * logs / (fit.factors - 1)
    size = np.abs(fit.amplitudes).sum(axis=1)
    value = divide_or_zero(fit.limit + at_start.sum(axis=1).real, size)
    slope = divide_or_zero((at_start @ logs).real, size)
    late = float(divide_or_zero(value @ slope, slope @ slope))
    amplitudes = at_start * np.exp(logs * (1 - np.clip(late, -_EARLY, _EARLY)))
    return replace(fit, amplitudes=amplitudes), late
