"""The check by plain runs: it must catch a search that has gone wrong, and keep to its budget."""

from dataclasses import replace

import numpy as np
import pytest
import toys

from tipcal.dynamics.continuation.arclength import Curve
from tipcal.dynamics.continuation.bifurcations import Crossing
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.stepped import run_search
from tipcal.notices import Code

FOLD = 2 / 27**0.5


def fold(x, p):
    return p.a * x - x**3 - p.H


def hopf(x, p):
    u, v = x[0] - p.H, x[1]
    growth = p.H - p.a - u * u - v * v
    return (growth * u - v, growth * v + u)


def switch(x, p):
    return p.a - p.H - 0.4 * (x < 0.5) - x


def test_the_runs_lie_on_either_side_and_are_counted_apart():
    checked, unchecked = (
        toys.threshold_of(fold, [1], {"limit": 1, "confirm": c}) for c in (True, False)
    )
    assert checked["threshold_confirmed_between"] == pytest.approx([0.98 * FOLD, 1.02 * FOLD], 2e-3)
    assert (checked["threshold_confirmed"], unchecked["threshold_confirmed"]) == (True, None)
    assert checked["model_steps"] == unchecked["model_steps"]
    assert checked["confirmation_steps"] > unchecked["confirmation_steps"] == 0


@pytest.mark.parametrize("rhs", [fold, switch])
def test_a_budget_that_runs_out_leaves_the_threshold_unconfirmed(rhs):
    found = toys.threshold_of(rhs, [1], {"limit": 1, "confirm_steps": 60})
    assert found["threshold"] and found["threshold_confirmed"] is False
    assert (
        "confirm_steps" in toys.warning(found, Code.NOT_CONFIRMED)
        and found["confirmation_steps"] < 150
    )


@pytest.mark.parametrize("shift", [-0.03, 0.03, 1.0], ids=["early", "late", "never"])
def test_wrong_eigenvalues_are_caught_and_runs_find_the_threshold(monkeypatch, shift):
    true = Linearisation.eigenvalues.func
    monkeypatch.setattr(Linearisation, "eigenvalues", property(lambda self: true(self) - shift))
    found = toys.threshold_of(hopf, [0.1, 0], 1.5, dt=0.3)
    low, high = found["threshold_bracket"]
    assert low < 1 < high < low + 0.03 and found["threshold_kind"] == "hopf"
    assert Code.SOUGHT_AGAIN in toys.codes(found)


def test_a_fold_that_is_not_there_is_caught(monkeypatch):
    walk = Curve.walk

    def ending_early(curve):
        for point, crossing in walk(curve):
            forcing = curve.forcing(point.position)
            yield point, Crossing(forcing, "fold", point, None) if forcing > 0.25 else crossing
            if forcing > 0.25:
                return

    monkeypatch.setattr(Curve, "walk", ending_early)
    low, high = toys.threshold_of(fold, [1], 1)["threshold_bracket"]
    assert low < FOLD < high


def narrow_loop(x, p):
    """A straight branch with a step of 0.04, whose ends are folds."""
    return p.H - x + 0.02 * (1 + np.tanh(100 * (x - 0.5))) + 0 * p.a


@pytest.mark.parametrize("limit", [1, 0.7])
@pytest.mark.parametrize("rhs", [fold, narrow_loop])
def test_a_jump_that_continuation_has_stepped_over_is_caught(monkeypatch, rhs, limit):
    """Every point of the faulty curve is a true and stable equilibrium."""
    start = [1] if rhs is fold else [0.1]
    true = toys.threshold_of(rhs, start, limit)
    walk = Curve.walk

    def without_the_loop(curve):
        furthest = 0
        for point, _ in walk(curve):
            if point.rate > curve.start.rate / 10 and point.scaled_forcing > furthest:
                furthest = point.scaled_forcing
                yield point, None

    monkeypatch.setattr(Curve, "walk", without_the_loop)
    found = toys.threshold_of(rhs, start, limit)
    assert true["threshold_kind"] == "fold" and Code.SOUGHT_AGAIN in toys.codes(found)
    assert found["threshold"] == pytest.approx(true["threshold"], 0.02)


def test_a_curve_on_another_branch_than_the_models_is_caught(monkeypatch):
    """The curve is that of the lower well, which has no threshold."""
    walk = Curve.walk

    def on_the_lower_branch(curve):
        for point, _ in walk(curve):
            if curve.state(point)[0] < -1 and point.scaled_forcing > 0:
                yield point, None

    monkeypatch.setattr(Curve, "walk", on_the_lower_branch)
    assert toys.threshold_of(fold, [1], 1)["threshold"] == pytest.approx(FOLD, 0.02)


@pytest.mark.parametrize("shift", [-0.05, 0.05])
def test_a_bracket_that_fresh_runs_contradict_is_withdrawn(monkeypatch, shift):
    conclude = run_search.RunSearch._conclude

    def shifted(search, loss):
        search.loss = replace(loss, bracket=tuple(np.add(loss.bracket, shift)))
        conclude(search, search.loss)

    monkeypatch.setattr(run_search.RunSearch, "_conclude", shifted)
    found = toys.threshold_of(switch, [1], 1)
    assert (found["threshold"], found["threshold_kind"]) == (None, "unknown")
    assert found["threshold_confirmed"] is False and "fresh run" in found["threshold_reason"]


def test_a_dt_that_hides_the_instability_is_named():
    found = toys.threshold_of(hopf, [0.1, 0], 1.5, dt=20, scheme="implicit")
    assert found["threshold"] == pytest.approx(1, 1e-5) and found["threshold_confirmed"] is False
    assert "Shorten dt" in toys.warning(found, Code.NOT_CONFIRMED)


def test_a_threshold_that_only_continuation_sees_is_unknown_and_not_absent(monkeypatch):
    true = Linearisation.eigenvalues.func
    monkeypatch.setattr(Linearisation, "eigenvalues", property(lambda self: true(self) + 0.15))
    found = toys.threshold_of(hopf, [0.1, 0], 0.8, dt=0.3)
    assert (found["threshold_kind"], found["threshold_confirmed"]) == ("unknown", False)
