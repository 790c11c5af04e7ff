"""The likelihood of an observed time series as one slow, relaxing signal plus fast noise.

The signal is an Ornstein–Uhlenbeck process with the recovery time τ. It is seen through block
means, to which noise is added that only adjacent blocks may share. The likelihood is the exact
Gaussian one for the blocks' own times and widths. It is the restricted likelihood (REML) of the
residuals from the mean and any trend, because fitting those makes a short series seem to recover
too quickly.

The signal's variance, the mean and the trend are solved for in closed form. That leaves three
*shape parameters*, which are optimised numerically:

0. log τ;
1. the noise level, asinh(the noise's variance / the variance of the signal's innovation in one
   block), which is linear near zero noise and logarithmic for strong noise;
2. the correlation of the noise between adjacent blocks.

The deviance is −2 log(likelihood), up to a constant. A confidence interval holds every value whose
profile deviance is within a critical value of the least.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy
from scipy import special
from scipy.linalg import lapack

from tipcal.arrays import Array
from tipcal.observations.blocks import Blocks, mean_of_decay, variance_of_mean

CHI_SQUARED_95 = 3.84
"""The 95 % quantile of χ² with one degree of freedom."""

_MIN_TIME_IN_BLOCKS = 0.25
"""The least τ that is tried. Below it, all signals look like noise."""

_MAX_TIME_IN_SPANS = 100
"""The greatest τ that is tried, in lengths of the series. Above it, all look like a random walk."""

_LOG_TIME_GRID_STEP = 0.7
"""The first values of τ that are tried lie about a factor of two apart. A coarser grid could miss
a minimum of the deviance, and a finer one takes longer."""

_MAX_NOISE_LEVEL = 16.0
"""The bound on the noise level, at which the noise has some 4e6 times the variance of the signal's
innovation. It keeps the search finite where the series is nothing but noise."""

_LOG_TIME_TOLERANCE = 2e-3
"""The precision of the best τ and of its limits. A finer one costs more evaluations, and would be
far below the statistical error."""

_DEVIANCE_SLACK = 0.1
"""A point that the optimiser finds still counts as inside an interval if its deviance exceeds the
limit by this much. Less would discard nearly converged points, and more would widen intervals."""

# Differences of deviance matter only on a scale of 1, so a loose tolerance is enough.
_SLSQP_OPTIONS = {"ftol": 1e-3, "eps": 1e-6}


@dataclass(frozen=True)
class Fit:
    """The best variance and mean for given shape parameters."""

    shape_parameters: Array
    """log τ, the noise level and the noise's correlation; see the module's docstring."""
    deviance: float
    variance: float
    """The variance of the slow signal."""
    noise_ratio: float
    """The variance of a typical block's noise over that of the slow signal."""
    mean: float
    mean_error: float
    """The standard error of the mean."""

    @property
    def recovery_time(self) -> float:
        return np.exp(self.shape_parameters[0])

    @property
    def noise_correlation(self) -> float:
        return self.shape_parameters[2]


@dataclass(frozen=True)
class _SignalTerms:
    """The parts of the likelihood that depend on τ alone, for a signal of unit variance.

    Divided by `gain`, the block means have the covariance of an AR(1) process, except that
    `variance_correction` is added on the diagonal. Subtracting `persistence` times each block from
    the next therefore leaves a covariance matrix with five diagonals, even with the noise. The
    arrays have one row for each block.
    """

    gain: Array
    persistence: Array
    """exp(−Δt/τ), where Δt is the time since the block before."""
    innovation_variance: Array
    """1 − persistence²."""
    variance_correction: Array
    filtered_data: Array
    """The regressors and the values, after that division and subtraction."""


