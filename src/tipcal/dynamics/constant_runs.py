"""Running a model at a constant forcing until it has plainly settled, oscillates or fails.

Only its outputs are used, so this serves programs and models that are not smooth. Real programs
drift, round their output and have some weather of their own. A control run at the starting forcing
measures the drift, which is subtracted, and the variability, which every test allows for. A run
that shows nothing clearly by its longest length is undecided.
"""

import math
from dataclasses import astuple, dataclass, replace
from enum import Enum, auto

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.approach import JITTER, SHORTEST
from tipcal.dynamics.run_statistics import (
    angular_frequency_of,
    crossing_times,
    decimal_resolution,
    linear_trend,
    recovery_rate,
    recurrence,
)
from tipcal.dynamics.threshold_problem import ThresholdProblem
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.random import seed_sequence
from tipcal.simulation.rounding import SINGLE
from tipcal.simulation.simulator import Simulator

LONGEST_RUN = 3000
"""In timescales of the starting model, unless `equilibration.max_steps` is given."""

_CONTROL, _SHORTEST_RUN = 48, 6  # timescales
_E_FOLDINGS = 12  # of the last recovery: the first length to try
_SETTLED = 0.03  # of a run's whole move: what its second half may still move
_DISTURBANCE = 1e-4  # of each variable's size, where the state can be set
_PROJECTIONS = 4  # random combinations of a large state that are watched
_PATIENT = 100  # timescales after which a disturbance need no longer have died away altogether
_LASTING = 0.97  # of its size a quarter of the run earlier: such an oscillation has not decayed
_CYCLES = 16  # in half a run: fewer do not show whether an oscillation lasts
_ROWS_PER_TIMESCALE = 500  # at most; a slower model's runs are thinned
# Times the control run's variability. Noise is amplified as a threshold nears, about fivefold at
# 4 % from a Hopf point and fiftyfold at 0.04 %. In between, it cannot be told from a small cycle.
_AMPLIFIED, _SELF_SUSTAINED = 5, 50


class Outcome(Enum):
    SETTLED = auto()
    OSCILLATES = auto()
    FAILS = auto()
    UNDECIDED = auto()


@dataclass(frozen=True)
class ConstantRun:
    """Its arrays have one entry for each series that is watched."""

    forcing: float
    outcome: Outcome
    state: Array
    elapsed: int
    """The steps that have led to this state since the control run."""
    level: Array
    """The mean of its last quarter, less the drift."""
    variability: Array
    """The standard deviation about that level."""
    resolution: Array
    """The least change that rounding cannot account for."""
    trend: Array
    """The change over its second half, by which the level may still be off."""
    extremes: Array
    """The lowest and the highest levels of its second half, as (2, series)."""
    rate: float = math.nan
    """Of its recovery, in e-foldings per step; NaN if that could not be seen."""
    angular_frequency: float = 0.0
    """Of its oscillation or its ringing, in radians per step."""
    unseen_decay: float = 0.0
    """An oscillation may still decay unseen at this share of the starting rate of recovery."""
    problem: str = ""

    @property
    def uncertainty(self) -> Array:
        """How far the level may be from that of the equilibrium."""
        return 3 * self.variability + 2 * np.abs(self.trend) + self.resolution


