"""Holds: the quantities that a search must keep within a tolerance of a wanted value.

A hold is on an observable's mean (its value at equilibrium), its standard deviation or its
autocorrelation. Its wanted value and tolerance come from the user, from the starting model, or from
a record, which here means an observed time series. Its residual is (value − centre) / tolerance, so
a hold is met if that lies between −1 and 1.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.config.settings import Hold
from tipcal.dynamics.settling.approach import RELATIVE_NOISE_FLOOR
from tipcal.observations.counterpart import log_recovery_times_and_stds
from tipcal.observations.likelihood import CHI_SQUARED_95
from tipcal.observations.sentences import describe_interval
from tipcal.records.observed import Autocovariance, RecordEstimates
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.study.experiment import parse_hold_key
from tipcal.study.study import Study
from tipcal.tipping.runs.climate import default_tolerance

_USABLE_FRACTION = {
    "exact": 0.9995,
    "settled mean": 0.995,
    "fitted": 0.97,
    "sampled std": 0.9,
    "default tolerance": 0.1,
}
"""The fraction of a tolerance that a step may plan to use, by how the quantity is known. The rest
allows for the error of the next measurement. With more, steps are rejected for a hold that they
barely miss; with less, the search stops short of the optimum. A tolerance that the user did not
choose means "keep it unchanged", so little of it is used."""
_DEFAULT_STD_TOLERANCE = 0.05
"""The default tolerance of a standard deviation, as a fraction of it. A tighter one is hard to meet
with sampled values, and a looser one lets the variability change noticeably."""
_UNLIMITED = 1e30
"""The tolerance of a quantity that a record does not limit. It is finite for the solver's sake."""
_NO_RECORD = -1


@dataclass(frozen=True)
class Holds:
    """The holds of a study. Each array has one entry for each hold."""

    names: list[str]
    output_indices: Array
    """The index of the held observable among the model's outputs."""
    tracked_indices: Array
    """The index of the held observable among the tracked observables."""
    statistic: Array
    """What is held: "std", "autocorrelation", or "" for the mean."""
    record_index: Array
    """The record with which a std or an autocorrelation is compared, or −1 if there is none."""
    centre: Array
    """The middle of the allowed interval."""
    tolerance: Array
    """The half-width of the allowed interval."""
    usable_fraction: Array
    """The fraction of the tolerance that a step may plan to use."""
    record_estimates: RecordEstimates | None
    """The statistics of the study's records, if it has any."""
    dt: float
    error: Array | float = 0.0
    """The standard error with which each quantity is measured, if runs do not repeat each other."""

    @staticmethod
    def of(study: Study, progress: Progress, chosen: dict[str, Hold] | None = None) -> "Holds":
        """Return all the study's holds, or only those that are `chosen`."""
        chosen = study.holds if chosen is None else chosen
        tracked_indices = np.zeros(len(chosen), int)
        record_indices = np.full(len(chosen), _NO_RECORD)
        intervals = np.zeros((len(chosen), 2))
        statistics, usable_fractions = [], []
        for i, (key, hold) in enumerate(chosen.items()):
            observable, statistic = parse_hold_key(key)
            tracked_indices[i] = tracked = study.tracked.index(observable)
            if hold.observed:
                record = study.observed.index(observable)
                record_indices[i] = record if statistic else _NO_RECORD
                intervals[i] = _interval_from_record(progress.record_estimates, record, statistic)
            else:
                intervals[i] = _interval_from_settings(progress, hold, tracked, statistic)
            statistics.append(statistic)
            usable_fractions.append(_usable_fraction(progress.point, hold, statistic))
        return Holds(
            names=list(chosen),
            output_indices=study.columns[tracked_indices],
            tracked_indices=tracked_indices,
            statistic=np.array(statistics, str),
            record_index=record_indices,
            centre=intervals[:, 0],
            tolerance=intervals[:, 1],
            usable_fraction=np.array(usable_fractions, float),
            record_estimates=progress.record_estimates,
            dt=study.model.dt,
        )

    @property
    def is_mean(self) -> Array:
        """Whether each hold is on a mean."""
        return self.statistic == ""

    def record_statistics(self, covariance: Autocovariance | None) -> Array | None:
        """Return the log recovery time and log std that records of the model would show.

        The shape is (2, record). The result is None if no hold needs it.
        """
        if not self.holds_with_records:
            return None
        return log_recovery_times_and_stds(covariance, self.record_estimates, self.dt)

    def values(self, outputs: Array, stds: Array, record_statistics: Array | None) -> Array:
        """Return the value of each held quantity.

        `outputs` are the model's at equilibrium, and `stds` are those of the tracked observables.
        """
        values = np.where(self.is_mean, outputs[self.output_indices], stds[self.tracked_indices])
        for i, record in self.holds_with_records:
            assert record_statistics is not None and self.record_estimates is not None
            recovery_time, std = np.exp(record_statistics[:, record])
            lag = self.record_estimates.spacing[record]
            values[i] = std if self.statistic[i] == "std" else np.exp(-lag / recovery_time)
        return values

    def values_at(self, point: Point) -> Array:
        """Return the value of each held quantity at a measured point."""
        record_statistics = self.record_statistics(point.covariance)
        return self.values(point.stored_equilibrium.outputs, point.std, record_statistics)

    def slopes(self, mean_slopes: Array, std_slopes: Array) -> Array | None:
        """Return the held quantities' slopes as (hold, parameter), or None if nothing is held.

        Both arguments are (tracked observable, parameter).
        """
        if not self.names:
            return None
        return np.where(
            self.is_mean[:, None],
            mean_slopes[self.tracked_indices],
            std_slopes[self.tracked_indices],
        )

    def with_record_slopes(
        self, slopes: Array | None, statistic_slopes: Array, point: Point
    ) -> Array | None:
        """Return `slopes`, with new rows for the holds that are compared with a record.

        `statistic_slopes` are the slopes of `record_statistics`, as (parameter, 2, record).
        """
        if slopes is None:
            return None
        slopes = slopes.copy()
        values = self.values_at(point)
        for i, record in self.holds_with_records:
            log_time_slope, log_std_slope = statistic_slopes[:, :, record].T
            if self.statistic[i] == "std":
                slopes[i] = values[i] * log_std_slope
            else:  # The autocorrelation is ρ = exp(−lag / τ), so dρ = −ρ log(ρ) d log(τ).
                slopes[i] = values[i] * (-np.log(values[i]) * log_time_slope)
        return slopes

    def residual(self, values: Array) -> Array:
        """Return how far these values of the held quantities are off centre, in tolerances."""
        return (values - self.centre) / self.tolerance

    def residual_at(self, point: Point) -> Array:
        """Return the residuals at a measured point."""
        return self.residual(self.values_at(point))

    def met_at(self, point: Point) -> bool:
        """Return whether every hold is met at a measured point, that on forced records too."""
        if point.response is not None and not point.response.excess <= CHI_SQUARED_95:
            return False
        return bool((np.abs(self.residual_at(point)) <= 1).all())

    def describe_misses(self, residual: Array) -> str:
        """Return a clause for each hold that is not met, joined by semicolons."""
        values = self.centre + residual * self.tolerance
        missed = np.flatnonzero(np.abs(residual) > 1)
        return "; ".join(self._describe_miss(int(i), values[i]) for i in missed)

    def _describe_miss(self, i: int, value: float) -> str:
        """Return a clause that compares the value of hold `i` with what is allowed."""
        name = self.names[i]
        record = self.record_index[i]
        if record == _NO_RECORD or self.record_estimates is None:
            allowed = f"{self.tolerance[i]:.3g} of {self.centre[i]:.7g}"
            return f"{name} is {value:.7g}, not within {allowed}"
        if self.statistic[i] == "std":
            allowed = describe_interval(*self.record_estimates.std_interval[record])
            return f"{name} is {value:.3g}, and the record allows {allowed}"
        allowed = describe_interval(*self.record_estimates.recovery_time_interval[record])
        time = -self.record_estimates.spacing[record] / np.log(max(value, 1e-300))
        return f"{name} has a recovery time of {time:.3g}, and the record allows {allowed}"

    @property
    def holds_with_records(self) -> list[tuple[int, int]]:
        """The index of each hold that is compared with a record, and the index of that record."""
        return [(i, record) for i, record in enumerate(self.record_index) if record != _NO_RECORD]


