"""Models in single precision, against the derivative of the same step in double precision."""

import numpy as np
import oracle
import pytest
import toys
from scipy import optimize

import tipcal
from tipcal.models import five_box

single = np.float32
GRAZING_BOUNDS = {"c": {"min": 1, "max": 3}, "K": {"min": 8, "max": 20}}


def _growth(v, capacity, c):
    """Return the growth rate of vegetation v: logistic growth, less grazing of strength c."""
    return v * (single(1) - v / capacity) - c * v * v / (v * v + single(1))


def _rounded_result(x, p):
    return (single(x[0] + 0.05 * _growth(x[0], p.K, p.c)),)


def _rounded_throughout(x, p):
    return (single(x[0]) + single(0.05) * _growth(single(x[0]), single(p.K), single(p.c)),)


def grazing(step, noise):
    return tipcal.Model(step, dt=0.05, state=[7], parameters={"K": 10, "c": 2}, noise=noise)


def exact_timescale(K, c):
    v = optimize.brentq(_growth, 5, 12, (K, c))
    slope = 1 - 2 * v / K - 2 * c * v / (v * v + 1) ** 2
    return -0.05 / np.log(1 + 0.05 * slope)


@pytest.mark.parametrize(
    ("step", "noise", "settings"),
    [
        (_rounded_result, 1e-3, {}),
        (_rounded_result, 0.05, {}),
        (_rounded_throughout, 1e-9, {}),
        (_rounded_throughout, 1e-7, {"method": "direct"}),
        (_rounded_result, 0.05, {"method": "direct"}),
        (_rounded_throughout, 1e-5, {"method": "paper"}),
        (_rounded_throughout, 1e-7, {"fixed_run": {"linearise": False}}),
    ],
)
@pytest.mark.slow
def test_timescales_and_optimum_are_right_at_any_size_of_noise(step, noise, settings):
    _, summary = toys.calibrate(grazing(step, noise), GRAZING_BOUNDS, hold={"x0": 0.01}, **settings)
    assert summary["parameters"] == pytest.approx({"c": 3, "K": 12.24}, rel=1e-3)
    for side in (summary["before"], summary["after"]):
        assert side["timescale"] == pytest.approx(exact_timescale(**side["parameters"]), rel=5e-3)


def _warmed(temperature, p):
    return temperature + single(0.24) * (
        single(p.sun) - single(p.emissivity) * (temperature / single(288)) ** 4
    )


def _kelvin(x, p):
    return (_warmed(single(x[0]), p),)


def _anomaly(x, p):
    return (_warmed(single(x[0]) + single(288), p) - single(288),)


@pytest.mark.parametrize("method", ["paired", "direct"])
@pytest.mark.parametrize(("step", "equilibrium"), [(_kelvin, 288), (_anomaly, 0)])
@pytest.mark.slow
def test_a_slow_model_is_not_left_where_it_stalls(step, equilibrium, method):
    """Its steps round to nothing 0.005 K from equilibrium, and its noise is below the rounding."""
    parameters = {"sun": 1, "emissivity": 1}
    model = tipcal.Model(step, dt=1, state=[equilibrium - 8], parameters=parameters, noise=1e-6)
    bounds = {"sun": {"min": 0.5, "max": 2}, "emissivity": {"min": 0.25, "max": 2}}
    _, summary = toys.calibrate(model, bounds, hold={"x0": 0.01}, method=method)
    assert summary["before"]["mean"]["x0"] == pytest.approx(equilibrium, abs=5e-4)
    assert summary["parameters"]["sun"] == 0.5
    for side, timescale in (("before", 299.5), ("after", 599.5)):
        low, high = summary[side]["timescale_interval"]
        assert low < timescale < high < 1.1 * low


@pytest.mark.parametrize("timescale", [2000, 8000, 1e5])
@pytest.mark.slow
def test_a_very_slow_model_gets_the_right_timescale_or_none(timescale):
    parameters = dict.fromkeys(["sun", "emissivity"], 300 / timescale)
    model = tipcal.Model(_kelvin, dt=1, state=[280], parameters=parameters, noise=1e-4)
    _, summary = toys.calibrate(model, ["sun"], iterations=0)
    if timescale < 1e4:
        assert summary["before"]["timescale"] == pytest.approx(timescale, rel=0.05)
    else:
        assert summary["status"] == "failed" and "double precision" in summary["reason"]


def test_an_observable_alone_may_be_rounded():
    relaxation = toys.relaxation()
    model = tipcal.Model(
        relaxation.step,
        dt=1,
        state=[2],
        parameters=relaxation.parameters,
        noise=1e-8,
        observe=lambda x, p: (single(x[0]),),
        observables=["rounded"],
    )
    _, summary = toys.calibrate(model, ["rate"], iterations=0)
    assert summary["before"]["eigenvalue"] == pytest.approx(0.95, abs=1e-5)


def _single_five_box(x, p):
    return np.array(five_box.step(x, p)).astype(single)


@pytest.mark.slow
def test_where_rounding_hides_the_recovery_that_is_said_in_place_of_a_number():
    described = {
        key: getattr(five_box.model, key)
        for key in ("dt", "state", "parameters", "noise", "observe")
    }
    model = tipcal.Model(_single_five_box, observables=["q"], **described)
    _, summary = toys.calibrate(model, oracle.FREE)
    assert summary["status"] == "failed" and "double precision" in summary["reason"]
    assert "timescale" not in summary["before"] and summary["model_steps"] < 1e6
    _, summary = toys.calibrate(
        model, oracle.five_box_bounds(0.1, 10), hold={"q": 0.05}, method="auto"
    )
    assert oracle.five_box_exact(**summary["parameters"]).eigenvalue > 0.9994
    for side in (summary["before"], summary["after"]):
        low, high = side["eigenvalue_interval"]
        assert low < oracle.five_box_exact(**side["parameters"]).eigenvalue < high


def _kinked(x, p):
    return (x[0] - p.rate * abs(x[0] - 1.00004) - 2 * p.rate * (x[0] - 1), max(0.0, -x[0]))


def test_double_precision_is_not_taken_for_single_even_at_a_kink():
    model = tipcal.Model(_kinked, dt=1, state=[1, 0], parameters={"rate": 0.1}, noise=1e-3)
    for each in (model, "five_box", toys.spiral(), toys.cubic(1e-6, 1e4)):
        _, simulator, equilibrium = toys.at_rest(each)
        assert not simulator.rounding(equilibrium.state, equilibrium.values).any()
