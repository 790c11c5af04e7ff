"""The sweep: a slow ramp of one parameter, and where the model collapses and recovers on it."""

import numpy as np
import oracle
import pytest
import toys

import tipcal
from tipcal.notices import Code


def test_five_box_tips_at_the_published_hosing_before_and_after():
    sweep = {"parameter": "H", "turns": [2, -4, 0], "rate": "5e-4", "level": 0}
    history, summary = toys.calibrate("five_box", oracle.five_box_bounds(0.1, 10), sweep=sweep)
    np.testing.assert_allclose(history.collapse, [0.474, 0.258], atol=2e-3)
    np.testing.assert_allclose(history.recovery, [-0.124, -1.794], atol=5e-3)
    assert summary["after"]["collapse"] == history.collapse.sel(version="calibrated")


@pytest.mark.parametrize(
    ("turns", "expected"),
    [([-1, 1], [-1, 1]), ([1, -1, 0], [-1, np.nan]), ([-0.37, 3], [np.nan, np.nan])],
)
@pytest.mark.slow
def test_without_a_level_only_a_true_jump_counts(turns, expected):
    sweep = {"parameter": "p4", "turns": turns, "rate": 2e-4}
    history, _ = toys.calibrate("double_well", ["p1"], iterations=0, sweep=sweep)
    transitions = [history.collapse[0], history.recovery[0]]
    np.testing.assert_allclose(transitions, np.array(expected) * 2 / 27**0.5, atol=0.01)


def test_a_ramp_that_blows_the_model_up_keeps_what_came_before():
    sweep = {"parameter": "p1", "turns": [1], "rate": 0.01}
    history, summary = toys.calibrate("double_well", ["p3"], iterations=0, sweep=sweep)
    assert np.isfinite(history.response).sum() > 1000
    assert Code.SWEEP_STOPPED in toys.codes(summary)


@pytest.mark.slow
def test_a_continuous_bifurcation_is_no_collapse():
    sweep = {"parameter": "a", "turns": [-0.02, 0.03], "rate": 1e-6}
    history, _ = toys.calibrate(toys.cubic(1, 20), ["a", "b"], iterations=2, sweep=sweep)
    assert np.isnan(history.collapse).all()


@pytest.mark.slow
def test_a_collapse_beyond_an_oscillation_is_found():
    def rhs(x, p):
        growth = (p.H - 0.1) * (x[2] > 0) - (x[2] <= 0) - x[0] ** 2 - x[1] ** 2
        oscillation = growth * x[0] - x[1] + 1e-3 * p.H, growth * x[1] + x[0]
        return (*oscillation, p.a * x[2] - x[2] ** 3 - p.H)

    parameters = {"a": 1.0, "H": 0.0}
    model = tipcal.Model(rhs=rhs, dt=0.2, state=[0, 0, 1], parameters=parameters, noise=1e-5)
    sweep = {"parameter": "H", "turns": [1], "rate": 2e-4}
    history, _ = toys.calibrate(model, ["a"], observables=["x2"], iterations=0, sweep=sweep)
    assert history.collapse[0] == pytest.approx(2 / 27**0.5, abs=0.01)
