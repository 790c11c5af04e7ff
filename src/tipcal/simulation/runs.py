"""Noisy runs that keep cross-products in place of their series, so that memory stays flat."""

from abc import ABC, abstractmethod

import numba
import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.means import unaveraged


class Run(ABC):
    """A run that starts at an equilibrium and can be extended.

    Each step gives a row of terms, with outputs measured from the equilibrium. What is kept is
    the sum of the rows' outer products ("moments") and the first `window` steps of the series.
    """

    width: int

    def __init__(
        self,
        simulator: Simulator,
        equilibrium: Equilibrium,
        columns: Array,
        stream: Stream,
        window: float,
    ) -> None:
        simulator.fit_noise(equilibrium)
        simulator.start_run()
        self.simulator, self.equilibrium, self.columns, self.stream = (
            simulator,
            equilibrium,
            columns,
            stream,
        )
        self.state, self.length, self._window = equilibrium.state, 0, window
        self._centre = equilibrium.outputs[columns, None]
        self._last = self._centre
        self._kept: list[Array] = []

    @property
    def series(self) -> Array:
        """The kept steps, as (step, column)."""
        return np.hstack(self._kept).T if self._kept else np.empty((0, len(self.columns)))

    def extend(self, steps: int, blocks: int = 1) -> Array:
        """Take more steps. Returns their moments, in `blocks` consecutive parts."""
        moments = np.zeros((blocks, self.width, self.width))
        edges = np.arange(blocks + 1) * steps // blocks
        for done in range(0, steps, self.simulator.chunk_steps):
            count = min(self.simulator.chunk_steps, steps - done)
            rows = np.empty((self.width, count))
            shown = self._fill(rows)
            if self.length < self._window:
                self._kept.append(shown[:, : int(min(count, self._window - self.length))].copy())
            self.length += count
            _accumulate(moments, rows, np.clip(edges - done, 0, count))
        return moments

    def _lagged(self, seen: Array, out: Array) -> None:
        """Write the outputs before each step to `out`."""
        np.subtract(seen[:, :-1], self._centre, out=out[:, 1:])
        out[:, :1] = self._last - self._centre
        self._last = seen[:, -1:].copy()

    @abstractmethod
    def _fill(self, rows: Array) -> Array:
        """Simulate, write the terms to `rows`, and return the series to keep."""


class FixedRun(Run):
    """Terms: 1, the outputs, `sources` of the normals, and the outputs' change over the step."""

    def __init__(
        self,
        simulator: Simulator,
        equilibrium: Equilibrium,
        columns: Array,
        stream: Stream,
        window: float = 0,
        sources: int = 0,
        denoise: bool = False,
        shown: int | None = None,
    ) -> None:
        super().__init__(simulator, equilibrium, columns, stream, window)
        self.sources, self._denoise, self._shown = sources, denoise, shown
        self.width = 1 + 2 * len(columns) + sources

    def extend(self, steps: int, blocks: int = 1) -> Array:
        """The moments of a run with reduced noise are scaled up to the model's full noise."""
        size = len(self.columns)
        units = np.ones(self.width)
        units[1 : 1 + size] = units[-size:] = 1 / self.stream.amplitude
        return super().extend(steps, blocks) * np.outer(units, units)

    def _fill(self, rows: Array) -> Array:
        segment = self.simulator.run(
            self.state,
            self.equilibrium.values,
            rows.shape[1],
            self.columns,
            self.stream,
            self._denoise,
        )
        self.state, size = segment.state, len(self.columns)
        seen = segment.series
        if self.simulator.model.sampling == "mean":
            seen = unaveraged(seen, self._last)
        after = seen if segment.reference is None else segment.reference
        rows[0] = 1
        rows[-size:, :1] = after[:, :1] - self._last
        np.subtract(after[:, 1:], seen[:, :-1], out=rows[-size:, 1:])
        self._lagged(seen, rows[1 : 1 + size])
        if self.sources and segment.normals is not None:
            rows[1 + size : -size] = segment.normals.T
        return segment.series[: self._shown]