class ConstantRuns:
    """Makes the runs of one model along one forcing, beginning with the control run."""

    def __init__(
        self,
        simulator: Simulator,
        question: ThresholdProblem,
        equilibrium: Equilibrium,
        timescale: float,
    ) -> None:
        """`timescale` is the slowest recovery that is known at `equilibrium`, in steps."""
        self.simulator, self.question, self.start = simulator, question, equilibrium
        self.timescale = max(timescale, 1)
        self.longest = question.equilibration.max_steps or LONGEST_RUN * max(self.timescale, 3)
        """The steps after which a run is undecided."""
        self.generator = np.random.default_rng(seed_sequence(question.seed, "constant runs"))
        self._stride = int(self.timescale / _ROWS_PER_TIMESCALE) | 1  # odd, so that a flip shows
        others = np.setdiff1d(np.arange(len(equilibrium.outputs)), question.columns)
        self._columns = np.append(question.columns, others)
        """The outputs that are read. The question's are also the first series that are watched."""
        self._weights: Array | None = None
        self._disturbances = np.zeros((0, 0))
        self._felt = np.zeros(0)
        """How far a disturbance moves each series."""
        if isinstance(simulator, PythonSimulator):
            self._prepare_disturbances(simulator)
        self._drift = self._drift_error = np.zeros(1)
        """Of each series in a step."""
        self.control = self._run_control()

    def outputs(self, levels: Array) -> Array:
        """Return a vector of all outputs that has the question's `levels`, and otherwise NaN."""
        outputs, columns = np.full(len(self._columns), np.nan), self.question.columns
        outputs[columns] = levels[: len(columns)]
        return outputs

    def run(
        self, origin: ConstantRun, forcing: float, least: float = 0, most: float = math.inf
    ) -> ConstantRun:
        """Return what the model does at `forcing` after `origin`, in `least` to `most` steps."""
        values, state = self._values_at(forcing), self._disturbed(origin.state)
        most = min(most, self.longest)
        # If weather hid the last recovery, only a long run can tell rest from a slow passage.
        first = _E_FOLDINGS / origin.rate if origin.rate > 0 else math.inf
        first = np.clip(first / self.timescale, _SHORTEST_RUN, _PATIENT) * self.timescale
        more = max(first, least, SHORTEST)
        series = np.empty((len(origin.level), 0))
        self.simulator.start_run()
        while True:
            done = series.shape[1] * self._stride
            try:
                state, rows = self._trace(state, values, max(min(more, most - done), SHORTEST))
            except ModelFailure as failure:
                return replace(origin, forcing=forcing, outcome=Outcome.FAILS, problem=str(failure))
            times = origin.elapsed + done + self._stride * np.arange(1, rows.shape[1] + 1)
            series = np.hstack([series, rows - np.outer(self._drift, times)])
            ended = replace(origin, forcing=forcing, state=state, elapsed=int(times[-1]))
            steps = series.shape[1] * self._stride
            result = self._judged(ended, series, self._resolution(rows))
            if result.outcome is not Outcome.UNDECIDED or steps >= most:
                return result
            more = 2 * steps

    def kicked(self, origin: ConstantRun, changes: Array) -> ConstantRun:
        """Return `origin` after one recovery time with these `changes` of the parameters."""
        values = self._values_at(origin.forcing) + changes
        state, rows = self._trace(origin.state, values, np.fmax(self.timescale, 1 / origin.rate))
        return replace(origin, state=state, elapsed=origin.elapsed + rows.shape[1] * self._stride)

    def _values_at(self, forcing: float) -> Array:
        values = self.start.values.copy()
        values[self.question.which] = forcing
        return values

    def _prepare_disturbances(self, simulator: PythonSimulator) -> None:
        """A visible state is disturbed before each run, or it could stay where it is unstable.

        Of a random shift, only the part that dies away is used, so that conserved totals are kept.
        """
        (values, state, outputs), own = astuple(self.start), len(self.question.columns)
        given, steps = np.abs(list(simulator.model.state.values())), math.ceil(self.timescale)
        sizes = np.max([np.abs(state), 1e3 * simulator.noise_std, 1e-3 * given], axis=0)
        stall = steps * simulator.state_rounding(state, values)
        shifts = self.generator.standard_normal((_PROJECTIONS, len(state)))
        shifts = _keeping_signs(state, shifts * np.maximum(_DISTURBANCE * sizes, 10 * stall))
        plain, *ends = (simulator.advance(state + s, values, steps)[0] for s in (0, *shifts))
        most = 3 * np.abs(shifts).max(axis=0)  # Weather would amplify a shift without end.
        self._disturbances = np.clip(shifts - (ends - plain), -most, most)
        if len(outputs) > own + _PROJECTIONS:
            scale = np.append(np.abs(outputs[: -len(state)]), sizes)[self._columns]
            mixed = divide_or_zero(
                self.generator.standard_normal((_PROJECTIONS, len(scale))), scale
            )
            self._weights = np.vstack([np.eye(own, len(scale)), mixed])
        moved = [simulator.outputs(state + shift, values) - outputs for shift in self._disturbances]
        self._felt = np.abs(self._watched(np.transpose(moved)[self._columns])).mean(axis=1)

    def _disturbed(self, state: Array) -> Array:
        if not self._disturbances.size:
            return state
        weights = self.generator.standard_normal(len(self._disturbances))
        return state + _keeping_signs(state, weights / np.linalg.norm(weights) @ self._disturbances)

    def _watched(self, rows: Array) -> Array:
        return rows if self._weights is None else self._weights @ rows

    def _trace(self, state: Array, values: Array, steps: float) -> tuple[Array, Array]:
        """Return the last state, and the watched series as (series, row)."""
        stride, pieces = self._stride, []
        rows, per_piece = math.ceil(steps / stride), max(self.simulator.chunk_steps // stride, 1)
        for done in range(0, rows, per_piece):
            count = stride * min(per_piece, rows - done)
            segment = self.simulator.run_long(state, values, count, self._columns)
            state = segment.state
            pieces.append(self._watched(segment.series[:, stride - 1 :: stride]))
        return state, np.hstack(pieces)

    def _resolution(self, rows: Array) -> Array:
        """Return the least change of each series that rounding cannot account for."""
        size = np.abs(rows[:, -1])
        if not isinstance(self.simulator, PythonSimulator):
            return JITTER * size + 2 * decimal_resolution(rows, size)
        rounding = self.simulator.rounding(self.start.state, self.start.values)[self._columns]
        if self._weights is not None:
            rounding = np.abs(self._weights) @ rounding
        if self.simulator.has_single_precision(self.start.state, self.start.values):
            rounding = np.maximum(rounding, SINGLE * size)  # The state may have grown since.
        return 1e-10 * size + 1e-4 * self._felt + 2 * self.timescale * rounding

    def _run_control(self) -> ConstantRun:
        self.simulator.start_run()
        equilibrium = self.start
        state, rows = self._trace(
            equilibrium.state, equilibrium.values, max(_CONTROL * self.timescale, 100)
        )
        late = rows[:, rows.shape[1] // 4 :]
        steps, (trend, residual) = late.shape[1] * self._stride, linear_trend(late)
        variability = residual.std(axis=1)
        # Three standard errors of a trend in red noise that lasts a timescale.
        error = 3 * variability * math.sqrt(24 * self.timescale / steps)
        self._drift = np.where(np.abs(trend) > error, trend, 0) / steps
        self._drift_error = (error + np.abs(trend) / 4) / steps
        level = late.mean(axis=1) + self._drift * steps / 2
        return ConstantRun(
            forcing=equilibrium.values[self.question.which],
            outcome=Outcome.SETTLED,
            state=state,
            elapsed=0,
            level=level,
            variability=variability,
            resolution=self._resolution(rows),
            trend=0 * level,
            extremes=np.array([level, level]),
            rate=1 / self.timescale,
        )

    def _judged(self, ended: ConstantRun, series: Array, resolution: Array) -> ConstantRun:
        """Return the run with its outcome. `ended` has its last state, but its origin's figures."""
        rows, weather = series.shape[1], self.control.variability
        late, steps = series[:, rows // 2 :], rows * self._stride
        trend, residual = linear_trend(late)
        last = late[:, late.shape[1] // 2 :]
        result = replace(
            ended,
            outcome=Outcome.UNDECIDED,
            level=last.mean(axis=1),
            variability=np.maximum(last.std(axis=1), weather),
            resolution=resolution,
            trend=trend,
            extremes=np.array([late.min(axis=1), late.max(axis=1)]),
            rate=math.nan,
            angular_frequency=0.0,
        )
        tolerance = _SETTLED * np.ptp(np.column_stack([ended.level, series]), axis=1)
        if self._felt.any() and steps < _PATIENT * self.timescale:
            tolerance = np.minimum(tolerance, np.where(self._felt, self._felt / 100, np.inf))
        scatter, allowed = residual.std(axis=1), tolerance + resolution
        noise = np.clip(scatter, weather, _AMPLIFIED * weather)
        # Weather may also grow with the forcing, as long as it stays weak and irregular.
        is_weak = scatter < np.abs(result.level - self.control.level) / 10
        for i in np.flatnonzero(is_weak & (scatter > noise + allowed / 5)):
            if _lasts(residual[i], 0.8, 1.25) and recurrence(residual[i]) < 0.5:
                noise[i] = scatter[i]
        has_settled = (
            (np.abs(trend) <= allowed + 3 * noise + self._drift_error * steps / 2)
            & (scatter <= allowed / 2 + noise)
            & (np.abs(residual).max(axis=1) <= allowed + 5 * noise)
        )
        if has_settled.all():
            drift = np.minimum(self._drift_error * steps, 3 * np.abs(trend))
            floor = 6 * noise + resolution + tolerance / 3 + drift
            return self._with_recovery(result, series, floor)
        is_large = ~has_settled & (scatter > _SELF_SUSTAINED * weather + 5 * resolution)
        most_growth = math.inf if steps >= self.longest else 1.2  # It may yet end in a jump.
        for i in np.flatnonzero(is_large) if steps >= self.longest / 10 else ():
            if _lasts(residual[i], _LASTING, most_growth):
                frequency = angular_frequency_of(residual[i], scatter[i] / 3) / self._stride
                result = replace(result, outcome=Outcome.OSCILLATES, angular_frequency=frequency)
                return replace(result, unseen_decay=8 * (1 - _LASTING) * self.timescale / steps)
        return result

    def _with_recovery(self, run: ConstantRun, series: Array, floor: Array) -> ConstantRun:
        """Return a settled run with the slowest recovery that any series shows above `floor`."""
        rates = np.array(list(map(recovery_rate, series, floor)))
        if np.isnan(rates).all():
            return replace(run, outcome=Outcome.SETTLED)
        slowest = int(np.nanargmin(rates))
        frequency = angular_frequency_of(series[slowest] - run.level[slowest], floor[slowest])
        return replace(
            run,
            outcome=Outcome.SETTLED,
            rate=rates[slowest] / self._stride,
            angular_frequency=frequency / self._stride,
        )


def _lasts(swings: Array, least_growth: float, most_growth: float) -> bool:
    """Return whether there are many swings, whose size changes by a factor within these bounds."""
    earlier, later = (half.std() for half in np.array_split(swings, 2))
    is_many = len(crossing_times(swings, swings.std() / 3)) >= 2 * _CYCLES
    return is_many and least_growth * earlier <= later <= most_growth * earlier


def _keeping_signs(state: Array, shift: Array) -> Array:
    """A variable near zero may be unable to turn negative, so it is shifted upwards."""
    return np.where(np.abs(state) < 2 * np.abs(shift), np.abs(shift), shift)
