"""Sudden forcings and scenarios of Python models that come to rest, against closed forms."""

import math
from functools import cache

import numpy as np
import oracle
import pytest
import toys
from scipy import integrate, optimize

import tipcal
from tipcal.api.studies import make_study
from tipcal.errors import ModelFailure
from tipcal.outcome import check
from tipcal.study.questions import read_scenario

ABOVE_ONE = {"method": "auto", "collapse": {"x": {"above": 1}}}
RAMP = {"parameter": "H", "times": [2000, 2100], "values": [0, 0.5]}
BOUNDS = {"rate": {"min": 0.05, "max": 0.2}}


def relax(x, p):
    return (p.H - p.rate * x[0],)


def fold(x, p):
    return (p.H - p.a + x[0] ** 2,)


@cache
def linear():
    parameters = {"rate": 0.1, "H": 0.0}
    return tipcal.Model(
        rhs=relax, dt=0.1, state={"x": 0.0}, parameters=parameters, noise=1e-4, time_unit="year"
    )


@cache
def folding():
    """It has a fold at H = a, and runs off to infinity beyond it."""
    parameters = {"a": 1.0, "H": 0.0}
    return tipcal.Model(rhs=fold, dt=0.01, state={"x": -1.0}, parameters=parameters, noise=1e-4)


def on_ramp(time, rate):
    return 0.005 / rate * (time + np.expm1(-rate * time) / rate)


def tipping_time(rate):
    return 2000 + optimize.brentq(lambda time: on_ramp(time, rate) - 1, 1, 100)


def measure(model, **settings):
    name = next(iter(model.parameters))
    return toys.calibrate(model, [name], iterations=0, **ABOVE_ONE | settings)[1]


def test_the_range_of_a_tipping_time():
    summary = toys.calibrate(linear(), BOUNDS, scenario=RAMP, goal="range", hold={}, **ABOVE_ONE)[1]
    assert summary["before"]["tipping_time"] == pytest.approx(tipping_time(0.1), abs=0.01)
    ends = [tipping_time(0.05), tipping_time(0.2)]
    assert summary["tipping_time_range"] == pytest.approx(ends, abs=0.01)
    scales = [1 / on_ramp(100, rate) for rate in (0.05, 0.2)]
    assert summary["critical_scale_range"] == pytest.approx(scales, rel=1e-3)
    assert summary["earliest"]["narrowing"][0]["parameter"] == "rate"


@pytest.mark.parametrize("limit", [1, -1])
def test_the_range_of_a_sudden_forcing_in_either_direction(limit):
    summary = toys.calibrate(
        linear(),
        BOUNDS,
        method="auto",
        collapse={"x": {"above": 1, "below": -1}},
        threshold={"parameter": "H", "limit": limit, "within": 20},
        goal="range",
        hold={},
    )[1]
    exact = [limit * rate / -np.expm1(-20 * rate) for rate in (0.05, 0.2)]
    assert summary["threshold_range"] == pytest.approx(exact, rel=1e-4)
    assert summary["before"]["threshold_kind"] == "forced"
    assert summary["before"]["threshold_confirmed"] and summary["before"]["bifurcation"] is None


@pytest.mark.slow
def test_a_model_that_blows_up_needs_more_than_its_fold_to_tip_in_time():
    def time_to_pass(hosing):
        return integrate.quad(lambda x: 1 / (hosing - 1 + x**2), -1, 1)[0]

    before = measure(folding(), threshold={"parameter": "H", "limit": 3, "within": 10})["before"]
    exact = optimize.brentq(lambda hosing: time_to_pass(hosing) - 10, 1.01, 3)
    assert before["threshold"] == pytest.approx(exact, rel=1e-4)
    assert before["bifurcation"] == pytest.approx(1, rel=1e-4)


def test_an_overshoot_that_the_model_survives_is_said_to_pass_the_bifurcation():
    pulse = {"parameter": "H", "times": [0, 0, 1, 1, 20], "values": [0, 1.5, 1.5, 0, 0]}
    before = measure(folding(), scenario=pulse, threshold={"parameter": "H", "limit": 3})["before"]
    assert before["tipping_time"] is None and "recovers" in before["scenario_note"]
    # At the critical forcing, x goes from −1 to the unstable equilibrium at 1 within the pulse.
    root = optimize.brentq(lambda s: 2 * np.arctan(1 / s) / s - 1, 0.1, 10)
    assert before["critical_scale"] == pytest.approx((1 + root**2) / 1.5, rel=1e-3)


