"""A noise-free series as a sum of modes: y_k = limit + Re Σ a μᵏ.

The factors μ come from vector fitting (Gustavsen and Semlyen 1999; in time, Grivet-Talocia 2003).
With trial factors q, the series is filtered by each 1/(z − q). A linear fit then tells which
σ(z) = 1 + Σ c/(z − q) turns it into the trial modes, and the zeros of σ are the next trial. Unlike
plain linear prediction, this is not biased by rounding, and takes timescales that lie far apart.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from tipcal.arrays import Array

HORIZON = 10
"""A mode that lasts more than this many lengths of the series cannot be told from a drift."""
SHOWN = 3e-3
"""Of a series' swing: a weaker mode may be the trace of a nonlinearity."""

_MOST = 16  # modes, of which one that rings counts twice
_RELOCATIONS = 12
_STILL = 1e-7  # of a factor's distance from 1: if it moves less, the fit has converged
_BETTER = 0.9  # further modes must cut the misfit to this; noise alone cuts it by a per cent
_LUCK = 15  # and the logarithm of the misfit by so much for each spare row, which short series need
_PATIENCE = 3  # further modes that are tried in vain
_EXACT = 1e-8  # of the series' swing: a misfit that is not worth another mode
_BLOCKS, _GRADED = 200, 24  # A block of rows spans 1/200 of the series, or 1/24 of those before it.
_GROWTH = 8.0  # e-foldings over the series, at most
_ABOVE_NOISE = 20  # times: the stairs of a rounded series feign weaker modes
_QUICKEST = 1e-6  # factor: the mode is gone after its first row


