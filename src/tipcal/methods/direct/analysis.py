"""Linear stability analysis of one equilibrium, from a finite-difference Jacobian.

Under weak noise the state's covariance solves a Lyapunov equation (see `dynamics.fluctuations`).
That gives the standard deviations of the tracked observables. It also gives the VAR(1) model of the
tuned ones, and so λ.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.differences import observation_jacobian
from tipcal.dynamics.linear.fluctuations import Fluctuations, fluctuations
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.linear.newton import converge
from tipcal.dynamics.linear.spectrum import MIN_RELATIVE_RATE_ERROR, slowest_mode_record
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.methods.protocol import StabilityEstimate
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.observations.autocovariance import autocovariance_of_state
from tipcal.records.observed import Autocovariance
from tipcal.records.points import DifferenceSettings
from tipcal.search.guards import DISTURBANCE_IN_STDS, Basin
from tipcal.simulation.python import PythonSimulator
from tipcal.statistics.var import DegenerateObservables
from tipcal.study.study import Study

_SAFE_NONLINEARITY = 0.2
"""A fluctuation is taken to be safe if the quadratic term of the restoring force is under this
share of the linear term. Near a fold, the share reaches 1 at the edge of the basin. A larger value
risks missing that edge, and a smaller one runs the model more often to find out."""


def fluctuations_at(
    study: Study,
    simulator: PythonSimulator,
    equilibrium: Equilibrium,
    linearisation: Linearisation,
    observable_gradients: Array | None = None,
) -> Fluctuations:
    """Return the tracked observables' statistics under weak noise, at a stable equilibrium.

    Their gradients, as (observable, state variable), are computed unless they are given.
    """
    simulator.update_noise(equilibrium)
    if observable_gradients is None:
        observable_gradients = observation_jacobian(
            simulator, equilibrium, linearisation.stencil, study.columns
        )
    tuned_count = len(study.observables)
    # The size of a stand-in noise is arbitrary, so it is not compared with that of the means.
    means = equilibrium.outputs[study.columns] * simulator.model.has_noise
    noise = simulator.noise_at_scales(linearisation.stencil.scale)
    try:
        return fluctuations(linearisation, noise, observable_gradients, tuned_count, means)
    except DegenerateObservables:
        if simulator.model.has_noise:
            raise
    # Without noise no result rests on the observables' autocorrelation, so they need have none.
    # An amplitude that is zero at rest has none, for one. The slowest mode then stands in.
    modes = linearisation.modes
    displacement = modes.right[:, 0].real / np.abs(modes.right[:, 0]).max()
    return Fluctuations(
        var_increment=np.expm1(-modes.decay_rates[0]) * np.eye(tuned_count),
        stds=np.linalg.norm(observable_gradients * noise, axis=1),
        regression_pattern=noise * displacement,
        state_space=(np.empty((0, 0)),) * 3,
    )


def autocovariance_from_jacobian(study: Study, statistics: Fluctuations) -> Autocovariance | None:
    """Return the autocovariance of the observables that have observed time series, if any do."""
    return autocovariance_of_state(study.observed_indices, statistics.stds, *statistics.state_space)


@dataclass(frozen=True)
class JacobianAnalysis:
    """A stable equilibrium with its linearisation, and the statistics under noise that follow."""

    equilibrium: Equilibrium
    linearisation: Linearisation
    observable_gradients: Array
    """The tracked observables' derivatives by the state, as (observable, state variable)."""
    fluctuations: Fluctuations
    relative_error: float
    """The relative error of 1 − λ, from comparing two sizes of finite difference. It leaves out
    any bias that nearby equilibria share, which cancels in derivatives by the parameters."""

    @staticmethod
    def of(
        study: Study,
        simulator: PythonSimulator,
        equilibrium: Equilibrium,
        nearby_settings: DifferenceSettings | None,
        all_eigenvalues: bool = False,
    ) -> "JacobianAnalysis":
        """Return the analysis of `equilibrium`, or raise a ModelFailure if it is unstable.

        `nearby_settings` are the finite-difference settings of an earlier analysis. Without them
        the equilibrium is taken to come from running the model, and Newton's method refines it.
        `all_eigenvalues` asks for the full spectrum even of a fairly large model.
        """
        simulator.start_run()
        linearisation = Linearisation.with_selected_steps(
            simulator, equilibrium, nearby_settings, all_eigenvalues
        )
        stencil = linearisation.stencil
        if nearby_settings is None and not stencil.single_precision:
            refined = _refine_equilibrium(simulator, equilibrium, linearisation)
            correction = np.abs(refined.state - equilibrium.state)
            equilibrium = refined
            # The Jacobian is taken again unless the state has moved far less than its differences.
            if (correction > stencil.steps / 100).any():
                settings = linearisation.difference_settings
                return JacobianAnalysis.of(study, simulator, equilibrium, settings, all_eigenvalues)
        linearisation.modes.require_stable()
        gradients = observation_jacobian(simulator, equilibrium, stencil, study.columns)
        statistics = fluctuations_at(study, simulator, equilibrium, linearisation, gradients)

        coarser = linearisation.with_entries(linearisation.long_step_entries)
        coarser_statistics = fluctuations_at(study, simulator, equilibrium, coarser, gradients)
        relative_error = abs((1 - coarser_statistics.eigenvalue) / (1 - statistics.eigenvalue) - 1)
        if stencil.single_precision:
            # Two rounded estimates can agree by chance. The worst-case error of the slowest decay
            # rate, counted as three standard errors, gives a floor.
            modes = linearisation.modes
            relative_error = max(relative_error, modes.rate_error / modes.decay_rates[0] / 3)
        return JacobianAnalysis(equilibrium, linearisation, gradients, statistics, relative_error)

    def stability(self, study: Study, noise_can_tip: bool) -> StabilityEstimate:
        """Return the results in the form that all methods share."""
        statistics = self.fluctuations
        return StabilityEstimate(
            eigenvalue=statistics.eigenvalue,
            error=max(self.relative_error, MIN_RELATIVE_RATE_ERROR) * (1 - statistics.eigenvalue),
            var_matrix=np.eye(len(statistics.var_increment)) + statistics.var_increment,
            stds=statistics.stds,
            noise_can_tip=noise_can_tip,
            autocovariance=autocovariance_from_jacobian(study, statistics),
            mode=slowest_mode_record(self.linearisation),
        )

    def can_noise_tip(self, study: Study, simulator: PythonSimulator) -> bool:
        """Return whether a fluctuation of `DISTURBANCE_IN_STDS` standard deviations leaves the
        basin.

        The model is run only if its response to such a fluctuation is not nearly linear.
        """
        if not simulator.model.has_noise:
            return False
        # This is the state's mean anomaly when the first observable is one standard deviation high.
        typical_anomaly = self.fluctuations.regression_pattern
        if self._is_nearly_linear(simulator, DISTURBANCE_IN_STDS * typical_anomaly):
            return False
        stds, settings = self.fluctuations.stds, study.settings.equilibration
        timescale = steps_to_recover(self.fluctuations.eigenvalue)
        basin = Basin(simulator, self.equilibrium, study.columns, stds, settings, timescale)
        return basin.can_noise_tip(typical_anomaly)

    def _is_nearly_linear(self, simulator: PythonSimulator, anomaly: Array) -> bool:
        """Return whether the restoring force is nearly linear out to ±`anomaly` in the state."""
        state = self.equilibrium.state
        stencil = self.linearisation.stencil
        step_change = simulator.tendency(self.equilibrium.values)
        relative_size = np.abs(anomaly / stencil.scale).max()
        if relative_size < stencil.relative_step:  # The Jacobian's own differences reach further.
            return True
        try:
            quadratic_term = (step_change(state + anomaly) + step_change(state - anomaly)) / 2
            equivalent_shift = self.linearisation.newton_correction(quadratic_term)
        except ModelFailure:
            return False
        return np.abs(equivalent_shift / stencil.scale).max() < _SAFE_NONLINEARITY * relative_size


def _refine_equilibrium(
    simulator: PythonSimulator, guess: Equilibrium, linearisation: Linearisation
) -> Equilibrium:
    """Return the equilibrium to which Newton's method converges from `guess`."""
    step_change = simulator.tendency(guess.values)
    state = converge(linearisation, step_change, guess.state, step_change(guess.state))
    if state is None:
        raise UnreliableJacobian(
            "Newton's method does not converge from the state at which the model settles"
        )
    return Equilibrium(guess.values, state, simulator.outputs(state, guess.values))
