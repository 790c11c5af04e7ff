"""Noisy runs that accumulate the sums for a linear regression, in place of their time series.

Each step gives a vector z of regression terms. A run returns the sum of z zᵀ over its steps, which
is called its moments. That is all that a least-squares fit needs, so a longer run takes no more
memory. Sections and appendices are those of Pals et al., "Targeted Calibration to Adjust Stability
Biases in Complex Dynamical System Models".
"""

from abc import ABC, abstractmethod

import numba
import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.forcing import Forcing
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.means import undo_averaging


class Run(ABC):
    """A run that starts at an equilibrium and can be extended.

    `columns` are the indices of the model's outputs that enter the terms, as anomalies from the
    equilibrium. The time series is stored for the first `window` steps only.
    """

    width: int
    """The number of terms."""

    def __init__(
        self,
        simulator: Simulator,
        equilibrium: Equilibrium,
        columns: Array,
        stream: Stream,
        window: float,
    ) -> None:
        simulator.update_noise(equilibrium)
        simulator.start_run()
        self.simulator = simulator
        self.equilibrium = equilibrium
        self.columns = columns
        self.stream = stream
        self.state = equilibrium.state
        self.length = 0
        """The number of steps taken so far."""
        self._window = window
        self._equilibrium_outputs = equilibrium.outputs[columns, None]
        self._latest_outputs = self._equilibrium_outputs
        self._stored_chunks: list[Array] = []

    @property
    def series(self) -> Array:
        """The stored part of the time series, as (step, column)."""
        if not self._stored_chunks:
            return np.empty((0, len(self.columns)))
        return np.hstack(self._stored_chunks).T

    def extend(self, steps: int, blocks: int = 1) -> Array:
        """Take `steps` more steps, and return their moments as (block, term, term).

        The steps are divided evenly into consecutive blocks, from which errors can be estimated.
        """
        moments = np.zeros((blocks, self.width, self.width))
        block_edges = np.arange(blocks + 1) * steps // blocks
        for done in range(0, steps, self.simulator.chunk_steps):
            count = min(self.simulator.chunk_steps, steps - done)
            terms = np.empty((self.width, count))
            series = self._simulate_chunk(terms)
            if self.length < self._window:
                stored_steps = int(min(count, self._window - self.length))
                self._stored_chunks.append(series[:, :stored_steps].copy())
            self.length += count
            _accumulate_moments(moments, terms, np.clip(block_edges - done, 0, count))
        return moments

    def _write_lagged_anomalies(self, outputs: Array, target: Array) -> None:
        """Write the anomalies before each step to `target`, given the `outputs` after each step."""
        np.subtract(outputs[:, :-1], self._equilibrium_outputs, out=target[:, 1:])
        target[:, :1] = self._latest_outputs - self._equilibrium_outputs
        self._latest_outputs = outputs[:, -1:].copy()

    @abstractmethod
    def _simulate_chunk(self, terms: Array) -> Array:
        """Take the next steps, fill `terms` as (term, step), and return the series to store."""


class FixedRun(Run):
    """A run at fixed parameters, to which a first-order autoregressive model can be fitted.

    The terms are, in order: 1; the outputs' anomalies before the step; the step's normal random
    numbers, if their number is given as `sources`; and the outputs' changes over the step. With
    `denoise`, those changes leave out the step's own noise (App. H). `series` has the first
    `n_series_kept` of the outputs, or by default all.
    """

    def __init__(
        self,
        simulator: Simulator,
        equilibrium: Equilibrium,
        columns: Array,
        stream: Stream,
        window: float = 0,
        sources: int = 0,
        denoise: bool = False,
        n_series_kept: int | None = None,
    ) -> None:
        super().__init__(simulator, equilibrium, columns, stream, window)
        self._noise_sources = sources
        self._denoise = denoise
        self._stored_column_count = n_series_kept
        count = len(columns)
        self.width = 1 + 2 * count + sources
        self._anomaly_terms = slice(1, 1 + count)
        self._noise_terms = slice(1 + count, -count)
        self._change_terms = slice(-count, None)

    def extend(self, steps: int, blocks: int = 1) -> Array:
        """Return the moments of `steps` more steps, rescaled to the model's own noise amplitude."""
        scales = np.ones(self.width)
        scales[self._anomaly_terms] = scales[self._change_terms] = 1 / self.stream.amplitude
        return super().extend(steps, blocks) * np.outer(scales, scales)

    def _simulate_chunk(self, terms: Array) -> Array:
        segment = self.simulator.run_chunk(
            self.state,
            self.equilibrium.values,
            steps=terms.shape[1],
            columns=self.columns,
            stream=self.stream,
            with_reference=self._denoise,
        )
        self.state = segment.state
        outputs = segment.series
        if self.simulator.model.sampling == "mean":
            # Means over each step are smoother than snapshots, and would seem to recover slowly.
            outputs = undo_averaging(outputs, self._latest_outputs)
        after_step = outputs if segment.reference is None else segment.reference
        terms[0] = 1
        changes = terms[self._change_terms]
        changes[:, :1] = after_step[:, :1] - self._latest_outputs
        np.subtract(after_step[:, 1:], outputs[:, :-1], out=changes[:, 1:])
        self._write_lagged_anomalies(outputs, terms[self._anomaly_terms])
        if self._noise_sources and segment.normals is not None:
            terms[self._noise_terms] = segment.normals.T
        return segment.series[: self._stored_column_count]


