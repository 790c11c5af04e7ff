"""The slowest mode of any model whose state is open to view."""

import contextlib

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.modes import Eigenmodes
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import Mode
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

LEAST_ERROR = 1e-5  # relative: what the equilibrium's tolerance and one-sided differences leave
_NEWTON_STEPS = 8


def slowest_mode_record(linear: Linearisation) -> Mode:
    """Return the slowest mode of a fitted linearisation, as records hold it."""
    rate = float(linear.modes.rates[0])
    error = max(linear.modes.error, LEAST_ERROR * rate)
    return Mode(
        rate=rate, rate_error=error, angular_frequency=angular_frequency(linear, linear.modes.angle)
    )


def angular_frequency(linear: Linearisation, angle: float) -> float:
    """Return the radians in a step of the least stable mode, whose eigenvalue has this `angle`.

    A step of a seasonal model is a whole cycle, so the angle leaves the whole turns open. The mode
    is then followed through the cycle, and the strongest of its harmonics settles them.
    """
    seasons = linear.simulator.model.seasons
    if seasons is None or angle in (0, np.pi):
        return angle
    stencil, vector = linear.stencil, linear.modes.right[:, 0]
    exponent = np.log(1 + linear.modes.values[0] + 0j)
    shift = stencil.steps * vector / np.abs(vector).max()
    base, real, imaginary = (
        linear.simulator.through_cycle(linear.state + part, linear.values)
        for part in (0, shift.real, shift.imag)
    )
    mode = (real - base + 1j * (imaginary - base)) / stencil.scale
    periodic = mode * np.exp(-exponent * np.arange(seasons.count) / seasons.count)[:, None]
    power = (np.abs(np.fft.fft(periodic, axis=0)) ** 2).sum(axis=1)
    turns = np.fft.fftfreq(seasons.count, 1 / seasons.count)[power.argmax()]
    return float(abs(exponent.imag + 2 * np.pi * turns))


def slowest_stable_mode(
    simulator: Simulator, equilibrium: Equilibrium, exhaustive: bool = False
) -> Mode | None:
    """Raises `Unstable` if any mode grows. None if the model has no Jacobian to be trusted."""
    if not isinstance(simulator, PythonSimulator):
        return None
    simulator.start_run()
    try:
        linear = Linearisation.fitted(simulator, equilibrium, exhaustive=exhaustive)
        modes = linear.modes
    except UnreliableJacobian:
        return None
    modes.require_stable()
    return slowest_mode_record(linear)


def modes_amid(simulator: Simulator, values: Array, states: list[Array]) -> Eigenmodes | None:
    """Those of the equilibrium about which `states` swing, if Newton's method finds one."""
    if not isinstance(simulator, PythonSimulator):
        return None
    x = np.mean(states, axis=0)
    with contextlib.suppress(ModelFailure):
        for _ in range(_NEWTON_STEPS):
            linear = Linearisation.fitted(simulator, Equilibrium(values, x, x))
            shift = linear.newton_correction(linear.change(values, x))
            if (np.abs(shift) < linear.stencil.steps).all():
                return linear.modes
            x = x + shift
            simulator.outputs(x, values)
    return None
