"""A range must not stop short, or else its answer must begin by saying so."""

import numpy as np
import pytest
import random_elements
import range_problems
import toys

import tipcal
from tipcal.errors import LeftBasin
from tipcal.notices import Code
from tipcal.search import take_step

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FOLD = 2 / 27**0.5
LOCAL = {"update": {"exploration_steps": 0}}


def range_of(rhs, state, start, bounds, **settings):
    parameters = {"H": 0.0, "c": start}
    model = tipcal.Model(rhs=toys.uncompilable(rhs), dt=0.1, state=state, parameters=parameters)
    settings = {
        "hold": {},
        "threshold": {"parameter": "H", "limit": 2, "confirm": False},
    } | settings
    bounds = {"c": dict(zip(("min", "max"), bounds, strict=True))}
    return tipcal.find_range(model, bounds, progress=False, **settings)


def steeper(x, p):
    return x - x**3 - p.H * p.c


def wavy(x, p):
    return x - x**3 - p.H + 0.02 * p.c * np.sin(2 * p.c)


def test_both_ends_go_beyond_their_local_optima_and_say_how_far_they_looked():
    exact = FOLD + 0.02 * (c := np.linspace(0.5, 6, 10**5)) * np.sin(2 * c)
    found = range_of(wavy, [1.0], 1.5, (0.5, 6))
    assert found.details["threshold_range"] == pytest.approx([exact.min(), exact.max()], 2e-3)
    for end in (found.earliest, found.latest):
        looked = end.details["exploration"]
        assert looked["found_better"] and 0 < looked["starts"] <= looked["models"]

    local = range_of(wavy, [1.0], 1.5, (0.5, 6), **LOCAL)
    assert np.ptp(local.details["threshold_range"]) < np.ptp(exact) / 2
    assert "exploration" not in local.earliest.details


def test_exploring_keeps_to_its_budget_but_for_one_model():
    found = range_of(wavy, [1.0], 1.5, (0.5, 6), update={"exploration_steps": 1000})
    assert 1000 <= found.latest.details["exploration"]["steps"] < 1500


@pytest.mark.slow
@pytest.mark.parametrize("seed", [12, 45])
def test_a_random_problem_with_local_optima_reaches_its_true_range(seed):
    problem = range_problems.random_problem(seed)
    assert problem.found()["threshold_range"] == pytest.approx(problem.true_range(), 5e-3)


@pytest.mark.parametrize(
    ("rhs", "state"),
    [
        (lambda x, p: x - x**3 - p.H - p.c, [1.0]),
        pytest.param(lambda x, p: x * (0.4 - p.c - p.H - x), [0.3], marks=pytest.mark.slow),
    ],
)
def test_a_model_that_is_at_its_threshold_already_ends_the_search(rhs, state):
    found = range_of(rhs, state, 0.1, (0.01, 1))
    notice = toys.warning(found.details, Code.AT_THRESHOLD)
    assert str(found).startswith(notice) and "max_slowdown" not in found.details["reason"]
    assert 0 < found.earliest.threshold < found.given.threshold / 100
    assert found.model_steps < 1e5


def test_a_threshold_that_only_comes_very_near_is_followed_to_its_optimum():
    found = range_of(steeper, [1.0], 1.0, (0.5, 500), **LOCAL)
    assert found.details["threshold_range"] == pytest.approx([FOLD / 500, 2 * FOLD], 1e-3)
    assert Code.AT_THRESHOLD not in toys.codes(found.details)


def test_a_parameter_that_acts_in_steps_is_named_and_explored():
    found = range_of(lambda x, p: x - x**3 - p.H - 0.1 * int(p.c), [1.0], 2.5, (1, 3.5))
    assert found.details["threshold_range"] == pytest.approx([FOLD - 0.3, FOLD - 0.1], 1e-4)
    assert Code.ACTS_IN_STEPS in toys.codes(found.details)
    assert Code.NO_EFFECT not in toys.codes(found.details)


def test_an_end_that_ran_out_of_iterations_is_named_first():
    found = range_of(steeper, [1.0], 1.0, (0.9, 500), iterations=2, **LOCAL)
    first = str(found).partition(". ")[0]
    assert "earliest end ran out of iterations" in first and "latest" not in first


def test_an_end_that_stalled_is_named_first(monkeypatch):
    try_step = take_step._try_step

    def only_the_first(context, *arguments):
        if context.number > 2:
            raise LeftBasin("the model left its starting basin")
        return try_step(context, *arguments)

    monkeypatch.setattr(take_step, "_try_step", only_the_first)
    found = range_of(steeper, [1.0], 1.0, (0.9, 500), **LOCAL)
    assert found.earliest.details["stalled"] and "stalled" not in found.latest.details
    assert "earliest end stalled" in str(found).partition(". ")[0]


@pytest.mark.parametrize(
    ("seed", "is_program"),
    [(17, False), *(pytest.param(seed, True, marks=pytest.mark.slow) for seed in (3, 5))],
)
def test_the_ensemble_method_finds_the_whole_range_of_a_calm_element(seed, is_program, tmp_path):
    element = random_elements.random_element(seed)
    summary = element.found(tmp_path if is_program else None)
    assert [summary[end]["status"] for end in ("earliest", "latest")] == ["converged"] * 2
    assert 0.97 < element.share(summary, element.true_range()) < 1.001
