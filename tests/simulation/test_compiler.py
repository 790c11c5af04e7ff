"""A compiled model checks its indices, as it would in plain Python."""

import numba
import numpy as np
import pytest
import toys

import tipcal

TABLE = np.linspace(0.2, 0.05, 4)


def _indexed(position):
    return TABLE[int(position)]


def _flat(position):
    return TABLE.flat[int(position)]


def model_with(look_up, wrap=lambda step: step):
    def step(x, p):
        return (x[0] + (1 - x[0]) * look_up(p.depth) / p.depth,)

    return tipcal.Model(wrap(step), dt=1, state=[1], parameters={"depth": 1.5}, noise=1e-4)


@pytest.mark.parametrize(
    ("model", "compiled"),
    [
        (model_with(_indexed), True),
        (model_with(numba.njit(_indexed), numba.njit(boundscheck=True)), True),
        (model_with(_flat), False),
        (model_with(_indexed, toys.uncompilable), False),
    ],
)
def test_a_search_stops_at_the_end_of_a_table_compiled_or_not(model, compiled):
    assert toys.at_rest(model)[1].compiled == compiled
    _, summary = toys.calibrate(model, {"depth": {"min": 1, "max": 50}})
    assert 3.99 < summary["parameters"]["depth"] < 4
    assert summary["after"]["eigenvalue"] == pytest.approx(1 - 0.05 / 4, abs=1e-4)
    assert "IndexError" in summary["reason"]
