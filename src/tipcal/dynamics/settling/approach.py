"""Running a model towards equilibrium in a few long segments, judged by its outputs alone.

This serves programs, whose state is hidden and which must be launched anew for every segment. After
each segment, the outputs are fitted as a limit plus decaying exponentials (`decay`). The fit tells
how far they still are from equilibrium, and how long the next segment should be. A series has one
row for each step of the model.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.settings import Equilibration
from tipcal.dynamics.settling.decay import ModalFit, VectorFitter
from tipcal.dynamics.settling.run_lengths import PLAIN_TOLERANCE, step_limit
from tipcal.errors import NotSettled
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.simulator import Simulator

MIN_RUN_STEPS = 32
"""The fewest steps in a run. Fewer would not determine several modes, and more would be wasted on
a model that recovers within a few steps."""
RELATIVE_NOISE_FLOOR = 1e-6
"""Changes below this fraction of a value may come from printed digits or iterative solvers. With a
lower floor such models never seem to settle; a higher one hides small oscillations."""
RETURN_FRACTION = 0.3
"""When a change of parameters is undone, a model has returned if it is left with at most this
fraction of the displacement. A smaller fraction takes a slow return for tipping, and a larger one
overlooks a small jump that comes on top of a smooth response."""

_HIDDEN_MODE_FACTOR = 4
"""A program's first run is long enough to settle a mode that is this many times slower than the
timescale. A larger factor wastes steps, and a smaller one more often needs a second launch."""
_MAX_EXTENSION = 3
"""A segment is at most this many times as long as the run so far. A larger factor saves launches,
but trusts the fit further beyond its data, and so may waste steps."""
_SUSTAINED_CROSSINGS = 200
"""An output oscillates without end if it crosses its mean this often in the second half of the
run, and keeps its amplitude. Fewer would give up on a weakly damped oscillation; more cost time."""
_SUSTAINED_AMPLITUDE = 0.95
"""An oscillation keeps its amplitude if the last quarter of the run has this fraction of the
quarter before. Nearer to 1, the chance variations of chaos would pass for decay."""


@dataclass(frozen=True)
class SettlingRun:
    """A run towards equilibrium, as far as it has got. Properties have one entry per series."""

    state: Array
    """The model's state after the last step."""
    series: Array
    """The outputs that must settle, as (output, row)."""
    last_outputs: Array
    """All of the model's outputs after the last step. Any that was not read is zero."""

    @property
    def rows(self) -> int:
        return self.series.shape[1]

    @cached_property
    def fitter(self) -> VectorFitter:
        """The fitter of the series without their first quarter, which is the least linear."""
        return VectorFitter(self.series[:, self.rows // 4 :])

    @property
    def fit(self) -> ModalFit:
        """The best fit of the series as a limit plus decaying modes."""
        return self.fitter.best

    @property
    def output_range(self) -> Array:
        """The range (maximum minus minimum) that each output has covered."""
        return np.ptp(self.series, axis=1)

    @property
    def noise_floor(self) -> Array:
        """The change in each output that numerical noise could account for."""
        return RELATIVE_NOISE_FLOOR * (np.abs(self.series[:, -1]) + self.output_range)

    @property
    def remaining_distance(self) -> Array:
        """The largest distance from its limit that each output is still expected to have.

        It is the distance that the fit predicts, plus the largest of the fit's recent residuals.
        """
        recent_residuals = self.fit.residuals[:, -self.rows // 8 :]
        return self.fit.remaining_distance(self.fit.rows) + np.abs(recent_residuals).max(axis=1)

    def equilibrium(self, parameter_values: Array, columns: Array) -> Equilibrium:
        """Return the last state, with the outputs at indices `columns` set to their limits."""
        outputs = self.last_outputs.copy()
        outputs[columns] = self.fit.limit
        return Equilibrium(parameter_values, self.state, outputs)


def run_until_settled(
    simulator: Simulator,
    state: Array,
    parameter_values: Array,
    columns: Array,
    first_steps: float,
    max_steps: float,
    scaled_errors: Callable[[SettlingRun], Array],
) -> SettlingRun:
    """Return a run from `state` in which the outputs at indices `columns` have settled.

    `scaled_errors` gives each output's error divided by its tolerance. The run starts with
    `first_steps` steps, and is extended until no scaled error exceeds 1. Raises `NotSettled` if
    the model keeps oscillating, or has not settled after `max_steps`.
    """
    model = simulator.model
    columns_to_read = np.append(columns, np.arange(len(model.observables)))
    series = np.empty((len(columns), 0))
    steps = max(MIN_RUN_STEPS, int(min(first_steps, max_steps)))
    while True:
        segment = simulator.run(state, parameter_values, steps, columns_to_read)
        state = segment.state
        series = np.hstack([series, segment.series[: len(columns)]])
        last_outputs = np.zeros(len(model.outputs))
        last_outputs[columns_to_read] = segment.series[:, -1]
        if simulator.has_visible_state:
            last_outputs[-len(state) :] = state

        run = SettlingRun(state, series, last_outputs)
        errors = scaled_errors(run)
        if errors.max() <= 1:
            return run
        worst = int(errors.argmax())
        _require_chance_of_settling(series[worst], model.outputs[columns[worst]], max_steps)
        steps_allowed = max(max_steps - run.rows, MIN_RUN_STEPS)
        steps = int(min(_further_steps_needed(run, worst, errors[worst]), steps_allowed))


def settle_by_outputs(
    simulator: Simulator,
    state: Array,
    parameter_values: Array,
    settings: Equilibration,
    timescale: float | None,
) -> Equilibrium:
    """Return the end of a run in which every output has come near to its limit.

    The distance that may remain is the tolerance times the range that the output has covered, plus
    its numerical noise. The first segment is meant to be long enough for that.
    """
    tolerance = settings.tolerance or PLAIN_TOLERANCE
    # Without a timescale, guess a short one, which the shortest run spans twice.
    timescale_guess = timescale or MIN_RUN_STEPS / 2
    first_steps = settings.steps + _HIDDEN_MODE_FACTOR * np.log(1 / tolerance) * timescale_guess
    max_steps = step_limit(settings, timescale)

    def scaled_errors(run: SettlingRun) -> Array:
        # The largest residual can be several times their root mean square. But residuals above the
        # noise floor come from a poor fit, and are no reason to stop.
        noise = np.minimum(10 * run.fit.noise, run.noise_floor)
        rounding = 1e-14 * np.abs(run.series[:, -1])
        return divide_or_zero(
            run.remaining_distance, tolerance * run.output_range + noise + rounding
        )

    columns = np.arange(len(simulator.model.outputs))
    run = run_until_settled(
        simulator, state, parameter_values, columns, first_steps, max_steps, scaled_errors
    )
    return Equilibrium(parameter_values, run.state, run.last_outputs)


def oscillation_message(name: str) -> str:
    """Return the message for a model whose variable `name` never stops oscillating."""
    return (
        f"the model oscillates or is chaotic: without noise, {name} keeps moving up and down. "
        "It reaches no fixed point, and so has no eigenvalue to tune"
    )


def drift_message(name: str, steps: int) -> str:
    """Return the message for a model whose variable `name` is still moving after `steps`."""
    return (
        f"the model did not settle to a fixed point in {steps:.3g} noise-free steps: "
        f"{name} is still drifting. If it is merely slow, raise equilibration.max_steps"
    )


def _further_steps_needed(run: SettlingRun, output: int, scaled_error: float) -> float:
    """Return the further steps after which the fit predicts half the tolerated error in `output`.

    If the predicted distance from the limit is already lost in the noise, the fit is no guide, and
    the run is about doubled.
    """
    fit = run.fit
    candidates = run.rows * np.geomspace(1 / 2, _MAX_EXTENSION, 21)
    distance_now = fit.remaining_distance(fit.rows)[output]
    if distance_now > fit.noise[output]:
        distances = np.array(
            [fit.remaining_distance(fit.rows + steps)[output] for steps in candidates]
        )
        is_enough = distances / distance_now * scaled_error < 0.5
    else:
        is_enough = candidates > run.rows
    return candidates[is_enough][0] if is_enough.any() else candidates[-1]


def _require_chance_of_settling(series: Array, name: str, max_steps: float) -> None:
    """Raise `NotSettled` if one output's series oscillates undamped, or has reached `max_steps`."""
    quarter = len(series) // 4
    second_half = series[-2 * quarter :]
    crossings = np.count_nonzero(np.diff(second_half > second_half.mean()))
    earlier_std, later_std = second_half.reshape(2, quarter).std(axis=1)
    if crossings > _SUSTAINED_CROSSINGS and later_std > _SUSTAINED_AMPLITUDE * earlier_std:
        raise NotSettled(
            f"{oscillation_message(name)}. If that is a seasonal cycle, let each row span whole "
            "years"
        )
    if len(series) >= max_steps:
        raise NotSettled(drift_message(name, len(series)))
