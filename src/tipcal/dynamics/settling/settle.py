"""Running a model without noise until it reaches an equilibrium.

A program hides its state, so it is judged by its outputs, in `approach`. A Python model's state can
be read and set, so its run can be accelerated, in `accelerated_run`. Where a Jacobian is cheap,
adaptive implicit steps are tried first, in `relaxation`.
"""

import contextlib

import numpy as np

from tipcal.arrays import Array, irregular_weights
from tipcal.config.settings import Equilibration
from tipcal.dynamics.linear.jacobian_check import check_own_jacobian
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.linear.modes import SHORTEN_DT
from tipcal.dynamics.settling.accelerated_run import ASSUMED_TIMESCALE, AcceleratedRun
from tipcal.dynamics.settling.approach import settle_by_outputs
from tipcal.dynamics.settling.extrapolation import scaled_max_norm
from tipcal.dynamics.settling.relaxation import DISTURBANCE, ImplicitRun
from tipcal.errors import BlowUp, ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.sparsity import MAX_SIZE_WITHOUT_SPARSITY
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

_NEAR_EQUILIBRIUM = 0.05
"""A start within this fraction of each variable's scale from an equilibrium is taken straight
there, if Newton's method contracts. From further away it might find one that the model would
not."""
_MAX_IMPLICIT_STEPS = 2000
"""A model gets this many adaptive steps to reach its first equilibrium, which
is enough for a hundred periods of a damped oscillation. Its own steps then take over."""


def settle(
    simulator: Simulator,
    state: Array,
    values: Array,
    settings: Equilibration,
    timescale: float | None,
) -> Equilibrium:
    """Return the equilibrium that the model reaches from `state`, at the parameter `values`.

    `timescale` is in steps, or None if it is not known. Raises `NotSettled` if the model keeps
    oscillating or drifting.
    """
    simulator.start_run()
    if not isinstance(simulator, PythonSimulator):
        return settle_by_outputs(simulator, state, values, settings, timescale)
    state, _ = simulator.advance(state, values, max(1, settings.steps))
    equilibrium = AcceleratedRun(simulator, state, values, settings, timescale).to_equilibrium()
    if simulator.has_single_precision(equilibrium.state, values):
        return _correct_for_stalling(simulator, equilibrium, settings, timescale)
    return equilibrium


def settle_start(simulator: Simulator, settings: Equilibration, is_only_one: bool) -> Equilibrium:
    """Return the equilibrium reached from the initial state, after checking that the model runs.

    If this `is_only_one` that is needed, settling may be most of the whole cost. A small flow then
    tries implicit steps with a Jacobian from differences.
    """
    simulator.verify()
    if not isinstance(simulator, PythonSimulator):
        return _step_to_rest(simulator, settings)
    values, state = simulator.setup.values, simulator.setup.state
    may_skip_steps = settings.extrapolate and not settings.steps
    is_small_flow = simulator.model.rhs is not None and len(state) <= MAX_SIZE_WITHOUT_SPARSITY
    guess = Equilibrium(values, state, state)  # Its outputs are not used.
    reached = None
    if simulator.model.jacobian is not None:
        start = Linearisation.with_selected_steps(simulator, guess)
        reached = _relax_from(start) if may_skip_steps else None
        if reached is None:
            check_own_jacobian(start)  # A wrong one may be why the implicit steps have failed.
            reached = start.at_nearby_point(values, _step_to_rest(simulator, settings).state)
        check_own_jacobian(reached)
    elif may_skip_steps and is_small_flow and is_only_one:
        with contextlib.suppress(ModelFailure):
            reached = _relax_from(Linearisation.with_selected_steps(simulator, guess))
        simulator.forget_rounding()  # It was measured far from the equilibrium.
    if reached is None:
        return _step_to_rest(simulator, settings)
    return simulator.equilibrium_at(values, reached.state)


def _step_to_rest(simulator: Simulator, settings: Equilibration) -> Equilibrium:
    try:
        return settle(simulator, simulator.setup.state, simulator.setup.values, settings, None)
    except BlowUp as failure:
        hint = f"; if it is stiff, {SHORTEN_DT}" if simulator.has_visible_state else ""
        raise BlowUp(f"{failure}{hint}") from None


def _relax_from(start: Linearisation) -> Linearisation | None:
    """Return the linearisation where adaptive implicit steps come to rest, or None if in doubt.

    Such steps damp every mode that is too small to notice, even a growing one. So an unstable
    equilibrium is returned only if the model starts in it.
    """
    if start.stencil.single_precision or not start.is_continuous_time:
        return None
    try:
        run = ImplicitRun(start, start.parameter_values, start.state)
        reached = run.to_equilibrium(_MAX_IMPLICIT_STEPS, nearness=_NEAR_EQUILIBRIUM)
        has_moved = scaled_max_norm(reached.state - start.state, start.stencil.scale) > DISTURBANCE
        if has_moved and reached.decay_rate <= 0:
            return None
    except ModelFailure:
        return None
    return reached


def with_loose_tolerance(settings: Equilibration) -> Equilibration:
    """Return cheaper settings, which are precise enough to tell one equilibrium from another."""
    return settings.model_copy(update={"steps": 0, "tolerance": 1e-3})


def _correct_for_stalling(
    simulator: PythonSimulator,
    stalled: Equilibrium,
    settings: Equilibration,
    timescale: float | None,
) -> Equilibrium:
    """Return a better equilibrium for a model that computes in single precision.

    Such a model stalls once the change in a step is rounded away, which happens about a timescale's
    worth of rounding errors short of its equilibrium. From opposite sides it stalls equally far
    off, so the midpoint of two such runs is returned. If those runs fail, `stalled` is returned.
    """
    values = stalled.values
    plain_settings = settings.model_copy(update={"extrapolate": False})

    def state_reached_from(state: Array) -> Array:
        run = AcceleratedRun(simulator, state, values, plain_settings, timescale)
        return run.to_equilibrium().state

    rounding = simulator.state_rounding(stalled.state, values)
    # An unknown timescale is guessed lower than usual, as too large an offset could tip the model.
    stall_distance = (timescale or ASSUMED_TIMESCALE / 5) * rounding
    # The runs start near the equilibrium, but well outside the zone in which the model stalls.
    offset = np.maximum(1e-3 * np.abs(stalled.state), 20 * stall_distance)
    offset *= irregular_weights(len(offset))  # An irregular direction excites every mode.
    for _ in range(3):
        try:
            from_below = state_reached_from(stalled.state - offset)
            from_above = state_reached_from(stalled.state + offset)
            midpoint = (from_below + from_above) / 2
            if scaled_max_norm(midpoint - stalled.state, offset) < 1:
                return simulator.equilibrium_at(values, midpoint)
        except ModelFailure:
            pass
        offset /= 10  # A run has failed, or has gone to another equilibrium.
    return stalled