def _usable_fraction(point: Point, hold: Hold, statistic: str) -> float:
    """Return the fraction of a hold's tolerance that a step from `point` may plan to use."""
    if not (hold.observed or hold.tolerance):
        return _USABLE_FRACTION["default tolerance"]
    if point.difference_settings is not None and not point.difference_settings.single_precision:
        return _USABLE_FRACTION["exact"]  # It comes from a Jacobian in double precision.
    if statistic:
        return _USABLE_FRACTION["fitted" if hold.observed else "sampled std"]
    # The pulse method, which kicks the model, extrapolates its means from a fit of their approach.
    return _USABLE_FRACTION["settled mean" if point.kick is None else "fitted"]


def _interval_from_settings(
    progress: Progress, hold: Hold, tracked_index: int, statistic: str
) -> tuple[float, float]:
    """Return the user's centre and tolerance, with defaults from the starting model."""
    assert progress.start_mean is not None and progress.start_std is not None
    std = progress.start_std[tracked_index]
    start_value = std if statistic else progress.start_mean[tracked_index]
    centre = start_value if hold.value is None else hold.value
    if statistic:
        default = _DEFAULT_STD_TOLERANCE * abs(centre)
    elif progress.point.is_from_time_means:
        default = float(default_tolerance(centre, std))
    else:
        # A mean is kept to 0.1 % of itself, but to between 1 % and 100 % of its standard
        # deviation, and never more finely than the model's output is reproducible.
        default = max(min(std, 1e-3 * abs(centre)), 0.01 * std, RELATIVE_NOISE_FLOOR * abs(centre))
    return centre, hold.tolerance or default or 1e-12  # Residuals divide by this.


def _interval_from_record(
    record_estimates: RecordEstimates | None, record: int, statistic: str
) -> tuple[float, float]:
    """Return the centre and half-width of a record's confidence interval for a held quantity.

    If one end is open, the interval is centred on the extreme value there (0, or an
    autocorrelation of 1), so that only the other end acts as a constraint.
    """
    assert record_estimates is not None
    if not statistic:
        return record_estimates.mean[record], record_estimates.mean_tolerance[record]
    if statistic == "autocorrelation":
        recovery_times = record_estimates.recovery_time_interval[record]
        low, high = np.exp(-record_estimates.spacing[record] / recovery_times.clip(1e-300))
        if recovery_times[1] == np.inf:
            return 1.0, 1 - low if low else _UNLIMITED
    else:
        low, high = record_estimates.std_interval[record]
    if low == 0:
        return 0.0, min(high, _UNLIMITED)
    return (low + high) / 2, (high - low) / 2
