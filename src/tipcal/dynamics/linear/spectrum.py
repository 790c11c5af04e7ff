"""The slowest mode of a model's equilibrium: its decay rate and its frequency, from the Jacobian.

This needs a model that is written in Python, since an external program does not show its state.
"""

import contextlib

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.linear.modes import Eigenmodes
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.points import Mode
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

MIN_RELATIVE_RATE_ERROR = 1e-5
"""No decay rate is given a smaller relative error than this. It allows for errors that are not
estimated, from one-sided differences and the tolerance to which the equilibrium was found."""

_MAX_NEWTON_STEPS = 8
"""The most steps of Newton's method in seeking the centre of an oscillation. It needs few if it
converges at all, and each costs several Jacobians."""


def slowest_stable_mode(
    simulator: Simulator, equilibrium: Equilibrium, exhaustive: bool = False
) -> Mode | None:
    """Return the slowest mode of `equilibrium`, or None if finite differences do not converge.

    It raises `Unstable` if any mode grows. `exhaustive` asks for all eigenvalues of a large model
    too, where otherwise only the least stable are searched for.
    """
    if not isinstance(simulator, PythonSimulator):
        return None
    simulator.start_run()
    try:
        linearisation = Linearisation.with_selected_steps(
            simulator, equilibrium, exhaustive=exhaustive
        )
        modes = linearisation.modes
    except UnreliableJacobian:
        return None
    modes.require_stable()
    return slowest_mode_record(linearisation)


def slowest_mode_record(linearisation: Linearisation) -> Mode:
    """Return the slowest mode's decay rate, its error and its frequency, in their stored form."""
    modes = linearisation.modes
    rate = float(modes.decay_rates[0])
    return Mode(
        rate=rate,
        rate_error=max(modes.rate_error, MIN_RELATIVE_RATE_ERROR * rate),
        angular_frequency=angular_frequency(linearisation, modes.angle_per_step),
    )


def angular_frequency(linearisation: Linearisation, angle: float) -> float:
    """Return the angular frequency of the least stable mode, in radians per time step.

    `angle` is the rotation per step that its eigenvalue shows, which is the answer unless the model
    is seasonal. One step of a seasonal model is a whole cycle of the seasons, so the angle is
    aliased: whole turns do not show in it. By Floquet's theorem the mode is an exponential times a
    periodic function, and that function's strongest harmonic gives the number of turns.
    """
    simulator = linearisation.simulator
    seasons = simulator.model.seasons
    if seasons is None or angle in (0, np.pi):
        return angle

    def states_through_cycle(disturbance: Array | float) -> Array:
        state = linearisation.state + disturbance
        return simulator.states_through_cycle(state, linearisation.parameter_values)

    stencil = linearisation.stencil
    eigenvector = linearisation.modes.right[:, 0]
    disturbance = stencil.steps * eigenvector / np.abs(eigenvector).max()
    undisturbed = states_through_cycle(0)
    real_part = states_through_cycle(disturbance.real) - undisturbed
    imaginary_part = states_through_cycle(disturbance.imag) - undisturbed
    mode = (real_part + 1j * imaginary_part) / stencil.scale  # in typical sizes

    # The eigenvalues are those of the cycle's Jacobian less the identity, so 1 + λ is a multiplier.
    floquet_exponent = np.log(1 + linearisation.modes.eigenvalues[0] + 0j)
    fraction_of_cycle = np.arange(seasons.count) / seasons.count
    periodic_part = mode * np.exp(-floquet_exponent * fraction_of_cycle)[:, None]
    power = (np.abs(np.fft.fft(periodic_part, axis=0)) ** 2).sum(axis=1)
    whole_turns = np.fft.fftfreq(seasons.count, 1 / seasons.count)[power.argmax()]
    return float(abs(floquet_exponent.imag + 2 * np.pi * whole_turns))


def modes_at_centre_of(
    simulator: Simulator, parameter_values: Array, states: list[Array]
) -> Eigenmodes | None:
    """Return the modes of the equilibrium about which `states` oscillate, or None if none is found.

    The equilibrium is sought by Newton's method, from the mean of the states.
    """
    if not isinstance(simulator, PythonSimulator):
        return None
    state = np.mean(states, axis=0)
    with contextlib.suppress(ModelFailure):
        for _ in range(_MAX_NEWTON_STEPS):
            # A linearisation does not use the model's diagnostic outputs, so the state stands in
            # for them.
            guess = Equilibrium(parameter_values, state, state)
            linearisation = Linearisation.with_selected_steps(simulator, guess)
            residual = linearisation.tendency(parameter_values, state)
            correction = linearisation.newton_correction(residual)
            if (np.abs(correction) < linearisation.stencil.steps).all():
                return linearisation.modes
            state = state + correction
            simulator.outputs(state, parameter_values)  # This raises if the model fails there.
    return None
