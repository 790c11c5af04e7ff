"""Running a model to its equilibrium: where it ends, what it costs, and how it gives up."""

import numpy as np
import pytest
import toys

import tipcal
from tipcal.config.settings import Equilibration
from tipcal.dynamics.settling.settle import settle
from tipcal.errors import NotSettled


def test_extrapolation_ends_where_plain_stepping_does_for_a_fraction_of_the_steps():
    study, simulator, equilibrium = toys.at_rest(
        "five_box", parameters=["gamma", "eta", "K_N", "K_S"]
    )
    generator = np.random.default_rng(0)
    costs = np.zeros(2)
    for _ in range(25):
        values = equilibrium.values.copy()
        values[study.free_indices] *= np.exp(generator.uniform(-2, 0.5, 4))
        truth = simulator.advance(equilibrium.state, values, 3 * 10**6)[1]
        for i, extrapolate in enumerate((True, False)):
            simulator.steps = 0
            settled = settle(
                simulator, equilibrium.state, values, Equilibration(extrapolate=extrapolate), 815
            )
            costs[i] += simulator.steps
            np.testing.assert_allclose(settled.outputs, truth, atol=1e-4)
    assert costs[0] < costs[1] / 3


def test_a_jump_never_crosses_a_barrier():
    _, simulator, equilibrium = toys.at_rest("double_well")
    for start in [-30, -2, -0.6, -1e-3, 1e-6, 0.3, 0.577, 5]:
        for timescale in (None, 500):
            end = settle(
                simulator, np.array([float(start)]), equilibrium.values, Equilibration(), timescale
            )
            assert end.state[0] == pytest.approx(np.sign(start), abs=1e-6)


def test_a_jump_after_which_the_model_fails_is_undone():
    failures = []

    def step(x, p):
        """Decay towards 0, where the model is undefined, but stop at 0.002."""
        if x[0] < 1e-3:
            failures.append(x[0])
            return (np.nan,)
        return (max(p.a * x[0], 2e-3),)

    model = tipcal.Model(
        toys.uncompilable(step), dt=1, state=[1.0], parameters={"a": 0.98}, noise=1e-6
    )
    _, _, equilibrium = toys.at_rest(model)
    assert failures and equilibrium.state[0] == 2e-3


def _lorenz(x, p):
    return (10 * (x[1] - x[0]), x[0] * (p.a - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2])


def _hopf(x, p):
    growth = p.a - x[0] ** 2 - x[1] ** 2
    return (growth * x[0] - x[1], growth * x[1] + x[0])


def _logistic(x, p):
    return (p.a * x[0] * (1 - x[0]),)


@pytest.mark.parametrize(
    ("kind", "state", "a"),
    [
        ({"rhs": _lorenz}, [1, 1, 1], 28),
        ({"rhs": _hopf}, [3, 0], 0.5),
        ({"step": _logistic}, [0.3], 3.2),
    ],
)
@pytest.mark.slow
def test_chaos_and_cycles_are_called_by_name(kind, state, a):
    model = tipcal.Model(**kind, dt=0.01, state=state, parameters={"a": a}, noise=1e-4)
    with pytest.raises(NotSettled, match="oscillates or is chaotic"):
        toys.at_rest(model)


def test_a_weakly_damped_oscillation_is_waited_out():
    _, _, equilibrium = toys.at_rest(toys.spiral(), set={"radius": 0.9999})
    np.testing.assert_allclose(equilibrium.state, [3, 0], atol=1e-6)


def test_a_drifting_variable_is_named():
    with pytest.raises(NotSettled, match="x is still drifting"):
        toys.at_rest(toys.relaxation(), set={"rate": 0})
