"""Whole calibrations by the paired method, against models whose answers are known."""

import numpy as np
import oracle
import pytest
import toys

import tipcal
from tipcal.notices import Code
from tipcal.search.holds import Holds
from tipcal.search.linear_programme import Slopes, choose_step

WIDE_BOUNDS = oracle.five_box_bounds(0.1, 10)
FLOW_AND_SALINITY_HOLDS = {"q": 0.005, **dict.fromkeys(oracle.SALINITIES, 0.1)}


def exact_rows(history, preset="famous_a"):
    """Return the five-box model's exact solution at the parameters of each iteration."""
    rows = history.parameter_value.values
    return [oracle.five_box_exact(preset, **dict(zip(oracle.FREE, r, strict=True))) for r in rows]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("bounds", "hold", "goal", "optimum"),
    [
        (WIDE_BOUNDS, {"q": 0.005}, "destabilize", 0.999490),
        (WIDE_BOUNDS, FLOW_AND_SALINITY_HOLDS, "destabilize", 0.999238),
        (oracle.five_box_bounds(0.5, 2), {"q": 0.005}, "stabilize", 0.998437),
    ],
)
@pytest.mark.slow
def test_five_box_reaches_its_optimum_and_every_row_keeps_the_holds(
    bounds, hold, goal, optimum, seed
):
    history, summary = toys.calibrate("five_box", bounds, hold=hold, goal=goal, seed=seed)
    rows = exact_rows(history)
    assert (rows[-1].eigenvalue - rows[0].eigenvalue) / (optimum - rows[0].eigenvalue) > 0.99
    assert summary["status"] == "converged"
    assert summary["model_steps"] < 1e6
    for row, reported in zip(rows, history.eigenvalue.values, strict=True):
        assert abs(row.q - rows[0].q) <= 0.005
        assert np.abs(row.salinities - rows[0].salinities).max() <= hold.get("S_N", np.inf)
        assert 1 - reported == pytest.approx(1 - row.eigenvalue, rel=5e-3)
    for name, limits in bounds.items():
        values = history.parameter_value.sel(parameter=name)
        assert limits["min"] <= values.min() <= values.max() <= limits["max"]


def test_a_target_is_hit_or_the_bounds_in_its_way_are_named():
    history, summary = toys.calibrate("five_box", WIDE_BOUNDS, target={"timescale": 125})
    assert summary["status"] == "target_reached"
    assert -0.1 / np.log(exact_rows(history)[-1].eigenvalue) == pytest.approx(125, rel=0.03)

    _, summary = toys.calibrate("five_box", WIDE_BOUNDS, target={"eigenvalue": 0.9999})
    assert summary["status"] == "converged"
    assert "not reached" in summary["reason"]
    assert "gamma (min), eta (min), K_N (min), K_IP (min)" in summary["reason"]
    assert summary["on_bounds"] == dict.fromkeys(["gamma", "eta", "K_N", "K_IP"], "min")


