"""The search by runs must bracket the known thresholds of small external programs."""

import numpy as np
import programs
import pytest
import toys

from tipcal.notices import Code

FOLD = 2 / 27**0.5


def threshold_summary(folder, rhs, start, limit, **options):
    """Return the summary of a search along F, in a program with the right-hand side `rhs`."""
    options = {"dt": 0.2, "digits": ".7g"} | options
    model = programs.program(folder, rhs, start, {"a": 1.0, "F": 0.0}, **options)
    settings = {"pulse": {"parameter": "F"}, "threshold": {"parameter": "F", "limit": limit}}
    return toys.calibrate(model, ["a"], method="auto", iterations=0, **settings)[1]


@pytest.fixture(autouse=True)
def failed_runs_stay_here(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


@pytest.mark.parametrize(
    ("rhs", "start", "limit", "kind", "exact", "exact_return"),
    [
        ({"x": "a * x - x**3 + F"}, [1.2], -30, "fold", -FOLD, FOLD),
        ({"x": "F + x * x - a"}, [-0.8], 3, "fold", 1, None),
        ({"x": "F + a * (x > 0.6) - x"}, [0.2], 2, "jump", 0.6, -0.4),
        ({"x": "x * (a - F - x)"}, [1.2], 2, "jump", 1, None),
    ],
)
@pytest.mark.slow
def test_the_bracket_holds_the_threshold(tmp_path, rhs, start, limit, kind, exact, exact_return):
    summary = threshold_summary(tmp_path, rhs, start, limit)
    result = summary["before"]
    low, high = result["threshold_bracket"]
    assert result["threshold_kind"] == kind and low < exact < high < low + 0.015 * abs(exact)
    assert result["return_threshold"] == (exact_return and pytest.approx(exact_return, abs=0.01))
    assert summary["launches"] < 75
    assert result["threshold_confirmed"] and 0 < summary["confirmation_launches"] < 12
    assert "slow pool" in result["threshold_note"]


def test_an_oscillation_that_grows_is_a_threshold(tmp_path):
    rhs = {"x": "(F - a) * (x - F) - y - (x - F) ** 3", "y": "(F - a) * y + x - F"}
    result = threshold_summary(tmp_path, rhs, [0.1, 0], 2, dt=0.5, substeps=10, seen={"x": "x"})[
        "before"
    ]
    low, high = result["threshold_bracket"]
    exact = 1 + ((1 - 0.05**2) ** 0.5 - 1) / 0.05  # where an Euler step of 0.05 keeps the radius
    assert result["threshold_kind"] == "hopf" and low < exact < high
    assert result["threshold_period"] == pytest.approx(6.283, rel=0.01)


def test_a_steep_response_is_no_threshold(tmp_path):
    result = threshold_summary(tmp_path, {"x": "a + tanh(4 * (F - 0.5)) - x"}, [1.2], 1)["before"]
    assert (result["threshold_kind"], result["threshold_sought_to"]) == ("none", 1)


def test_a_program_that_refuses_to_go_on_has_not_tipped(tmp_path):
    summary = threshold_summary(
        tmp_path, {"x": "a + F - x"}, [0], 1, before="assert F < 0.5, 'too wet'"
    )
    assert summary["before"]["threshold"] is None
    assert 0.49 < summary["before"]["threshold_sought_to"] < 0.5
    assert "too wet" in toys.warning(summary, Code.SEARCH_INCOMPLETE)


def test_a_fold_that_comes_with_little_warning_is_not_stepped_over(tmp_path):
    rhs = {"x": "0.043 + F - 0.2137 * x + a * x**4 / (1 + x**4)"}
    result = threshold_summary(tmp_path, rhs, [0.2], 1, dt=1, substeps=5)["before"]
    x = np.linspace(1, 4, 3001)
    exact = (0.2137 * x - 0.043 - x**4 / (1 + x**4)).min()
    assert result["return_threshold"] == pytest.approx(exact, abs=0.01)
