"""What a noisy run records, and how it grows until that is enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import Experiment
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.observations.counterpart import autocovariance_of_state
from tipcal.records.iteration import Mode, Point
from tipcal.records.observed import Autocovariance
from tipcal.simulation.random import Stream, search_noise
from tipcal.simulation.runs import FixedRun
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.means import as_of_snapshots
from tipcal.statistics.stability import HORIZON, LINEAR, Layout, Stability, measure_stability
from tipcal.statistics.var import DegenerateObservables

BLOCKS = 16  # of a run, for the jackknife: errors are then good to a fifth
MAX_SIGNALS = 128
"""A larger state is not recorded: the cross-products grow with its square."""

_PATIENCE = 2**16  # steps for noise to reach an observable
_AVERAGED = 50  # timescales in a run whose fit is not exact; fewer bias it towards quick recovery
_SPARE = 1.3  # for the error of a short run's estimate
_SUMMED = 10  # decay times, after which a mode has its variance to nine digits

E = TypeVar("E")


@dataclass(frozen=True)
class Signals:
    """What a run records in order to measure stability."""

    columns: Array
    layout: Layout
    are_means: bool

    @staticmethod
    def of(study: Experiment[Any]) -> "Signals":
        model, columns, state = study.model, study.columns.tolist(), None
        extra = range(
            len(model.outputs) - len(model.state) if model.state else 0, len(model.outputs)
        )
        if len(extra) <= MAX_SIGNALS:
            columns += [column for column in extra if column not in columns]
            if model.state:
                state = np.array([columns.index(column) for column in extra])
        sources = model.known_sources if model.known_sources <= MAX_SIGNALS else 0
        sizes = len(study.observables), len(study.tracked), len(columns), sources
        return Signals(np.array(columns), Layout(*sizes, state), model.sampling == "mean")

    @property
    def shortest(self) -> int:
        return power_of_two(max(256, 10 * (self.layout.signals + self.layout.sources)))

    def start(
        self, simulator: Simulator, equilibrium: Equilibrium, stream: Stream, window: float = 0
    ) -> FixedRun:
        sources, shown = self.layout.sources, self.layout.tracked
        return FixedRun(simulator, equilibrium, self.columns, stream, window, sources, shown=shown)

    def estimate(self, blocks: Array, equilibrium: Equilibrium) -> Stability:
        stability = measure_stability(blocks, self.layout, equilibrium.outputs[self.columns])
        return as_of_snapshots(stability) if self.are_means else stability

    def is_exact(self, stability: Stability) -> bool:
        """Whether the fit has caught the model's whole, linear dynamics."""
        return self.layout.state is not None and stability.unexplained < LINEAR

    def is_enough(self, stability: Stability, precision: float) -> bool:
        exact = self.is_exact(stability)
        if stability.eigenvalue >= 1:
            return exact and min(stability.eigenvalue, stability.radius) - 1 > 10 * stability.error
        timescale = steps_to_recover(stability.eigenvalue)
        long = stability.samples >= (1 if exact else _AVERAGED) * timescale
        return long and stability.error * timescale <= precision

    def likely_enough(self, stability: Stability, precision: float) -> float:
        """The length at which a run that is not exact should be enough, with some to spare."""
        timescale = steps_to_recover(min(stability.eigenvalue, 1 - 1 / stability.samples))
        precise = stability.samples * (stability.error * timescale / precision) ** 2
        return _SPARE * max(_AVERAGED * timescale, precise)

    def of_observables(self, blocks: Array) -> Array:
        """The part of the moments that holds the tracked observables and their change."""
        tracked = np.arange(self.layout.tracked)
        terms = np.concatenate([[0], 1 + tracked, blocks.shape[-1] - self.layout.signals + tracked])
        return blocks[..., terms[:, None], terms]


def autocovariance_from_run(study: Experiment[Any], found: Stability) -> Autocovariance | None:
    return autocovariance_of_state(study, found.stds[0], *found.state_space)


def least_steps(mode: Mode | None) -> int:
    """The run that a slow mode needs for its whole variance to count, though it barely shows."""
    return int(_SUMMED / HORIZON / mode.rate) if mode else 0


def noise_of(point: Point, seed: int, member: int) -> Stream:
    """The noise with which a point was measured."""
    return search_noise(seed, member).scaled(point.noise_factors[member])


def power_of_two(least: float) -> int:
    return 2 ** max(0, math.ceil(math.log2(least)))


def lengthen(
    run: FixedRun,
    first: int,
    cap: int,
    estimate: Callable[[Array], E],
    is_enough: Callable[[E], bool],
    blocks: int = BLOCKS,
) -> tuple[Array, list[E]]:
    """Double a run until its estimate is good enough.

    Returns its moments in equal blocks, and the estimate at each length.
    """
    moments, estimates = run.extend(first, blocks), []
    while True:
        done = 2 * run.length > cap
        try:
            estimates.append(estimate(moments))
        except DegenerateObservables:
            if done or run.length >= _PATIENCE:
                raise
        else:
            if done or is_enough(estimates[-1]):
                return moments, estimates
        merged = moments[::2] + moments[1::2]
        moments = np.concatenate([merged, run.extend(run.length, blocks // 2)])


def relaunch(
    start: Callable[[], FixedRun],
    length: int,
    cap: int,
    estimate: Callable[[Array], E],
    is_enough: Callable[[E], bool],
    likely_enough: Callable[[E], float],
) -> tuple[FixedRun, Array, list[E]]:
    """The same for a program. Its run is begun again, at the length that should do.

    That takes fewer launches than doubling, and a single one then repeats the run and its noise.
    """
    estimates: list[E] = []
    while True:
        run, done = start(), 2 * length > cap
        moments, wanted = run.extend(length, BLOCKS), 16.0 * length
        try:
            estimates.append(estimate(moments))
        except DegenerateObservables:
            if done or length >= _PATIENCE:
                raise
        else:
            if done or is_enough(estimates[-1]):
                return run, moments, estimates
            wanted = likely_enough(estimates[-1])
        length = int(min(max(wanted, 2 * length), cap))