class VariedRun(Run):
    """A run in which some parameters fluctuate, to measure their effects (steps 3 and 4, App. C).

    The parameters at `varied_indices` follow first-order autoregressive series about their values
    at the equilibrium. These have the standard deviations `amplitudes` and the lag-one correlation
    `persistence`, and are clipped to the lower and upper `bounds`.

    The terms are, in order: 1; the outputs' anomalies o before the step; the parameters' anomalies
    w, in units of their amplitudes; all products of an o and a w; and the outputs after the step,
    less those after the same step at unchanged parameters. `series` has the outputs, followed by
    the varied parameters.
    """

    def __init__(
        self,
        simulator: Simulator,
        equilibrium: Equilibrium,
        columns: Array,
        stream: Stream,
        varied_indices: Array,
        amplitudes: Array,
        persistence: float,
        bounds: tuple[Array, Array] | None = None,
        window: float = 0,
    ) -> None:
        super().__init__(simulator, equilibrium, columns, stream, window)
        count = len(varied_indices)
        self._varied_indices = varied_indices
        self._amplitudes = amplitudes
        self._persistence = persistence
        if bounds is None:
            bounds = np.full(count, -np.inf), np.full(count, np.inf)
        self._lower: Array = bounds[0]
        self._upper: Array = bounds[1]
        self._ar1_state = np.zeros(count)
        self._parameter_stream = stream.child("parameters")
        self.width = 1 + 2 * len(columns) + count * (1 + len(columns))

    def _simulate_chunk(self, terms: Array) -> Array:
        output_count, parameter_count = len(self.columns), len(self._varied_indices)
        steps = terms.shape[1]
        ends = np.cumsum([1, output_count, parameter_count, output_count * parameter_count])
        constant, anomalies, parameter_anomalies, products, differences = np.split(terms, ends)
        parameter_series = np.empty((parameter_count, steps))
        _fill_ar1_series(
            ar1_state=self._ar1_state,
            persistence=self._persistence,
            normals=self._parameter_stream.normals(steps, parameter_count),
            means=self.equilibrium.values[self._varied_indices],
            amplitudes=self._amplitudes,
            lower=self._lower,
            upper=self._upper,
            series=parameter_series,
            anomalies=parameter_anomalies,
        )
        segment = self.simulator.run_chunk(
            self.state,
            self.equilibrium.values,
            steps,
            self.columns,
            self.stream,
            Forcing(self._varied_indices, parameter_series),
            with_reference=True,
        )
        assert segment.reference is not None
        self.state = segment.state
        constant[:] = 1
        self._write_lagged_anomalies(segment.series, anomalies)
        products = products.reshape(output_count, parameter_count, steps)
        np.multiply(anomalies[:, None], parameter_anomalies, out=products)
        np.subtract(segment.series, segment.reference, out=differences)
        if self.length >= self._window:
            return segment.series  # It will not be stored, so the parameters need not be added.
        return np.vstack([segment.series, parameter_series])


@numba.njit(nogil=True, error_model="numpy")
def _fill_ar1_series(
    ar1_state: Array,
    persistence: float,
    normals: Array,
    means: Array,
    amplitudes: Array,
    lower: Array,
    upper: Array,
    series: Array,
    anomalies: Array,
) -> None:
    """Continue first-order autoregressive series of unit variance from `ar1_state`, in place.

    `series` receives them as (parameter, step), scaled by `amplitudes`, shifted to `means` and
    clipped to the bounds. `anomalies` receives the clipped series, converted back to unit scale.
    """
    innovation_std = np.sqrt(1 - persistence**2)
    for t in range(len(normals)):
        for i in range(len(ar1_state)):
            ar1_state[i] = persistence * ar1_state[i] + innovation_std * normals[t, i]
            anomalies[i, t] = ar1_state[i]
    for i in range(len(ar1_state)):
        mean, amplitude = means[i], amplitudes[i]
        low, high = lower[i], upper[i]
        inverse_amplitude = 1 / amplitude if amplitude > 0 else 0.0
        values, scaled = series[i], anomalies[i]
        for t in range(len(values)):
            values[t] = min(max(mean + amplitude * scaled[t], low), high)
            scaled[t] = (values[t] - mean) * inverse_amplitude


def _accumulate_moments(moments: Array, terms: Array, block_edges: Array) -> None:
    """Add to each block's `moments` the products of the `terms` of the steps between its edges."""
    for block in np.flatnonzero(np.diff(block_edges)):
        start, stop = block_edges[block : block + 2]
        if len(terms) < 24:  # With so few terms, a compiled loop is quicker than a matrix product.
            _add_products(moments[block], terms, start, stop)
        else:
            moments[block] += terms[:, start:stop] @ terms[:, start:stop].T


@numba.njit(nogil=True, fastmath={"reassoc", "contract"})
def _add_products(moments: Array, terms: Array, start: int, stop: int) -> None:
    """Add Z Zᵀ to the symmetric matrix `moments`, where Z is `terms[:, start:stop]`."""
    batch_steps = 512  # A batch of all terms stays in the cache while each pair is multiplied.
    for batch_start in range(start, stop, batch_steps):
        batch_stop = min(batch_start + batch_steps, stop)
        for i in range(len(terms)):
            for j in range(i + 1):
                term_i, term_j = terms[i, batch_start:batch_stop], terms[j, batch_start:batch_stop]
                total = 0.0
                for t in range(len(term_i)):
                    total += term_i[t] * term_j[t]
                moments[i, j] += total
                moments[j, i] = moments[i, j]


def compile_helpers() -> None:
    """Compile the numba functions that runs use, by calling each with dummy arguments."""
    vector = np.ones(1)
    matrix = Stream(0).normals(1, 1)
    _fill_ar1_series(vector, 0.5, matrix, vector, vector, vector, vector, matrix, matrix)
    _accumulate_moments(matrix[None], matrix, np.arange(2))