class Likelihood:
    """The restricted likelihood of one series of block means.

    It remembers each τ at which it was profiled. Intervals start from those fits.
    """

    def __init__(self, blocks: Blocks, max_correlation: float) -> None:
        self.blocks = blocks
        self.max_correlation = max_correlation
        self._offset = blocks.values.mean()
        self._scale = blocks.values.std() or 1
        standardised = (blocks.values - self._offset) / self._scale
        self._data = np.column_stack([blocks.regressors, standardised])
        self.degrees_of_freedom = len(self._data) - blocks.regressors.shape[1]
        self._intervals = np.diff(blocks.times, prepend=-np.inf)
        # The noise of a block is in inverse proportion to the number of its values.
        self._relative_noise = np.median(blocks.counts) / blocks.counts
        follows_directly = self._intervals < 1.5 * blocks.spacing  # No block is missing before it.
        noise_products = self._relative_noise * np.roll(self._relative_noise, 1)
        self._relative_shared_noise = np.sqrt(noise_products) * follows_directly
        self.log_time_bounds = tuple(
            np.log([_MIN_TIME_IN_BLOCKS * blocks.spacing, _MAX_TIME_IN_SPANS * blocks.times[-1]])
        )
        self._noise_bounds = [(0, _MAX_NOISE_LEVEL), (0, max_correlation)]
        self._profiles: dict[float, Fit] = {}
        self._signal_terms = cache(self._compute_signal_terms)

    def _compute_signal_terms(self, log_time: float) -> _SignalTerms:
        rate = np.exp(-log_time)
        scaled_widths = rate * self.blocks.widths
        persistence = np.exp(-rate * self._intervals)
        gain = mean_of_decay(scaled_widths) * np.exp(scaled_widths / 2)
        data = self._data / gain[:, None]
        data[1:] -= persistence[1:, None] * data[:-1].copy()
        return _SignalTerms(
            gain=gain,
            persistence=persistence,
            innovation_variance=-np.expm1(-2 * rate * self._intervals),
            variance_correction=variance_of_mean(scaled_widths) / gain**2 - 1,
            filtered_data=np.asfortranarray(data),
        )

    def _covariance_bands(
        self, signal: _SignalTerms, noise_ratio: float, correlation: float
    ) -> Array:
        """Return the filtered data's covariance in LAPACK's lower band storage, as (3, block)."""
        persistence, gain = signal.persistence, signal.gain
        # Before filtering, these are what each block's variance and its covariance with the block
        # before have beyond those of the AR(1) process.
        diagonal = signal.variance_correction + noise_ratio * self._relative_noise / gain**2
        shared = noise_ratio * correlation * self._relative_shared_noise / (gain * np.roll(gain, 1))
        bands = np.zeros((3, len(diagonal)), order="F")
        bands[0] = (
            signal.innovation_variance
            + diagonal
            - 2 * persistence * shared
            + persistence**2 * np.roll(diagonal, 1)
        )
        bands[1, :-1] = shared[1:] - persistence[1:] * (diagonal - persistence * shared)[:-1]
        bands[2, :-2] = -persistence[2:] * shared[1:-1]
        return bands

    def evaluate(self, shape_parameters: Array) -> Fit:
        """Return the fit with these shape parameters, by generalised least squares."""
        log_time, noise_level, correlation = shape_parameters
        signal = self._signal_terms(log_time)
        innovation_variance = -np.expm1(-2 * self.blocks.spacing / np.exp(log_time))
        noise_ratio = np.sinh(noise_level) * innovation_variance
        bands = self._covariance_bands(signal, noise_ratio, correlation)
        cholesky, failed = lapack.dpbtrf(bands, lower=1)
        if failed:  # A huge but finite deviance turns the optimiser back.
            return Fit(
                np.array(shape_parameters),
                deviance=1e12,
                variance=0.0,
                noise_ratio=noise_ratio,
                mean=0.0,
                mean_error=0.0,
            )
        whitened = lapack.dtbtrs(cholesky, signal.filtered_data, uplo="L")[0]
        # The last column of R belongs to the values, and the one before it to the mean.
        r_factor = np.asarray(np.linalg.qr(whitened, "r"))
        *regressor_norms, residual_norm = np.abs(np.diag(r_factor)).clip(1e-150)
        log_determinants = np.log(cholesky[0] * signal.gain).sum() + np.log(regressor_norms).sum()
        variance = (self._scale * residual_norm) ** 2 / self.degrees_of_freedom
        return Fit(
            np.array(shape_parameters),
            deviance=2 * (log_determinants + self.degrees_of_freedom * np.log(residual_norm)),
            variance=variance,
            noise_ratio=noise_ratio,
            mean=self._offset + self._scale * r_factor[-2, -1] / r_factor[-2, -2],
            mean_error=np.sqrt(variance) / regressor_norms[-1],
        )

    def profile(self, log_time: float) -> Fit:
        """Return the best fit with the recovery time exp(`log_time`)."""
        if log_time in self._profiles:
            return self._profiles[log_time]

        def deviance(noise_parameters: Array | list[float]) -> float:
            return self.evaluate(np.append(log_time, noise_parameters)).deviance

        # The optimiser starts from the best of a few noise levels, from none to very strong.
        starts = [[noise_level, self.max_correlation / 2] for noise_level in (0, 1, 3, 6, 10)]
        start = min(starts, key=deviance)
        optimum = scipy.optimize.minimize(
            deviance, start, method="SLSQP", bounds=self._noise_bounds, options=_SLSQP_OPTIONS
        ).x
        fits = [self.evaluate(np.append(log_time, each)) for each in (start, optimum)]
        self._profiles[log_time] = min(fits, key=lambda fit: fit.deviance)
        self._signal_terms.cache_clear()
        return self._profiles[log_time]

    def best_fit(self) -> Fit:
        """Return the best fit so far. The first call searches a grid of τ, and refines the best."""
        if not self._profiles:
            low, high = self.log_time_bounds
            grid = np.linspace(low, high, round((high - low) / _LOG_TIME_GRID_STEP))
            best = int(np.argmin([self.profile(log_time).deviance for log_time in grid]))
            scipy.optimize.minimize_scalar(
                lambda log_time: self.profile(log_time).deviance,
                bounds=grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]],
                options={"xatol": _LOG_TIME_TOLERANCE},
            )
        return min(self._profiles.values(), key=lambda fit: fit.deviance)

    def recovery_time_interval(self, critical_value: float) -> tuple[float, float]:
        """Return the confidence interval of τ, with 0 and infinity for ends that are open."""
        max_deviance = self.best_fit().deviance + critical_value
        log_times = sorted(self._profiles)
        inside = [
            index
            for index, log_time in enumerate(log_times)
            if self._profiles[log_time].deviance < max_deviance
        ]

        def limit(last_inside: int, direction: int) -> float:
            if not 0 <= last_inside + direction < len(log_times):
                return np.exp(direction * np.inf)
            log_limit = scipy.optimize.brentq(
                lambda log_time: self.profile(log_time).deviance - max_deviance,
                log_times[last_inside],
                log_times[last_inside + direction],
                xtol=_LOG_TIME_TOLERANCE,
            )
            return np.exp(log_limit)

        return limit(inside[0], -1), limit(inside[-1], 1)

    def std_interval(self, critical_value: float) -> tuple[float, float]:
        """Return the confidence interval of the slow signal's standard deviation."""
        return self._std_limit(critical_value, -1), self._std_limit(critical_value, 1)

    def _std_limit(self, critical_value: float, direction: int) -> float:
        """Return the least (`direction` −1) or greatest (+1) standard deviation that is allowed.

        A variance of exp(s) times the best one for given shape parameters raises the deviance by
        n (s − 1 + exp(−s)), with n degrees of freedom. The search is over points that consist of
        the three shape parameters and s √n, which is of order 1.
        """
        best = self.best_fit()
        max_deviance = best.deviance + critical_value
        scale = self.degrees_of_freedom**-0.5

        def spare_deviance(point: Array) -> float:
            s = scale * point[3]
            penalty = self.degrees_of_freedom * (s + np.expm1(-s))
            return max_deviance - self.evaluate(point[:3]).deviance - penalty

        def objective(point: Array) -> float:
            log_variance = np.log(self.evaluate(point[:3]).variance + 1e-300) + scale * point[3]
            return -direction * log_variance

        allowed = [
            fit for fit in self._profiles.values() if fit.deviance < max_deviance + _DEVIANCE_SLACK
        ]
        most_extreme = max(allowed, key=lambda fit: direction * fit.variance)
        start = np.append(most_extreme.shape_parameters, 0)
        optimum = scipy.optimize.minimize(
            objective,
            start,
            method="SLSQP",
            bounds=[self.log_time_bounds, *self._noise_bounds, (-5, 5)],
            constraints={"type": "ineq", "fun": spare_deviance},
            options=_SLSQP_OPTIONS | {"maxiter": 30},
        ).x
        self._signal_terms.cache_clear()
        # In case the optimiser fails, the best fit with only its variance changed is a candidate.
        rescaled_best = np.append(best.shape_parameters, direction * np.sqrt(2 * critical_value))
        candidates = [start, rescaled_best]
        if spare_deviance(optimum) > -_DEVIANCE_SLACK:
            candidates.append(optimum)
        return float(np.exp(-direction * min(map(objective, candidates)) / 2))

    def mean_tolerance(self, mean: float, max_recovery_time: float) -> float:
        """Return the distance from `mean` within which the true mean lies with 95 % probability.

        Each τ gives a Student's t distribution for the mean. These are mixed by their likelihood,
        with a prior that is uniform in log τ up to `max_recovery_time`. Without that limit, a
        fluctuation too slow to be seen could put the mean anywhere.
        """
        least_deviance = self.best_fit().deviance
        last = min(np.log(max_recovery_time), self.log_time_bounds[1])
        log_times = np.array([*(each for each in sorted(self._profiles) if each < last), last])
        fits = [self.profile(log_time) for log_time in log_times]
        deviances = np.array([fit.deviance for fit in fits])
        offsets = np.array([fit.mean for fit in fits]) - mean
        errors = np.array([fit.mean_error for fit in fits])
        widths = np.convolve(np.diff(log_times), [0.5, 0.5])  # This is the trapezoidal rule.
        weights = special.softmax((least_deviance - deviances) / 2 + np.log(widths))

        def excess_tail_probability(tolerance: float) -> float:
            t_values = (np.outer([1, -1], offsets) - tolerance) / errors
            return weights @ special.stdtr(self.degrees_of_freedom, t_values).sum(axis=0) - 0.05

        # Twenty standard errors leave far less than 5 % in the tails, and so bracket the root.
        return scipy.optimize.brentq(
            excess_tail_probability, 0, (np.abs(offsets) + 20 * errors).max()
        )
