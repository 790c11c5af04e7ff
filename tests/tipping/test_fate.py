"""What follows a scenario, how late it can be turned back, and how large or quick it may be."""

import math

import numpy as np
import pytest
import random_scenarios
import toys
from scipy import integrate, optimize

import tipcal
from tipcal.api.studies import make_study
from tipcal.notices import Code
from tipcal.series.series import Course
from tipcal.simulation.forcing import Forcing

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FOLD = 2 / 27**0.5
UNCONFIRMED = {"threshold": {"parameter": "H", "limit": 1e-3, "confirm": False}}


def model_of(rhs, state, dt=0.05, **options):
    parameters = {"H": 0.0, "G": 0.0}
    return tipcal.Model(
        rhs=toys.uncompilable(rhs), dt=dt, state=state, parameters=parameters, **options
    )


def ask(model, times, values, collapse=None, settings=UNCONFIRMED, **keys):
    scenario = {"parameter": "H", "times": times, "values": values, **keys}
    collapse = collapse or {"x0": {"above": 1}}
    return tipcal.find_tipping_time(model, scenario, collapse, progress=False, **settings)


def codes(found):
    return {warning.code for warning in found.warnings} - {Code.NOT_COMPILED}


def relaxing(**options):
    return model_of(lambda x, p: p.H + p.G - x, [0.0], **options)


def folding():
    return model_of(lambda x, p: p.H - 1 + x * x, [-1.0], dt=0.02)


@pytest.mark.parametrize(
    ("end", "fate"), [(0.3, "committed"), (0.68, "committed"), (3, "collapsed")]
)
def test_the_time_of_a_collapse_does_not_depend_on_where_the_scenario_is_cut_off(end, fate):
    found = ask(relaxing(), [0, 0, end], [0, 2, 2])
    assert found.fate == fate and not codes(found)
    assert (found.tipping_time, found.committed_time).count(None) == 1
    assert found.collapse_times["x0"] == pytest.approx(math.log(2), abs=1e-3)
    assert (found.tipping_time or found.committed_time) == found.collapse_times["x0"]


def test_a_forcing_that_has_returned_does_not_mean_that_the_model_recovers():
    found = ask(folding(), [0, 0, 1.8, 1.8, 1.85], [0, 2, 2, 0.5, 0.5], {"x0": {"above": 5}}, {})
    assert found.fate == "committed" and "recovers" not in found.details["scenario_note"]


@pytest.mark.parametrize("last", [0, 0.2])
@pytest.mark.parametrize(("duration", "recovers"), [(1, True), (2.5, False)])
def test_a_model_recovers_only_if_it_settles_on_its_own_branch(duration, recovers, last):
    model = model_of(lambda x, p: p.H + x - x**3, [-1.0], dt=0.1)
    times, values = [0, 0, duration, duration, 9], [0, 0.8, 0.8, last, last]
    along = {"threshold": {"parameter": "H", "limit": 1, "confirm": False, "way_back": False}}
    found = ask(model, times, values, {"x0": {"above": 1.14}}, along)
    assert found.fate == "safe" and ("recovers" in found.details["scenario_note"]) == recovers


def test_a_slow_passage_is_not_taken_for_rest():
    found = ask(folding(), [0, 0, 1], [0, 1.001, 1.001])
    exact = integrate.quad(lambda x: 1 / (0.001 + x * x), -1, 1, points=[0])[0]
    assert found.committed_time == pytest.approx(exact, 1e-4)


def test_a_slow_variable_that_collapse_does_not_show_is_waited_for():
    model = model_of(
        lambda x, p: (p.H / 2 + max(x[1] - 5e-10, 0) * 1e10 - x[0], (1e-9 * p.H - x[1]) / 300),
        [0.0, 0.0],
        dt=0.5,
    )
    found = ask(model, [0, 0, 20], [0, 1, 1])
    assert found.committed_time == pytest.approx(-300 * math.log(0.45) + 1, 1e-3)


def test_a_model_that_goes_on_to_a_small_oscillation_is_safe():
    def rhs(x, p):
        u, v = x[0] - 0.1 * p.H, x[1]
        return (p.H - 1 - u * u - v * v) * u - 3 * v, (p.H - 1 - u * u - v * v) * v + 3 * u

    assert ask(model_of(rhs, [0.0, 0.0]), [0, 5], [0, 1.5]).fate == "safe"


@pytest.mark.parametrize(
    ("rhs", "keys", "cause"),
    [
        (lambda x, p: (p.H / 2 - x) / 10, {"wait": 3}, "scenario.wait"),
        (lambda x, p: (p.H / 2 - x) / 10, {"wait": 0}, "scenario.wait"),
        (lambda x, p: (2 * p.H - 1) * x, {}, "unstable"),
        (lambda x, p: (p.H - x) / 10 + 0 * np.sqrt(0.5 - x), {}, "failed"),
    ],
)
def test_a_fate_that_was_not_seen_is_unknown(rhs, keys, cause):
    found = ask(model_of(rhs, [0.0]), [0, 2], [0, 1], **keys)
    (warning,) = [each for each in found.warnings if each.code is Code.FATE_UNKNOWN]
    assert found.fate == "unknown" and cause in warning and "unknown" in str(found).split(".")[0]


