"""Noisy runs from one equilibrium, each at a given strength of the noise, and whether they tip.

A run gives λ by a linear regression of each one-step change on the noise and the recorded outputs
(`statistics/stability.py`). These are the observables and, in a small model, the whole state. The
fit's *relative residual* is the part of those changes that it leaves unexplained, over the part
that it explains. It grows with the noise where the model is nonlinear, and shrinks with the noise
where the model rounds, as in single precision or in printed output.

The *noise factor* multiplies the noise that the model itself defines. Standard deviations are
divided by it again, and λ does not depend on it. A run's *precision* is the relative standard error
of 1 − λ.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from tipcal.arrays import Array
from tipcal.config.settings import FixedRun as RunSettings
from tipcal.dynamics.linear.fluctuations import NO_RECOVERY_MESSAGE
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.run_length import (
    DECISIVE_STANDARD_ERRORS,
    FinishedRun,
    StoppingRule,
    is_precise_enough,
    predicted_steps,
    shortest_run,
)
from tipcal.methods.noisy.signals import Signals
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.search.guards import Basin, require_return_to_equilibrium
from tipcal.simulation.random import Stream
from tipcal.simulation.runs import FixedRun
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.stability import Stability
from tipcal.study.experiment import Experiment

MAX_LINEAR_RESIDUAL = 0.005
"""A response counts as linear up to this relative residual. A larger value would let nonlinearity
bias λ, and a smaller one would take more runs to find weak enough noise."""

_MIN_TIMESCALES_TO_SHOW_NONLINEARITY = 0.02
"""A run is not given up as nonlinear before this many timescales. In a shorter one the decay is too
slight for the residual to be compared with it. Waiting longer would waste steps."""
_MIN_TIMESCALES_IF_ROUNDED = 4
"""A run of a model with coarse rounding lasts this many timescales. A shorter one would not meet
the large excursions, and so the nonlinearity, that a long run does. More would only cost steps."""


@dataclass(frozen=True)
class Measurement(FinishedRun[Stability]):
    """A finished noisy run, with the stability that it showed at each of its lengths."""

    @property
    def noise_factor(self) -> float:
        """The factor on the model's noise in this run."""
        return self.run.stream.amplitude

    @property
    def is_linear(self) -> bool:
        """Whether the model's response to this run's noise was linear."""
        return self.estimate.relative_residual <= MAX_LINEAR_RESIDUAL


@dataclass(frozen=True)
class NoiseTrials:
    """The runs that may be tried at one equilibrium. All use the same random numbers."""

    signals: Signals
    """The outputs that the runs record."""
    simulator: Simulator
    equilibrium: Equilibrium
    stream: Stream
    settings: RunSettings
    min_steps: int = 0
    window: float = 0
    """The number of steps for which a run keeps the observables' series."""

    @cached_property
    def rounding_errors(self) -> Array:
        """The rounding error of each output in a step. It is 0 in double precision."""
        return self.simulator.rounding(self.equilibrium.state, self.equilibrium.values)

    def run(self, noise_factor: float, *, stop_if_nonlinear: bool = False) -> Measurement:
        """Return a run with this factor on the noise that is as precise as the settings ask.

        With `stop_if_nonlinear`, the run ends as soon as its response shows itself to be nonlinear.
        """
        first_steps = self.settings.steps or shortest_run(self.signals)
        max_steps = self.settings.steps or max(self.settings.max_steps, self.min_steps)
        is_program = not self.simulator.has_visible_state
        if is_program:  # Shorter runs on the way would each cost a launch of the executable.
            first_steps = min(max(first_steps, self.min_steps), max_steps)
        rule = StoppingRule(
            first_steps=first_steps,
            max_steps=max_steps,
            estimate=partial(self.signals.estimate, equilibrium=self.equilibrium),
            is_enough=partial(self._may_stop, stop_if_nonlinear=stop_if_nonlinear),
        )

        def start_run() -> FixedRun:
            noise = self.stream.scaled(noise_factor)
            return self.signals.start_run(self.simulator, self.equilibrium, noise, self.window)

        if is_program:
            predict_steps = partial(predicted_steps, precision=self.settings.precision)
            finished = rule.run_by_relaunching(start_run, predict_steps)
        else:
            finished = rule.run_by_doubling(start_run())
        return Measurement(finished.run, finished.blocks, finished.estimates)

    def _may_stop(self, stability: Stability, stop_if_nonlinear: bool) -> bool:
        """Return whether a run may stop. Raises `ModelFailure` if the model does not recover."""
        decay_rate = abs(1 - stability.eigenvalue)
        greatest_rate = decay_rate + DECISIVE_STANDARD_ERRORS * stability.sampling_error
        # Even the longest run that is allowed would span less than a tenth of a timescale.
        if greatest_rate < 0.1 / self.settings.max_steps:
            raise ModelFailure(NO_RECOVERY_MESSAGE)
        timescales = stability.samples * decay_rate
        if self.rounding_errors.any() and timescales < _MIN_TIMESCALES_IF_ROUNDED:
            return False
        if (
            stop_if_nonlinear
            and timescales > _MIN_TIMESCALES_TO_SHOW_NONLINEARITY
            and stability.relative_residual > MAX_LINEAR_RESIDUAL
        ):
            return True
        return stability.samples >= self.min_steps and is_precise_enough(
            self.signals, stability, self.settings.precision
        )


def check_for_tipping(study: Experiment[Any], signals: Signals, measurement: Measurement) -> bool:
    """Return whether a rare fluctuation under the model's own, full noise could tip it.

    That can only be tested if the state is recorded, and is taken to be false otherwise. Raises
    `LeftBasin` if the run itself left the equilibrium's basin of attraction.
    """
    stability = measurement.estimate
    if stability.eigenvalue >= 1:
        return False
    run = measurement.run
    settings = study.settings.equilibration
    timescale = steps_to_recover(stability.eigenvalue)
    stds = stability.stds[0]
    if not signals.fit_is_exact(stability):  # A run that is linear throughout has not tipped.
        require_return_to_equilibrium(run, stds, settings, timescale)
    is_linear_at_full_noise = measurement.noise_factor >= 1 and measurement.is_linear
    if is_linear_at_full_noise or not signals.include_state:
        return False
    fluctuation = stability.typical_fluctuation[signals.layout.state_indices]
    basin = Basin(run.simulator, run.equilibrium, study.columns, stds, settings, timescale)
    return basin.can_noise_tip(fluctuation)
