"""A few short runs that show whether a program does what its description promises."""

from typing import TYPE_CHECKING

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ConfigError, ModelFailure
from tipcal.simulation.output import name_of_output
from tipcal.simulation.random import Stream

if TYPE_CHECKING:
    from tipcal.simulation.external import ExternalSimulator

KICK_INSTEAD = (
    "A program needs no noise if it is kicked through a forcing that it has: give "
    "`pulse: {parameter: NAME}` and `method: auto`."
)

_NOISY, _QUIET = 32, 16  # steps
_LONG = 1 + 7e-15 * np.pi  # This changes no result, but makes a value take all its digits.
_STIR = 1.001  # moves a model that is at rest
_PRINTED = 1e-6  # of a value: its last digit may differ so much


class Trial:
    def __init__(self, simulator: "ExternalSimulator", values: Array) -> None:
        self.simulator, self.values, self.model = simulator, values, simulator.model
        self.program = self.model.command[0]

    def with_noise(self, state: Array) -> Array:
        """Returns a state that the noise has disturbed."""
        (end, first), (_, again), (_, other) = (
            self._run(state, self.values, _NOISY, Stream(seed, "verify")) for seed in (0, 0, 1)
        )
        what = "noise file" if self.model.noise_file else "seed"
        if not np.array_equal(first[:, -_NOISY:], again[:, -_NOISY:]):
            raise ConfigError(
                f"two runs of {self.program} with the same {what} gave different series. "
                "The paired method compares runs that share their noise, so the program must "
                f"take all its randomness from the {what}."
            )
        if np.array_equal(first[:, -_NOISY:], other[:, -_NOISY:]):
            raise ConfigError(
                f"another {what} did not change the output of {self.program}. The program must "
                f"use it, and write enough digits for the noise to show. {KICK_INSTEAD}"
            )
        self._require_no_repeat(np.vstack([first, other]), _NOISY)
        if first.shape[1] > _NOISY and not np.array_equal(first[:, 0], other[:, 0], equal_nan=True):
            raise self._extra_row(_NOISY, "row 1 is not the starting state, as it depends on noise")
        return end

    def without_noise(self, state: Array) -> None:
        whole = self._two_against_one(state, self.values)
        if (np.ptp(whole, axis=1) <= 10 * _PRINTED * np.abs(whole).max(axis=1)).all():
            # At rest, a program that ignores its restart would not show it.
            stirred = self._scaled(self.values, _STIR)
            try:
                self._two_against_one(state, stirred)
            except ModelFailure:
                return

    def _two_against_one(self, state: Array, values: Array) -> Array:
        middle, first = self._run(state, values, _QUIET)
        self._require_no_repeat(first, _QUIET)
        first, second = first[:, -_QUIET:], self._run(middle, values, _QUIET)[1][:, -_QUIET:]
        whole = self._with_all_digits(state, values, first)
        if _differ(whole[:, :_QUIET], first, 0.01):
            raise ConfigError(
                f"without noise, two runs of {self.program} from one state begin differently. It "
                "must write one row after each step, and draw no random numbers of its own."
            )
        if _differ(whole, np.hstack([first, second]), 0.1):
            raise ConfigError(
                f"without noise, two runs of {self.program} in a row differ from one of twice the "
                f"length. It must write its whole state to {', '.join(self.model.restart_out)}, "
                f"continue from {', '.join(self.model.restart_in)}, and add no noise when "
                "${noise} is 0."
            )
        return whole

    def _with_all_digits(self, state: Array, values: Array, first: Array) -> Array:
        """A run of twice the length. Round starting values would hide a fault of fixed columns."""
        try:
            whole = self._run(state, self._scaled(values, _LONG), 2 * _QUIET)[1][:, -2 * _QUIET :]
            if not _differ(whole[:, :_QUIET], first, 0.01):
                return whole
        except ModelFailure:
            pass
        whole = self._run(state, values, 2 * _QUIET)[1][:, -2 * _QUIET :]
        if _differ(whole[:, :_QUIET], first, 0.01):
            return whole
        name = self.simulator.study.varied[0]
        raise ConfigError(
            f"{self.program} misreads its parameters when they are written with all their digits, "
            f"as if it read fixed columns. Give each its width, as in ${{{name}:10.7f}}."
        )

    def _scaled(self, values: Array, factor: float) -> Array:
        """The varied parameters times `factor` or over it, whichever keeps within their bounds."""
        study = self.simulator.study
        lower, upper = np.full((2, len(values)), [[-np.inf], [np.inf]])
        lower[study.free], upper[study.free] = study.bounds
        varied = np.isin(list(self.model.parameters), study.varied)
        inside = (lower <= values / factor) & (values / factor <= upper)
        return np.where(varied, np.where(inside, values / factor, values * factor), values)

    def _run(
        self, state: Array, values: Array, steps: int, stream: Stream | None = None
    ) -> tuple[Array, Array]:
        """The state at its end, and every row of its output."""
        simulator = self.simulator
        segment = simulator.run_long(
            state, values, steps, np.arange(len(self.model.outputs)), stream
        )
        return (
            segment.state,
            simulator.last_rows if steps <= simulator.chunk_steps else segment.series,
        )

    def _require_no_repeat(self, rows: Array, steps: int) -> None:
        repeats = (rows[:, 1:] == rows[:, :-1]).all(axis=0)
        if rows.shape[1] > steps and repeats[-1] and not repeats[:-1].any():
            raise self._extra_row(steps, f"row {steps + 1} repeats the one before it")

    def _extra_row(self, steps: int, fault: str) -> ConfigError:
        return ConfigError(
            f"{name_of_output(self.model)} has {steps + 1} rows for {steps} steps, and {fault}. "
            "Write one row after each step; only the starting state may be added, as the first."
        )


def _differ(one: Array, other: Array, share: float) -> bool:
    """By more than a `share` of how far they move."""
    allowed = share * np.ptp(one, axis=1) + _PRINTED * np.abs(one).max(axis=1)
    return bool((np.abs(one - other).max(axis=1) > allowed).any())
