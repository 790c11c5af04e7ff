"""Newton's method must stay on its branch of equilibria, as time-stepping does."""

import numpy as np
import pytest
import toys

import tipcal
from tipcal.dynamics.linear.newton import NewtonContinuation
from tipcal.dynamics.linear.step_selection import estimate_jacobian
from tipcal.errors import LeftBasin


def _narrow_loop(x, p):
    return (p.forcing - x[0] + 0.3 * np.tanh((x[0] - 2) / 0.1),)


def _wells(x, p):
    return (p.forcing - 2 - np.sin(3 * x[0]) - 0.2 * x[0],)


@pytest.mark.parametrize("rhs", [_narrow_loop, _wells])
@pytest.mark.slow
def test_newtons_method_ends_where_stepping_does_or_says_that_the_branch_ends(rhs):
    model = tipcal.Model(rhs=rhs, dt=0.05, state=[0.1], parameters={"forcing": 2.0}, noise=1e-6)
    _, simulator, start = toys.at_rest(model)
    stencil = estimate_jacobian(simulator, start).stencil
    followed = 0
    for values in np.random.default_rng(0).uniform(0, 4, (300, 1)):
        stepped = simulator.advance(start.state, values, 10**5)[0]
        try:
            found = NewtonContinuation(simulator, stencil, 0).follow(start, values)
        except LeftBasin:
            between = np.linspace(start.state, stepped, 1000)
            slopes = np.diff(rhs(between.T, model.pack(values))[0]) / np.diff(between[:, 0])
            assert slopes.max() > -0.3  # It was past a fold, or near one.
        else:
            followed += 1
            np.testing.assert_allclose(found.state, stepped, atol=1e-8)
    assert 100 < followed < 300
