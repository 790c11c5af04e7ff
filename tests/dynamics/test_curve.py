"""Pseudo-arclength continuation, against curves of equilibria that are known in closed form."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import toys

import tipcal
from tipcal.api.studies import make_study
from tipcal.dynamics.continuation.arclength import Curve
from tipcal.dynamics.continuation.branches import BranchSearch
from tipcal.dynamics.continuation.survey import BranchSurvey
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.threshold_problem import ThresholdProblem
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.factory import simulator_for

DT = 0.1
FOLD = 2 / 27**0.5


def cubic(x, p):
    """The equilibria satisfy H = x − x³, which has folds at H = ±`FOLD`."""
    return x - x**3 - p.H


def start_of(function, state, form="rhs"):
    """Return a study, its simulator and the exact equilibrium `state` of a model at H = 0."""
    given = {form: toys.uncompilable(function)}
    model = tipcal.Model(**given, dt=DT, state=state, parameters={"H": 0.0}, noise=1e-5)
    study = make_study(model, ["H"], observables=["x0"])
    state = np.array(state, float)
    return study, simulator_for(study.setup), Equilibrium(np.zeros(1), state, state)


def curve_of(function, state, limit, form="rhs"):
    _, simulator, start = start_of(function, state, form)
    return Curve(Linearisation.with_selected_steps(simulator, start), forcing_index=0, limit=limit)


def first_crossing(curve):
    return next((crossing for _, crossing in curve.walk() if crossing), None)


@pytest.fixture(scope="module")
def cubic_walk():
    curve = curve_of(cubic, [1], limit=1)
    return curve, list(curve.walk())


def test_every_point_lies_on_the_curve_and_has_its_decay_rate(cubic_walk):
    curve, walk = cubic_walk
    for point, _ in walk:
        (forcing,), (x,) = curve.values_and_state(point.position)
        assert forcing == pytest.approx(x - x**3, abs=1e-7)
        assert point.rate == pytest.approx(DT * (3 * x**2 - 1), abs=1e-6)


def test_the_curve_passes_round_both_folds_and_ends_at_the_limit(cubic_walk):
    curve, walk = cubic_walk
    crossings = [crossing for _, crossing in walk if crossing]
    assert [crossing.kind for crossing in crossings] == ["fold", "fold"]
    assert [crossing.forcing for crossing in crossings] == pytest.approx([FOLD, -FOLD], rel=1e-5)
    states = [curve.equilibrium(point).state[0] for point, _ in walk]
    assert (np.diff(states) < 0).all()
    assert curve.forcing(walk[-1][0].position) == pytest.approx(1, abs=1e-3) and not curve.broke_off


def test_a_fold_just_beyond_the_limit_is_not_reported():
    assert first_crossing(curve_of(cubic, [1], limit=0.999 * FOLD)) is None


def test_the_point_near_a_forcing_is_on_the_same_side_of_the_fold():
    curve = curve_of(cubic, [1], limit=1)
    point = curve.point_near_forcing(curve.start, 0.3)
    assert curve.forcing(point.position) == pytest.approx(0.3, rel=0.05) and point.rate > 0
    assert curve.point_near_forcing(curve.start, 0.5) is None


@pytest.mark.parametrize("seed", range(3))
def test_a_hopf_point_is_located_with_its_frequency(seed):
    generator = np.random.default_rng(seed)
    threshold = generator.choice([-1, 1]) * 10 ** generator.uniform(-2, 2)
    frequency = generator.uniform(0.5, 2)

    def hopf(x, p):
        growth = p.H / threshold - 1 - x @ x
        return (growth * x[0] - frequency * x[1], growth * x[1] + frequency * x[0])

    crossing = first_crossing(curve_of(hopf, [0, 0], limit=1.7 * threshold))
    assert (crossing.kind, crossing.forcing) == ("hopf", pytest.approx(threshold, rel=1e-6))
    assert crossing.angle == pytest.approx(DT * frequency, rel=1e-6)


@pytest.mark.parametrize(
    ("rhs", "state"),
    [
        pytest.param(lambda x, p: (p.H - 1) * x - x**3, [0], id="pitchfork from its one state"),
        pytest.param(lambda x, p: (1 - p.H) * x - x**3, [1], id="pitchfork from its two states"),
        pytest.param(lambda x, p: x * (1 - p.H - x), [1], id="transcritical"),
    ],
)
def test_a_branch_point_is_located(rhs, state):
    crossing = first_crossing(curve_of(rhs, state, limit=1.7))
    assert (crossing.kind, crossing.forcing) == ("branch", pytest.approx(1, rel=1e-4))


def test_the_logistic_map_doubles_its_period_at_a_growth_factor_of_three():
    curve = curve_of(lambda x, p: (2.5 + p.H) * x * (1 - x), [0.6], limit=0.8, form="step")
    crossing = first_crossing(curve)
    assert (crossing.kind, crossing.forcing) == ("flip", pytest.approx(0.5, rel=1e-5))


def test_a_step_at_right_angles_to_the_curve_fails_without_a_division_by_zero():
    curve = curve_of(lambda x, p: 1 - x, [1], limit=1)
    sideways = replace(curve.start, tangent=np.array([1.0, 0.0]))  # as it can be beyond a kink
    with warnings.catch_warnings(action="error"):
        assert curve.step(sideways, 0.01) is None


def test_a_kink_at_which_the_curve_turns_back_is_a_jump():
    curve = curve_of(lambda x, p: 0.5 - np.abs(x - 0.5) - p.H, [1], limit=1)
    crossing = first_crossing(curve)
    assert (crossing.kind, crossing.forcing) == ("jump", pytest.approx(0.5, abs=1e-4))


def test_a_survey_finds_the_same_threshold_as_a_search_and_only_it_draws():
    study, simulator, start = start_of(cubic, [1])
    problem = ThresholdProblem(0, 0.5, study.columns, study.settings.equilibration)
    search = BranchSearch(simulator, problem, start)
    survey = BranchSurvey(simulator, problem, start)
    assert search.find().end.forcing == survey.find().end.forcing
    diagram = survey.complete_diagram()
    assert diagram.points and not search.diagram.points
    assert diagram.return_threshold == pytest.approx(-FOLD, rel=1e-5)
    assert list(diagram.jumps[0]) == pytest.approx([FOLD, 3**-0.5, -2 * 3**-0.5], rel=2e-3)
