"""The slowest mode of any model whose state is open to view."""

import contextlib

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.differences import Differences, change_of, difference
from tipcal.dynamics.linear import Linear
from tipcal.dynamics.modes import Modes
from tipcal.errors import ModelFailure, Untrusted
from tipcal.model.rest import Rest
from tipcal.records.iteration import Mode
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

LEAST_ERROR = 1e-5  # relative: what the equilibrium's tolerance and one-sided differences leave
_NEWTON_STEPS = 8


def describe(modes: Modes, found: Differences) -> Mode:
    rate = float(modes.rates[0])
    error = max(modes.error(found), LEAST_ERROR * rate)
    return Mode(rate=rate, rate_error=error, turn=modes.turn(found))


def stable_mode(simulator: Simulator, rest: Rest) -> Mode | None:
    """Raises `Unstable` if any mode grows. None if the model has no Jacobian to be trusted."""
    if not isinstance(simulator, PythonSimulator):
        return None
    simulator.begin()
    try:
        found = difference(simulator, rest)
        modes = Modes.of(Linear.of(simulator.model, found))
    except Untrusted:
        return None
    modes.require_stable()
    return describe(modes, found)


def modes_amid(simulator: Simulator, values: Array, states: list[Array]) -> Modes | None:
    """Those of the equilibrium about which `states` swing, if Newton's method finds one."""
    if not isinstance(simulator, PythonSimulator):
        return None
    x, change = np.mean(states, axis=0), change_of(simulator, values)
    with contextlib.suppress(ModelFailure):
        for _ in range(_NEWTON_STEPS):
            found = difference(simulator, Rest(values, x, x))
            linear = Linear.of(simulator.model, found)
            shift = linear.balance(found.stencil.smoothed(change, x))
            if (np.abs(shift) < found.stencil.steps).all():
                return Modes.of(linear)
            x = x + shift
            simulator.outputs(x, values)
    return None
