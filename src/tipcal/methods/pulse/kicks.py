"""Plans for kicking a model, and the runs that carry them out.

A kick is a small change of one parameter, the forcing, that is sustained through a run. The model
first makes an unkicked lead-in run. All kicked runs start from the end of that, so any drift
cancels in their differences. Opposite kicks cancel the quadratic part of the response, and a kick
of half the size shows how much nonlinearity remains.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.settling.approach import MIN_RUN_STEPS
from tipcal.methods.pulse.response import StepResponse
from tipcal.methods.pulse.settings import KickSettings, PulseSettings
from tipcal.records.points import Kick, Point
from tipcal.simulation.simulator import RunSegment, Simulator
from tipcal.study.study import Study


def kick_settings(study: Study) -> KickSettings:
    """Return the study's `pulse` section, which validation has ensured is there."""
    settings = cast(PulseSettings, study.settings).pulse
    assert settings is not None
    return settings


def forcing_index(study: Study) -> int:
    """Return the position of the kicked parameter among all the model's parameters."""
    return study.model.index_of(kick_settings(study).parameter)


def stored_kick(point: Point) -> Kick:
    """Return what the pulse method has stored about its kicks at an equilibrium."""
    assert point.kick is not None
    return point.kick


@dataclass(frozen=True)
class KickPlan:
    """How hard to kick the model, and for how long to run it."""

    size: float
    """The largest change of the forcing, in that parameter's unit."""
    side: int
    """0 to kick in both directions, 1 to kick only upwards, and −1 only downwards."""
    run_steps: int
    """The length of each kicked run."""
    lead_in_steps: int
    """The length of the unkicked run that comes before them."""

    @staticmethod
    def first_guess(study: Study, parameter_values: Array) -> "KickPlan":
        """Return the plan for a model that has not been kicked yet."""
        forcing = abs(parameter_values[forcing_index(study)])
        # These defaults are documented with `KickSettings.size`.
        default_size = forcing / 100 or 1e-3
        steps = study.settings.fixed_run.steps or MIN_RUN_STEPS
        size = kick_settings(study).size or default_size
        return KickPlan(size=size, side=0, run_steps=steps, lead_in_steps=steps)

    @staticmethod
    def stored_in(point: Point) -> "KickPlan":
        """Return the plan that the measurement of `point` recommends for equilibria nearby."""
        kick = stored_kick(point)
        return KickPlan(
            size=kick.size, side=kick.side, run_steps=kick.length, lead_in_steps=kick.wait
        )

    @property
    def kicks(self) -> Array:
        """The change of the forcing in each run. The first and the last are furthest apart."""
        if self.side:
            return self.size * (self.side * np.array([0, 0.5, 1]))
        return self.size * np.array([-1, 0, 0.5, 1])


@dataclass(frozen=True)
class Kicker:
    """A simulator that can add a kick to the study's forcing."""

    study: Study
    simulator: Simulator
    resolves_slowest_mode: bool = False
    """Whether the runs must outlast the slowest mode, however small its share of the response."""

    def rounded_kicks(self, parameter_values: Array, kicks: Array) -> Array:
        """Return the kicks as the model receives them, after any rounding in its input file."""
        index = forcing_index(self.study)
        forcing = parameter_values[index]
        rounded = [self.simulator.as_read(index, forcing + kick) for kick in kicks]
        return np.array(rounded) - self.simulator.as_read(index, forcing)

    def run(
        self, state: Array, parameter_values: Array, steps: int, kick: float = 0.0
    ) -> RunSegment:
        """Return a noise-free run from `state`, with `kick` added to the forcing throughout."""
        kicked_values = parameter_values.copy()
        kicked_values[forcing_index(self.study)] += kick
        self.simulator.start_run()
        return self.simulator.run(state, kicked_values, steps, self.study.columns)


def secant_response(study: Study, kicked_series: Array) -> StepResponse:
    """Return half the difference between the runs with the last kick and the first.

    `kicked_series` is (kick, observable, step). Only the observables whose stability is tuned are
    kept, which come first.
    """
    series = (kicked_series[-1] - kicked_series[0])[: len(study.observables)] / 2
    return StepResponse(series, outputs_are_time_averages=study.model.sampling == "mean")
