"""Running a model at a constant forcing until it has plainly settled, oscillates or fails.

Only the model's outputs are used, so this serves programs and models that are not smooth. Real
programs drift, round their output and have internal variability. A control run at the starting
forcing measures the drift, which is subtracted from later runs, and the variability, which
`run_outcome` allows for.

Timescales are those of the starting model, as `settling/run_lengths.py` defines them.
"""

import math
from dataclasses import replace

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.settling.approach import MIN_RUN_STEPS, RELATIVE_NOISE_FLOOR
from tipcal.dynamics.settling.run_lengths import (
    LONG_RUN_TIMESCALES,
    MAX_TIMESCALES,
    require_affordable,
)
from tipcal.dynamics.stepped.disturbances import RANDOM_DIRECTIONS, Disturbances
from tipcal.dynamics.stepped.run_outcome import (
    SIGNIFICANT_SIGMAS,
    ConstantRun,
    Outcome,
    RunClassifier,
)
from tipcal.dynamics.stepped.run_statistics import decimal_resolution
from tipcal.dynamics.threshold_problem import ThresholdProblem
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.random import seed_sequence
from tipcal.simulation.rounding import SINGLE_PRECISION_EPSILON
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.time_means import linear_trend

_CONTROL_TIMESCALES = 48
"""The control run lasts this many timescales. The errors of its drift and variability fall as it
gets longer, and its cost rises."""
_FIRST_RECOVERY_TIMES = 12
"""A run is first judged after this many e-folding times of the previous run's recovery. With fewer
it must more often be extended, which launches a program again; more waste steps."""
_ROWS_PER_TIMESCALE = 500
"""A slow model's series are thinned to about this many rows in a timescale. Fewer rows save memory
and time, but alias fast oscillations."""


