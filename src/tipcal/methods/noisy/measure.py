"""Noisy runs that last just long enough to give the eigenvalue."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import Experiment
from tipcal.config.settings import FixedRun as RunSettings
from tipcal.dynamics.fluctuations import NEUTRAL
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.signals import BLOCKS, Signals, lengthen, power_of_two, relaunch
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.search.guards import can_noise_tip, require_return
from tipcal.simulation.random import Stream
from tipcal.simulation.rounding import SINGLE
from tipcal.simulation.runs import FixedRun
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.stability import LINEAR, Stability
from tipcal.statistics.var import DegenerateObservables

_TOO_CURVED = 0.005  # an unexplained share at which the noise is turned down
_FAINTEST = 1e-9  # of the model's noise: any less would be lost in rounding
_TELLING = 0.02  # timescales: in a shorter run the decay is too slight to show curvature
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
    equilibrium: Equilibrium,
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
    rounding = simulator.rounding(equilibrium.state, equilibrium.values)

    def attempt(factor: float, tentative: bool) -> Measured:
        def is_enough(stability: Stability) -> bool:
            gap = abs(1 - stability.eigenvalue) + 10 * stability.sampling_error
            if gap < 0.1 / settings.max_steps:
                raise ModelFailure(NEUTRAL)
            span = stability.samples * abs(1 - stability.eigenvalue)
            if rounding.any() and span < _WHOLE_RANGE:
                return False
            if tentative and span > _TELLING and stability.unexplained > _TOO_CURVED:
                return True
            return stability.samples >= least and signals.is_enough(stability, settings.precision)

        def start() -> FixedRun:
            return signals.start(simulator, equilibrium, stream.scaled(factor), window)

        estimate = partial(signals.estimate, equilibrium=equilibrium)
        if simulator.has_visible_state:
            run = start()
            return Measured(run, *lengthen(run, first, cap, estimate, is_enough))
        likely = partial(signals.likely_enough, precision=settings.precision)
        length = min(max(first, least), cap)
        return Measured(*relaunch(start, length, cap, estimate, is_enough, likely))

    adjustable = settings.linearise and signals.layout.state is not None
    if not rounding.any():
        return _turn_down(attempt, stream.amplitude) if adjustable else attempt(1.0, False)
    one = factor_of_one_rounding(simulator, equilibrium)
    own = rounding[signals.columns[: signals.layout.tuned]]
    if not adjustable:
        measured = attempt(least_noise(simulator, equilibrium), False)
        if _is_drowned(measured, own):
            raise ModelFailure(_COARSE)
        return measured
    best = _above_rounding(attempt, max(1.0, _LOUDEST * one), own)
    if best.stability.unexplained <= _TOO_CURVED:
        return best
    if not signals.is_exact(best.stability):
        # A long run averages rounding out, unless it piles up in a total that is conserved.
        steps = power_of_two(_SURVEY * steps_to_recover(best.stability.eigenvalue))
        run = signals.start(simulator, equilibrium, stream.scaled(best.noise_factor))
        if (1 - signals.estimate(run.extend(steps, BLOCKS), equilibrium).radius) * steps < _DECAYED:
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
        except DegenerateObservables:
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
        except DegenerateObservables:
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


def factor_of_one_rounding(simulator: Simulator, equilibrium: Equilibrium) -> float:
    """The factor at which one step's noise is as large as rounding, in a typical variable."""
    rounding = simulator.rounding(equilibrium.state, equilibrium.values)
    if not rounding.any():
        return 0.0
    # It may be the observables alone that are rounded.
    errors = np.maximum(rounding[-len(equilibrium.state) :], SINGLE / 4 * np.abs(equilibrium.state))
    driven = simulator.noise_std > 0
    return float(np.median(errors[driven] / simulator.noise_std[driven]))


def least_noise(simulator: Simulator, equilibrium: Equilibrium) -> float:
    """The factor for a run at the model's own noise: 1, unless rounding would swallow that."""
    return max(1.0, _AUDIBLE * factor_of_one_rounding(simulator, equilibrium))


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
    return can_noise_tip(
        run.simulator, run.equilibrium, pattern, study.columns, stds, settings, timescale
    )
