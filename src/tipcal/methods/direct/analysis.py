"""One equilibrium's stability, from its Jacobian."""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.differences import change_of, readout
from tipcal.dynamics.fluctuations import Fluctuations, fluctuations
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.newton import converge
from tipcal.dynamics.spectrum import LEAST_ERROR
from tipcal.errors import ModelFailure, Untrusted
from tipcal.methods.protocol import Figures
from tipcal.model.rest import Rest, steps_to_recover
from tipcal.observations.counterpart import covariance_of_state
from tipcal.records.iteration import Differencing
from tipcal.records.observed import Covariance
from tipcal.search.guards import PUSH, is_near_brink
from tipcal.simulation.python import PythonSimulator

_NEARLY_LINEAR = 0.2  # of the restoring force: at a fold's barrier, curvature cancels all of it


def fluctuations_at(
    study: Study,
    simulator: PythonSimulator,
    rest: Rest,
    linear: Linearisation,
    rows: Array | None = None,
) -> Fluctuations:
    simulator.fit_noise(rest)
    rows = readout(simulator, rest, linear.stencil, study.columns) if rows is None else rows
    return fluctuations(
        linear, simulator.noise, rows, len(study.observables), rest.outputs[study.columns]
    )


def covariance_of(study: Study, own: Fluctuations) -> Covariance | None:
    return covariance_of_state(study, own.stds, *own.form)


@dataclass(frozen=True)
class Analysis:
    rest: Rest
    linear: Linearisation
    rows: Array
    """The tracked observables' derivatives by the state."""
    fluctuations: Fluctuations
    blur: float
    """The relative error of 1 − λ, but for what is the same at any nearby point."""

    @staticmethod
    def of(
        study: Study, simulator: PythonSimulator, rest: Rest, nearby: Differencing | None
    ) -> "Analysis":
        """Without a `nearby` point that was analysed, `rest` is known only from stepping."""
        simulator.begin()
        linear = Linearisation.fitted(simulator, rest, nearby)
        stencil = linear.stencil
        if nearby is None and not stencil.single_precision:
            change = change_of(simulator, rest.values)
            x = converge(linear, change, rest.state, change(rest.state))
            if x is None:
                raise Untrusted("Newton's method does not converge where stepping comes to rest")
            far = (np.abs(x - rest.state) > stencil.steps / 100).any()
            rest = Rest(rest.values, x, simulator.outputs(x, rest.values))
            if far:
                return Analysis.of(study, simulator, rest, linear.differencing)
        linear.modes.require_stable()
        rows = readout(simulator, rest, stencil, study.columns)
        own, second = (
            fluctuations_at(study, simulator, rest, each, rows)
            for each in (linear, linear.with_entries(linear.second_estimate))
        )
        blur = abs((1 - second.eigenvalue) / (1 - own.eigenvalue) - 1)
        if stencil.single_precision:  # Two estimates can agree by chance.
            blur = max(blur, linear.modes.error / linear.modes.rates[0] / 3)
        return Analysis(rest, linear, rows, own, blur)

    def figures(self, study: Study, near_brink: bool) -> Figures:
        own = self.fluctuations
        error = max(self.blur, LEAST_ERROR) * (1 - own.eigenvalue)
        matrix, covariance = np.eye(len(own.change)) + own.change, covariance_of(study, own)
        return Figures(own.eigenvalue, error, matrix, own.stds, near_brink, covariance=covariance)

    def is_near_brink(self, study: Study, simulator: PythonSimulator) -> bool:
        """Only where a rare fluctuation is not answered linearly need the model be stepped."""
        x, own, stencil = self.rest.state, self.fluctuations, self.linear.stencil
        change, push = change_of(simulator, self.rest.values), PUSH * own.pattern
        size = np.abs(push / stencil.scale).max()
        if size < stencil.fraction:
            return False
        try:
            bend = self.linear.balance((change(x + push) + change(x - push)) / 2)
            if np.abs(bend / stencil.scale).max() < _NEARLY_LINEAR * size:
                return False
        except ModelFailure:
            pass
        settings, timescale = study.settings.equilibration, steps_to_recover(own.eigenvalue)
        return is_near_brink(
            simulator, self.rest, own.pattern, study.columns, own.stds, settings, timescale
        )
