"""Noisy runs that last just long enough to give the eigenvalue."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.guards import is_near_brink, require_return
from tipcal.settings import FixedRun as RunSettings
from tipcal.simulation.random import Stream
from tipcal.simulation.rest import Rest, steps_to_recover
from tipcal.simulation.rounding import SINGLE
from tipcal.simulation.runs import FixedRun
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.stability import LINEAR, Layout, Stability, measure_stability
from tipcal.statistics.var import Degenerate
from tipcal.study import Experiment

BLOCKS = 16
MAX_SIGNALS = 128
"""A larger state is not recorded: the cross-products grow with its square."""

_PATIENCE = 2**16  # steps for noise to reach an observable
_TOO_CURVED = 0.005  # an unexplained share at which the noise is turned down
_FAINTEST = 1e-9
# One step's noise, in roundings, for a model that computes coarsely:
_LOUDEST = 1e5  # to try first; in single precision, 0.3 % of the state
_AUDIBLE = 1e3  # where linearity cannot be tested; enough for timescales up to 4e4 steps
_RUNGS = 16  # each a third of the last
_WHOLE_RANGE = 4  # timescales in which a run meets the curvature that a long one would
_HOPELESS = 0.1  # an unexplained share at which curvature biases 1 − λ by about one per cent
_SURVEY, _DECAYED = 100, 25  # timescales in a run, and e-foldings that no random walk feigns in it
_COARSE = (
    "the model's rounding hides its recovery from any noise that it answers linearly. Compute in "
    "double precision (in JAX, set jax_enable_x64), or take a longer dt"
)
_NEUTRAL = (
    "some combination of the observables does not recover at all. If the model conserves a total, "
    "make the noise conserve it too, or leave it out of `observables`"
)
ALTERNATES = (
    "The leading eigenvalue is negative, and its modulus is what is reported: the observables "
    "swing back and forth from step to step. In a model of continuous time, dt is too long."
)

E = TypeVar("E")


@dataclass(frozen=True)
class Signals:
    """What a run records in order to measure stability."""

    columns: Array
    layout: Layout

    @staticmethod
    def of(study: Experiment[Any]) -> "Signals":
        model, columns, state = study.model, study.columns.tolist(), None
        extra = range(len(model.observables) if model.state else 0, len(model.outputs))
        if len(extra) <= MAX_SIGNALS:
            columns += [column for column in extra if column not in columns]
            if model.state:
                state = np.array([columns.index(column) for column in extra])
        sources = model.known_sources if model.known_sources <= MAX_SIGNALS else 0
        sizes = len(study.observables), len(study.tracked), len(columns), sources
        return Signals(np.array(columns), Layout(*sizes, state))

    @property
    def shortest(self) -> int:
        return power_of_two(max(256, 10 * (self.layout.signals + self.layout.sources)))

    def start(
        self, simulator: Simulator, rest: Rest, stream: Stream, window: float = 0
    ) -> FixedRun:
        sources, shown = self.layout.sources, self.layout.tracked
        return FixedRun(simulator, rest, self.columns, stream, window, sources, shown=shown)

    def estimate(self, blocks: Array, rest: Rest) -> Stability:
        return measure_stability(blocks, self.layout, rest.outputs[self.columns])

    def is_exact(self, stability: Stability) -> bool:
        """Whether the fit has caught the model's whole, linear dynamics."""
        return self.layout.state is not None and stability.unexplained < LINEAR

    def is_enough(self, stability: Stability, precision: float) -> bool:
        exact = self.is_exact(stability)
        if stability.eigenvalue >= 1:
            return exact and stability.eigenvalue - 1 > 10 * stability.error
        timescale = steps_to_recover(stability.eigenvalue)
        long = stability.samples >= (1 if exact else 50) * timescale
        return long and stability.error * timescale <= precision

    def of_observables(self, blocks: Array) -> Array:
        """The part of the moments that holds the tracked observables and their change."""
        tracked = np.arange(self.layout.tracked)
        terms = np.concatenate([[0], 1 + tracked, blocks.shape[-1] - self.layout.signals + tracked])
        return blocks[..., terms[:, None], terms]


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
        except Degenerate:
            if done or run.length >= _PATIENCE:
                raise
        else:
            if done or is_enough(estimates[-1]):
                return moments, estimates
        merged = moments[::2] + moments[1::2]
        moments = np.concatenate([merged, run.extend(run.length, blocks // 2)])


@dataclass(frozen=True)
class Measured:
    run: FixedRun
    blocks: Array
    estimates: list[Stability]

    @property
    def stability(self) -> Stability:
        return self.estimates[-1]

    @property
    def noise_factor(self) -> float:
        return self.run.stream.amplitude


Attempt = Callable[[float, bool], Measured]
"""Runs with a factor on the noise. A tentative run ends early if its response is not linear."""


def measure(
    signals: Signals,
    simulator: Simulator,
    rest: Rest,
    stream: Stream,
    settings: RunSettings,
    least: int = 0,
    window: float = 0,
) -> Measured:
    """Run for at least `least` steps, and until the eigenvalue is as precise as `settings` ask.

    Where the response is not linear, as near a fold, the noise is turned down until it is. That
    spares the long run which averaging would need, and the risk of tipping during it. Where the
    model's rounding would swallow the noise, it is turned up.
    """
    first = settings.steps or signals.shortest
    cap = settings.steps or max(settings.max_steps, least)
    rounding = simulator.rounding(rest.state, rest.values)

    def attempt(factor: float, tentative: bool) -> Measured:
        def is_enough(stability: Stability) -> bool:
            gap = abs(1 - stability.eigenvalue) + 10 * stability.scatter
            if gap < 0.1 / settings.max_steps:
                raise ModelFailure(_NEUTRAL)
            span = stability.samples * abs(1 - stability.eigenvalue)
            if rounding.any() and span < _WHOLE_RANGE:
                return False
            # In a very short run, the decay is too slight to tell curvature from rounding.
            telling = span > 0.02
            if tentative and telling and stability.unexplained > _TOO_CURVED:
                return True
            return stability.samples >= least and signals.is_enough(stability, settings.precision)

        run = signals.start(simulator, rest, stream.scaled(factor), window)
        return Measured(
            run, *lengthen(run, first, cap, partial(signals.estimate, rest=rest), is_enough)
        )

    adjustable = settings.linearise and signals.layout.state is not None
    if not rounding.any():
        return _turn_down(attempt, stream.amplitude) if adjustable else attempt(1.0, False)
    one = factor_of_one_rounding(simulator, rest)
    own = rounding[signals.columns[: signals.layout.tuned]]
    if not adjustable:
        measured = attempt(least_noise(simulator, rest), False)
        if _is_drowned(measured, own):
            raise ModelFailure(_COARSE)
        return measured
    best = _above_rounding(attempt, max(1.0, _LOUDEST * one), own)
    if best.stability.unexplained <= _TOO_CURVED:
        return best
    if not signals.is_exact(best.stability):
        # A long run averages rounding out, unless it piles up in a total that is conserved.
        steps = power_of_two(_SURVEY * steps_to_recover(best.stability.eigenvalue))
        run = signals.start(simulator, rest, stream.scaled(best.noise_factor))
        if (1 - signals.estimate(run.extend(steps, BLOCKS), rest).radius) * steps < _DECAYED:
            raise ModelFailure(_COARSE)
    measured = attempt(best.noise_factor, False)
    if measured.stability.unexplained > 2 * _HOPELESS:
        raise ModelFailure(_COARSE)
    return measured


def _turn_down(attempt: Attempt, factor: float) -> Measured:
    """The first noise that is linear enough; else the least curved; else the model's own."""
    fallback, least_curved = 1.0, LINEAR
    while factor >= _FAINTEST:
        try:
            measured = attempt(factor, True)
        except ModelFailure:
            factor /= 100
            continue
        except Degenerate:
            if factor == 1:
                raise
            break
        if measured.stability.unexplained <= _TOO_CURVED:
            return measured
        if measured.stability.unexplained < least_curved:
            fallback, least_curved = factor, measured.stability.unexplained
        factor *= max(0.1 * _TOO_CURVED / measured.stability.unexplained, 0.01)
    return attempt(fallback, False)


def _above_rounding(attempt: Attempt, factor: float, rounding: Array) -> Measured:
    """The strongest noise that is linear enough; else that which leaves least unexplained.

    Curvature grows with the noise, and the share of rounding falls with it. Noise that is
    rounded away leaves nothing unexplained either, so the search comes from above.
    """
    best: Measured | None = None
    for rung in range(_RUNGS):
        try:
            measured = attempt(factor / 3**rung, True)
        except ModelFailure:
            continue
        except Degenerate:
            if rung == 0:
                raise
            break
        if _is_drowned(measured, rounding):
            break
        unexplained = measured.stability.unexplained
        if unexplained <= _TOO_CURVED:
            return measured
        if best is not None and unexplained > best.stability.unexplained:
            break
        best = measured if unexplained < _HOPELESS and measured.stability.eigenvalue < 1 else best
    if best is None:
        raise ModelFailure(_COARSE)
    return best


def _is_drowned(measured: Measured, rounding: Array) -> bool:
    """Whether rounding is more than a tenth of some observable's change in a step."""
    stds = measured.noise_factor * measured.stability.stds[0, : len(rounding)]
    change = stds * np.sqrt(2 * np.abs(1 - np.diag(measured.stability.matrix)))
    return bool((change < 10 * rounding).any())


def factor_of_one_rounding(simulator: Simulator, rest: Rest) -> float:
    """The factor at which one step's noise is as large as rounding, in a typical variable."""
    rounding = simulator.rounding(rest.state, rest.values)
    if not rounding.any():
        return 0.0
    # It may be the observables alone that are rounded.
    errors = np.maximum(rounding[-len(rest.state) :], SINGLE / 4 * np.abs(rest.state))
    driven = simulator.kicks > 0
    return float(np.median(errors[driven] / simulator.kicks[driven]))


def least_noise(simulator: Simulator, rest: Rest) -> float:
    """The factor for a run at the model's own noise: 1, unless rounding would swallow that."""
    return max(1.0, _AUDIBLE * factor_of_one_rounding(simulator, rest))


def watch(study: Experiment[Any], signals: Signals, measured: Measured) -> bool:
    """Fail if the run left its basin. Returns whether the model's own noise could tip it."""
    stability, run, settings = measured.stability, measured.run, study.settings.equilibration
    if stability.eigenvalue >= 1:
        return False
    timescale, stds = steps_to_recover(stability.eigenvalue), stability.stds[0]
    if not signals.is_exact(stability):
        require_return(run, stds, settings, timescale)
    linear = measured.noise_factor >= 1 and stability.unexplained <= _TOO_CURVED
    if linear or signals.layout.state is None:
        return False
    pattern = stability.pattern[signals.layout.state]
    return is_near_brink(run.simulator, run.rest, pattern, study.columns, stds, settings, timescale)


def require_digits(study: Experiment[Any], series: Array) -> None:
    """Rounding of a program's output looks like quick noise, and so like quick recovery."""
    for name, values in zip(study.observables, series.T, strict=False):
        gaps = np.diff(np.unique(values))
        if (
            not study.model.state
            and gaps.size
            and gaps.min() ** 2 / 6 > 0.02 * np.diff(values).var()
        ):
            raise study.error(
                "model",
                f"{name} is rounded to about {gaps.min():.1g}, too coarsely for its fluctuations "
                f"of {values.std():.1g}: its recovery would seem too quick. Write more digits, or "
                "add more noise.",
            )


def alternates(stability: Stability) -> bool:
    """Whether the leading mode changes sign from step to step."""
    values = np.linalg.eigvals(stability.matrix)
    return bool(values[np.abs(values).argmax()].real < -0.1)


def explain(study: Experiment[Any], problem: Degenerate) -> str:
    names = ", ".join(study.observables[i] for i in problem.which)
    if problem.still:
        return (
            f"the noise does not reach {names}, so its recovery cannot be measured. "
            "Add noise to a variable that it depends on, or choose other observables"
        )
    return (
        f"{names} are collinear: one of them follows from the others, as when a total is "
        "conserved. Leave one out of `observables`; it can still be held"
    )


@contextmanager
def refusing_degenerate(study: Experiment[Any]) -> Iterator[None]:
    """At the start, observables without information are a mistake in the settings."""
    try:
        yield
    except Degenerate as problem:
        raise study.error("observables", f"{explain(study, problem)}.") from None