def test_each_output_has_its_own_time_also_after_the_end():
    model = model_of(lambda x, p: (p.H - x) / np.array([4, 1, 1]), [0.0, 0.0, 0.0])
    levels = {"x0": {"above": 1}, "x1": {"above": 1}, "x2": {"above": 3}}
    found = ask(model, [0, 0, 1], [0, 2, 2], levels)
    exact = {"x0": 4 * math.log(2), "x1": math.log(2)}
    assert found.collapse_times.pop("x2") is None
    assert found.collapse_times == pytest.approx(exact, 1e-3) and found.fate == "collapsed"


@pytest.mark.parametrize("end", [0.5, 5])
def test_the_last_safe_time_of_a_linear_model(end):
    """Taken back from 2 within a time of 1, x peaks where it meets the forcing, which is 1 at ½."""
    found = ask(relaxing(dt=0.01), [0, 0, end], [0, 2, 2], rescue={"over": 1})
    peak = optimize.brentq(lambda x: 4 - 1 + (x - 4) * math.exp(-0.5) - 1, 0, 1)
    exact = -math.log(1 - peak / 2)
    assert found.last_safe_time == pytest.approx(exact, 2e-3)


def test_a_safe_scenario_needs_no_rescue():
    found = ask(relaxing(), [0, 1], [0, 0.5], rescue={"over": 1})
    assert (found.fate, found.last_safe_time, codes(found)) == ("safe", None, set())


def test_the_safe_limits_of_a_pulse_count_a_collapse_after_its_end():
    found = ask(folding(), [0, 0, 1, 1], [0, 2, 2, 0], {"x0": {"above": 9}}, stretch=[1, 3])
    for row in found.safe_limits:  # At the limit, x just gets from −1 to the unstable state at 1.
        root = optimize.brentq(lambda s, t=row["stretch"]: 2 * np.arctan(1 / s) / s - t, 0.1, 9)
        assert row["peak"]["H"] == 2 * row["critical_scale"] == pytest.approx(1 + root**2, 2e-3)
        assert row["duration"] == row["stretch"]
    assert found.critical_scale > 1.2 * found.safe_limits[0]["critical_scale"]


def test_the_critical_rate_of_a_ramp():
    """The well moves with the forcing, and the state lags behind it by y."""
    model = model_of(
        lambda x, p: 1 - (x - p.H) ** 2, [1.0], observe=lambda x, p: x - p.H, observables=["y"]
    )
    found = ask(model, [0, 2, 3], [0, 4, 4], {"y": {"below": -3}}, stretch=[0.5, 4])

    def rise_while_it_crosses(rate):
        return rate * integrate.quad(lambda y: 1 / (rate - 1 + y * y), -1, 1)[0]

    exact = optimize.brentq(lambda rate: rise_while_it_crosses(rate) - 4, 1.01, 9)
    assert found.details["critical_rate"]["H"] == pytest.approx(exact, 5e-3)


def test_the_critical_scale_applies_to_all_forcings_together():
    forcings = {
        "H": {"times": [0, 0, 9], "values": [0, 0.1, 0.1]},
        "G": {"times": [1, 2], "values": [0, 0.3]},
    }
    found = tipcal.find_tipping_time(
        relaxing(), {"forcings": forcings}, {"x0": {"above": 1}}, progress=False
    )
    assert found.critical_scale == pytest.approx(1 / 0.4, 1e-3)
    assert found.details["path_threshold"] == {"kind": "none", "confirmed": True}


def test_the_bifurcation_is_sought_along_a_path_that_bends():
    """The straight line to the path's end passes no fold, but its detour does."""
    model = model_of(lambda x, p: (1 + p.G) * x - x**3 - p.H, [1.0])
    forcings = {
        "H": {"times": [0, 1, 2], "values": [0, 0.3, 0.3]},
        "G": {"times": [1, 2, 3], "values": [0, -0.5, 1]},
    }
    found = tipcal.find_tipping_time(
        model, {"forcings": forcings}, {"x0": {"below": 0}}, progress=False
    )
    path, exact = found.details["path_threshold"], (0.3 / FOLD) ** (2 / 3) - 1
    assert (path["kind"], path["confirmed"]) == ("fold", True)
    assert path["forcings"] == pytest.approx({"H": 0.3, "G": exact}, 1e-4)
    assert path["time"] == pytest.approx(1 - 2 * exact, 1e-4)


def test_the_threshold_is_the_one_that_a_forcing_passes_before_it_goes_the_other_way():
    found = ask(folding(), [0, 9, 10], [0, 2, -5], settings={})
    assert found.details["threshold"] == pytest.approx(1, 1e-4)


