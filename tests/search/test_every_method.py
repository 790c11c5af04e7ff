import numpy as np
import pytest
import toys

import tipcal
from tipcal.notices import Code

pytestmark = pytest.mark.parametrize("method", ["paired", "paper", "direct"])


@pytest.mark.parametrize(("size", "timescale"), [(1e-6, 5), (1e6, 5), (1e-6, 1e4), (1e6, 300)])
@pytest.mark.slow
def test_the_closed_form_optimum_is_found_in_any_units(method, size, timescale):
    model = toys.cubic(size, timescale)
    a, b = model.parameters.values()
    bounds = {"a": {"min": a / 10, "max": 10 * a}, "b": {"min": b / 5, "max": 10 * b}}
    history, summary = toys.calibrate(model, bounds, method=method)
    assert summary["status"] == "converged"
    assert summary["parameters"] == pytest.approx({"a": a / 5, "b": b / 5}, rel=3e-3)
    assert 1 - summary["after"]["eigenvalue"] == pytest.approx(0.4 * a, rel=3e-3)
    np.testing.assert_allclose(history.observable_mean, size, rtol=1e-4)


@pytest.mark.parametrize(("goal", "radius"), [("destabilize", 0.98), ("stabilize", 0.5)])
def test_a_complex_pair_is_moved_either_way(method, goal, radius):
    bounds = {"radius": {"min": 0.5, "max": 0.98}, "centre": None}
    _, summary = toys.calibrate(toys.spiral(), bounds, method=method, goal=goal)
    assert summary["after"]["eigenvalue"] == pytest.approx(radius, abs=1e-4)
    assert summary["after"]["mean"] == pytest.approx({"u": 3, "v": 0}, abs=3e-3)


@pytest.mark.parametrize(("goal", "target"), [("destabilize", 0.985), ("stabilize", 0.85)])
def test_a_target_is_hit(method, goal, target):
    settings = {"method": method, "goal": goal, "target": {"eigenvalue": target}}
    _, summary = toys.calibrate(toys.relaxation(), toys.RELAXATION_BOUNDS, **settings)
    assert summary["status"] == "target_reached"
    assert summary["parameters"]["rate"] == pytest.approx(1 - target, rel=0.03)


def test_members_are_pooled(method):
    method = method.replace("direct", "auto")
    settings = {"method": method, "fixed_run": {"steps": 6000}}
    whole, _ = toys.calibrate(toys.relaxation(), toys.RELAXATION_BOUNDS, **settings)
    split, _ = toys.calibrate(toys.relaxation(), toys.RELAXATION_BOUNDS, **settings, members=3)
    np.testing.assert_allclose(split.parameter_value[-1], whole.parameter_value[-1], rtol=1e-3)
    assert split.run_mean[0] != whole.run_mean[0]


def _nan_below(x, p):
    return (x[0] + p.source - p.rate * p.speed * x[0] if p.rate > 0.02 else np.nan,)


def _huge_below(x, p):
    return (x[0] + p.source - p.rate * p.speed * x[0] if p.rate > 0.02 else 1e200,)


def _raises_below(x, p):
    if p.rate <= 0.02:
        raise ValueError("too slow")
    return (x[0] + p.source - p.rate * p.speed * x[0],)


@pytest.mark.parametrize(
    ("step", "said"),
    [(_nan_below, "NaN"), (_huge_below, "huge"), (_raises_below, 'raise ValueError("too slow")')],
)
@pytest.mark.slow
def test_a_study_ends_at_the_edge_of_the_good_part_and_goes_on_along_it(method, step, said):
    parameters = {"source": 0.1, "rate": 0.05, "speed": 1.0}
    model = tipcal.Model(step, dt=1, state=[2.0], parameters=parameters, noise=1e-4)
    bounds = {"source": None, "rate": {"min": 1e-3}, "speed": {"min": 0.1}}
    history, summary = toys.calibrate(model, bounds, method=method)
    assert 0.02 < summary["parameters"]["rate"] < 0.0201
    assert summary["parameters"]["speed"] == pytest.approx(0.1, rel=3e-3)
    assert said in summary["reason"]
    assert history.rejected_trials.sum() > 0
    assert np.isfinite(history.eigenvalue).all()


@pytest.mark.slow
def test_a_model_that_fails_at_its_start_is_reported_with_its_own_line(method):
    parameters = {"source": 0.1, "rate": 0.01, "speed": 1.0}
    model = tipcal.Model(_raises_below, dt=1, state=[2.0], parameters=parameters, noise=1e-4)
    _, summary = toys.calibrate(model, ["rate"], method=method)
    assert summary["status"] == "failed"
    assert (
        f"test_every_method.py, line {_raises_below.__code__.co_firstlineno + 2}"
        in summary["reason"]
    )
    assert summary["parameters"] == {"rate": 0.01}


