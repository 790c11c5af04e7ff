"""A threshold must not depend on a variable's unit or zero, nor on its lying on a boundary."""

import numpy as np
import pytest
import random_models
import toys
from scipy.optimize import minimize_scalar

import tipcal
from tipcal.dynamics import diagram
from tipcal.notices import Code
from tipcal.simulation import progress_log


def recycling(y):
    return y**4 / (1 + y**4) - 0.5 * y


LAKE_FOLD = -minimize_scalar(recycling, bounds=(0, 1), options={"xatol": 1e-9}).fun


def threshold_of(function, state, start, limit, form="rhs", **options):
    model = tipcal.Model(
        **{form: toys.uncompilable(function)},
        dt=0.1,
        state=state,
        parameters={"H": start},
        **options,
    )
    return tipcal.find_threshold(model, "H", limit, progress=False)


def assert_confirmed(found, kind, threshold, abrupt):
    assert (found.kind, found.confirmed, found.abrupt, found.warnings) == (kind, True, abrupt, [])
    assert found.threshold == pytest.approx(threshold, 1e-3)
    assert ("gradual" in str(found)) != abrupt


@pytest.mark.parametrize(("zero", "unit"), [(288, 0.01), (-1e3, 0.02), (0, 1e-15), (3e19, -1e15)])
def test_a_fold_does_not_depend_on_the_unit_or_the_zero(zero, unit):
    def rhs(x, p):
        return (unit * (p.H + recycling((x[0] - zero) / unit)),)

    assert_confirmed(threshold_of(rhs, [zero + 0.2 * unit], 0.1, 1), "fold", LAKE_FOLD, True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("scale", [1e-4, 0.01, 1, 288])
def test_a_scale_that_is_far_off_gives_no_wrong_answer(scale):
    def rhs(x, p):
        return (0.01 * (p.H + recycling((x[0] - 288) / 0.01)),)

    found = threshold_of(rhs, {"T": 288.002}, 0.1, 1, scale={"T": scale})
    assert found.threshold == pytest.approx(LAKE_FOLD, 0.01) or found.kind == "unknown"
    assert found.confirmed or scale > 1


@pytest.mark.parametrize("size", [1e-15, 1e13, 2e15])
def test_a_fold_does_not_depend_on_the_size_of_a_neighbour(size):
    def rhs(x, p):
        return (size * (0.9 + 0.1 * x[1]) - x[0]) / 5, p.H + recycling(x[1])

    assert_confirmed(threshold_of(rhs, [size, 0.2], 0.1, 1), "fold", LAKE_FOLD, True)


@pytest.mark.parametrize(("big", "small"), [(1e6, 1e-6), (1, 1e-12)])
def test_two_conserved_totals_may_be_far_apart(big, small):
    def rhs(x, p):
        share = x[1] / big
        first = (p.H + 8 * share**2) * x[0] * (x[2] + x[3]) / small - 1.5 * x[1]
        second = share * x[2] - 0.5 * x[3]
        return -first, first, -second, second

    fold = minimize_scalar(lambda y: 8 * y * y - 1.5 * y / (1 - y), bounds=(0, 0.3))
    state = [0.99 * big, 0.01 * big, 0.9 * small, 0.1 * small]
    assert_confirmed(threshold_of(rhs, state, 0.02, 0.5), "fold", -fold.fun, True)


@pytest.mark.parametrize("algae", [0, 1e-9])
def test_a_tiny_variable_may_start_at_zero(algae):
    def rhs(x, p):
        return 1 + p.H - x[0], x[0] * 1e-9 * x[1] / (1e-9 + x[1]) - 1.5 * x[1]

    assert_confirmed(threshold_of(rhs, [1, algae], 0, 1), "branch", 0.5, False)


@pytest.mark.parametrize("form", ["rhs", "step"])
def test_an_absent_species_that_is_clipped_at_zero_invades(form):
    def rhs(x, p):
        return x[0] * (1 - x[0] - 0.5 * x[1]), max(x[1], 0.0) * (p.H - x[1] - 0.8 * x[0])

    def step(x, p):
        native, invader = rhs(x, p)
        return x[0] + 0.1 * native, max(0.0, x[1] + 0.1 * invader)

    found = threshold_of({"rhs": rhs, "step": step}[form], [1, 0.01], 0.2, 1.5, form)
    assert_confirmed(found, "branch", 0.8, False)


@pytest.mark.parametrize(
    "state", [(0.999, 0.001, 0), (0.9, 0.05, 0.05), (0.95, 0.05, 0), (1, 0, 0)]
)
def test_an_epidemic_that_has_died_out_returns(state):
    def rhs(x, p):
        return 0.05 * x[2] - p.H * x[0] * x[1], (p.H * x[0] - 1) * x[1], x[1] - 0.05 * x[2]

    assert_confirmed(threshold_of(rhs, state, 0.5, 3), "branch", 1, False)


@pytest.mark.parametrize("seed", range(len(random_models.HARD_FORMS)))
def test_a_random_model_in_any_units_is_right(seed):
    case = random_models.random_case(seed, sizes=(1, 2, 3, 5), any_units=True)
    found = case.found()["before"]
    assert (case.verdict(found), found["threshold_confirmed"]) == ("right", True)
    assert found.get("threshold_abrupt") == case.is_abrupt


@pytest.mark.slow
def test_rounding_does_not_make_a_fold_look_like_a_branch_point():
    """This model's offsets leave so few digits that the last points differ by noise alone."""
    case = random_models.random_case(21222, any_units=True)
    assert case.found()["before"]["threshold_kind"] == "fold"


def test_a_recovery_that_takes_too_long_is_refused_and_a_scale_is_asked_for(monkeypatch):
    find = diagram.ThresholdFinder.find
    monkeypatch.setattr(
        diagram.ThresholdFinder, "find", lambda self, start, _, say: find(self, start, 1e12, say)
    )
    found = toys.threshold_of(lambda x, p: p.a - p.H - 0.4 * (x < 0.5) - x, [1], 1)
    reason = toys.warning(found, Code.THRESHOLD_UNKNOWN)
    assert "equilibration.max_steps" in reason and "Model(scale=" in reason


@pytest.mark.parametrize("progress", [True, False])
def test_a_slow_python_model_shows_its_progress(monkeypatch, capsys, progress):
    monkeypatch.setattr(progress_log, "_SECONDS_BETWEEN_LINES", 0)
    model = tipcal.Model(rhs=lambda x, p: p.H - x, dt=0.1, state=np.ones(1), parameters={"H": 1})
    tipcal.find_threshold(model, "H", 2, progress=progress)
    assert ("still running" in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    ("scale", "message"), [({"y": 1}, "not a state variable"), ({"x": 0}, "positive"), (1, "map")]
)
def test_a_mistake_in_the_scale_is_named(scale, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        threshold_of(lambda x, p: -x, {"x": 1}, 0, 1, scale=scale)


@pytest.mark.parametrize(
    "seed",
    [
        602,
        642,
        726,
        754,
        9084,
        10112,
        *(pytest.param(s, marks=pytest.mark.slow) for s in (657, 663, 9146)),
    ],
)
def test_fields_at_zero_small_jumps_and_couplings_that_saturate_are_right(seed):
    case = random_models.random_case(seed, any_units=True)
    assert case.verdict(case.found()["before"]) == "right"


@pytest.mark.slow
def test_guessed_scales_are_not_blamed_on_a_noise_that_the_model_lacks():
    case = random_models.random_case(20376, any_units=True)
    assert case.verdict(case.found()["before"]) == "right"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("observe", [lambda x, p: (x[1] ** 2,), lambda x, p: (x[0], 2 * x[0])])
def test_a_model_without_noise_may_have_constant_or_collinear_observables(observe):
    model = tipcal.Model(
        rhs=toys.uncompilable(lambda x, p: (p.a * x[0] - x[0] ** 3 - p.H, -x[1])),
        dt=0.1,
        state=[1.0, 0.0],
        parameters={"a": 1.0, "H": 0.0},
        observe=observe,
        observables=["u", "v"][: len(observe([1, 0], None))],
    )
    bounds, along = {"a": {"min": 0.5, "max": 2}}, {"parameter": "H", "limit": 2, "confirm": False}
    local = {"exploration_steps": 0}
    found = tipcal.find_range(model, bounds, hold={}, threshold=along, update=local, progress=False)
    exact = 2 * (np.array([0.5, 2]) / 3) ** 1.5
    assert found.details["threshold_range"] == pytest.approx(exact, 1e-3)


@pytest.mark.slow
def test_a_scale_is_asked_for_where_nothing_shows_it_and_then_gives_the_answer():
    without, given = (
        random_models.random_case(9036, any_units=True, with_scale=each) for each in (False, True)
    )
    assert "Model(scale=" in without.found()["before"]["threshold_reason"]
    assert given.verdict(given.found()["before"]) == "right"
