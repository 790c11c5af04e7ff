"""A search that could not do its work does not say that it has converged."""

from types import SimpleNamespace

import programs
import pytest
import scipy.optimize
import toys

import tipcal
from tipcal.notices import Code


@pytest.mark.parametrize("failing_call", [1, 5])
def test_a_linear_programme_that_fails_is_no_optimum(monkeypatch, failing_call):
    solve, calls = scipy.optimize.linprog, []

    def linprog(*arguments, **options):
        calls.append(1)
        if len(calls) >= failing_call:
            return SimpleNamespace(success=False, x=None, message="numerical difficulties")
        return solve(*arguments, **options)

    monkeypatch.setattr(scipy.optimize, "linprog", linprog)
    summary = toys.calibrate(toys.relaxation(), toys.RELAXATION_BOUNDS, method="direct")[1]
    assert summary["status"] == "failed" and "numerical difficulties" in summary["reason"]


@pytest.mark.parametrize(("method", "goal"), [("direct", "earliest"), ("paired", "destabilize")])
def test_an_unknown_slope_is_not_taken_for_zero(method, goal):
    def rhs(x, p):
        if p.b != 1 and (p.H < -0.1 or goal != "earliest"):
            raise ValueError("no table for this b")
        return (p.H + p.a * x[0] - p.b * x[0] ** 3,)

    parameters = {"a": 1.2, "b": 1.0, "H": 0.0}
    model = tipcal.Model(
        rhs=toys.uncompilable(rhs), dt=0.2, state=[1.0], parameters=parameters, noise=1e-5
    )
    bounds, along = {name: {"min": 0.8, "max": 2} for name in "ab"}, {"parameter": "H", "limit": -1}
    summary = toys.calibrate(model, bounds, method=method, goal=goal, hold={}, threshold=along)[1]
    assert summary["status"] == "failed" and "b could not be varied" in summary["reason"]
    assert summary["parameters"] == {"a": 0.8, "b": 1}


@pytest.mark.slow
def test_the_slowest_mode_of_a_ringing_program_whose_damping_feels_the_kick(tmp_path):
    damping = "(a - 0.02 * F + 0.01 * ((x - F) ** 2 + y * y))"
    turned = "(x - F) * cos(0.1) - y * sin(0.1)", "(x - F) * sin(0.1) + y * cos(0.1)"
    rhs = {
        "x": f"F + exp(-{damping}) * ({turned[0]}) - x",
        "y": f"exp(-{damping}) * ({turned[1]}) - y",
    }
    model = programs.program(
        tmp_path, rhs, [0.1, 0], {"a": 0.01, "F": 0.0}, seen={"q": "10 + x"}, digits=".8g"
    )
    settings = {"pulse": {"parameter": "F"}, "stability": "slowest_mode", "hold": {"q": 0.05}}
    summary = toys.calibrate(model, {"a": {"min": 0.005, "max": 0.05}}, method="auto", **settings)[
        1
    ]
    assert (summary["status"], summary["parameters"]) == ("converged", {"a": 0.005})
    assert summary["after"]["slowest_mode"]["decay_time"] == pytest.approx(200, rel=0.02)


def test_a_parameter_that_sets_only_a_programs_recovery_is_not_called_idle(tmp_path):
    parameters = {"a": 1.0, "unused": 1.0, "F": 0.0}
    model = programs.program(
        tmp_path, {"x": "(a * (1 - x * x) - F) / 9"}, [1], parameters, digits=".7g"
    )
    settings = {"method": "auto", "pulse": {"parameter": "F"}, "iterations": 0}
    summary = toys.calibrate(model, ["a", "unused"], **settings)[1]
    assert toys.codes(summary) == [Code.NO_EFFECT] and " unused " in summary["warnings"][0]