class VariedRun(Run):
    """A run whose parameters follow AR(1) series (the paper's steps 3 and 4, and App. C).

    Terms: 1, the observables o, the parameters' anomalies w in units of their amplitudes,
    o ⊗ w, and the difference between each step and its reference step. The series that is kept
    has the parameters after the observables.
    """

    simulator: PythonSimulator

    def __init__(
        self,
        simulator: Simulator,
        equilibrium: Equilibrium,
        columns: Array,
        stream: Stream,
        which: Array,
        amplitudes: Array,
        persistence: float,
        bounds: tuple[Array, Array] | None = None,
        window: float = 0,
    ) -> None:
        super().__init__(simulator, equilibrium, columns, stream, window)
        self._which, self._amplitudes, self._persistence = which, amplitudes, persistence
        unbounded = np.full(len(which), np.inf)
        self._bounds = bounds or (-unbounded, unbounded)
        self._anomaly, self._shocks = np.zeros(len(which)), stream.child("parameters")
        self.width = 1 + 2 * len(columns) + len(which) * (1 + len(columns))

    def _fill(self, rows: Array) -> Array:
        size, count, steps = len(self.columns), len(self._which), rows.shape[1]
        outputs, anomalies = rows[1 : 1 + size], rows[1 + size : 1 + size + count]
        series = np.empty((count, steps))
        _wander(
            self._anomaly,
            self._persistence,
            self._shocks.normals(steps, count),
            self.equilibrium.values[self._which],
            self._amplitudes,
            self._bounds[0],
            self._bounds[1],
            series,
            anomalies,
        )
        segment = self.simulator.vary(
            self.state, self.equilibrium.values, self._which, series, self.columns, self.stream
        )
        assert segment.reference is not None
        self.state = segment.state
        rows[0] = 1
        self._lagged(segment.series, outputs)
        products = rows[1 + size + count : -size].reshape(size, count, steps)
        np.multiply(outputs[:, None], anomalies, out=products)
        np.subtract(segment.series, segment.reference, out=rows[-size:])
        return np.vstack([segment.series, series]) if self.length < self._window else segment.series


@numba.njit(nogil=True, error_model="numpy")
def _wander(
    anomaly: Array,
    persistence: float,
    shocks: Array,
    centre: Array,
    amplitude: Array,
    lower: Array,
    upper: Array,
    series: Array,
    anomalies: Array,
) -> None:
    """AR(1) series of unit variance, scaled about `centre` and clipped to the bounds."""
    innovation = np.sqrt(1 - persistence**2)
    for t in range(len(shocks)):
        for i in range(len(anomaly)):
            anomaly[i] = persistence * anomaly[i] + innovation * shocks[t, i]
            anomalies[i, t] = anomaly[i]
    for i in range(len(anomaly)):
        mean, size, low, high = centre[i], amplitude[i], lower[i], upper[i]
        inverse, values, scaled = 1 / size if size > 0 else 0.0, series[i], anomalies[i]
        for t in range(len(values)):
            values[t] = min(max(mean + size * scaled[t], low), high)
            scaled[t] = (values[t] - mean) * inverse


def _accumulate(moments: Array, rows: Array, edges: Array) -> None:
    for block in np.flatnonzero(np.diff(edges)):
        start, stop = edges[block : block + 2]
        if len(rows) < 24:  # BLAS is slow on so few rows.
            _add_products(moments[block], rows, start, stop)
        else:
            moments[block] += rows[:, start:stop] @ rows[:, start:stop].T


@numba.njit(nogil=True, fastmath={"reassoc", "contract"})
def _add_products(moments: Array, rows: Array, start: int, stop: int) -> None:
    for first in range(start, stop, 512):
        last = min(first + 512, stop)
        for i in range(len(rows)):
            for j in range(i + 1):
                left, right, total = rows[i, first:last], rows[j, first:last], 0.0
                for t in range(len(left)):
                    total += left[t] * right[t]
                moments[i, j] += total
                moments[j, i] = moments[i, j]


def compile_helpers() -> None:
    """Compile now what every run would otherwise compile at its first step."""
    one, table = np.ones(1), Stream(0).normals(1, 1)
    _wander(one, 0.5, table, one, one, one, one, table, table)
    _accumulate(table[None], table, np.arange(2))
