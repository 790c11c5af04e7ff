"""Thresholds, the forcings at which models tip, against exact and published values."""

import math
from functools import cache

import numpy as np
import oracle
import pytest
import toys
from scipy.optimize import brentq

import tipcal
from tipcal.notices import Code


def initial_threshold(model, parameter, limit, **settings):
    """Return the diagram of the model as given, and the summary of its threshold."""
    free = [next(name for name in model.parameters if name != parameter)]
    settings = {"method": "auto", "iterations": 0, **settings}
    threshold = {"parameter": parameter, "limit": limit}
    history, summary = toys.calibrate(model, free, threshold=threshold, **settings)
    assert summary["before"]["threshold_confirmed"], summary["warnings"]
    return history.sel(version="initial"), summary["before"] | {
        k: summary[k] for k in ("warnings", "warning_codes")
    }


def _well(x, p):
    return (p.H + p.a * x[0] / p.size - (x[0] / p.size) ** 3,)


def well(size=1.0):
    """Return a double well, whose folds are at H = ±2 (a / 3)^1.5."""
    parameters = {"a": 1.2, "H": 0.0, "size": size}
    return tipcal.Model(
        rhs=_well, dt=0.05 * size, state=[size], parameters=parameters, noise=1e-5 * size
    )


FOLD = 2 * 0.4**1.5


@pytest.mark.parametrize(("size", "limit"), [(1, -1), (1e-6, -40), (1e7, -0.51)])
@pytest.mark.slow
def test_a_fold_and_the_way_back(size, limit):
    diagram, summary = initial_threshold(well(size), "H", limit)
    assert (summary["threshold_kind"], summary["threshold_period"]) == ("fold", None)
    assert [summary["threshold"], summary["return_threshold"]] == pytest.approx([-FOLD, FOLD], 1e-4)
    x, forcing = diagram.branch_response.values / size, diagram.branch_forcing.values
    known = np.isfinite(x)
    assert (x**3 - 1.2 * x)[known] == pytest.approx(forcing[known], abs=1e-5)
    assert (diagram.branch_stable.values == (3 * x**2 > 1.2))[known].all()


@pytest.mark.parametrize("method", ["paired", "paper"])
@pytest.mark.slow
def test_every_method_gives_the_threshold(method):
    summary = initial_threshold(well(), "H", -1, method=method)[1]
    assert summary["threshold"] == pytest.approx(-FOLD, 1e-4)


def test_no_threshold_is_a_result():
    summary = initial_threshold(well(), "H", -0.5)[1]
    assert (summary["threshold"], summary["threshold_kind"], summary["warnings"]) == (
        None,
        "none",
        [],
    )


@pytest.mark.parametrize("edge", [0, -0.3])
def test_a_model_that_fails_first_is_known_to_be_stable_only_that_far(edge):
    def rhs(x, p):
        return (p.H + p.a * x[0] - x[0] ** 3 + 0 * math.sqrt(p.H - edge),)

    parameters = {"a": 1.2, "H": 0.0}
    model = tipcal.Model(
        rhs=toys.uncompilable(rhs), dt=0.1, state=[1.0], parameters=parameters, noise=1e-5
    )
    summary = initial_threshold(model, "H", -1)[1]
    assert summary["threshold_kind"] == "none"
    assert summary["threshold_sought_to"] == pytest.approx(edge, abs=1e-4)
    assert "math domain error" in toys.warning(summary, Code.SEARCH_INCOMPLETE)


def _seasons(x, p, t):
    """x − amplitude sin 2πt follows the well's equation."""
    u = x[0] - p.amplitude * math.sin(math.tau * t)
    return (p.H + 1.2 * u - u**3 + p.amplitude * math.tau * math.cos(math.tau * t),)


@pytest.mark.slow
def test_a_fold_of_a_seasonal_cycle():
    parameters = {"amplitude": 0.4, "H": 0.0}
    model = tipcal.Model(
        rhs=_seasons, dt=0.02, period=1, state=[1.0], parameters=parameters, noise=1e-5
    )
    summary = initial_threshold(model, "H", -1)[1]
    assert [summary["threshold"], summary["return_threshold"]] == pytest.approx([-FOLD, FOLD], 1e-4)


def _rounded_well(x, p):
    u = np.float32(x[0])
    return (np.float32(u + 0.05 * (p.H + p.a * u - u**3)),)


@pytest.mark.slow
def test_a_fold_in_single_precision():
    parameters = {"a": 1.2, "H": 0.0}
    model = tipcal.Model(_rounded_well, dt=0.05, state=[1.0], parameters=parameters, noise=1e-4)
    summary = initial_threshold(model, "H", -1)[1]
    assert [summary["threshold"], summary["return_threshold"]] == pytest.approx([-FOLD, FOLD], 2e-3)


def _brusselator(x, p):
    return (p.a - (p.b + 1) * x[0] + x[0] ** 2 * x[1], p.b * x[0] - x[0] ** 2 * x[1])


def test_a_hopf_point_and_its_period():
    parameters = {"a": 1.5, "b": 1.0}
    model = tipcal.Model(rhs=_brusselator, dt=0.05, state=[1, 1], parameters=parameters, noise=1e-5)
    summary = initial_threshold(model, "b", 5)[1]
    assert (summary["threshold_kind"], summary["return_threshold"]) == ("hopf", None)
    assert summary["threshold"] == pytest.approx(1 + 1.5**2, 1e-5)
    assert summary["threshold_period"] == pytest.approx(math.tau / 1.5, 1e-3)


