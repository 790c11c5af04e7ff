"""Python models with seasons, state-dependent noise, integer parameters, or mistakes."""

from functools import cache

import numpy as np
import pytest
import toys
from scipy import integrate

import tipcal

BOTH_METHODS = pytest.mark.parametrize("method", ["paired", "direct"])


def _lake(x, p, t):
    """Return the rate of change of a lake's level, whose inflow and loss have a period of 2."""
    return (p.inflow * (1 + np.sin(np.pi * t)) - p.loss * (1 + 0.8 * np.cos(np.pi * t)) * x[0],)


@cache
def lake():
    parameters = {"inflow": 1.0, "loss": 0.6}
    observation = {
        "observe": lambda x, p, t: (x[0] * np.sin(np.pi * t),),
        "observables": ["seasonal_part"],
    }
    return tipcal.Model(
        rhs=_lake,
        dt=0.02,
        period=2,
        state={"level": 1},
        parameters=parameters,
        noise=1e-4,
        **observation,
    )


def lake_exact(**parameters):
    """Return the cycle's means of `level` and `seasonal_part`, and the former's standard deviation.

    The integrated variables are the level, the two means, the level's variance, the decay of a
    disturbance, and the mean of that decay. The equations are linear, so one cycle from zero gives
    the periodic level and variance.
    """
    p = lake().pack(np.array(list(parameters.values())))

    def rhs(t, y):
        rate = p.loss * (1 + 0.8 * np.cos(np.pi * t))
        return [
            *_lake(y, p, t),
            y[0] / 2,
            y[0] * np.sin(np.pi * t) / 2,
            1e-8 - 2 * rate * y[3],
            -rate * y[4],
            y[4] / 2,
        ]

    def cycle(level, variance):
        return integrate.solve_ivp(
            rhs, (0, 2), [level, 0, 0, variance, 1, 0], rtol=1e-10, atol=1e-20
        ).y[:, -1]

    first = cycle(0, 0)
    end = cycle(first[0] / (1 - first[4]), first[3] / (1 - first[4] ** 2))
    return end[1], end[2], end[5] * end[3] ** 0.5


@BOTH_METHODS
@pytest.mark.slow
def test_a_seasonal_model_has_means_over_its_cycle_and_stability_per_cycle(method):
    bounds = {"inflow": None, "loss": {"min": 0.2}}
    _, summary = toys.calibrate(
        lake(),
        bounds,
        observables=["level"],
        hold={"level": 1e-3, "seasonal_part": 9},
        method=method,
    )
    assert summary["parameters"]["loss"] == 0.2
    for side in (summary["before"], summary["after"]):
        level, seasonal_part, std = lake_exact(**side["parameters"])
        assert side["mean"] == pytest.approx(
            {"level": level, "seasonal_part": seasonal_part}, rel=1e-5
        )
        assert side["std"]["level"] == pytest.approx(std, rel=0.02)
        loss = side["parameters"]["loss"]
        assert side["eigenvalue"] == pytest.approx(np.exp(-2 * loss), rel=1e-4)
        assert side["slowest_mode"] == {
            "decay_time": pytest.approx(1 / loss, rel=1e-4),
            "period": None,
        }


@BOTH_METHODS
def test_every_call_of_a_seasonal_step_is_counted(method):
    calls = []

    def step(x, p, t):
        calls.append(t)
        return (x[0] + p.rate * (np.cos(np.pi * t / 2) + p.level - x[0]),)

    model = tipcal.Model(
        step, dt=1, period=4, state=[1], parameters={"rate": 0.2, "level": 1}, noise=1e-4
    )
    _, summary = toys.calibrate(model, ["rate"], iterations=1, method=method)
    assert summary["model_steps"] == len(calls) and set(calls) == {0, 1, 2, 3}


@BOTH_METHODS
def test_noise_may_depend_on_the_state_and_on_tuned_parameters(method):
    relaxation = toys.relaxation()
    model = tipcal.Model(
        relaxation.step,
        dt=1,
        state=[0],
        parameters=relaxation.parameters,
        noise=lambda x, p: 1e-3 * p.rate * x,
    )
    _, summary = toys.calibrate(model, {"rate": {"min": 0.02}}, hold={}, method=method)
    for side, rate in (("before", 0.05), ("after", 0.02)):
        exact = 1e-3 * 0.1 / np.sqrt(1 - (1 - rate) ** 2)
        assert summary[side]["std"]["x0"] == pytest.approx(exact, rel=1e-4)


def test_noise_of_one_argument_keeps_the_starting_parameters():
    relaxation = toys.relaxation()
    model = tipcal.Model(
        relaxation.step,
        dt=1,
        state=[0],
        parameters=relaxation.parameters,
        noise=lambda p, k=1e-3: k * p.rate,
    )
    _, summary = toys.calibrate(model, {"rate": {"min": 0.02}}, hold={}, method="direct")
    assert summary["after"]["std"]["x0"] == pytest.approx(5e-5 / np.sqrt(1 - 0.98**2), rel=1e-4)


def _layers(x, p):
    weights = np.ones(p.layers)
    return (x[0] + p.source - p.rate * p.size**-1 * weights[: p.layers // 2].sum() * x[0],)


@pytest.mark.parametrize("wrap", [lambda step: step, toys.uncompilable])
def test_integers_stay_integers_where_the_model_needs_that(wrap):
    parameters = {"source": 1, "rate": 0.1, "layers": 6, "size": 2}
    model = tipcal.Model(wrap(_layers), dt=1, state=[1], parameters=parameters, noise=1e-4)
    _, summary = toys.calibrate(model, ["source", "rate"], set={"layers": 4}, iterations=0)
    assert summary["before"]["eigenvalue"] == pytest.approx(0.9)
    assert len(summary["warnings"]) == (wrap is toys.uncompilable)


def test_a_step_that_draws_random_numbers_is_told_so():
    def step(x, p):
        return (x[0] * (1 - p.rate) + 1 + 1e-4 * np.random.normal(),)

    model = tipcal.Model(step, dt=1, state=[1], parameters={"rate": 0.1}, noise=1e-4)
    with pytest.raises(tipcal.ConfigError, match="draws random numbers of its own"):
        toys.calibrate(model, ["rate"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rhs": _lake, "period": 1.01}, "whole number of steps"),
        ({"rhs": lambda x, p: x, "period": 1}, r"take \(x, p, t\)"),
        ({"step": lambda x, p: x, "scheme": "implicit"}, "give rhs, not step"),
        ({}, "either step or rhs"),
    ],
)
def test_a_model_that_cannot_work_is_refused(given, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        tipcal.Model(dt=0.1, state=[1], parameters={"a": 1}, noise=1, **given)