def test_a_scenario_from_a_file_that_a_spreadsheet_saved(tmp_path):
    file = tmp_path / "ramp.csv"
    file.write_bytes("\ufeffyear;hosing\r\n2000;0\r\n2100;5e-1\r\n".encode())
    scenario = {"parameter": "H", "file": str(file), "time": "year", "column": "hosing"}
    found = measure(linear(), scenario=scenario)["before"]["tipping_time"]
    assert found == pytest.approx(tipping_time(0.1), abs=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenario": RAMP, "collapse": {}}, "say what counts as tipped"),
        ({"scenario": RAMP | {"times": [2100, 2000]}}, "must not decrease"),
        ({"scenario": RAMP | {"values": [0]}}, "equally long"),
        ({"scenario": RAMP | {"values": [0, 0]}}, "never moves H"),
        ({"scenario": RAMP | {"times": [0, 1e9]}}, "limits are"),
        ({"scenario": RAMP | {"parameter": "rate"}}, "cannot be one of `parameters`"),
        ({"scenario": {"parameter": "H", "file": "absent.csv"}}, "no file absent.csv"),
        ({"threshold": {"parameter": "H", "limit": 1, "within": 0.01}}, "limits are"),
        ({"method": "ensemble", "collapse": {}}, "say what counts as tipped"),
        ({"method": "ensemble", "scenario": RAMP}, "its goal must be"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        make_study(linear(), ["rate"], **ABOVE_ONE | settings)


@pytest.mark.slow
def test_the_year_in_which_the_five_box_model_collapses():
    summary = toys.calibrate(
        "five_box",
        oracle.five_box_bounds(0.1, 10),
        method="auto",
        goal="range",
        hold={"q": 0.005} | dict.fromkeys(oracle.SALINITIES, 0.1),
        collapse={"q": {"below": 0}},
        scenario={"parameter": "H", "times": [0, 2000], "values": [0, 1]},
    )[1]
    assert summary["before"]["tipping_time"] == pytest.approx(948.6, rel=5e-3)
    assert summary["tipping_time_range"] == pytest.approx([608.9, 1212.7], rel=5e-3)


def test_a_scenario_implies_where_to_seek_the_bifurcation():
    ramp = {"parameter": "H", "times": [0, 10], "values": [0, 0.5]}
    before = measure(folding(), scenario=ramp)["before"]
    assert before["threshold"] == pytest.approx(1, rel=1e-4) and before["tipping_time"] is None


@pytest.mark.parametrize(
    "text",
    [
        "time;H\n2.000;0,0\n2.100;0,5",
        "time,H\nkyr,Sv\n2,0\n2.1,0.5",
        "time,H\n2000-01-01,0\n2100-01-01,0.5",
    ],
)
def test_a_scenarios_times_are_converted(tmp_path, text):
    (tmp_path / "s.csv").write_text(text)
    scenario = {"parameter": "H", "file": str(tmp_path / "s.csv")}
    study = make_study("five_box", ["eta"], scenario=scenario, collapse={"q": {"below": 0}})
    np.testing.assert_allclose(read_scenario(study)["H"].course, [[2000, 2100], [0, 0.5]])


def savanna(x, p):
    return (p.growth * math.sqrt(p.rain) - x[0],)


DRYING = {"parameter": "rain", "times": [0, 10, 40], "values": [1, 0.7, 0.7]}


@cache
def drying():
    """It is not defined beyond 1 / 0.3 times the scenario, where the rain turns negative."""
    parameters = {"growth": 1.0, "rain": 1.0}
    return tipcal.Model(rhs=toys.uncompilable(savanna), dt=0.5, state=[1], parameters=parameters)


@pytest.mark.parametrize(("level", "scale"), [(0.3, 0.91 / 0.3), (-1, None)])
def test_a_model_that_fails_under_a_larger_forcing_keeps_its_answer(level, scale):
    summary = toys.calibrate(drying(), [], scenario=DRYING, collapse={"x0": {"below": level}})[1]
    before = summary["before"]
    assert before["tipping_time"] is None
    assert before["critical_scale"] == (scale and pytest.approx(scale, rel=1e-4))
    sought_to = None if scale else pytest.approx(1 / 0.3, rel=5e-3)
    assert before.get("critical_scale_sought_to") == sought_to


def test_a_search_goes_on_where_a_larger_forcing_makes_the_model_fail():
    summary = toys.calibrate(
        drying(),
        {"growth": {"min": 0.5, "max": 2}},
        method="auto",
        goal="range",
        hold={},
        scenario=DRYING,
        collapse={"x0": {"below": 0.3}},
    )[1]
    exact = [(1 - (0.3 / growth) ** 2) / 0.3 for growth in (0.5, 2)]
    assert summary["critical_scale_range"] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("failing_goal", ["range", "latest"])
def test_an_end_that_fails_its_final_check_gives_no_range(monkeypatch, failing_goal):
    measure_again = check.measure_before_and_after

    def failing(study, *arguments):
        if study.settings.goal == failing_goal:
            raise ModelFailure("the disk is full")
        return measure_again(study, *arguments)

    monkeypatch.setattr(check, "measure_before_and_after", failing)
    summary = toys.calibrate(linear(), BOUNDS, scenario=RAMP, goal="range", hold={}, **ABOVE_ONE)[1]
    assert "tipping_time_range" not in summary
    assert summary["earliest" if failing_goal == "range" else "latest"]["status"] == "failed"
