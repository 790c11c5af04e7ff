"""Calibrating a model against a record, which is an observed time series."""

import numpy as np
import oracle
import programs
import pytest
import toys

import tipcal
from tipcal.notices import Code

BOUNDS = {"a": {"min": 0.001, "max": 1}, "b": {"min": 0.005, "max": 0.5}}
START = {"a": 0.1, "b": 0.1, "F": 0.0}
TRUE_RECOVERY_TIME = 1 / -np.log(0.96)  # at b = 0.04


def _relax(x, p):
    return (x[0] + p.a + p.F - p.b * x[0],)


MODEL = tipcal.Model(_relax, dt=1, state={"x": 1.0}, parameters=START, noise=1e-3)
METHODS = {
    "direct": {"method": "direct"},
    "paired": {"method": "paired"},
    "pulse": {"method": "pulse", "pulse": {"parameter": "F"}},
}


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """Return a function that writes an observed record of so many values, and gives its settings.

    The record is from the model with a = 0.08 and b = 0.04, plus measurement noise of like size.
    """
    folder, generator = tmp_path_factory.mktemp("record"), np.random.default_rng(0)
    form = np.array([[0.96]]), np.array([[1e-3]]), np.eye(1)
    x = 2 + oracle.linear_record(form, 5000, 1, generator) + 3e-3 * generator.normal(size=5000)

    def observations(count=5000):
        np.savetxt(folder / f"{count}.txt", np.c_[np.arange(5000), x][:count], header="time x")
        return [{"file": str(folder / f"{count}.txt"), "columns": ["x"]}]

    return observations


def timescale(summary):
    return 1 / -np.log(1 - summary["parameters"]["b"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_model_is_brought_to_its_record(record, method):
    settings = {"observations": record(), "hold": {"x": "observed"}, "target": "observed"}
    summary = toys.calibrate(MODEL, BOUNDS, **settings, **METHODS[method])[1]
    recovery, mean = summary["observed"]["recovery_time(x)"], summary["observed"]["x"]
    assert summary["status"] == "target_reached"
    assert (recovery["verdict"], recovery["verdict_after"]) == ("too stable", "consistent")
    assert (
        0.7 * TRUE_RECOVERY_TIME
        < recovery["interval"][0]
        < TRUE_RECOVERY_TIME
        < recovery["interval"][1]
        < 2 * recovery["interval"][0]
    )
    assert timescale(summary) == pytest.approx(recovery["value"], rel=0.025)
    assert recovery["before"] == pytest.approx(1 / -np.log(0.9), rel=1e-3)
    assert mean["interval"][0] < min(2, mean["after"]) < max(2, mean["after"]) < mean["interval"][1]


@pytest.mark.parametrize("method", [*METHODS, "program"])
@pytest.mark.slow
def test_a_held_autocorrelation_stops_the_search_at_its_limit(record, method, tmp_path):
    model = MODEL
    if method == "program":
        model = programs.program(tmp_path, {"x": "a + F - b * x"}, [1], START, digits=".7g")
    settings = {"observations": record(), "hold": {"x": 0.01, "autocorrelation(x)": "observed"}}
    summary = toys.calibrate(model, BOUNDS, **settings, **METHODS.get(method, METHODS["pulse"]))[1]
    longest = summary["observed"]["timescale"]["interval"][1]
    assert summary["status"] == "converged" and 0.98 * longest < timescale(summary) <= longest


@pytest.mark.parametrize("method", ["direct", "paired"])
@pytest.mark.slow
def test_a_held_std_is_that_of_the_slow_signal(record, method):
    settings = {"observations": record(), "hold": {"std(x)": "observed"}, "goal": "stabilize"}
    summary = toys.calibrate(MODEL, BOUNDS, **settings, method=method)[1]
    (low, high), b = summary["observed"]["std(x)"]["interval"], summary["parameters"]["b"]
    assert low < 1e-3 / (1 - 0.96**2) ** 0.5 < high < 1.3 * low
    assert 1e-3 / (1 - (1 - b) ** 2) ** 0.5 == pytest.approx(low, rel=0.01)


def test_a_short_record_constrains_nothing(record):
    settings = {"observations": record(15), "set": {"a": 0.04, "b": 0.04}, "method": "direct"}
    held = dict.fromkeys(["autocorrelation(x)", "std(x)"], "observed")
    summary = toys.calibrate(MODEL, BOUNDS, hold=held, **settings)[1]
    assert summary["parameters"]["b"] == pytest.approx(0.005)
    assert summary["observed"]["timescale"]["interval"] == [0, None]
    assert Code.RECORD_INSUFFICIENT in toys.codes(summary)
    assert (
        toys.calibrate(MODEL, BOUNDS, target="observed", **settings)[1]["parameters"]["b"] == 0.04
    )


def test_a_conflict_names_its_statistic(record):
    settings = {"observations": record(), "method": "direct"}
    bounds = BOUNDS | {"b": {"min": 0.08, "max": 0.5}}
    held = dict.fromkeys(["x", "autocorrelation(x)"], "observed")
    summary = toys.calibrate(MODEL, bounds, hold=held, **settings)[1]
    assert summary["status"] == "infeasible"
    assert "nearest, autocorrelation(x) has a recovery time of 12, and" in summary["reason"]
    summary = toys.calibrate(MODEL, bounds, target="observed", **settings)[1]
    assert summary["status"] == "converged" and "autocorrelation(x) conflicts" in summary["reason"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observations": None, "target": "observed"}, "needs a record"),
        ({"observations": None, "hold": {"x": "observed"}}, "no record of x"),
        ({"hold": {"autocorrelation(x)": 0.1}}, "can only be `observed`"),
        ({"hold": {"std(x)": "observed"}, **METHODS["pulse"]}, "no standard deviation"),
        ({"method": "paper"}, "whole autocorrelation"),
        ({"observations": {"file": "absent.csv", "columns": "x"}}, "no file absent.csv"),
        ({"observations": {"file": "a", "colums": "x"}}, "Did you mean 'columns'"),
    ],
)
def test_what_cannot_be_done_is_refused(record, settings, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        toys.calibrate(MODEL, BOUNDS, **{"observations": record()} | settings)


@pytest.mark.slow
def test_a_fragile_record_narrows_the_range_about_the_true_threshold(tmp_path):
    """Without the record, the range is 0.074 to 0.728."""
    form = oracle.five_box_exact(**oracle.FRAGILE).state_space
    q = oracle.linear_record(form, 20_000, 10, np.random.default_rng(0), mean=True)
    np.savetxt(tmp_path / "q.txt", np.c_[np.arange(len(q)), q], header="year q")
    summary = toys.calibrate(
        "five_box",
        oracle.five_box_bounds(0.1, 10),
        method="direct",
        observations={"file": tmp_path / "q.txt", "columns": ["q"], "sampling": "mean"},
        hold={"q": 0.005, "autocorrelation(q)": "observed"},
        threshold={"parameter": "H", "limit": 2},
        goal="range",
    )[1]
    earliest, latest = summary["threshold_range"]
    assert earliest < 0.194 < latest < 0.33
