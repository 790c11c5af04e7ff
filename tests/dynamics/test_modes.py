"""Decay times and periods against closed forms, and modes that the observables do not show."""

from functools import cache

import numpy as np
import oracle
import pytest
import toys

import tipcal
from tipcal.notices import Code

METHODS = ["paired", "paper", "direct"]


def _hopf(x, p):
    u, v = x[0] - p.centre, x[1]
    pull = p.damping + u * u + v * v
    return (-pull * u - p.frequency * v, p.frequency * u - pull * v)


@cache
def focus(dt, scheme="rk4"):
    parameters = {"damping": 0.02, "frequency": 0.5, "centre": 2.0}
    return tipcal.Model(
        rhs=_hopf, scheme=scheme, dt=dt, state=[2.3, 0], parameters=parameters, noise=1e-5
    )


@pytest.mark.parametrize(
    ("dt", "scheme", "method"),
    [
        *((1, "rk4", m) for m in METHODS),
        (0.01, "rk4", "direct"),
        (0.1, "euler", "direct"),
        (20, "implicit", "direct"),
    ],
)
@pytest.mark.slow
def test_decay_and_period_are_the_equations_own_whatever_dt_is(dt, scheme, method):
    _, summary = toys.calibrate(
        focus(dt, scheme), ["damping"], observables=["x0"], iterations=0, method=method
    )
    wanted = {"decay_time": 50, "period": 4 * np.pi}
    assert summary["before"]["slowest_mode"] == pytest.approx(wanted, rel=1e-5)
    if dt == 1:
        assert "12.6" in toys.warning(summary, Code.TIMESCALE_MISMATCH)


@pytest.mark.parametrize("method", ["paired", "direct"])
def test_the_slowest_mode_can_be_tuned_where_the_autocorrelation_saturates(method):
    settings = {"observables": ["x0"], "stability": "slowest_mode", "target": {"timescale": 2000}}
    _, summary = toys.calibrate(focus(1), {"damping": {"min": 1e-5}}, method=method, **settings)
    assert summary["status"] == "target_reached" and summary["warnings"] == []
    assert summary["parameters"]["damping"] == pytest.approx(1 / 2000, rel=0.02)
    assert summary["after"]["timescale"] < 10


@pytest.mark.parametrize("damping", [1e-3, 2e-5])
@pytest.mark.slow
def test_a_weakly_damped_focus_is_not_called_an_oscillation(damping):
    _, _, equilibrium = toys.at_rest(focus(0.01), set={"damping": damping, "x0": 2.001})
    np.testing.assert_allclose(equilibrium.state, [2, 0], atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_no_point_is_accepted_at_which_a_hidden_mode_grows(method):
    bounds, fixed = (
        {"rain": {"min": 0.8, "max": 3}, "loss": {"min": 0.5, "max": 3.5}},
        {"Dw": 6, "Dv": 0.1},
    )
    history, summary = toys.calibrate(
        toys.klausmeier(24), bounds, set=fixed, hold={"plants": 0.01}, method=method, iterations=6
    )
    assert summary["status"] != "failed" and history.timescale[-1] > 1.3 * history.timescale[0]
    for (rain, loss), decay in zip(
        history.parameter_value.values, history.decay_time.values, strict=True
    ):
        exact = oracle.klausmeier_exact(24, **toys.DRYLAND | fixed | {"rain": rain, "loss": loss})
        assert -1 / exact.growth == pytest.approx(decay, rel=1e-3)


def _ice(x, p):
    air, ice = x[0], x[1]
    return ((3 * (1 - ice) - air) / 1e-3, (1 / (1 + np.exp((air - p.melt) / 0.7)) - ice) / p.slow)


@cache
def ice_sheet(dt, scheme="rk4"):
    parameters = {"melt": 2.0, "slow": 1e3}
    return tipcal.Model(
        rhs=_ice, scheme=scheme, dt=dt, state=[0.3, 0.9], parameters=parameters, noise=1e-6
    )


@pytest.mark.parametrize("method", ["paired", "direct"])
@pytest.mark.slow
def test_a_stiff_model_is_not_called_unstable(method):
    settings = {"observables": ["x0"], "iterations": 0, "check": {"replicates": 4}}
    _, summary = toys.calibrate(ice_sheet(1e-3), ["melt"], method=method, **settings)
    model = ice_sheet(1e-3)
    p, air = model.pack(np.array([2, 1e3])), summary["before"]["mean"]["x0"]
    jacobian = 1e-3 * oracle.jacobian(lambda x: np.array(_ice(x, p)), np.array([air, 1 - air / 3]))
    step = sum(np.linalg.matrix_power(jacobian, k) / f for k, f in enumerate([1, 1, 2, 6, 24]))
    exact = oracle.lag_one(step, np.eye(2), np.eye(2)[:1])[0][0, 0]
    assert 1 - summary["before"]["eigenvalue"] == pytest.approx(1 - exact, rel=2e-3)


@pytest.mark.parametrize("method", ["paired", "direct"])
@pytest.mark.slow
def test_the_implicit_scheme_takes_steps_a_million_times_as_long(method):
    settings = {"observables": ["x1"], "hold": {}, "method": method}
    _, summary = toys.calibrate(
        ice_sheet(100, "implicit"), {"slow": {"min": 1, "max": 2e3}}, **settings
    )
    for side, decay in (("before", 1406.56), ("after", 2813.12)):
        assert summary[side]["slowest_mode"]["decay_time"] == pytest.approx(decay, rel=1e-4)
        assert summary[side]["timescale"] == pytest.approx(decay, rel=1e-3)


def test_a_blow_up_hints_at_dt():
    _, summary = toys.calibrate(ice_sheet(1), ["melt"])
    assert 'shorten dt, or give the model as rhs with scheme="implicit"' in summary["reason"]


def test_a_large_stiff_model_is_stepped_by_a_sparse_solver():
    changes = {"Dw": 600, "Dv": 10}
    _, summary = toys.calibrate(
        toys.klausmeier(400, 0.5, "implicit"), ["rain"], set=changes, iterations=0, method="direct"
    )
    exact = oracle.klausmeier_exact(400, **toys.DRYLAND | changes)
    assert summary["before"]["mean"]["plants"] == pytest.approx(exact.plants, rel=1e-8)
    assert summary["before"]["slowest_mode"]["decay_time"] == pytest.approx(
        -1 / exact.growth, rel=1e-4
    )