def test_a_collapse_within_one_step_is_not_said_to_stay_short_of_the_bifurcation():
    found = ask(folding(), [0, 1, 1, 2], [0, 0, 150, 150], settings={})
    assert found.details["threshold"] == pytest.approx(1, 1e-4)
    assert found.tipping_time < 1.02 and "scenario_note" not in found.details


@pytest.mark.parametrize("seed", range(5))
def test_a_step_gets_the_exact_mean_of_its_forcing(seed):
    random = np.random.default_rng(seed)
    times = np.sort(random.uniform(0, 9, 12).repeat(random.integers(1, 3, 12)))
    course = Course(times, random.normal(size=len(times)))
    (means,) = Forcing.along([course], np.array([0]), np.array([7.0]), -1, 1.3, 9).series
    fine = -1 + 1.3 * (np.arange(9 * 10**5) + 0.5) / 10**5
    exact = np.interp(fine, *course, left=7).reshape(9, -1).mean(axis=1)
    np.testing.assert_allclose(means, exact, atol=1e-4)
    assert means[-1] == course.values[-1]


@pytest.mark.parametrize(
    ("times", "values", "expected"),
    [
        ([0, 9], [0.3, 0.5], {Code.SCENARIO_JUMPS}),
        ([0, 0, 9], [0, 0.3, 0.5], set()),
        ([0, 3.2, 3.2, 3.5, 3.5, 9], [0, 0, 1, 1, 0, 0], {Code.SCENARIO_TOO_FINE}),
        ([0, 3, 3, 3.01, 3.01, 9], [0, 0, 1, 1, 0, 0], {Code.SCENARIO_TOO_FINE}),
        (list(range(10)), [0, 1] * 5, set()),
        (
            list(np.arange(97) / 12),
            list(np.sin(np.arange(97) * np.pi / 6)),
            {Code.SCENARIO_TOO_FINE},
        ),
    ],
)
def test_a_first_jump_and_detail_within_a_step_are_warned_of(times, values, expected):
    scenario = {"parameter": "H", "times": times, "values": values}
    study = make_study(relaxing(dt=1), [], scenario=scenario, collapse={"x0": {"above": 1}})
    assert {each.code for each in study.question.input_cautions()} == expected


@pytest.mark.parametrize(("noise", "matters"), [(0.2, True), (0.06, True), (0.005, False)])
def test_noise_that_the_runs_leave_out_is_warned_of_if_it_matters(noise, matters):
    found = ask(relaxing(noise=noise, dt=0.2), [0, 1, 40], [0, 0.8, 0.8])
    assert found.fate == "safe" and (Code.NOISE_LEFT_OUT in codes(found)) == matters
    assert found.details.get("noise_matters", False) == matters


@pytest.mark.parametrize(("height", "fate"), [(0.5, "safe"), (2, "committed")])
def test_the_fate_of_a_noisy_model_under_the_ensemble_method(height, fate):
    settings = {"method": "ensemble"}
    found = ask(relaxing(noise=0.02, dt=0.1), [0, 0, 0.4], [0, height, height], None, settings)
    assert found.fate == fate and found.details["collapsed_runs"] == [0, 12]
    assert found.committed_time == (pytest.approx(math.log(2), 0.1) if height > 1 else None)


def test_a_seasonal_models_means_are_dated_at_the_middle_of_their_cycle():
    model = model_of(lambda x, p, t: p.H + math.sin(math.tau * t) - x, [0.0], period=1)
    found = ask(model, [0, 20], [0, 2])
    assert found.tipping_time == pytest.approx(11, abs=0.05)  # The mean lags the ramp by 1.


def test_a_run_that_fails_says_how_far_it_had_come():
    found = ask(model_of(lambda x, p: p.H - x + 0 * np.sqrt(0.5 - x), [0.0]), [0, 9], [0, 1])
    (warning,) = [each for each in found.warnings if each.code is Code.FORCED_RUNS_FAILED]
    assert not found.is_known and "had reached 0.49" in warning


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= 6)) for s in range(24)]
)
def test_a_random_scenario_agrees_with_scipy_in_every_number_and_sentence(seed):
    case = random_scenarios.random_case(seed)
    assert case.faults(case.found()) == []


@pytest.mark.slow
def test_the_five_box_models_fate_rescue_and_safe_limits():
    collapse = {"q": {"below": 0}}
    held = ask("five_box", [0, 100, 150], [0, 0.42, 0.42], collapse)
    assert held.committed_time == pytest.approx(318.9, 5e-3)
    ramp = ask("five_box", [0, 2000], [0, 1], collapse, rescue={"over": 100})
    assert ramp.last_safe_time == pytest.approx(894.5, 5e-3)
    over = ask(
        "five_box", [0, 100, 200, 300, 1000], [0, 0.3, 0.3, 0, 0], collapse, stretch=[0.5, 4]
    )
    assert [row["critical_scale"] for row in over.safe_limits] == pytest.approx(
        [2.621, 1.176], 5e-3
    )
