"""The ensemble method on Python models that never come to rest, against plain runs."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
import toys
from scipy import optimize

import tipcal


def plain_runs(rhs, states, p, dt, steps):
    """The states after so many Runge–Kutta steps, as (variable, run)."""
    for _ in range(steps):
        first = np.array(rhs(states, p))
        second = np.array(rhs(states + dt / 2 * first, p))
        third = np.array(rhs(states + dt / 2 * second, p))
        fourth = np.array(rhs(states + dt * third, p))
        states = states + dt / 6 * (first + 2 * second + 2 * third + fourth)
    return states


@pytest.mark.slow
def test_a_chaotic_models_interval_holds_the_forcing_that_tips_half_of_its_runs(root):
    example = runpy.run_path(str(root / "examples" / "lorenz_stommel.py"))
    model = example["model"]
    summary = toys.calibrate(
        model,
        ["heating"],
        method="auto",
        iterations=0,
        collapse={"q": {"below": 0}},
        threshold={"parameter": "H", "limit": 1.5, "within": 1000},
    )[1]
    assert summary["method"] == "ensemble"
    low, high = summary["before"]["threshold_interval"]
    assert high < 1.2 * low

    p = SimpleNamespace(**model.parameters)
    start = np.array([[1, 0, 0.5, 1.6, 0.7]]).T + 0.01 * np.random.default_rng(0).normal(
        size=(5, 200)
    )
    climate = plain_runs(example["rhs"], start, p, 0.05, 10_000)
    overturning = climate[3] - climate[4]
    error = np.hypot(summary["before"]["mean_error"]["q"], overturning.std() / 200**0.5)
    assert summary["before"]["mean"]["q"] == pytest.approx(overturning.mean(), abs=3 * error)
    p.H = np.repeat([low, high], 100)
    ends = plain_runs(example["rhs"], climate, p, 0.05, 20_000)
    at_low, at_high = (ends[3] < ends[4]).reshape(2, -1).mean(axis=1)
    assert at_low < 0.5 < at_high


def fold_beside_a_cycle(x, p):
    """The first variable has a fold at H = a. The others circle at a radius of 1."""
    growth = 1 - x[1] ** 2 - x[2] ** 2
    tendency = p.H - p.a + min(x[0] ** 2, 4 - x[0]) + 0.01 * x[1]
    return tendency, growth * x[1] - 5 * x[2], growth * x[2] + 5 * x[1]


def oscillating():
    state = {"x": -1.0, "u": 1.0, "v": 0.0}
    parameters = {"a": 1.0, "H": 0.0}
    return tipcal.Model(
        rhs=fold_beside_a_cycle, dt=0.05, state=state, parameters=parameters, noise=1e-6
    )


@pytest.mark.slow
def test_an_oscillating_model_gets_its_range_without_being_told_how_long_to_wait():
    summary = toys.calibrate(
        oscillating(),
        {"a": {"min": 0.1, "max": 10}},
        method="auto",
        goal="range",
        observables=["x"],
        hold={"x": 0.2},
        collapse={"x": {"above": 1}},
        threshold={"parameter": "H", "limit": 3},
    )[1]
    assert summary["method"] == "ensemble"
    within = summary["before"]["threshold_within"]

    def threshold(a):
        """The forcing that takes x from −√a to 1 in the time that tipcal has chosen."""

        def spare_time(root):
            return within - (np.arctan(1 / root) + np.arctan(a**0.5 / root)) / root

        return a + optimize.brentq(spare_time, 1e-4, 1) ** 2

    assert summary["before"]["threshold"] == pytest.approx(threshold(1), rel=0.005)
    assert threshold(1) < 1.03
    assert summary["threshold_range"] == pytest.approx([threshold(0.64), threshold(1.44)], rel=0.03)


def test_a_model_that_does_not_come_to_rest_is_told_what_to_add():
    summary = toys.calibrate(oscillating(), ["a"], method="auto", observables=["x"])[1]
    assert summary["status"] == "failed" and "`collapse: {q: {below: 0}}`" in summary["reason"]
