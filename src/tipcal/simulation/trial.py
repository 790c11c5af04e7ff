"""A few short runs that check whether an external program behaves as its `Executable` says.

The program must take its noise from the seed or the noise file that it is given. It must write one
row of output after each step, read its parameters in full, and continue exactly from its restart.
A fault in any of these would otherwise give wrong results without an error.
"""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ConfigError, ModelFailure
from tipcal.model.templates import PRINTED_PRECISION
from tipcal.simulation.output import name_of_output
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import RunSegment

if TYPE_CHECKING:
    from tipcal.simulation.external import ExternalSimulator

PULSE_METHOD_ADVICE = (
    "A program needs no noise if it is kicked through a forcing that it has: give "
    "`pulse: {parameter: NAME}` and `method: auto`."
)

_STEPS = 32
"""The length of a trial run. A longer one costs more of a slow program's time, and a shorter one
may move too little for a fault to show in the printed digits."""
_HALF = _STEPS // 2
_MANY_DIGIT_FACTOR = 1 + 7e-15 * np.pi
"""This factor is too near 1 to change a result, but makes a value print with all its digits."""


class ProgramTrial:
    """The checks of one program at its starting parameters. A fault raises a ConfigError."""

    def __init__(self, simulator: "ExternalSimulator", may_be_chaotic: bool) -> None:
        self.simulator = simulator
        self.may_be_chaotic = may_be_chaotic
        # Chaos soon parts two runs whose parameters or restarts differ in their last digits.
        self._compared_steps = 1 if may_be_chaotic else _HALF
        self.values = simulator.setup.values
        self.model = simulator.model
        self.program = self.model.command[0]

    def check_noise(self, state: Array) -> Array:
        """Check that the seed alone decides the noise. Return a state that noise has disturbed."""
        first, repeated, reseeded = (
            self._run(state, self.values, _STEPS, Stream(seed, "verify")) for seed in (0, 0, 1)
        )
        origin = "noise file" if self.model.noise_file else "seed"
        if not np.array_equal(first.series[:, -_STEPS:], repeated.series[:, -_STEPS:]):
            raise ConfigError(
                f"two runs of {self.program} with the same {origin} gave different series. "
                "The paired method compares runs that share their noise, so the program must "
                f"take all its randomness from the {origin}."
            )
        if np.array_equal(first.series[:, -_STEPS:], reseeded.series[:, -_STEPS:]):
            raise ConfigError(
                f"another {origin} did not change the output of {self.program}. The program must "
                f"use it, and write enough digits for the noise to show. {PULSE_METHOD_ADVICE}"
            )
        self._refuse_repeated_last_row(np.vstack([first.series, reseeded.series]), _STEPS)
        if first.series.shape[1] > _STEPS and not np.array_equal(
            first.series[:, 0], reseeded.series[:, 0], equal_nan=True
        ):
            fault = "row 1 is not the starting state, as it depends on noise"
            raise self._extra_row_error(_STEPS, fault)
        return first.state

    def check_restarts(self, state: Array) -> None:
        """Check that, without noise, two runs in a row agree with one of twice the length."""
        series = self._compare_split_run(state, self.values)
        last_digits = 10 * PRINTED_PRECISION * np.abs(series).max(axis=1)
        if (np.ptp(series, axis=1) <= last_digits).all():
            # At an equilibrium, a program that ignores its restart would not show it. A change of
            # 0.1 % in the parameters makes the model move, unless it makes it fail.
            with contextlib.suppress(ModelFailure):
                self._compare_split_run(state, self._scale_varied(self.values, 1.001))

    def _compare_split_run(self, state: Array, values: Array) -> Array:
        """Return the outputs of a run without noise, if it agrees with one made in two halves."""
        first_run = self._run(state, values, _HALF)
        self._refuse_repeated_last_row(first_run.series, _HALF)
        first_half = first_run.series[:, -_HALF:]
        try:
            return self._unbroken_run_if_alike(state, values, first_half, first_run.state)
        except ConfigError:
            # A program that draws its own random numbers never repeats a run, so none compare.
            if self.may_be_chaotic and (self._outputs(state, values, _HALF) != first_half).any():
                return first_half
            raise

    def _unbroken_run_if_alike(
        self, state: Array, values: Array, first_half: Array, state_halfway: Array
    ) -> Array:
        """Return the outputs of a whole run, if they agree with its two halves."""
        second_half = self._outputs(state_halfway, values, _HALF)
        unbroken = self._run_with_all_digits(state, values, first_half)
        if not self._begins_with(unbroken, first_half):
            raise ConfigError(
                f"without noise, two runs of {self.program} from one state begin differently. It "
                "must write one row after each step, and draw no random numbers of its own."
            )
        # The tolerance is wide, since a restart may be rounded, or omit a scheme's earlier steps.
        split = np.hstack([first_half, second_half[:, : self._compared_steps]])
        if _differ(unbroken, split, fraction_of_range=0.1):
            raise ConfigError(
                f"without noise, two runs of {self.program} in a row differ from one of twice the "
                f"length. It must write its whole state to {', '.join(self.model.restart_out)}, "
                f"continue from {', '.join(self.model.restart_in)}, and add no noise when "
                "${noise} is 0."
            )
        return unbroken

    def _run_with_all_digits(self, state: Array, values: Array, first_half: Array) -> Array:
        """Return the outputs of a whole run, for which the parameters are written at full length.

        A program that reads fixed columns may work with round starting values, and misread those
        of a search. That is the fault if this run departs from `first_half`, while a run at the
        round `values` does not.
        """
        with contextlib.suppress(ModelFailure):
            outputs = self._outputs(state, self._scale_varied(values, _MANY_DIGIT_FACTOR), _STEPS)
            if self._begins_with(outputs, first_half):
                return outputs
        outputs = self._outputs(state, values, _STEPS)
        if not self._begins_with(outputs, first_half):
            return outputs  # The digits are not the cause, and the caller reports the difference.
        name = self.simulator.setup.varied[0]
        raise ConfigError(
            f"{self.program} misreads its parameters when they are written with all their digits, "
            f"as if it read fixed columns. Give each its width, as in ${{{name}:10.7f}}."
        )

    def _scale_varied(self, values: Array, factor: float) -> Array:
        """Return `values` with each varied parameter divided by `factor`.

        One that would then leave its bounds is multiplied by `factor` instead.
        """
        setup = self.simulator.setup
        bounds = [setup.bounds.get(name, (-np.inf, np.inf)) for name in self.model.parameters]
        lower, upper = np.transpose(bounds)
        divided = values / factor
        scaled = np.where((lower <= divided) & (divided <= upper), divided, values * factor)
        is_varied = np.isin(list(self.model.parameters), setup.varied)
        return np.where(is_varied, scaled, values)

    def _run(
        self, state: Array, values: Array, steps: int, stream: Stream | None = None
    ) -> RunSegment:
        """Return a run. If it took one launch, its series includes any extra row of the output."""
        simulator = self.simulator
        all_columns = np.arange(len(self.model.outputs))
        segment = simulator.run(state, values, steps, all_columns, stream)
        if steps > simulator.chunk_steps:
            return segment
        return RunSegment(segment.state, simulator.last_output)

    def _outputs(self, state: Array, values: Array, steps: int) -> Array:
        """Return the outputs of a run without noise, as (output, step)."""
        return self._run(state, values, steps).series[:, -steps:]

    def _refuse_repeated_last_row(self, series: Array, steps: int) -> None:
        """Raise an error if the output has an extra row that is a copy of the one before it."""
        repeats_previous = (series[:, 1:] == series[:, :-1]).all(axis=0)
        if series.shape[1] > steps and repeats_previous[-1] and not repeats_previous[:-1].any():
            raise self._extra_row_error(steps, f"row {steps + 1} repeats the one before it")

    def _extra_row_error(self, steps: int, fault: str) -> ConfigError:
        return ConfigError(
            f"{name_of_output(self.model)} has {steps + 1} rows for {steps} steps, and {fault}. "
            "Write one row after each step; only the starting state may be added, as the first."
        )

    def _begins_with(self, series: Array, first_half: Array) -> bool:
        """Return whether a run's first half begins like another run's, to 1 % of its range."""
        beginning = first_half[:, : self._compared_steps]
        return not _differ(series[:, :_HALF], beginning, fraction_of_range=0.01)


def _differ(series: Array, other: Array, fraction_of_range: float) -> bool:
    """Return whether two series, as (output, step), differ by more than printing can explain.

    A `fraction_of_range` of each output's range in `series` is allowed as well. The `other` may be
    shorter, and is then compared with the beginning.
    """
    printing_error = PRINTED_PRECISION * np.abs(series).max(axis=1)
    tolerance = fraction_of_range * np.ptp(series, axis=1) + printing_error
    return bool((np.abs(series[:, : other.shape[1]] - other).max(axis=1) > tolerance).any())