class ConstantRuns:
    """Makes the runs of one model at different forcings, beginning with the control run.

    The series of a run are first the outputs that the problem names, and then the other outputs.
    If a Python model has many others, a few random combinations of all outputs replace them.
    """

    def __init__(
        self,
        simulator: Simulator,
        problem: ThresholdProblem,
        equilibrium: Equilibrium,
        timescale: float,
    ) -> None:
        """Make the control run from `equilibrium`, whose `timescale` is given in steps."""
        require_affordable(problem.equilibration, timescale)
        self.simulator = simulator
        self.problem = problem
        self.timescale = max(timescale, 1)
        # A model that recovers at once still needs some thousands of steps near a threshold.
        self.max_steps = problem.equilibration.max_steps or MAX_TIMESCALES * max(self.timescale, 3)
        """The number of steps after which a run is left undecided."""
        self.generator = np.random.default_rng(seed_sequence(problem.seed, "constant runs"))
        self._start = equilibrium
        # An odd number does not hide an oscillation whose period is two steps.
        self._steps_per_row = int(self.timescale / _ROWS_PER_TIMESCALE) | 1
        other_columns = np.setdiff1d(np.arange(len(equilibrium.outputs)), problem.columns)
        self._columns = np.append(problem.columns, other_columns)
        """The indices of all outputs, with those that the problem names first."""

        self._disturbances: Disturbances | None = None
        self._projection: Array | None = None
        """The matrix that turns outputs into series, or None if they are the same."""
        self._disturbance_effect = np.zeros(0)
        """How far a disturbance of the state moves each series, on average."""
        if isinstance(simulator, PythonSimulator):
            values = equilibrium.values
            scales = simulator.scales(equilibrium.state, values, problem.on_the_way(values))
            disturbances = Disturbances.draw(
                simulator, equilibrium, scales, self.timescale, self.generator
            )
            self._disturbances = disturbances
            self._projection = self._random_projection(scales)
            self._disturbance_effect = self._mean_effect(simulator, disturbances)

        self.control, self._drift, drift_error = self._run_control()
        self._classifier = RunClassifier(
            control=self.control,
            drift_error=drift_error,
            disturbance_effect=self._disturbance_effect,
            timescale=self.timescale,
            max_steps=self.max_steps,
            steps_per_row=self._steps_per_row,
        )

    def as_outputs(self, levels: Array) -> Array:
        """Return a vector of all outputs: the problem's are taken from `levels`, others are NaN."""
        outputs = np.full(len(self._columns), np.nan)
        outputs[self.problem.columns] = levels[: len(self.problem.columns)]
        return outputs

    def run(
        self,
        previous: ConstantRun,
        forcing: float,
        min_steps: float = 0,
        max_steps: float = math.inf,
    ) -> ConstantRun:
        """Return the run at `forcing` that starts from the end of `previous`.

        Its length is tripled until its outcome is decided, or the limit on steps is reached.
        """
        parameter_values = self._parameters_at(forcing)
        state = previous.state
        if self._disturbances is not None:
            state = self._disturbances.apply(state, self.generator)
        max_steps = min(max_steps, self.max_steps)
        steps_wanted = max(self._first_length(previous), min_steps)
        steps_done = 0
        series = np.empty((len(previous.settled_mean), 0))
        self.simulator.report(
            f"it had settled at a forcing of {previous.forcing:.5g}; now trying {forcing:.5g}"
        )
        self.simulator.start_run()
        while True:
            steps = max(min(steps_wanted, max_steps - steps_done), MIN_RUN_STEPS)
            try:
                state, segment = self._simulate(state, parameter_values, steps)
            except ModelFailure as error:
                return replace(previous, forcing=forcing, outcome=Outcome.FAILS, failure=str(error))
            times = steps_done + self._steps_per_row * np.arange(1, segment.shape[1] + 1)
            drift = np.outer(self._drift, previous.steps_since_control + times)
            series = np.hstack([series, segment - drift])
            steps_done = int(times[-1])
            unclassified = replace(
                previous,
                forcing=forcing,
                state=state,
                steps_since_control=previous.steps_since_control + steps_done,
                resolution=self._resolution(segment),
            )
            run = self._classifier.classify(unclassified, series)
            if run.outcome is not Outcome.UNDECIDED or steps_done >= max_steps:
                return run
            steps_wanted = 2 * steps_done

    def kicked(self, run: ConstantRun, parameter_changes: Array) -> ConstantRun:
        """Return `run` with the state that it has after one recovery time at changed parameters."""
        parameter_values = self._parameters_at(run.forcing) + parameter_changes
        recovery_time = np.fmax(self.timescale, 1 / run.rate)
        state, segment = self._simulate(run.state, parameter_values, recovery_time)
        steps = segment.shape[1] * self._steps_per_row
        return replace(run, state=state, steps_since_control=run.steps_since_control + steps)

    def _first_length(self, previous: ConstantRun) -> float:
        """Return the number of steps after which the run that follows `previous` is judged."""
        if not previous.rate > 0:
            # Without a known rate, only a long run can tell an equilibrium from a slow passage.
            return LONG_RUN_TIMESCALES * self.timescale
        timescales = _FIRST_RECOVERY_TIMES / previous.rate / self.timescale
        # The previous recovery is not trusted to be more than twice as fast as the starting one.
        return np.clip(timescales, _FIRST_RECOVERY_TIMES / 2, LONG_RUN_TIMESCALES) * self.timescale

    def _parameters_at(self, forcing: float) -> Array:
        parameter_values = self._start.values.copy()
        parameter_values[self.problem.forcing_index] = forcing
        return parameter_values

    def _random_projection(self, scales: Array) -> Array | None:
        """Return the matrix, as (series, output), that condenses many outputs; None for few."""
        state, outputs = self._start.state, self._start.outputs
        named_count = len(self.problem.columns)
        if len(outputs) <= named_count + RANDOM_DIRECTIONS:
            return None
        # A Python model's outputs end with its state variables.
        sizes = np.append(np.abs(outputs[: -len(state)]), scales)
        normals = self.generator.standard_normal((RANDOM_DIRECTIONS, len(outputs)))
        combinations = divide_or_zero(normals, sizes[self._columns])
        return np.vstack([np.eye(named_count, len(outputs)), combinations])

    def _mean_effect(self, simulator: PythonSimulator, disturbances: Disturbances) -> Array:
        """Return the mean absolute change that the disturbances make in each series."""
        start = self._start
        changes = [
            simulator.outputs(start.state + shift, start.values) - start.outputs
            for shift in disturbances.shifts
        ]
        return np.abs(self._project(np.transpose(changes)[self._columns])).mean(axis=1)

    def _project(self, outputs: Array) -> Array:
        """Return the series, as (series, row), that belong to outputs of shape (output, row)."""
        return outputs if self._projection is None else self._projection @ outputs

    def _simulate(self, state: Array, parameter_values: Array, steps: float) -> tuple[Array, Array]:
        """Return the state after at least `steps`, and the thinned series as (series, row)."""
        stride = self._steps_per_row
        rows = math.ceil(steps / stride)
        rows_per_chunk = max(self.simulator.chunk_steps // stride, 1)
        chunks = []
        for rows_done in range(0, rows, rows_per_chunk):
            chunk_steps = stride * min(rows_per_chunk, rows - rows_done)
            segment = self.simulator.run(state, parameter_values, chunk_steps, self._columns)
            state = segment.state
            chunks.append(self._project(segment.series[:, stride - 1 :: stride]))
        return state, np.hstack(chunks)

    def _resolution(self, series: Array) -> Array:
        """Return the smallest change of each series that rounding cannot account for."""
        magnitudes = np.abs(series[:, -1])
        if not isinstance(self.simulator, PythonSimulator):
            return RELATIVE_NOISE_FLOOR * magnitudes + 2 * decimal_resolution(series, magnitudes)
        state, values = self._start.state, self._start.values
        step_rounding = self.simulator.rounding(state, values)[self._columns]
        if self._projection is not None:
            step_rounding = np.abs(self._projection) @ step_rounding
        if self.simulator.has_single_precision(state, values):
            # The rounding was measured at the start, and the state may have grown since.
            step_rounding = np.maximum(step_rounding, SINGLE_PRECISION_EPSILON * magnitudes)
        # Even without rounding, a trace of the value or of the disturbance counts as no change.
        negligible = 1e-10 * magnitudes + 1e-4 * self._disturbance_effect
        return negligible + 2 * self.timescale * step_rounding

    def _run_control(self) -> tuple[ConstantRun, Array, Array]:
        """Return the control run, each series' drift per step, and the error of that drift."""
        self.simulator.start_run()
        length = max(_CONTROL_TIMESCALES * self.timescale, 100)  # Statistics need enough rows.
        state, series = self._simulate(self._start.state, self._start.values, length)
        after_transient = series[:, series.shape[1] // 4 :]
        steps = after_transient.shape[1] * self._steps_per_row
        trend, residuals = linear_trend(after_transient)
        variability = residuals.std(axis=1)

        # The change along a line fitted to n independent samples has the variance 12 σ² / n.
        independent_samples = steps / (2 * self.timescale)
        trend_error = SIGNIFICANT_SIGMAS * variability * math.sqrt(12 / independent_samples)
        drift = np.where(np.abs(trend) > trend_error, trend, 0) / steps
        # The drift need not stay constant, so a quarter of it is added to its error.
        drift_error = (trend_error + np.abs(trend) / 4) / steps
        final_level = after_transient.mean(axis=1) + drift * steps / 2
        control = ConstantRun(
            forcing=self._start.values[self.problem.forcing_index],
            outcome=Outcome.SETTLED,
            state=state,
            steps_since_control=0,
            settled_mean=final_level,
            variability=variability,
            resolution=self._resolution(series),
            trend=np.zeros_like(final_level),
            extremes=np.array([final_level, final_level]),
            rate=1 / self.timescale,
        )
        return control, drift, drift_error
