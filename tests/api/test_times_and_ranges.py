"""`tipcal.find_tipping_time` and `tipcal.find_range`, against closed forms."""

import numpy as np
import pytest
import toys
from scipy import optimize

import tipcal
from tipcal.notices import Code

RAMP = {"parameter": "H", "times": [2000, 2100], "values": [0, 0.5]}
ABOVE_ONE = {"x": {"above": 1}}
FOLD = 2 / 27**0.5
ALONG = {"parameter": "H", "limit": 3}


def relax(x, p):
    return (p.H - p.rate * x[0],)


def well(x, p):
    return (p.depth * x[0] - x[0] ** 3 - p.H,)


LINEAR = tipcal.Model(
    rhs=relax, dt=0.1, state={"x": 0.0}, parameters={"rate": 0.1, "H": 0.0}, time_unit="year"
)
WELL = tipcal.Model(rhs=well, dt=0.1, state={"x": 1.0}, parameters={"depth": 1.0, "H": 0.0})


@pytest.fixture(autouse=True)
def no_window(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")


def year(rate):
    def height(time):
        return 0.005 / rate * (time + np.expm1(-rate * time) / rate) - 1

    return 2000 + optimize.brentq(height, 1, 100)


def legend(result):
    return [text.get_text() for text in result.plot().axes[0].get_legend().get_texts()]


def test_a_tipping_time_is_that_of_a_study():
    when = tipcal.find_tipping_time(LINEAR, RAMP, ABOVE_ONE, progress=False)
    assert when.is_known and when.tipping_time == pytest.approx(year(0.1), abs=0.01)
    assert (
        when.details == toys.calibrate(LINEAR, [], scenario=RAMP, collapse=ABOVE_ONE)[1]["before"]
    )
    assert str(when).startswith("Under this scenario x collapses in year 2029.")
    assert legend(when) == ["as given", "collapse"] and "scenario_response" in when.dataset


def test_a_model_that_cannot_be_asked_does_not_pass_for_a_safe_one():
    with pytest.warns(UserWarning):
        when = tipcal.find_tipping_time(LINEAR, RAMP, {"x": {"above": -1}}, progress=False)
    assert not when.is_known and when.tipping_time is None and "unknown" in str(when)
    assert Code.FORCED_RUNS_FAILED in [warning.code for warning in when.warnings]


def test_a_range_of_years():
    bounds = {"rate": {"min": 0.05, "max": 0.2}}
    span = tipcal.find_range(
        LINEAR, bounds, hold={}, scenario=RAMP, collapse=ABOVE_ONE, progress=False
    )
    models = span.given, span.earliest, span.latest
    assert [each.parameters["rate"] for each in models] == [0.1, 0.05, 0.2]
    exact = [year(rate) for rate in (0.1, 0.05, 0.2)]
    assert [each.tipping_time for each in models] == pytest.approx(exact, abs=0.01)
    np.testing.assert_allclose(span.dataset.tipping_time, exact, atol=0.01)
    assert "between years 2024 and 2045" in str(span) and "in year 2045" in str(span.latest)
    assert legend(span) == ["as given", "earliest", "latest", "collapse"]


def test_a_range_of_thresholds():
    span = tipcal.find_range(
        WELL, {"depth": {"min": 0.5, "max": 2}}, hold={}, threshold=ALONG, progress=False
    )
    ends = [span.earliest.threshold, span.latest.threshold]
    assert (
        ends
        == span.details["threshold_range"]
        == pytest.approx(FOLD * np.array([0.5, 2]) ** 1.5, rel=1e-4)
    )
    assert (span.given.kind, span.latest.confirmed, span.details["method"]) == (
        "fold",
        True,
        "direct",
    )
    assert legend(span.latest)[0] == "latest: 1.09 (fold)"


def test_an_end_that_misses_its_holds_has_no_threshold():
    hold = {"x": {"value": 5, "tolerance": 0.1}}
    with pytest.warns(UserWarning):
        span = tipcal.find_range(
            WELL, {"depth": {"min": 0.5, "max": 2}}, hold=hold, threshold=ALONG, progress=False
        )
    assert (span.earliest.kind, span.latest.threshold) == ("unknown", None)
    assert span.given.threshold == pytest.approx(FOLD) and str(span).count("infeasible")
    assert Code.NO_RANGE in [warning.code for warning in span.warnings]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": ["depth"], "hold": {}}, "say along what forcing"),
        ({"parameters": [], "threshold": ALONG}, "needs `parameters`"),
        ({"parameters": ["depth"], "threshold": ALONG, "goal": "latest"}, "takes no `goal`"),
    ],
)
def test_what_a_range_lacks_is_named(arguments, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        tipcal.find_range(WELL, **arguments)
