"""The direct method's final check that running the model agrees with its Jacobian.

That method computes stability from the Jacobian alone, so nothing else tests it. The state is
perturbed from its equilibrium by +δ and by −δ, and the model is run from both for one recovery
time, which is one e-folding time of the recovery. Half the difference of the two final anomalies is
the linear response, which must match the Jacobian's prediction. Half their sum is drift and
curvature, which must be small.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.differences import Stencil
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.errors import ModelFailure
from tipcal.methods.direct.analysis import JacobianAnalysis
from tipcal.model.equilibrium import steps_to_recover
from tipcal.simulation.python import PythonSimulator
from tipcal.study.study import Study

_RUN_BUDGET = 2**22
"""A run's steps times the number of state variables may be this large. More would follow a slow
model further through its recovery, and take longer."""
_STEPS_ALWAYS_ALLOWED = 2**12
"""Even a large model may take this many steps, so that some of its recovery can be seen."""

_TOLERANCE = 0.02
"""The run and the prediction may differ by this share of the distance recovered. A larger value
would pass wrong Jacobians, and a smaller one would fail models for their curvature."""
_SINGLE_PRECISION_TOLERANCE = 0.25
"""In single precision, a perturbation that stands out from rounding is less nearly linear."""
_MAX_DRIFT = 0.3
"""The two runs may move together by this share of the perturbation, as curvature makes them do.
A larger value would pass a state that is not an equilibrium."""


def steps_to_confirm(study: Study, analysis: JacobianAnalysis) -> int:
    """Return the length of each run in steps: one recovery time, if the budget allows that."""
    if study.tunes_slowest_mode:  # The search's objective is the slowest decay rate.
        timescale = 1 / analysis.linearisation.modes.decay_rates[0]
    else:  # Its objective is the leading eigenvalue of the observables' VAR(1) model.
        timescale = steps_to_recover(analysis.fluctuations.eigenvalue)
    max_steps = max(_STEPS_ALWAYS_ALLOWED, _RUN_BUDGET // analysis.linearisation.size)
    return int(np.clip(timescale, 4, max_steps))  # Even the quickest model takes a few steps.


def confirm_by_stepping(
    study: Study, simulator: PythonSimulator, analysis: JacobianAnalysis
) -> Array:
    """Return the first observable's recovery from both perturbations, as (run, step).

    Raise a ModelFailure if the runs contradict the Jacobian.
    """
    equilibrium = analysis.equilibrium
    steps = steps_to_confirm(study, analysis)
    perturbation = _choose_perturbation(analysis)
    final_anomalies = []
    series = []
    for sign in (1, -1):
        simulator.start_run()
        state = equilibrium.state + sign * perturbation
        run = simulator.run(state, equilibrium.values, steps, study.columns[:1])
        final_anomalies.append(run.state - equilibrium.state)
        series.append(run.series[0])
    _require_agreement(analysis.linearisation, perturbation, steps, final_anomalies)
    return np.array(series)


def _scaled_norm(anomaly: Array, stencil: Stencil) -> float:
    """Return the maximum norm of an anomaly of the state, over each variable's typical size."""
    return float(np.abs(anomaly / stencil.scale).max())


def _choose_perturbation(analysis: JacobianAnalysis) -> Array:
    """Return δ, a mixture of the state's typical fluctuation under noise and its slowest mode."""
    stencil = analysis.linearisation.stencil
    eigenvector = analysis.linearisation.modes.right[:, 0]
    slowest_mode = stencil.scale * (eigenvector / eigenvector[np.abs(eigenvector).argmax()]).real
    # This is the regression of the state on the first observable.
    fluctuation = analysis.fluctuations.regression_pattern
    fluctuation = fluctuation / _scaled_norm(fluctuation, stencil)
    # The mode gets half the weight, and the sign with which the two do not cancel.
    overlap = (fluctuation / stencil.scale) @ (slowest_mode / stencil.scale)
    direction = fluctuation + np.copysign(0.5, overlap) * slowest_mode
    # δ is shorter than the Jacobian's finite differences; less so where rounding would swamp it.
    size = stencil.relative_step / (2 if stencil.single_precision else 10)
    return direction * (size / _scaled_norm(direction, stencil))


def _require_agreement(
    linearisation: Linearisation, perturbation: Array, steps: int, final_anomalies: list[Array]
) -> None:
    """Raise a ModelFailure unless the runs from ±`perturbation` ended as the Jacobian predicts."""
    stencil = linearisation.stencil
    from_plus, from_minus = final_anomalies
    predicted = linearisation.evolve(perturbation, steps)
    perturbation_size = _scaled_norm(perturbation, stencil)

    # Rounding errors can all have one sign, as when increments round to zero, so they add up.
    jacobian_errors = stencil.pattern.matrix(linearisation.errors)
    error_per_step = jacobian_errors @ stencil.steps
    rounding_error = steps * _scaled_norm(error_per_step, stencil)
    if stencil.single_precision:
        # The Jacobian is then a mean of many differences, so one step's error is far above its own.
        rounding_error *= 10

    drift = _scaled_norm(from_plus + from_minus, stencil) / 2
    if drift > _MAX_DRIFT * perturbation_size + rounding_error:
        raise ModelFailure("when it was run, the model did not stay at its equilibrium")

    mismatch = _scaled_norm((from_plus - from_minus) / 2 - predicted, stencil)
    # A run that the budget has cut short may hardly recover, so the distance has a floor.
    recovered = max(_scaled_norm(perturbation - predicted, stencil), perturbation_size / 100)
    tolerance = _SINGLE_PRECISION_TOLERANCE if stencil.single_precision else _TOLERANCE
    if mismatch > tolerance * recovered + rounding_error:
        raise ModelFailure(
            "when it was run, the model's recovery differed from its Jacobian's prediction by "
            f"{mismatch / recovered:.0%}; try `method: paired`, which needs no Jacobian, or "
            "`Model(scale=...)`"
        )
