"""One equilibrium's stability, from its Jacobian."""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.differences import change_of, observation_jacobian
from tipcal.dynamics.fluctuations import Fluctuations, fluctuations
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.newton import converge
from tipcal.dynamics.spectrum import LEAST_ERROR, slowest_mode_record
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.methods.protocol import StabilityEstimate
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.observations.counterpart import autocovariance_of_state
from tipcal.records.iteration import DifferenceSettings
from tipcal.records.observed import Autocovariance
from tipcal.search.guards import PUSH, can_noise_tip
from tipcal.simulation.python import PythonSimulator

_NEARLY_LINEAR = 0.2  # of the restoring force: at a fold's barrier, curvature cancels all of it


def fluctuations_at(
    study: Study,
    simulator: PythonSimulator,
    equilibrium: Equilibrium,
    linear: Linearisation,
    rows: Array | None = None,
) -> Fluctuations:
    simulator.fit_noise(equilibrium)
    rows = (
        observation_jacobian(simulator, equilibrium, linear.stencil, study.columns)
        if rows is None
        else rows
    )
    return fluctuations(
        linear, simulator.noise, rows, len(study.observables), equilibrium.outputs[study.columns]
    )


def autocovariance_from_jacobian(study: Study, own: Fluctuations) -> Autocovariance | None:
    return autocovariance_of_state(study, own.stds, *own.state_space)


@dataclass(frozen=True)
class Analysis:
    equilibrium: Equilibrium
    linear: Linearisation
    rows: Array
    """The tracked observables' derivatives by the state."""
    fluctuations: Fluctuations
    relative_error: float
    """The relative error of 1 − λ, but for what is the same at any nearby point."""

    @staticmethod
    def of(
        study: Study,
        simulator: PythonSimulator,
        equilibrium: Equilibrium,
        nearby: DifferenceSettings | None,
        exhaustive: bool = False,
    ) -> "Analysis":
        """Without a `nearby` point that was analysed, `equilibrium` is known only from stepping."""
        simulator.start_run()
        linear = Linearisation.fitted(simulator, equilibrium, nearby, exhaustive)
        stencil = linear.stencil
        if nearby is None and not stencil.single_precision:
            change = change_of(simulator, equilibrium.values)
            x = converge(linear, change, equilibrium.state, change(equilibrium.state))
            if x is None:
                raise UnreliableJacobian(
                    "Newton's method does not converge where stepping comes to rest"
                )
            far = (np.abs(x - equilibrium.state) > stencil.steps / 100).any()
            equilibrium = Equilibrium(
                equilibrium.values, x, simulator.outputs(x, equilibrium.values)
            )
            if far:
                return Analysis.of(
                    study, simulator, equilibrium, linear.difference_settings, exhaustive
                )
        linear.modes.require_stable()
        rows = observation_jacobian(simulator, equilibrium, stencil, study.columns)
        own, second = (
            fluctuations_at(study, simulator, equilibrium, each, rows)
            for each in (linear, linear.with_entries(linear.second_estimate))
        )
        relative_error = abs((1 - second.eigenvalue) / (1 - own.eigenvalue) - 1)
        if stencil.single_precision:  # Two estimates can agree by chance.
            relative_error = max(relative_error, linear.modes.error / linear.modes.rates[0] / 3)
        return Analysis(equilibrium, linear, rows, own, relative_error)

    def stability(self, study: Study, noise_can_tip: bool) -> StabilityEstimate:
        own = self.fluctuations
        error = max(self.relative_error, LEAST_ERROR) * (1 - own.eigenvalue)
        matrix, covariance = (
            np.eye(len(own.change)) + own.change,
            autocovariance_from_jacobian(study, own),
        )
        return StabilityEstimate(
            own.eigenvalue,
            error,
            matrix,
            own.stds,
            noise_can_tip,
            slowest_mode_record(self.linear),
            covariance=covariance,
        )

    def can_noise_tip(self, study: Study, simulator: PythonSimulator) -> bool:
        """Only where a rare fluctuation is not answered linearly need the model be stepped."""
        x, own, stencil = self.equilibrium.state, self.fluctuations, self.linear.stencil
        change, push = change_of(simulator, self.equilibrium.values), PUSH * own.pattern
        size = np.abs(push / stencil.scale).max()
        if size < stencil.fraction:
            return False
        try:
            nonlinearity = self.linear.newton_correction((change(x + push) + change(x - push)) / 2)
            if np.abs(nonlinearity / stencil.scale).max() < _NEARLY_LINEAR * size:
                return False
        except ModelFailure:
            pass
        settings, timescale = study.settings.equilibration, steps_to_recover(own.eigenvalue)
        return can_noise_tip(
            simulator, self.equilibrium, own.pattern, study.columns, own.stds, settings, timescale
        )