def test_target_reached_must_be_confirmed_by_the_final_check():
    settings = {"target": {"eigenvalue": 0.9}, "observables": ["quick"], "check": {"steps": 50}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tipcal.methods.noisy.signals.MAX_SIGNALS", 1)
        _, summary = toys.calibrate(toys.two_pools(), ["source", "fast"], **settings)
    assert summary["status"] == "converged"
    assert "not safely within 10 %" in summary["reason"]


@pytest.mark.slow
def test_the_intervals_of_the_final_check_cover_the_exact_eigenvalue():
    truth = oracle.five_box_exact().eigenvalue
    covered = 0
    for seed in range(60):
        _, summary = toys.calibrate("five_box", ["gamma"], iterations=0, seed=seed)
        low, high = summary["before"]["eigenvalue_interval"]
        covered += low <= truth <= high
        assert high - low < 0.005 * (1 - truth)
    assert covered >= 53


@pytest.mark.parametrize("hold", [None, {"x": 1e-3}])
def test_the_double_well_is_taken_close_to_its_fold_but_not_over(hold):
    _, summary = toys.calibrate("double_well", ["p1", "p2", "p3", "p4"], hold=hold)
    cubic = np.poly1d(list(summary["parameters"].values()))
    _, barrier, well = np.sort(cubic.roots)
    slope = cubic.deriv()(well)
    assert np.isreal(cubic.roots).all()
    assert abs(well - 1) <= 1e-3
    assert -0.03 < slope < 0
    assert well - barrier > 5.5 * 1e-4 / np.sqrt(-2 * slope)
    assert "tipping point" in summary["reason"]


def test_a_start_that_misses_its_holds_is_brought_to_them_first():
    history, summary = toys.calibrate(
        "five_box", WIDE_BOUNDS, hold={"q": {"value": 15, "tolerance": 0.01}}
    )
    rows = exact_rows(history)
    assert rows[0].q == pytest.approx(17.1347, abs=1e-4)
    assert all(abs(row.q - 15) <= 0.01 for row in rows[1:])
    assert summary["status"] == "converged"
    assert rows[-1].eigenvalue > rows[1].eigenvalue


def test_holds_that_cannot_be_met_are_named_and_the_start_is_kept():
    hold = {"q": 0.5, "S_B": {"value": 30, "tolerance": 0.1}}
    _, summary = toys.calibrate("five_box", oracle.five_box_bounds(0.5, 2), hold=hold)
    assert summary["status"] == "infeasible"
    assert "S_B is 34." in summary["reason"]
    assert summary["parameters"] == summary["before"]["parameters"]


def test_a_standard_deviation_can_be_held():
    history, summary = toys.calibrate("five_box", WIDE_BOUNDS, hold={"q": 0.005, "std(q)": 3e-4})
    rows = exact_rows(history)
    assert all(abs(row.std - rows[0].std) <= 3e-4 for row in rows)
    assert abs(rows[-1].std - rows[0].std) > 2e-4
    assert summary["holds"]["std(q)"]["met"]


def test_parameters_may_start_on_a_bound_or_have_no_effect():
    bounds = {"source": {"max": 0.1}, "rate": {"min": 0.01, "max": 0.05}, "idle": None}
    _, summary = toys.calibrate(toys.relaxation(), bounds)
    assert summary["parameters"] == pytest.approx(
        {"source": 0.02, "rate": 0.01, "idle": 1}, rel=1e-3
    )
    assert summary["mattered"] == ["rate"]


def _offset(x, p):
    return (x[0] + p.unit * p.push + 0.1 * p.unit - (0.05 + p.extra / p.unit) * x[0],)


@pytest.mark.parametrize("method", ["paired", "paper"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.slow
def test_parameters_may_start_at_zero_and_change_sign_in_any_units(unit, method):
    parameters = {"push": 0.0, "extra": 0.01 * unit, "unit": unit}
    model = tipcal.Model(_offset, dt=1, state=[unit], parameters=parameters, noise=1e-4 * unit)
    bounds = {"push": None, "extra": {"min": -0.044 * unit, "max": unit}}
    _, summary = toys.calibrate(model, bounds, method=method)
    assert summary["parameters"] == pytest.approx({"push": -0.09, "extra": -0.044 * unit}, rel=2e-3)


def _bowl(x, p):
    rate = 0.02 + 0.05 * np.log(p.a / 3) ** 2 + 0.02 * np.log(p.a * p.b) ** 2
    return (x[0] + rate * (1 - x[0]),)


def test_an_optimum_inside_the_bounds_is_found():
    model = tipcal.Model(_bowl, dt=1, state=[1], parameters={"a": 1, "b": 5}, noise=1e-4)
    _, summary = toys.calibrate(model, {name: {"min": 0.01, "max": 100} for name in "ab"})
    assert summary["after"]["eigenvalue"] == pytest.approx(0.98, abs=2e-4)


def _two_valleys(x, p):
    rate = 0.1 - 0.03 * np.exp(-((p.a - 2) ** 2)) - 0.08 * np.exp(-((p.a - 8) ** 2) / 4)
    return (x[0] + rate * (1 - x[0]),)


@pytest.mark.slow
def test_further_starts_find_the_better_of_two_optima():
    model = tipcal.Model(_two_valleys, dt=1, state=[1], parameters={"a": 1.8}, noise=1e-4)
    settings = {"update": {"radius": 0.3}, "parameters": {"a": {"min": 1, "max": 10}}}
    alone, _ = toys.calibrate(model, **settings)
    history, summary = toys.calibrate(model, **settings, starts=6)
    assert alone.eigenvalue[-1] == pytest.approx(0.93, abs=1e-3)
    assert summary["after"]["eigenvalue"] == pytest.approx(0.98, abs=1e-3)
    assert summary["starts"]["eigenvalue_spread"] == pytest.approx([0.93, 0.98], abs=1e-3)
    assert history.parameter_value[0] == 1.8
    assert history.model_steps[-1] > 3 * alone.model_steps[-1]


def test_a_slope_that_is_only_noise_does_not_move_its_parameter():
    slope = np.array([1.0, 0.3])
    nothing = np.zeros(0)
    replicates = slope + np.outer(np.resize([1, -1], 16), [0.01, 0.1])
    holds = Holds([], *[nothing] * 7, record_estimates=None, dt=1)
    step = choose_step(
        Slopes(slope, None, replicates), 1, holds, nothing, (-np.ones(2), np.ones(2))
    )
    np.testing.assert_array_equal(step.change, [-1, 0])
    assert step.uncertain_gain == pytest.approx(0.3)


@pytest.mark.slow
def test_a_target_takes_a_model_nearer_its_fold_than_its_own_noise_would_allow():
    def step(x, p):
        return (x[0] + 0.05 * (x[0] - x[0] ** 3 + p.h),)

    model = tipcal.Model(step, dt=1, state=[1], parameters={"h": 0}, noise=1e-3)
    _, summary = toys.calibrate(model, ["h"], hold={}, target={"timescale": 3e4})
    x = np.roots([-1, 0, 1, summary["parameters"]["h"]]).max()
    assert summary["status"] == "target_reached"
    assert 0.05 * (3 * x**2 - 1) == pytest.approx(1 / 3e4, rel=0.1)
    assert Code.NOISE_CAN_TIP in toys.codes(summary)


def test_a_negative_eigenvalue_and_a_value_given_as_a_tolerance_are_warned_of():
    _, summary = toys.calibrate(toys.relaxation(), ["rate"], set={"rate": 1.8}, iterations=0)
    assert summary["before"]["eigenvalue"] == pytest.approx(0.8)
    assert toys.codes(summary) == [Code.ALTERNATING_MODE]
    _, summary = toys.calibrate(toys.relaxation(), ["rate"], hold={"x": 2}, iterations=0)
    assert toys.codes(summary) == [Code.TOLERANCE_AS_VALUE]