def test_a_step_over_the_fold_is_halved_and_recorded(method):
    settings = {"method": method, "hold": {}, "iterations": 5, "update": {"radius": 2}}
    history, _ = toys.calibrate(
        "double_well", {"p4": {"min": -2, "max": 2}, "p2": None}, **settings
    )
    assert history.rejected_trials.sum() > 0
    for p4, p2 in history.parameter_value.values:
        assert np.isreal(np.roots([-1, p2, 1, p4])).all()
    assert (history.observable_mean > 0).all()
    assert (np.diff(history.eigenvalue) >= 0).all()


def test_an_unstable_start_is_not_given_an_eigenvalue(method):
    _, summary = toys.calibrate("double_well", ["p3"], set={"x": 0}, method=method)
    assert summary["status"] == "failed"
    assert "eigenvalue" not in summary["before"]


def test_collinear_observables_are_named(method):
    names = ["q", "S_T", "S_N", "S_S"]
    with pytest.raises(tipcal.ConfigError, match="observables: q, S_N, S_S are collinear"):
        toys.calibrate("five_box", ["gamma"], observables=names, method=method)
    names = ["S_N", "S_T", "S_S", "S_IP", "S_B"]
    with pytest.raises(tipcal.ConfigError, match="S_N, S_T, S_S, S_IP, S_B are collinear"):
        toys.calibrate("five_box", ["gamma"], observables=names, method=method)


def test_an_observable_that_the_noise_does_not_reach_is_named(method):
    own = toys.two_pools()
    model = tipcal.Model(own.step, dt=1, state=[1, 0], parameters=own.parameters, noise=[1e-3, 0])
    with pytest.raises(tipcal.ConfigError, match="noise does not reach x1"):
        toys.calibrate(model, ["fast"], method=method)


def test_every_call_of_the_step_is_counted(method):
    calls = []

    def step(x, p):
        calls.append(None)
        return (x[0] + p.source - p.rate * x[0],)

    model = tipcal.Model(step, dt=1, state=[1], parameters={"source": 0.4, "rate": 0.2}, noise=1e-4)
    bounds = {"source": {"min": 0.1, "max": 1}, "rate": {"min": 0.1, "max": 1}}
    history, _ = toys.calibrate(model, bounds, method=method, starts=2)
    assert history.model_steps[-1] == len(calls)
    assert (np.diff(history.model_steps) > 0).all()


def _two_modes(x, p):
    return (x[0] * (1 - p.a * p.share), x[1] * (1 - p.b / p.share))


@pytest.mark.parametrize(
    ("b", "goal", "best"),
    [(0.05, "stabilize", 0.8), (0.02, "stabilize", 0.8), (0.02, "destabilize", 0.999)],
)
@pytest.mark.slow
def test_modes_that_are_equally_slow_do_not_stop_the_search(method, b, goal, best):
    parameters = {"a": 0.02, "b": b, "share": 1.0}
    model = tipcal.Model(_two_modes, dt=1, state=[0, 0], parameters=parameters, noise=1e-4)
    limits = {"a": (0.01, 0.1), "b": (0.01, 0.4), "share": (0.1, 10)}
    bounds = {name: {"min": low, "max": high} for name, (low, high) in limits.items()}
    _, summary = toys.calibrate(model, bounds, method=method, goal=goal)
    assert 1 - summary["after"]["eigenvalue"] == pytest.approx(1 - best, rel=0.01)


def test_an_observable_that_never_recovers_is_told_so_at_once(method):
    _, summary = toys.calibrate(toys.two_pools(), ["fast"], set={"slow": 0}, method=method)
    assert summary["status"] == "failed"
    assert "does not recover" in summary["reason"]
    assert summary["model_steps"] < 1e5


def test_a_tuned_parameter_that_changes_nothing_is_warned_of(method):
    bounds = {**toys.RELAXATION_BOUNDS, "idle": None}
    _, summary = toys.calibrate(toys.relaxation(), bounds, method=method)
    assert toys.codes(summary) == [Code.NO_EFFECT] and " idle " in summary["warnings"][0]


def test_a_series_that_would_not_fit_its_file_is_cut_and_that_is_said(method, monkeypatch):
    if method == "direct":
        pytest.skip("it stores no series")
    monkeypatch.setattr("tipcal.study.study.MAX_SERIES_BYTES", 800)
    settings = {"method": method, "fixed_run": {"window": "all"}, "iterations": 1}
    _, summary = toys.calibrate(toys.relaxation(), ["rate"], **settings)
    assert " 100 " in summary["warnings"][toys.codes(summary).index(Code.SERIES_CUT_SHORT)]
