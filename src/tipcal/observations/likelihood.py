"""What one record allows: a slow signal that relaxes in a time τ, under fast noise.

The likelihood is the exact Gaussian one for the record's own times and averaging. It is that of
what is left beside the mean and any trend (REML), since fitting those makes a short record seem to
recover too quickly. An interval holds every value whose likelihood is not far below the best.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special
from scipy.linalg import lapack

from tipcal.arrays import Array
from tipcal.observations.blocks import Blocks, mean_of_decay, variance_kept

CHI_SQUARED_95 = 3.84
"""Of twice the log-likelihood: χ² at 95 %."""
_QUICKEST, _SLOWEST = 0.25, 100  # blocks, and lengths of the record: beyond, all τ look alike
_STRIDE = 0.7  # e-foldings between the τ that are tried first
_LOUDEST = 16.0  # asinh of the noise's variance over that of the signal's change in a block


@dataclass(frozen=True)
class Fit:
    shape: Array
    """log τ, the noise's loudness, and its correlation between blocks."""
    deviance: float
    variance: float
    """Of the slow signal."""
    noise: float
    """A block's, over that."""
    mean: float
    mean_error: float


class Likelihood:
    def __init__(self, blocks: Blocks, max_correlation: float) -> None:
        self.blocks, self._centre, self._size = (
            blocks,
            blocks.values.mean(),
            blocks.values.std() or 1,
        )
        self._data = np.column_stack([blocks.line, (blocks.values - self._centre) / self._size])
        self.degrees_of_freedom = len(self._data) - blocks.line.shape[1]
        self._gaps = np.diff(blocks.times, prepend=-np.inf)
        self._noise = np.median(blocks.counts) / blocks.counts
        adjacent = self._gaps < 1.5 * blocks.spacing
        self._shared = np.sqrt(self._noise * np.roll(self._noise, 1)) * adjacent
        times = np.log([_QUICKEST * blocks.spacing, _SLOWEST * blocks.times[-1]])
        self.bounds = [tuple(times), (0, _LOUDEST), (0, max_correlation)]
        self.profiled: dict[float, Fit] = {}
        self._signal = cache(self._signal_at)

    def _signal_at(self, log_time: float) -> tuple[Array, ...]:
        """Divided by `gain`, block means are a Markov chain but for a `deficit` of variance. So
        taking `kept` times each one from the next leaves their covariance five diagonals."""
        rate = np.exp(-log_time)
        x, kept = rate * self.blocks.widths, np.exp(-rate * self._gaps)
        gain = mean_of_decay(x) * np.exp(x / 2)
        data = self._data / gain[:, None]
        data[1:] -= kept[1:, None] * data[:-1].copy()
        deficit, fresh = variance_kept(x) / gain**2 - 1, -np.expm1(-2 * rate * self._gaps)
        return kept, fresh, deficit, gain, np.asfortranarray(data)

    def at(self, shape: Array) -> Fit:
        log_time, noise_ratio, correlation = shape
        kept, fresh, deficit, gain, data = self._signal(log_time)
        noise = np.sinh(noise_ratio) * -np.expm1(-2 * self.blocks.spacing / np.exp(log_time))
        own = deficit + noise * self._noise / gain**2
        shared = noise * correlation * self._shared / (gain * np.roll(gain, 1))
        bands = np.zeros((3, len(own)), order="F")
        bands[0] = fresh + own - 2 * kept * shared + kept**2 * np.roll(own, 1)
        bands[1, :-1] = shared[1:] - kept[1:] * (own - kept * shared)[:-1]
        bands[2, :-2] = -kept[2:] * shared[1:-1]
        factor, failed = lapack.dpbtrf(bands, lower=1)
        if failed:
            return Fit(np.array(shape), 1e12, 0.0, noise, 0.0, 0.0)
        white = lapack.dtbtrs(factor, data, uplo="L")[0]
        triangle = np.asarray(np.linalg.qr(white, "r"))
        *line, left = np.abs(np.diag(triangle)).clip(1e-150)
        volume = np.log(factor[0] * gain).sum() + np.log(line).sum()
        variance = (self._size * left) ** 2 / self.degrees_of_freedom
        return Fit(
            np.array(shape),
            2 * (volume + self.degrees_of_freedom * np.log(left)),
            variance,
            noise,
            self._centre + self._size * triangle[-2, -1] / triangle[-2, -2],
            np.sqrt(variance) / line[-1],
        )

    def profile(self, log_time: float) -> Fit:
        """The best fit with this τ."""
        if log_time not in self.profiled:
            starts = [[noise_ratio, self.bounds[2][1] / 2] for noise_ratio in (0, 1, 3, 6, 10)]
            start = min(starts, key=lambda rest: self.at(np.append(log_time, rest)).deviance)
            found = optimize.minimize(
                lambda rest: self.at(np.append(log_time, rest)).deviance,
                start,
                method="SLSQP",
                bounds=self.bounds[1:],
                options={"ftol": 1e-3, "eps": 1e-6},
            )
            fits = (self.at(np.append(log_time, rest)) for rest in (start, found.x))
            self.profiled[log_time] = min(fits, key=lambda fit: fit.deviance)
            self._signal.cache_clear()
        return self.profiled[log_time]

    @property
    def best(self) -> Fit:
        if not self.profiled:
            low, high = self.bounds[0]
            grid = np.linspace(low, high, round((high - low) / _STRIDE))
            at = int(np.argmin([self.profile(each).deviance for each in grid]))
            optimize.minimize_scalar(
                lambda each: self.profile(each).deviance,
                bounds=grid[[max(at - 1, 0), min(at + 1, len(grid) - 1)]],
                options={"xatol": 2e-3},
            )
        return min(self.profiled.values(), key=lambda fit: fit.deviance)

    def times_allowed(self, cut: float) -> tuple[float, float]:
        """The least and the greatest τ, with 0 and infinity for open ends."""
        limit = self.best.deviance + cut
        tried = sorted(self.profiled)
        inside = [i for i, each in enumerate(tried) if self.profiled[each].deviance < limit]

        def edge(last: int, beyond: int) -> float:
            if not 0 <= beyond < len(tried):
                return (beyond - last) * np.inf
            ends = tried[last], tried[beyond]
            return optimize.brentq(
                lambda each: self.profile(each).deviance - limit, *ends, xtol=2e-3
            )

        return np.exp(edge(inside[0], inside[0] - 1)), np.exp(edge(inside[-1], inside[-1] + 1))

    def stds_allowed(self, cut: float) -> tuple[float, float]:
        """Of the slow signal. Its variance may be e^s times the one that fits a shape best."""
        limit, scale = self.best.deviance + cut, self.degrees_of_freedom**-0.5
        allowed = [fit for fit in self.profiled.values() if fit.deviance < limit + 0.1]

        def slack(point: Array) -> float:
            s = scale * point[3]
            return (
                limit - self.at(point[:3]).deviance - self.degrees_of_freedom * (s + np.expm1(-s))
            )

        def furthest(side: int) -> float:
            def lack(point: Array) -> float:
                return -side * (np.log(self.at(point[:3]).variance + 1e-300) + scale * point[3])

            start = np.append(max(allowed, key=lambda fit: side * fit.variance).shape, 0)
            found = optimize.minimize(
                lack,
                start,
                method="SLSQP",
                bounds=[*self.bounds, (-5, 5)],
                constraints={"type": "ineq", "fun": slack},
                options={"ftol": 1e-3, "eps": 1e-6, "maxiter": 30},
            ).x
            self._signal.cache_clear()
            options = [start, np.append(self.best.shape, side * np.sqrt(2 * cut))]
            options += [found] * bool(slack(found) > -0.1)
            return float(np.exp(-side * min(map(lack, options)) / 2))

        return furthest(-1), furthest(1)

    def mean_tolerance(self, mean: float, longest: float) -> float:
        """The true mean is this near `mean` at 95 %, weighing each τ up to `longest` by how well
        it fits. Without that limit, a wander too slow to be seen could put it anywhere."""
        least = self.best.deviance
        tried = [each for each in sorted(self.profiled) if each <= np.log(longest)]
        fits = [self.profiled[each] for each in tried]
        deviances, means, errors = np.transpose([(f.deviance, f.mean, f.mean_error) for f in fits])
        weights = special.softmax((least - deviances) / 2 + np.log(np.gradient(tried)))

        def missed(reach: float) -> float:
            tails = special.stdtr(
                self.degrees_of_freedom, (np.outer([1, -1], means - mean) - reach) / errors
            )
            return weights @ tails.sum(axis=0) - 0.05

        return optimize.brentq(missed, 0, (np.abs(means - mean) + 20 * errors).max())
