"""Fitting a noise-free series as a limit plus exponential modes: y_k = limit + Re Σ a μᵏ.

The model was run without random forcing, so "noise" below means rounding and any other misfit.

Here k counts the rows of the series (the model's steps), a is a mode's amplitude, and its pole μ
is the factor by which it changes in one row. A complex pole stands for a conjugate pair.

The poles come from vector fitting (Gustavsen and Semlyen 1999; in the time domain, Grivet-Talocia
2003). With trial poles q, the series is filtered by each 1/(z − q). A linear fit then tells which
σ(z) = 1 + Σ c/(z − q) turns it into the trial modes, and the zeros of σ are the next trial. Unlike
plain linear prediction, this is not biased by rounding, and takes timescales that lie far apart.

The order (the number of poles, counting a pair as two) is chosen by forward selection on a
penalised Gaussian log-likelihood. With r the root-mean-square residual and ν the residual degrees
of freedom, a larger model is preferred if ν ln(r_smaller / r_larger) exceeds a fixed penalty for
each added pole, and if r also falls by a minimum fraction.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from tipcal.arrays import Array

MIN_RELATIVE_AMPLITUDE = 3e-3
"""A mode whose amplitude is below this fraction of the response may be an artefact of
nonlinearity. A smaller fraction reports such artefacts, and a larger one misses weak slow modes."""

_MIN_AMPLITUDE_OVER_NOISE = 20
"""Rounding makes steps in a series, which a fit can take for weak modes. So a mode counts only if
its amplitude is this many times the noise. A larger factor discards true modes too."""
_LONGEST_DECAY_TIME = 10
"""No mode may take more than this many lengths of the series to decay by a factor e. A slower one
cannot be told from a drift, and would put the limit arbitrarily far away."""
_MAX_GROWTH = 8.0
"""Where modes may grow, none grows by more than this many factors of e over the series. A faster
one would describe the last few rows alone."""
_MAX_ORDER = 16
"""No fit has more poles than this. It bounds the time spent on a series that is not linear."""
_PENALTY_PER_POLE = 15
"""Each added pole must raise the log-likelihood by this much. It is stricter than the Bayesian
information criterion. Less admits spurious modes in short series, and more misses true ones."""
_MAX_RESIDUAL_RATIO = 0.9
"""Added poles must also cut the residual to this fraction. In a long series a far smaller gain
would outweigh the penalty, although it hardly changes the fit."""
_MAX_FRUITLESS_ADDITIONS = 3
"""Selection ends after this many added modes in succession have been rejected. Some series gain
only from several at once, but each attempt costs two fits."""
_NEGLIGIBLE_RESIDUAL = 1e-8
"""A residual below this fraction of the series' range needs no further mode. It is about the
square root of machine precision."""
_MAX_RELOCATIONS = 12
"""The poles are relocated at most this often. On a noisy series the iteration need not converge,
so more would mostly cost time."""
_POLE_TOLERANCE = 1e-7
"""Relocation stops early when each pole moves by less than this fraction of its distance from 1,
which for a slow mode is the relative change of its rate."""
_BLOCKS_PER_SERIES = 200
"""Rows are summed in blocks of at most the series' length over this number, to make long series
cheap to fit. Fewer blocks are cheaper, but average out faster oscillations."""
_BLOCKS_PER_E_FOLD = 24
"""The first blocks are single rows. Then they widen, with about this many blocks while the row
number grows by a factor e. With fewer, fast modes at the start would be poorly resolved."""
_RANK_TOLERANCE = 1e-12
"""Singular values below this fraction of the largest are dropped, as when two poles coincide."""
_TINY = 1e-300  # This guards against division by zero.


@dataclass(frozen=True)
class ModalFit:
    """A fit of several observables' series as limit + Re Σ a μᵏ, with the slowest mode first."""

    poles: Array
    """The pole μ of each mode. Of a conjugate pair, only that with Im μ > 0 is listed."""
    amplitudes: Array
    """The complex amplitudes a, as (observable, mode)."""
    limit: Array
    """The value of each observable once all modes have decayed."""
    residuals: Array
    """The residuals (the series minus the fit), as (observable, row)."""

    @property
    def rows(self) -> int:
        return self.residuals.shape[1]

    @property
    def noise(self) -> Array:
        """Each observable's root-mean-square residual, once the fastest transients are over."""
        return np.sqrt(np.mean(_after_fast_transients(self.residuals) ** 2, axis=1))

    @property
    def rates(self) -> Array:
        """Each mode's decay rate, −ln |μ|, per row."""
        return -np.log(np.abs(self.poles))

    @property
    def angular_frequencies(self) -> Array:
        """Each mode's angular frequency, in radians per row."""
        return np.angle(self.poles)

    def evaluate(self, rows: Array) -> Array:
        """Return the fitted values at `rows`, which may lie past the data, as (observable, row)."""
        modes = np.exp(np.outer(np.log(self.poles), rows))
        return self.limit[:, None] + (self.amplitudes @ modes).real

    def significant_modes(self, min_amplitudes: Array) -> Array:
        """Return the indices of the modes that are significant in at least one observable.

        A mode's amplitude must exceed that observable's `min_amplitudes`, and far exceed its noise.
        """
        thresholds = np.maximum(min_amplitudes, _MIN_AMPLITUDE_OVER_NOISE * self.noise)
        return np.flatnonzero((np.abs(self.amplitudes) > thresholds[:, None]).any(axis=0))

    def remaining_distance(self, row: float) -> Array:
        """Return each observable's largest fitted distance from its limit, from `row` onwards."""
        offsets = np.append(0, np.geomspace(1, _LONGEST_DECAY_TIME * self.rows, 200))
        return np.abs(self.evaluate(row + offsets) - self.limit[:, None]).max(axis=1)


