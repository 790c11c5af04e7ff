import numpy as np
import oracle
import programs
import pytest
import toys

import tipcal

CUBIC = {"x": "a * x - b * x**3 + F"}, [1.3], {"a": 0.05, "b": 0.05, "F": 0.0}
BOUNDS = {"a": {"min": 0.01, "max": 0.2}, "b": {"min": 0.001, "max": 0.2}}


@pytest.fixture(autouse=True)
def failed_runs_stay_here(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def kicked(model, parameters, **settings):
    return toys.calibrate(model, parameters, method="pulse", pulse={"parameter": "F"}, **settings)[
        1
    ]


def assert_covers(found, timescale, decay_time):
    low, high = found["timescale_interval"]
    assert low < timescale < high < 1.25 * low
    error = found["decay_time_error"]
    assert abs(found["slowest_mode"]["decay_time"] - decay_time) < 3 * error < 0.2 * decay_time


def linear(matrix, readout, dt, substeps):
    """The two timescales of Euler steps, under noise in the first equation that is held for dt."""
    step = np.eye(2) + dt / substeps * np.array(matrix)
    powers = [np.linalg.matrix_power(step, k) for k in range(substeps + 1)]
    own = oracle.lag_one(powers[-1], sum(powers[:-1])[:, :1], np.array(readout))[0]
    return [-dt / np.log(np.abs(np.linalg.eigvals(each)).max()) for each in (own, powers[-1])]


@pytest.mark.parametrize(
    ("options", "goal", "best"),
    [
        ({"digits": ".7g"}, "destabilize", 0.01),
        ({"digits": ".7g", "before": "assert F >= 0"}, "destabilize", 0.01),
        ({}, "stabilize", 0.2),
    ],
)
def test_a_program_reaches_the_closed_form_optimum(tmp_path, options, goal, best):
    summary = kicked(programs.program(tmp_path, *CUBIC, **options), BOUNDS, goal=goal)
    a, b = summary["parameters"].values()
    assert summary["status"] == "converged" and a == pytest.approx(best, rel=0.01)
    assert (a / b) ** 0.5 == pytest.approx(1, abs=1e-3)
    assert_covers(summary["after"], *[-1 / np.log(1 - 2 * a)] * 2)
    assert summary["launches"] < 100


def _cubic(x, p):
    return (x[0] + p.a * x[0] - p.b * x[0] ** 3 + p.F,)


def test_a_python_model_can_be_kicked_to_a_target():
    model = tipcal.Model(toys.uncompilable(_cubic), dt=1, state=[1.3], parameters=CUBIC[2], noise=1)
    summary = kicked(model, BOUNDS, target={"timescale": 30})
    assert summary["status"] == "target_reached" and summary["launches"] == 0
    assert -1 / np.log(1 - 2 * summary["parameters"]["a"]) == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize(
    ("seen", "sampling"), [({"x": "x"}, "snapshot"), ({"x": "x"}, "mean"), (None, "snapshot")]
)
def test_a_mode_that_rings_has_its_decay_and_period(tmp_path, seen, sampling):
    rhs = {"x": "-d * (x - 3) - y + F", "y": "x - 3 - d * y"}
    options = {"seen": seen, "sampling": sampling, "dt": 0.5, "substeps": 20, "digits": ".7g"}
    model = programs.program(tmp_path, rhs, [1, 0], {"d": 0.1, "F": 0.0}, **options)
    found = kicked(model, ["d"], iterations=0)["before"]
    assert_covers(found, *linear([[-0.1, -1], [1, -0.1]], np.eye(2)[: 1 if seen else 2], 0.5, 20))
    assert found["slowest_mode"]["period"] == pytest.approx(2 * np.pi, rel=0.01)


def test_a_slow_mode_is_found_behind_a_quick_one(tmp_path):
    rhs = {"x": "F + 1 - x + 5 * (y - x)", "y": "r * (x - y)"}
    options = {"seen": {"x": "x"}, "substeps": 20, "digits": ".7g"}
    model = programs.program(tmp_path, rhs, [1, 1], {"r": 0.02, "F": 0.0}, **options)
    found = kicked(model, ["r"], iterations=0)["before"]
    assert_covers(found, *linear([[-6, 5], [0.02, -0.02]], [[1, 0]], 1, 20))


def test_means_that_are_not_declared_are_noticed(tmp_path):
    model = programs.program(tmp_path, *CUBIC, dt=10, substeps=20, mean=True)
    assert 'sampling="mean"' in kicked(model, ["a"], iterations=0)["warnings"][0]


def test_a_forcing_that_does_nothing_is_named(tmp_path):
    model = programs.program(tmp_path, {"x": "a - x"}, [1], {"a": 2.0, "F": 0.0}, dt=0.5)
    summary = kicked(model, ["a"])
    assert summary["status"] == "failed" and "no kick in F would do" in summary["reason"]


def test_a_program_without_noise_is_told_to_give_a_pulse(tmp_path):
    model = programs.program(tmp_path, *CUBIC)
    for method in ("auto", "paired", "pulse"):
        with pytest.raises(tipcal.ConfigError, match=r"`pulse: \{parameter: NAME\}`"):
            toys.calibrate(model, ["a"], method=method)
    with pytest.raises(tipcal.ConfigError, match="measures no standard deviation"):
        kicked(model, ["a"], hold=["std(x)"])