@dataclass(frozen=True)
class ModalFit:
    factors: Array
    """μ of each mode; of a pair that rings, the one that turns forwards."""
    amplitudes: Array
    """a, as (observable, mode)."""
    limit: Array
    misfit: Array
    """The series less the fit, as (observable, row)."""

    @property
    def rows(self) -> int:
        return self.misfit.shape[1]

    @property
    def noise(self) -> Array:
        """Each observable's misfit, once the quickest changes are over."""
        return np.sqrt(np.mean(self.misfit[:, self.rows // 8 :] ** 2, axis=1))

    @property
    def rates(self) -> Array:
        """E-foldings in a row."""
        return -np.log(np.abs(self.factors))

    @property
    def angular_frequencies(self) -> Array:
        return np.angle(self.factors)

    def at(self, rows: Array) -> Array:
        """As (observable, row)."""
        modes = np.exp(np.outer(np.log(self.factors), rows))
        return self.limit[:, None] + (self.amplitudes @ modes).real

    def shown(self, least: Array) -> Array:
        """The modes whose amplitude is above `least` and the noise in some observable."""
        least = np.maximum(least, _ABOVE_NOISE * self.noise)
        return np.flatnonzero((np.abs(self.amplitudes) > least[:, None]).any(axis=0))

    def left(self, row: float) -> Array:
        """How far each observable is still to stray from its limit, from `row` on."""
        rows = row + np.append(0, np.geomspace(1, HORIZON * self.rows, 200))
        return np.abs(self.at(rows) - self.limit[:, None]).max(axis=1)


class VectorFitter:
    """Fits (observable, row). All observables share their modes."""

    def __init__(self, series: Array, may_grow: bool = False) -> None:
        self.series, self.may_grow, self.rows = series, may_grow, series.shape[1]
        exact = np.maximum(_EXACT * np.ptp(series, axis=1), 1e-15 * np.abs(series).max(axis=1))
        scale = np.maximum(_roughness(series), exact).clip(1e-100)
        self._exact, self._scale = np.sqrt(np.mean((exact / scale) ** 2)), scale[:, None]
        self._scaled = (series - series[:, -1:]) / self._scale
        edges = [0]
        while edges[-1] < self.rows:
            edges.append(edges[-1] + max(1, min(edges[-1] // _GRADED, self.rows // _BLOCKS)))
        self._starts = np.array(edges[:-1])
        self._widths = np.diff(self._starts, append=self.rows)
        self._blocks = self._blocked(self._scaled)

    @cached_property
    def best(self) -> ModalFit:
        """With as few modes as describe the series."""
        factors, least, idle = np.empty(0, complex), self._misfit(np.empty(0)), 0
        best, most = factors, min(_MOST, self.rows // 4)
        while least > self._exact and idle < _PATIENCE and _order(factors) < most:
            factors = self._with_another(factors)
            misfit, idle = self._misfit(factors), idle + 1
            spare = max(self._blocks.shape[1] - 2 * _order(factors), 1)
            chance = np.exp(-_LUCK * max(_order(factors) - _order(best), 0) / spare)
            if misfit < min(_BETTER, chance) * least:
                best, least, idle = factors, misfit, 0
        return self.with_modes(best)

    def like(self, other: ModalFit) -> ModalFit:
        """With as many modes as `other`, and starting from its."""
        return self.with_modes(self._relocated(other.factors))

    @cached_property
    def alternative_fits(self) -> list[ModalFit]:
        """Other fits that the series allows: with one more mode, and without its last eighth."""
        shorter = VectorFitter(self.series[:, : self.rows - self.rows // 8], self.may_grow)
        return [self.with_modes(self._with_another(self.best.factors)), shorter.like(self.best)]

    @property
    def limit_error(self) -> Array:
        apart = np.abs([rival.limit - self.best.limit for rival in self.alternative_fits]).max(
            axis=0
        )
        return np.hypot(apart, self.best.noise)

    def _with_another(self, factors: Array) -> Array:
        """The new mode starts as a slow one and as a quick one, and the better end is kept."""
        starts = np.exp(-np.array([1.37 / self.rows, 0.63 / self.rows**0.5]))
        return min((self._relocated(np.append(factors, new)) for new in starts), key=self._misfit)

    def _relocated(self, factors: Array) -> Array:
        from scipy.signal import lfilter  # Takes half a second to import.

        best, least = factors, self._misfit(factors)
        for _ in range(_RELOCATIONS if len(factors) else 0):
            filtered = [
                self._blocked(lfilter([0, 1], [1, -(q if q.imag else q.real)], self._scaled))
                for q in factors
            ]
            terms = _real_parts(np.array(filtered), factors)  # as (term, observable, block)
            beyond = self._beyond(factors, np.concatenate([terms, self._blocks[None]]))
            weights = _fit(beyond[:-1].reshape(len(terms), -1), -beyond[-1].ravel())
            shifts = [
                [[q.real - 1, -q.imag], [q.imag, q.real - 1]] if q.imag else [[q.real - 1]]
                for q in factors
            ]
            inputs = _real_parts(np.ones(len(factors), complex), factors)
            zeros = np.linalg.eigvals(scipy.linalg.block_diag(*shifts) - np.outer(inputs, weights))
            old, factors = factors, self._allowed(1 + zeros[zeros.imag >= 0].astype(complex))
            if (misfit := self._misfit(factors)) < least:
                best, least = factors, misfit
            if len(old) == len(factors) and (abs(factors - old) < _STILL * abs(1 - old)).all():
                break
        return best

    def _allowed(self, factors: Array) -> Array:
        """Slowest first. A mode that may not grow is mirrored."""
        rates = -np.log(np.abs(factors).clip(_QUICKEST))
        if self.may_grow:
            rates = np.where(rates < -_GROWTH / self.rows, -rates, rates)
        else:
            rates = np.abs(rates).clip(1 / (HORIZON * self.rows))
        direction = np.where(factors == 0, 1, factors / np.abs(factors).clip(1e-300))
        return (np.exp(-rates) * direction)[np.argsort(rates)]

    def _blocked(self, values: Array) -> Array:
        """Sums over blocks, so scaled that white noise keeps its size."""
        return np.add.reduceat(values, self._starts, axis=-1) / np.sqrt(self._widths)

    def _basis(self, factors: Array) -> Array:
        """The constant and the modes, blocked, as (term, block)."""
        logs = np.log(factors.astype(complex))[:, None] + 1e-300
        sums = np.exp(logs * self._starts) * np.expm1(logs * self._widths) / np.expm1(logs)
        return np.vstack([self._widths, _real_parts(sums, factors)]) / np.sqrt(self._widths)

    def _beyond(self, factors: Array, blocks: Array) -> Array:
        """What these modes leave unexplained."""
        basis = self._basis(factors)
        span = scipy.linalg.orth(basis.T / np.linalg.norm(basis, axis=1), 1e-12)
        return blocks - blocks @ span @ span.T

    def _misfit(self, factors: Array) -> float:
        return float(np.sqrt(np.mean(self._beyond(factors, self._blocks) ** 2)))

    def with_modes(self, factors: Array) -> ModalFit:
        terms = iter(_fit(self._basis(factors), self._blocks.T) * self._scale.T)
        limit = self.series[:, -1] + next(terms)
        amplitudes = [next(terms) - (1j * next(terms) if q.imag else 0j) for q in factors]
        fit = ModalFit(factors, np.reshape(amplitudes, (len(factors), len(limit))).T, limit, limit)
        return replace(fit, misfit=self.series - fit.at(np.arange(self.rows)))


def _order(factors: Array) -> int:
    return len(factors) + int(np.count_nonzero(factors.imag))


def _real_parts(values: Array, factors: Array) -> Array:
    """For each mode the real part of its values, and if it rings the imaginary part."""
    parts = [
        part
        for value, q in zip(values, factors, strict=True)
        for part in ((value.real, value.imag) if q.imag else (value.real,))
    ]
    return np.reshape(parts, (len(parts), *values.shape[1:]))


def _fit(terms: Array, wanted: Array) -> Array:
    """Least squares, for terms of very different sizes."""
    sizes = np.linalg.norm(terms, axis=1).clip(1e-300)
    return (np.linalg.lstsq(terms.T / sizes, wanted, 1e-12)[0].T / sizes).T


def _roughness(series: Array) -> Array:
    """The rows' scatter about a smooth curve, by which the observables are weighted."""
    late = np.diff(series[:, series.shape[1] // 8 :], 6)
    return np.sqrt((late**2).mean(axis=1) / 924)  # 924 = Σ binomial(6, k)²
