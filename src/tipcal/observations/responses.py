"""Running a model under the forcing of its records, and treating the result as they were treated.

A forced record is an observed response to a known forcing. The model starts from its equilibrium,
without noise, when the forcing or the record begins. Its outputs are then sampled or averaged at
the record's own times. Both are finally averaged into blocks, which keeps the covariance of their
differences, the *residuals*, small enough to factorise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from tipcal.arrays import Array
from tipcal.model.base import BaseModel
from tipcal.model.equilibrium import Equilibrium
from tipcal.observations.blocks import Blocks
from tipcal.series.series import Series
from tipcal.simulation.forcing import Forcing
from tipcal.simulation.simulator import Simulator

_MAX_BLOCKS = 256
"""The most blocks of one series. More would resolve a quicker response in a long record, and the
cost of weighing the residuals grows as their cube."""
PULSES, PULSE_LAGS = 16, 200
"""The response to a pulse of the forcing is found at so many times, and kept at so many lags. Each
pulse takes a run. More would follow a sensitivity that changes more quickly."""
_PULSE_SIZE = 0.01
"""A pulse is this share of the forcing's range. A larger one may not be answered linearly, and a
smaller one may be lost in single precision."""


@dataclass(frozen=True)
class ForcedSeries:
    """One series of a forced record, with its blocks."""

    series: Series
    block_size: int
    blocks: Blocks
    rows: slice
    """Where its blocks lie among those of all the study's forced series."""
    companions: int
    """The number of fitted series in its record, itself included."""


class ForcedRecords:
    """The forced series that a study fits."""

    def __init__(self, model: BaseModel, values: Array, fitted: Sequence[Series]) -> None:
        """`values` has those of all the model's parameters, before any forcing."""
        self._model = model
        self._values = values
        self.all: list[ForcedSeries] = []
        for series in fitted:
            size = math.ceil(len(series.times) / _MAX_BLOCKS)
            while len((blocks := Blocks.of(series, size)).times) > _MAX_BLOCKS:
                size += math.ceil(size / 8)  # Uneven times leave some blocks partly empty.
            first = self.all[-1].rows.stop if self.all else 0
            rows = slice(first, first + len(blocks.times))
            companions = sum(other.entry == series.entry for other in fitted)
            self.all.append(ForcedSeries(series, size, blocks, rows, companions))

    @cached_property
    def _runs(self) -> list["_Run"]:
        entries = dict.fromkeys(each.series.entry for each in self.all)
        return [
            _Run(
                self._model, self._values, [each for each in self.all if each.series.entry == entry]
            )
            for entry in entries
        ]

    def residuals(self, simulator: Simulator, equilibrium: Equilibrium) -> Array:
        """Return the model's block means less the records', for all the series in turn."""
        return np.concatenate([run.residuals(simulator, equilibrium) for run in self._runs])

    def pulse_responses(self, simulator: Simulator, equilibrium: Equilibrium) -> Array:
        """Return each series' response to brief pulses of its forcing, as (series, pulse, lag)."""
        return np.concatenate([run.pulse_responses(simulator, equilibrium) for run in self._runs])

    @cached_property
    def positions(self) -> list[Array]:
        """The times of each series' blocks, as shares of the length of its run."""
        return [positions for run in self._runs for positions in run.positions()]


class _Run:
    """The one run that serves all the series of a record."""

    def __init__(self, model: BaseModel, values: Array, members: list[ForcedSeries]) -> None:
        self._members = members
        forcings = members[0].series.forcings
        indices = np.array([model.index_of(name) for name in forcings])
        self._columns = np.array([model.outputs.index(each.series.name) for each in members])
        # Each series counts time from its own first value. The run counts as the first one does.
        first_forcings = [next(iter(each.series.forcings.values())) for each in members]
        self._shifts = [first_forcings[0].times[0] - each.times[0] for each in first_forcings]
        intervals = [
            shift + each.series.times[[0, -1]] + _half_width(each.series) * np.array([-1, 1])
            for each, shift in zip(members, self._shifts, strict=True)
        ]
        start = min(np.min(intervals), *(forcing.times[0] for forcing in forcings.values()))
        steps = math.ceil((np.max(intervals) - start) / model.dt) + 1
        self._forcing = Forcing.along(forcings.values(), indices, values, start, model.dt, steps)
        self._times = np.append(start, start + model.dt * (np.arange(steps) + model.output_delay))

    def residuals(self, simulator: Simulator, equilibrium: Equilibrium) -> Array:
        """Return the residuals of this record's series in turn."""
        outputs = self._outputs(simulator, equilibrium, self._forcing)
        residuals = []
        for each, shift, output in zip(self._members, self._shifts, outputs, strict=True):
            differences = self._sampled(output, each.series, shift) - each.series.values
            blocks = Blocks.of(replace(each.series, values=differences), each.block_size)
            residuals.append(blocks.values)
        return np.concatenate(residuals)

    def positions(self) -> list[Array]:
        """Return the times of each series' blocks, as shares of the run's length."""
        pairs = zip(self._members, self._shifts, strict=True)
        start, end = self._times[[0, -1]]
        return [(each.blocks.times + shift - start) / (end - start) for each, shift in pairs]

    def pulse_responses(self, simulator: Simulator, equilibrium: Equilibrium) -> Array:
        """Return what brief pulses of the first forcing add to the run, as (series, pulse, lag).

        The pulses and the lags are evenly spaced over the run's length, and start at 0.
        """
        unchanged = self._outputs(simulator, equilibrium, self._forcing)
        steps = self._forcing.steps
        courses = np.append(self._forcing.series[0], equilibrium.values[self._forcing.indices[0]])
        size = _PULSE_SIZE * (np.ptp(courses) or np.abs(courses).max() or 1)
        lags = np.linspace(0, steps, PULSE_LAGS)
        responses = np.empty((len(self._members), PULSES, PULSE_LAGS))
        for pulse in range(PULSES):
            first = pulse * steps // PULSES
            stop = first + math.ceil(steps / PULSE_LAGS)
            pulsed = replace(self._forcing, series=self._forcing.series.copy())
            pulsed.series[0, first:stop] += size
            changes = self._outputs(simulator, equilibrium, pulsed) - unchanged
            for series, change in enumerate(changes):
                responses[series, pulse] = np.interp(first + lags, np.arange(steps + 1), change)
        return responses

    def _outputs(self, simulator: Simulator, start: Equilibrium, forcing: Forcing) -> Array:
        """Return the outputs at the start and after each step, as (series, step)."""
        simulator.start_run()
        run = simulator.run(start.state, start.values, forcing.steps, self._columns, None, forcing)
        return np.column_stack([start.outputs[self._columns], run.series])

    def _sampled(self, output: Array, series: Series, shift: float) -> Array:
        """Return a run's `output` at the times of a series, or its means over their intervals."""
        times = series.times + shift
        half = _half_width(series)
        if half <= np.diff(self._times[-2:])[0] / 2:  # The model cannot resolve the interval.
            return np.interp(times, self._times, output)
        # The first value is taken out, so that the integral does not lose small changes.
        integral = scipy.integrate.cumulative_trapezoid(output - output[0], self._times, initial=0)
        starts, ends = (np.interp(times + side, self._times, integral) for side in (-half, half))
        return output[0] + (ends - starts) / (2 * half)


def _half_width(series: Series) -> float:
    """Return half of the time over which a value is a mean. Its time is taken to be the middle."""
    return series.spacing / 2 if series.is_mean else 0.0