def _logistic(x, p):
    return (p.r * x[0] * (1 - x[0] / p.K),)


@pytest.mark.parametrize(("limit", "kind", "value"), [(3.9, "flip", 3), (0.5, "branch", 1)])
def test_the_logistic_map_flips_and_dies_out(limit, kind, value):
    parameters = {"K": 7.0, "r": 1.5}
    model = tipcal.Model(_logistic, dt=1, state=[2.0], parameters=parameters, noise=1e-5)
    summary = initial_threshold(model, "r", limit)[1]
    assert (summary["threshold_kind"], summary["threshold"]) == (kind, pytest.approx(value, 1e-4))
    assert summary["threshold_period"] == (pytest.approx(2) if kind == "flip" else None)


@pytest.mark.parametrize("size", [40, 1000])
@pytest.mark.slow
def test_a_turing_instability_comes_before_the_fold(size):
    water = 100.0

    def growth(rain):
        plants = (rain + math.sqrt(rain**2 - 4 * 0.45**2)) / 0.9
        local = np.array([[-1 - plants**2, -0.9], [plants**2, 0.45]])
        waves = 2 - 2 * np.cos(np.arange(size // 2) * math.tau / (size // 2))
        return np.linalg.eigvals(local - waves[:, None, None] * np.diag([water, 1])).real.max()

    model = toys.klausmeier(size, dt=0.005)
    summary = initial_threshold(model, "rain", 0.5, set={"Dw": water, "rain": 3})[1]
    assert summary["threshold_kind"] == "branch"
    assert summary["threshold"] == pytest.approx(brentq(growth, 0.91, 3), 1e-4)


def _switch(x, p):
    return (x[0] + 0.2 * (p.H + (p.feedback if x[0] > 0.3 else 0.0) - x[0]),)


@pytest.mark.parametrize("feedback", [0.4, 0.015])
def test_a_switch_is_bracketed(feedback):
    parameters = {"feedback": feedback, "H": 0.5}
    model = tipcal.Model(_switch, dt=1, state=[1.0], parameters=parameters, noise=1e-5)
    summary = initial_threshold(model, "H", -0.52)[1]
    low, high = summary["threshold_bracket"]
    assert summary["threshold_kind"] == "jump" and low <= 0.3 - feedback <= high < low + 1e-3
    assert feedback < 0.1 or summary["return_threshold"] == pytest.approx(0.3, abs=1e-3)


def _three_boxes(x, p):
    """Alkhayuon et al. (2019), with FAMOUS B at 1×CO2."""
    north, tropic, volumes = x[0], x[1], (3.261e10, 7.777e10, 22.02e10)
    pacific = 34.668 + (volumes[0] * (34.912 - north) + volumes[1] * (35.435 - tropic)) / volumes[2]
    q = 27.9 * (0.12 * 2.123 + 0.79 * (north - 34.427)) / (1 + 27.9 * 0.12 * 0.055)
    mixing, blend = p.K_N * (tropic - north), 0.39 * 34.427 + 0.61 * pacific
    first = mixing - 35 * (0.384 + 0.070 * p.H) + abs(q) * ((tropic if q > 0 else 34.538) - north)
    second = 5.447 * (34.427 - tropic) - mixing - 35 * (0.752 * p.H - 0.723)
    second += abs(q) * ((blend if q > 0 else north) - tropic)
    return (3.15e7 * first / volumes[0], 3.15e7 * second / volumes[1])


@cache
def three_boxes():
    parameters, state = {"K_N": 5.456, "H": 0.0}, [34.912, 35.435]
    return tipcal.Model(rhs=_three_boxes, dt=1, state=state, parameters=parameters, noise=1e-4)


def test_the_three_box_model_has_its_published_points():
    diagram, summary = initial_threshold(three_boxes(), "H", 0.6)
    assert summary["threshold_kind"] == "hopf"
    assert summary["threshold"] == pytest.approx(0.2133, abs=1e-4)
    assert summary["return_threshold"] == pytest.approx(-0.05445, abs=5e-5)
    upper = diagram.branch_forcing.where(diagram.branch_response > 34.3)
    assert float(upper.max()) == pytest.approx(0.2138, abs=3e-4)  # The nearest point.


def test_a_sweep_gets_the_threshold_and_a_warning_of_its_lag():
    sweep = {"parameter": "H", "turns": [0.6, -0.6], "rate": 5e-4}
    summary = toys.calibrate(three_boxes(), ["K_N"], iterations=0, sweep=sweep)[1]
    assert summary["before"]["threshold"] == pytest.approx(0.2133, abs=1e-4)
    assert summary["before"]["collapse"] > 0.3
    assert Code.RAMP_LAGS in toys.codes(summary)


@pytest.mark.parametrize(
    ("hold", "value", "back"),
    [(dict.fromkeys(oracle.SALINITIES, 0.1), 0.1944, -1.170), ({}, 0.0746, None)],
)
def test_five_boxes_before_and_at_their_least_stable(hold, value, back):
    summary = toys.calibrate(
        "five_box",
        oracle.five_box_bounds(0.1, 10),
        method="direct",
        hold={"q": 0.005, **hold},
        threshold={"parameter": "H", "limit": 2},
    )[1]
    before, after = summary["before"], summary["after"]
    assert before["threshold_kind"] == after["threshold_kind"] == "hopf"
    assert [before["threshold"], after["threshold"]] == pytest.approx([0.36573, value], 5e-3)
    assert before["return_threshold"] == pytest.approx(0.1395, 5e-3)
    assert back is None or after["return_threshold"] == pytest.approx(back, 5e-3)
