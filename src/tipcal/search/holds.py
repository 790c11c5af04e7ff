"""The quantities that a study keeps, and how far each is from where it should be."""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import parse_hold_key
from tipcal.config.settings import Hold
from tipcal.config.study import Study
from tipcal.observations.counterpart import record_statistics_of
from tipcal.observations.sentences import describe_interval
from tipcal.records.iteration import Point, Progress
from tipcal.records.observed import Autocovariance, Evidence

_EXTRAPOLATED = 0.97  # of the tolerance: what a mean may use that is known to a hundredth of it
_FREE = 1e30  # the tolerance of what a record does not limit


@dataclass(frozen=True)
class Holds:
    names: list[str]
    outputs: Array
    """Where each stands among the model's outputs."""
    tracked: Array
    """And among the tracked observables."""
    statistic: Array
    """`std` or `autocorrelation`, or nothing for a mean."""
    record: Array
    """The record as which such a statistic is taken; −1 for none."""
    centre: Array
    tolerance: Array
    aim: Array
    """The share of the tolerance that a step may plan to use."""
    evidence: Evidence | None
    dt: float

    @staticmethod
    def of(study: Study, progress: Progress, chosen: dict[str, Hold] | None = None) -> "Holds":
        chosen = study.holds if chosen is None else chosen
        exact = progress.point.difference_settings
        sampled = exact is None or exact.single_precision
        of_means = 0.995 if progress.point.kick is None else _EXTRAPOLATED
        tracked, statistics, records, bands = [], [], [], []
        for key, hold in chosen.items():
            name, statistic = parse_hold_key(key)
            record = study.observed.index(name) if hold.observed else -1
            # A tolerance that the user chose is there to be used, but for what the next
            # measurement may differ by; a default one is not.
            of_others = _EXTRAPOLATED if hold.observed else 0.9
            aim = (of_others if statistic else of_means) if sampled else 0.9995
            tracked.append(study.tracked.index(name))
            statistics.append(statistic)
            records.append(record if statistic else -1)
            if hold.observed:
                bands.append((*_allowed(progress.evidence, record, statistic), aim))
            else:
                band = _given(progress, hold, tracked[-1], statistic)
                bands.append((*band, aim if hold.tolerance else 0.1))
        index, (centre, tolerance, aims) = np.array(tracked, int), np.reshape(bands, (-1, 3)).T
        return Holds(
            list(chosen),
            study.columns[index],
            index,
            np.array(statistics, str),
            np.array(records, int),
            centre,
            tolerance,
            aims,
            progress.evidence,
            study.model.dt,
        )

    @property
    def is_mean(self) -> Array:
        return self.statistic == ""

    def record_statistics(self, covariance: Autocovariance | None) -> Array | None:
        """The model's counterpart to the records, if any is held."""
        return (
            record_statistics_of(covariance, self.evidence, self.dt)
            if (self.record >= 0).any()
            else None
        )

    def values(self, outputs: Array, stds: Array, record_statistics: Array | None) -> Array:
        values = np.where(self.is_mean, outputs[self.outputs], stds[self.tracked])
        for i, record in self._recorded:
            assert record_statistics is not None and self.evidence is not None
            time, std = np.exp(record_statistics[:, record])
            lag = self.evidence.spacing[record]
            values[i] = std if self.statistic[i] == "std" else np.exp(-lag / time)
        return values

    def values_at(self, point: Point) -> Array:
        return self.values(
            point.stored_equilibrium.outputs, point.std, self.record_statistics(point.covariance)
        )

    @property
    def _recorded(self) -> list[tuple[int, int]]:
        return [(i, record) for i, record in enumerate(self.record) if record >= 0]

    def slopes(self, of_means: Array, of_stds: Array) -> Array | None:
        """The held quantities' rows, if any are held, from those of the tracked observables."""
        if not self.names:
            return None
        return np.where(self.is_mean[:, None], of_means[self.tracked], of_stds[self.tracked])

    def with_recorded(self, slopes: Array | None, of_figures: Array, point: Point) -> Array | None:
        """The same with the rows of recorded statistics, from (parameter, figure, record)."""
        if slopes is None:
            return None
        slopes, values = slopes.copy(), self.values_at(point)
        for i, record in self._recorded:
            of_time, of_std = of_figures[:, :, record].T
            is_std = self.statistic[i] == "std"
            slopes[i] = values[i] * (of_std if is_std else -np.log(values[i]) * of_time)
        return slopes

    def residual(self, values: Array) -> Array:
        """In units of the tolerance: a hold is met between -1 and 1."""
        return (values - self.centre) / self.tolerance

    def residual_at(self, point: Point) -> Array:
        return self.residual(self.values_at(point))

    def met_at(self, point: Point) -> bool:
        return bool((np.abs(self.residual_at(point)) <= 1).all())

    def describe_misses(self, residual: Array) -> str:
        values = self.centre + residual * self.tolerance
        return "; ".join(
            self._describe(int(i), values[i]) for i in np.flatnonzero(abs(residual) > 1)
        )

    def _describe(self, i: int, value: float) -> str:
        name, record, evidence = self.names[i], self.record[i], self.evidence
        if record < 0 or evidence is None:
            return (
                f"{name} is {value:.7g}, not within {self.tolerance[i]:.3g} of {self.centre[i]:.7g}"
            )
        allowed, verb = evidence.std_interval[record], "is"
        if self.statistic[i] == "autocorrelation":
            allowed, verb = evidence.recovery_time_interval[record], "has a recovery time of"
            value = -evidence.spacing[record] / np.log(max(value, 1e-300))
        return f"{name} {verb} {value:.3g}, and the record allows {describe_interval(*allowed)}"


def _given(progress: Progress, hold: Hold, i: int, statistic: str) -> tuple[float, float]:
    """The centre and the tolerance."""
    assert progress.start_mean is not None and progress.start_std is not None
    spread = progress.start_std[i]
    start = spread if statistic else progress.start_mean[i]
    centre = start if hold.value is None else hold.value
    size = abs(centre)
    default = max(min(spread, 1e-3 * size), 0.01 * spread, 1e-6 * size)
    return centre, hold.tolerance or (0.05 * size if statistic else default) or 1e-12


def _allowed(evidence: Evidence | None, record: int, statistic: str) -> tuple[float, float]:
    """The same from a record. The centre lies on an open end, so that it is no limit."""
    assert evidence is not None
    if not statistic:
        return evidence.mean[record], evidence.mean_tolerance[record]
    low, high = evidence.std_interval[record]
    if statistic == "autocorrelation":
        times = evidence.recovery_time_interval[record]
        low, high = np.exp(-evidence.spacing[record] / times.clip(1e-300))
        if times[1] == np.inf:
            return 1.0, 1 - low if low else _FREE
    return ((low + high) / 2, (high - low) / 2) if low else (0.0, min(high, _FREE))