class VectorFitter:
    """Fits a series of shape (observable, row) with poles that all observables share.

    Each observable is weighted by the inverse of its noise. All modes decay unless `may_grow`.
    """

    def __init__(self, series: Array, may_grow: bool = False) -> None:
        self.series = series
        self.may_grow = may_grow
        self.rows = series.shape[1]

        rounding = 1e-15 * np.abs(series).max(axis=1)
        negligible = np.maximum(_NEGLIGIBLE_RESIDUAL * np.ptp(series, axis=1), rounding)
        scale = np.maximum(_noise_from_differences(series), negligible).clip(1e-100)
        self._negligible_residual = np.sqrt(np.mean((negligible / scale) ** 2))
        self._scale = scale[:, None]
        self._scaled_series = (series - series[:, -1:]) / self._scale

        self._block_starts = _block_starts(self.rows)
        self._block_widths = np.diff(self._block_starts, append=self.rows)
        self._block_sums = self._sum_blocks(self._scaled_series)

    @cached_property
    def best(self) -> ModalFit:
        """The fit with as few modes as describe the series."""
        poles = best_poles = np.empty(0, complex)
        best_residual = self._rms_residual(poles)
        max_order = min(_MAX_ORDER, self.rows // 4)
        fruitless_additions = 0
        while (
            best_residual > self._negligible_residual
            and fruitless_additions < _MAX_FRUITLESS_ADDITIONS
            and _order(poles) < max_order
        ):
            poles = self._add_mode(poles)
            residual = self._rms_residual(poles)
            if residual < self._required_ratio(best_poles, poles) * best_residual:
                best_poles = poles
                best_residual = residual
                fruitless_additions = 0
            else:
                fruitless_additions += 1
        return self.fit_amplitudes(best_poles)

    @cached_property
    def alternative_fits(self) -> list[ModalFit]:
        """Two other plausible fits: with one more mode, and without the series' last eighth."""
        shorter = VectorFitter(self.series[:, : self.rows - self.rows // 8], self.may_grow)
        return [self.fit_amplitudes(self._add_mode(self.best.poles)), shorter.refit_from(self.best)]

    @property
    def limit_error(self) -> Array:
        """The error of each observable's limit, from its noise and the alternative fits."""
        differences = [fit.limit - self.best.limit for fit in self.alternative_fits]
        return np.hypot(np.abs(differences).max(axis=0), self.best.noise)

    def refit_from(self, other: ModalFit) -> ModalFit:
        """Return a fit of the same order as `other`, whose poles are the first trial."""
        return self.fit_amplitudes(self._relocate(other.poles))

    def fit_amplitudes(self, poles: Array) -> ModalFit:
        """Return the least-squares fit of the limit and the amplitudes, with `poles` fixed."""
        coefficients = iter(_least_squares(self._basis(poles), self._block_sums.T) * self._scale.T)
        limit = self.series[:, -1] + next(coefficients)
        amplitudes = np.zeros((len(poles), len(limit)), complex)
        for mode, pole in enumerate(poles):
            amplitudes[mode] = next(coefficients)
            if pole.imag:
                amplitudes[mode] -= 1j * next(coefficients)
        fit = ModalFit(poles, amplitudes.T, limit, residuals=np.empty(0))
        return replace(fit, residuals=self.series - fit.evaluate(np.arange(self.rows)))

    def _required_ratio(self, fewer_poles: Array, more_poles: Array) -> float:
        """Return the ratio of residuals below which the model with `more_poles` is preferred."""
        added_poles = max(_order(more_poles) - _order(fewer_poles), 0)
        # Each pole takes two degrees of freedom: its position and its amplitude.
        degrees_of_freedom = max(len(self._block_starts) - 2 * _order(more_poles), 1)
        break_even = np.exp(-_PENALTY_PER_POLE * added_poles / degrees_of_freedom)
        return min(_MAX_RESIDUAL_RATIO, break_even)

    def _add_mode(self, poles: Array) -> Array:
        """Return the relocated poles with one more, which is tried both as slow and as fast."""
        # These are only first guesses, and their factors of order one are arbitrary.
        trial_rates = np.array([1.37 / self.rows, 0.63 / self.rows**0.5])
        candidates = [self._relocate(np.append(poles, new)) for new in np.exp(-trial_rates)]
        return min(candidates, key=self._rms_residual)

    def _relocate(self, poles: Array) -> Array:
        """Return the poles with the least residual that vector fitting reaches from `poles`."""
        if not len(poles):
            return poles
        best_poles = poles
        best_residual = self._rms_residual(poles)
        for _ in range(_MAX_RELOCATIONS):
            previous = poles
            poles = self._constrain(self._zeros_of_sigma(previous))
            residual = self._rms_residual(poles)
            if residual < best_residual:
                best_poles = poles
                best_residual = residual
            tolerance = _POLE_TOLERANCE * np.abs(1 - previous)
            if len(poles) == len(previous) and (np.abs(poles - previous) < tolerance).all():
                break
        return best_poles

    def _zeros_of_sigma(self, poles: Array) -> Array:
        """Return the zeros of the fitted σ(z) = 1 + Σ c/(z − q), for the trial `poles` q."""
        from scipy.signal import lfilter  # It takes half a second to import.

        filtered = []
        for pole in poles:
            denominator = [1, -pole if pole.imag else -pole.real]
            filtered.append(self._sum_blocks(lfilter([0, 1], denominator, self._scaled_series)))
        terms = _real_terms(np.array(filtered), poles)  # The shape is (term, observable, block).
        unexplained = self._project_out(poles, np.concatenate([terms, self._block_sums[None]]))
        regressors = unexplained[:-1].reshape(len(terms), -1)
        residues = _least_squares(regressors, -unexplained[-1].ravel())

        # In real state-space form, σ(z) = 1 + c (z − A)⁻¹ b, and its zeros are the eigenvalues of
        # A − b c. The identity is subtracted from A, so that poles near 1 keep their precision.
        shifted_matrix = scipy.linalg.block_diag(*(_real_matrix(pole - 1) for pole in poles))
        input_vector = _real_terms(np.ones(len(poles), complex), poles)
        shifted_zeros = np.linalg.eigvals(shifted_matrix - np.outer(input_vector, residues))
        return 1 + shifted_zeros[shifted_zeros.imag >= 0].astype(complex)

    def _constrain(self, poles: Array) -> Array:
        """Return the poles, slowest first, with forbidden growth reflected into decay."""
        # A pole at zero has no logarithm. One this small is likewise gone after its first row.
        rates = -np.log(np.abs(poles).clip(1e-6))
        if self.may_grow:
            rates = np.where(rates < -_MAX_GROWTH / self.rows, -rates, rates)
        else:
            rates = np.abs(rates).clip(1 / (_LONGEST_DECAY_TIME * self.rows))
        phases = np.where(poles == 0, 1, poles / np.abs(poles).clip(_TINY))
        return (np.exp(-rates) * phases)[np.argsort(rates)]

    def _sum_blocks(self, series: Array) -> Array:
        """Return the sums over blocks of rows, scaled so that white noise keeps its variance."""
        return np.add.reduceat(series, self._block_starts, axis=-1) / np.sqrt(self._block_widths)

    def _basis(self, poles: Array) -> Array:
        """Return the scaled block sums of a constant and of each mode, as (term, block)."""
        starts, widths = self._block_starts, self._block_widths
        logs = np.log(poles.astype(complex))[:, None] + _TINY
        geometric_sums = np.exp(logs * starts) * np.expm1(logs * widths) / np.expm1(logs)
        return np.vstack([widths, _real_terms(geometric_sums, poles)]) / np.sqrt(widths)

    def _project_out(self, poles: Array, block_sums: Array) -> Array:
        """Return the part of `block_sums` that is orthogonal to a constant and to these modes."""
        basis = self._basis(poles)
        orthonormal = scipy.linalg.orth(basis.T / np.linalg.norm(basis, axis=1), _RANK_TOLERANCE)
        return block_sums - block_sums @ orthonormal @ orthonormal.T

    def _rms_residual(self, poles: Array) -> float:
        """Return the root-mean-square residual of a fit with `poles`, in units of the noise."""
        return float(np.sqrt(np.mean(self._project_out(poles, self._block_sums) ** 2)))


def _block_starts(rows: int) -> Array:
    """Return the first row of each block. The blocks widen geometrically, up to a fixed width."""
    starts = []
    row = 0
    while row < rows:
        starts.append(row)
        row += max(1, min(row // _BLOCKS_PER_E_FOLD, rows // _BLOCKS_PER_SERIES))
    return np.array(starts)


def _order(poles: Array) -> int:
    """Return the number of poles, counting each complex one together with its conjugate."""
    return len(poles) + int(np.count_nonzero(poles.imag))


def _real_matrix(number: complex) -> list[list[float]]:
    """Return the real matrix that multiplies by `number`: 2 × 2, or 1 × 1 if it is real."""
    if number.imag:
        return [[number.real, -number.imag], [number.imag, number.real]]
    return [[number.real]]


def _real_terms(per_mode: Array, poles: Array) -> Array:
    """Return the real part of each mode's entry, followed by the imaginary if it oscillates."""
    terms = []
    for entry, pole in zip(per_mode, poles, strict=True):
        terms.append(entry.real)
        if pole.imag:
            terms.append(entry.imag)
    return np.reshape(terms, (len(terms), *per_mode.shape[1:]))


def _least_squares(terms: Array, target: Array) -> Array:
    """Return the coefficients of the rows of `terms` that best fit `target`.

    The terms are normalised first, as their sizes may differ by many orders of magnitude.
    """
    norms = np.linalg.norm(terms, axis=1).clip(_TINY)
    coefficients = np.linalg.lstsq(terms.T / norms, target, rcond=_RANK_TOLERANCE)[0]
    return (coefficients.T / norms).T


def _after_fast_transients(series: Array) -> Array:
    """Return an array of shape (observable, row) without the first eighth of its rows."""
    return series[:, series.shape[1] // 8 :]


def _noise_from_differences(series: Array, order: int = 6) -> Array:
    """Return the standard deviation of each observable's noise, from differences of high order.

    Differences of order n all but remove a smooth curve, and multiply the variance of white noise
    by the binomial coefficient C(2n, n).
    """
    differences = np.diff(_after_fast_transients(series), order)
    return np.sqrt((differences**2).mean(axis=1) / math.comb(2 * order, order))
