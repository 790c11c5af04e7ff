"""The quantities that a study keeps, and how far each is from where it should be."""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.config.settings import Hold
from tipcal.config.study import Study, held_name
from tipcal.records.iteration import Point, Progress

_EXTRAPOLATED = 0.97  # of the tolerance: what a mean may use that is known to a hundredth of it


@dataclass(frozen=True)
class Holds:
    names: list[str]
    outputs: Array
    """Where each stands among the model's outputs."""
    tracked: Array
    """And among the tracked observables."""
    is_std: Array
    centre: Array
    tolerance: Array
    aim: Array
    """The share of the tolerance that a step may plan to use."""

    @staticmethod
    def of(study: Study, progress: Progress, chosen: dict[str, Hold] | None = None) -> "Holds":
        chosen = study.holds if chosen is None else chosen
        assert progress.start_mean is not None and progress.start_std is not None
        exact = progress.point.differencing
        sampled = exact is None or exact.coarse
        of_means = 0.995 if progress.point.kick is None else _EXTRAPOLATED
        tracked, is_std, centres, tolerances, aims = [], [], [], [], []
        for key, hold in chosen.items():
            name, std = held_name(key)
            i = study.tracked.index(name)
            spread = progress.start_std[i]
            start = spread if std else progress.start_mean[i]
            centre = start if hold.value is None else hold.value
            size = abs(centre)
            default = max(min(spread, 1e-3 * size), 0.01 * spread, 1e-6 * size)
            tracked.append(i)
            is_std.append(std)
            centres.append(centre)
            tolerances.append(hold.tolerance or (0.05 * size if std else default) or 1e-12)
            # A tolerance that the user chose is there to be used, but for what the next
            # measurement may differ by; a default one is not.
            usable = (0.9 if std else of_means) if sampled else 0.9995
            aims.append(0.1 if hold.tolerance is None else usable)
        index = np.array(tracked, dtype=int)
        columns = (np.array(values, dtype=float) for values in (centres, tolerances, aims))
        return Holds(
            list(chosen), study.columns[index], index, np.array(is_std, dtype=bool), *columns
        )

    def values(self, outputs: Array, stds: Array) -> Array:
        return np.where(self.is_std, stds[self.tracked], outputs[self.outputs])

    def slopes(self, of_means: Array, of_stds: Array) -> Array | None:
        """The held quantities' rows, if any are held, from those of the tracked observables."""
        if not self.names:
            return None
        return np.where(self.is_std[:, None], of_stds[self.tracked], of_means[self.tracked])

    def residual(self, values: Array) -> Array:
        """In units of the tolerance: a hold is met between -1 and 1."""
        return (values - self.centre) / self.tolerance

    def residual_at(self, point: Point) -> Array:
        return self.residual(self.values(point.place.outputs, point.std))

    def met_at(self, point: Point) -> bool:
        return bool((np.abs(self.residual_at(point)) <= 1).all())

    def describe_misses(self, residual: Array) -> str:
        values = self.centre + residual * self.tolerance
        return "; ".join(
            f"{self.names[i]} is {values[i]:.7g}, not within {self.tolerance[i]:.3g} of "
            f"{self.centre[i]:.7g}"
            for i in np.flatnonzero(np.abs(residual) > 1)
        )
