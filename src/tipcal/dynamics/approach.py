"""Bringing a model towards rest in few, long runs, and telling from its outputs where it will end.

This serves programs, whose state cannot be seen and whose every run costs a launch.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.dynamics.decay import ModalFit, VectorFitter
from tipcal.errors import NotSettled
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.simulator import Simulator

SHORTEST = 32
"""Rows in a run: enough to fit a few modes."""
JITTER = 1e-6
"""Of a value: printed digits and iterative solvers flicker by this much."""
BACK = 0.3
"""Of the way gone: a model that stays further off has not come back."""

_LONGER = 3  # times all that has been run: a shorter run cannot tell that more is needed
_TURNS, _FADING = 200, 0.95  # An oscillation lasts if so many turns leave it so large.


@dataclass(frozen=True)
class SettlingRun:
    """A run so far."""

    state: Array
    series: Array
    """The outputs that are watched, as (output, row)."""
    last: Array
    """All outputs, in its last row."""
    may_grow: bool = False

    @property
    def rows(self) -> int:
        return self.series.shape[1]

    @cached_property
    def fitter(self) -> VectorFitter:
        """The first quarter is left out, as it is the furthest from linear."""
        return VectorFitter(self.series[:, self.rows // 4 :], self.may_grow)

    @property
    def decay(self) -> ModalFit:
        return self.fitter.best

    @property
    def reach(self) -> Array:
        """How far each output has moved."""
        return np.ptp(self.series, axis=1)

    @property
    def jitter(self) -> Array:
        return JITTER * (np.abs(self.series[:, -1]) + self.reach)

    @property
    def left(self) -> Array:
        """How far each is still to stray from its limit, by the fit or by what that misses."""
        return self.decay.left(self.decay.rows) + np.abs(
            self.decay.misfit[:, -self.rows // 8 :]
        ).max(axis=1)

    def equilibrium(self, values: Array, columns: Array) -> Equilibrium:
        """With the watched outputs at their limits."""
        outputs = self.last.copy()
        outputs[columns] = self.decay.limit
        return Equilibrium(values, self.state, outputs)


def approach(
    simulator: Simulator,
    state: Array,
    values: Array,
    columns: Array,
    first: float,
    cap: float,
    excess: Callable[[SettlingRun], Array],
) -> SettlingRun:
    """Run until the `excess` of each output is at most 1. It should fall as the output settles."""
    runs = lengthening(simulator, state, values, columns, first, cap, excess)
    return next(arrival for arrival, over in runs if over <= 1)


def lengthening(
    simulator: Simulator,
    state: Array,
    values: Array,
    columns: Array,
    first: float,
    cap: float,
    excess: Callable[[SettlingRun], Array],
    may_grow: bool = False,
) -> Iterator[tuple[SettlingRun, float]]:
    """Ever longer stretches of one run, each with its largest excess."""
    series, steps = np.empty((len(columns), 0)), max(SHORTEST, int(min(first, cap)))
    watched = np.append(columns, np.arange(len(simulator.model.observables)))
    last = np.zeros(len(simulator.model.outputs))
    while True:
        segment = simulator.run_long(state, values, steps, watched)
        state, series = segment.state, np.hstack([series, segment.series[: len(columns)]])
        last[watched] = segment.series[:, -1]
        if simulator.has_visible_state:
            last[-len(state) :] = state
        arrival = SettlingRun(state, series, last.copy(), may_grow)
        over = excess(arrival)
        yield arrival, float(over.max())
        worst, rows = int(over.argmax()), arrival.rows
        _require_hope(series[worst], simulator.model.outputs[columns[worst]], cap)
        lengths = rows * np.geomspace(1 / 2, _LONGER, 21)
        decay = arrival.decay
        now, *later = (decay.left(decay.rows + more)[worst] for more in (0, *lengths))
        enough = (
            divide_or_zero(np.array(later), now) * over[worst] < 0.5
            if now > decay.noise[worst]
            else lengths > rows
        )
        steps = int(
            min(lengths[np.argmax(np.append(enough[:-1], True))], max(cap - rows, SHORTEST))
        )


def come_to_rest(
    simulator: Simulator, state: Array, values: Array, tolerance: float, first: float, cap: float
) -> Equilibrium:
    """Run until the way left is a `tolerance` of the way come, in every output."""

    def excess(arrival: SettlingRun) -> Array:
        flicker = np.minimum(10 * arrival.decay.noise, arrival.jitter)
        rounding = 1e-14 * np.abs(arrival.series[:, -1])
        return divide_or_zero(arrival.left, tolerance * arrival.reach + flicker + rounding)

    columns = np.arange(len(simulator.model.outputs))
    arrival = approach(simulator, state, values, columns, first, cap, excess)
    return Equilibrium(values, arrival.state, arrival.last)


def _require_hope(values: Array, name: str, cap: float) -> None:
    late = values[-2 * (len(values) // 4) :]
    turns = np.count_nonzero(np.diff(late > late.mean()))
    before, after = late.reshape(2, -1).std(axis=1)
    if turns > _TURNS and after > _FADING * before:
        raise NotSettled(
            f"the model oscillates or is chaotic: without noise, {name} keeps moving up and down. "
            "It reaches no fixed point, and so has no eigenvalue to tune. If that is a seasonal "
            "cycle, let each row span whole years"
        )
    if len(values) >= cap:
        raise NotSettled(
            f"the model did not settle to a fixed point in {len(values):.3g} noise-free steps: "
            f"{name} is still drifting. If it is merely slow, raise equilibration.max_steps"
        )
