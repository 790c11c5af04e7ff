"""The pulse method, which measures stability from the response to a kick in the forcing F."""

import numpy as np
import oracle
import programs
import pytest
import toys

import tipcal
from tipcal.notices import Code

# These are the equations, the initial state and the parameters. The equilibrium is sqrt(a / b),
# and its eigenvalue is 1 - 2 a.
CUBIC = {"x": "a * x - b * x**3 + F"}, [1.3], {"a": 0.05, "b": 0.05, "F": 0.0}
BOUNDS = {"a": {"min": 0.01, "max": 0.2}, "b": {"min": 0.001, "max": 0.2}}


@pytest.fixture(autouse=True)
def keep_failed_runs_in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def calibrate_by_pulse(model, parameters, **settings):
    """Return the summary of a calibration by the pulse method."""
    _, summary = toys.calibrate(
        model, parameters, method="pulse", pulse={"parameter": "F"}, **settings
    )
    return summary


def assert_errors_cover(measured, timescale, decay_time):
    """Assert that the reported errors are small, and cover the true values."""
    low, high = measured["timescale_interval"]
    assert low < timescale < high < 1.25 * low
    error = measured["decay_time_error"]
    assert abs(measured["slowest_mode"]["decay_time"] - decay_time) < 3 * error < 0.2 * decay_time


def exact_timescales(matrix, readout, dt, substeps):
    """Return the autocorrelation's timescale and the slowest decay time of a linear program.

    It takes Euler steps, and the noise in its first equation is constant over each dt.
    """
    step = np.eye(2) + dt / substeps * np.array(matrix)
    powers = [np.linalg.matrix_power(step, k) for k in range(substeps + 1)]
    var_matrix = oracle.lag_one(powers[-1], sum(powers[:-1])[:, :1], np.array(readout))[0]
    return [-dt / np.log(np.abs(np.linalg.eigvals(m)).max()) for m in (var_matrix, powers[-1])]


@pytest.mark.parametrize(
    ("options", "goal", "optimal_a"),
    [
        ({"digits": ".7g"}, "destabilize", 0.01),
        ({"digits": ".7g", "before": "assert F >= 0"}, "destabilize", 0.01),
        ({}, "stabilize", 0.2),
    ],
)
@pytest.mark.slow
def test_a_program_reaches_the_closed_form_optimum(tmp_path, options, goal, optimal_a):
    summary = calibrate_by_pulse(programs.program(tmp_path, *CUBIC, **options), BOUNDS, goal=goal)
    a, b = summary["parameters"].values()
    assert summary["status"] == "converged" and a == pytest.approx(optimal_a, rel=0.01)
    assert (a / b) ** 0.5 == pytest.approx(1, abs=1e-3)
    decay_time = -1 / np.log(1 - 2 * a)
    assert_errors_cover(summary["after"], timescale=decay_time, decay_time=decay_time)
    assert summary["launches"] < 100


def _cubic(x, p):
    return (x[0] + p.a * x[0] - p.b * x[0] ** 3 + p.F,)


def test_a_python_model_can_be_kicked_to_a_target():
    model = tipcal.Model(toys.uncompilable(_cubic), dt=1, state=[1.3], parameters=CUBIC[2], noise=1)
    summary = calibrate_by_pulse(model, BOUNDS, target={"timescale": 30})
    assert summary["status"] == "target_reached" and summary["launches"] == 0
    assert -1 / np.log(1 - 2 * summary["parameters"]["a"]) == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize(
    ("observables", "sampling"),
    [({"x": "x"}, "snapshot"), ({"x": "x"}, "mean"), (None, "snapshot")],
)
@pytest.mark.slow
def test_an_oscillating_mode_has_its_decay_time_and_period(tmp_path, observables, sampling):
    rhs = {"x": "-d * (x - 3) - y + F", "y": "x - 3 - d * y"}
    options = {
        "seen": observables,
        "sampling": sampling,
        "dt": 0.5,
        "substeps": 20,
        "digits": ".7g",
    }
    model = programs.program(tmp_path, rhs, [1, 0], {"d": 0.1, "F": 0.0}, **options)
    measured = calibrate_by_pulse(model, ["d"], iterations=0)["before"]
    readout = np.eye(2)[:1] if observables else np.eye(2)
    assert_errors_cover(measured, *exact_timescales([[-0.1, -1], [1, -0.1]], readout, 0.5, 20))
    assert measured["slowest_mode"]["period"] == pytest.approx(2 * np.pi, rel=0.01)


@pytest.mark.slow
def test_a_slow_mode_is_found_behind_a_quick_one(tmp_path):
    rhs = {"x": "F + 1 - x + 5 * (y - x)", "y": "r * (x - y)"}
    options = {"seen": {"x": "x"}, "substeps": 20, "digits": ".7g"}
    model = programs.program(tmp_path, rhs, [1, 1], {"r": 0.02, "F": 0.0}, **options)
    measured = calibrate_by_pulse(model, ["r"], iterations=0)["before"]
    assert_errors_cover(measured, *exact_timescales([[-6, 5], [0.02, -0.02]], [[1, 0]], 1, 20))


def test_means_that_are_not_declared_are_noticed(tmp_path):
    model = programs.program(tmp_path, *CUBIC, dt=10, substeps=20, mean=True)
    assert Code.UNDECLARED_MEANS in toys.codes(calibrate_by_pulse(model, ["a"], iterations=0))


def test_a_forcing_that_does_nothing_is_named(tmp_path):
    model = programs.program(tmp_path, {"x": "a - x"}, [1], {"a": 2.0, "F": 0.0}, dt=0.5)
    summary = calibrate_by_pulse(model, ["a"])
    assert summary["status"] == "failed"
    assert "no kick in F gave a usable response: x's response" in summary["reason"]


def test_a_kick_that_the_template_rounds_away_is_enlarged(tmp_path):
    model = programs.program(tmp_path, *CUBIC, formats={"F": ":.3f"})
    pulse = {"parameter": "F", "size": 1e-5}
    _, summary = toys.calibrate(model, ["a"], method="pulse", pulse=pulse, iterations=0)
    decay_time = -1 / np.log(0.9)
    assert_errors_cover(summary["before"], timescale=decay_time, decay_time=decay_time)


def test_a_kick_that_accumulates_without_limit_is_reported(tmp_path):
    model = programs.program(tmp_path, {"x": "F"}, [1], {"a": 2.0, "F": 0.0})
    summary = calibrate_by_pulse(model, ["a"], fixed_run={"max_steps": 2000})
    assert summary["status"] == "failed"
    assert "does not reach a new equilibrium within 2e+03 steps" in summary["reason"]


def test_a_program_without_noise_is_told_to_give_a_pulse(tmp_path):
    model = programs.program(tmp_path, *CUBIC)
    for method in ("auto", "paired", "pulse"):
        with pytest.raises(tipcal.ConfigError, match=r"`pulse: \{parameter: NAME\}`"):
            toys.calibrate(model, ["a"], method=method)
    with pytest.raises(tipcal.ConfigError, match="measures no standard deviation"):
        calibrate_by_pulse(model, ["a"], hold=["std(x)"])
