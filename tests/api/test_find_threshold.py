"""`tipcal.find_threshold`, studies without parameters, and parameters that are arrays."""

import warnings

import numpy as np
import programs
import pytest
import random_models
import toys

import tipcal
from tipcal.notices import Code
from tipcal.simulation import python

FOLD = 2 / 27**0.5


def plain(rhs, state, **options):
    options = {"dt": 0.1, "parameters": {"H": 0.0}} | options
    return tipcal.Model(rhs=toys.uncompilable(rhs), state=state, **options)


def cascade(x, p):
    """The ice tips first. The sea follows it widely, and in far larger units."""
    ice, forest, sea = x
    return ice - ice**3 - p.H, forest - forest**3 - p.H / 3, 1e4 * ice - sea


CASCADE = plain(cascade, {"ice": 1, "forest": 1, "sea": 1e4})


WELL = tipcal.Model(rhs=lambda x, p: x - x**3 - p.H, dt=0.1, state=[1], parameters={"H": 0.0})


def test_the_answer_names_the_element_that_tips(capsys):
    found = tipcal.find_threshold(CASCADE, "H", limit=2)
    assert (found.threshold, found.kind, found.confirmed) == (pytest.approx(FOLD), "fold", True)
    assert found.mode == {"ice": 1} and found.return_threshold == pytest.approx(-FOLD)
    assert "found a threshold at H = 0.3849 (a fold)" in capsys.readouterr().err
    assert "tips at H = 0.3849 (a fold). The mode that loses stability lies in ice" in str(found)
    later = tipcal.find_threshold(CASCADE, "H", 2, collapse={"forest": {"below": 0}})
    assert (later.threshold, later.mode) == (pytest.approx(3 * FOLD, 1e-5), {"forest": 1})
    assert later.return_threshold == pytest.approx(-3 * FOLD, 1e-5)


def test_the_way_back_and_the_confirmation_are_optional():
    whole = tipcal.find_threshold(CASCADE, "H", 2, progress=False)
    found = tipcal.find_threshold(CASCADE, "H", 2, way_back=False, confirm=False, progress=False)
    assert (found.threshold, found.return_threshold, found.confirmed) == (
        whole.threshold,
        None,
        None,
    )
    assert found.model_steps < whole.model_steps / 2 and not found.confirmation_steps


def test_the_plot_marks_the_threshold(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    (panel,) = tipcal.find_threshold(CASCADE, "H", 2, progress=False).plot().axes
    labels = [text.get_text() for text in panel.get_legend().get_texts()]
    assert labels[:2] == ["threshold: 0.385 (fold)", "limit of the search"]


def test_lorenzs_threshold_takes_few_calls_and_shows_none_of_the_models_warnings():
    calls = []

    def lorenz(x, p):
        calls.append(warnings.warn("a far-fetched state", stacklevel=1))
        return 10 * (x[1] - x[0]), x[0] * (p.H - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]

    model = plain(lorenz, [5, 5, 9], dt=0.01, parameters={"H": 10.0})
    with warnings.catch_warnings(action="error"):
        found = tipcal.find_threshold(model, "H", 30, confirm=False, progress=False)
    assert (found.kind, found.threshold) == ("hopf", pytest.approx(470 / 19, 1e-5))
    assert len(calls) < 5000 and found.return_threshold is None


@pytest.mark.slow
def test_a_weakly_growing_oscillation_is_followed_to_a_separate_equilibrium():
    """Beyond the Hopf point it grows until it throws a switch, which damps it for good."""

    def rhs(x, p):
        u, v, switch = x
        growth = 0.02 * (p.H - 1 + u * u + v * v) - (switch + 1) ** 2 * (switch > -0.5) / 4
        push = (u * u + v * v) ** 2 + (p.H - 1) / 10
        return growth * u - v, growth * v + u, switch - switch**3 + push

    found = tipcal.find_threshold(plain(rhs, [0.01, 0, -1]), "H", 1.5, progress=False)
    assert (found.kind, found.threshold) == ("hopf", pytest.approx(1, 1e-4))
    assert found.return_threshold == pytest.approx(1 - 10 * FOLD, 1e-4)


@pytest.mark.parametrize("seed", [*range(1000, 1012), 236])  # The last steps on to a pitchfork.
def test_a_random_models_threshold_is_right(seed):
    case = random_models.random_case(seed, sizes=(1, 2, 3, 3, 5, 8, 10))
    found = tipcal.find_threshold(case.model, "H", case.limit, confirm=False, progress=False)
    assert case.verdict(found.details) == "right"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_unstable_start_gives_no_number():
    found = tipcal.find_threshold(plain(lambda x, p: x - x**3 - p.H, [0]), "H", 1, progress=False)
    assert (found.threshold, found.kind) == (None, "unknown") and "unstable" in str(found)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sudden_forcing_goes_through_a_whole_study():
    model = plain(lambda x, p: p.H - x, {"x": 0.0}, dt=0.01)
    found = tipcal.find_threshold(
        model, "H", 5, within=1, collapse={"x": {"above": 1}}, progress=False
    )
    assert (found.kind, found.threshold) == ("forced", pytest.approx(1 / (1 - np.exp(-1)), 0.01))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_a_programs_threshold_is_found(tmp_path):
    model = programs.program(tmp_path, {"x": "0.2 * (x - x**3 - H)"}, [1], {"H": 0.0})
    found = tipcal.find_threshold(model, "H", 1, pulse={"parameter": "H"}, progress=False)
    assert found.threshold == pytest.approx(FOLD, 0.02) and found.confirmed


def test_a_study_without_parameters_speaks_only_of_the_model_as_given():
    summary = toys.calibrate(CASCADE, [], threshold={"parameter": "H", "limit": 2})[1]
    assert (summary["status"], summary["method"], summary["holds"]) == ("measured", "direct", {})
    assert summary["before"]["threshold"] == pytest.approx(FOLD)
    assert not any(word in " ".join(summary["warnings"]) for word in ("initial", "calibrated"))


@pytest.mark.parametrize(
    ("parameters", "settings", "message"),
    [
        ([], {"goal": "range"}, "`goal` needs `parameters`"),
        (["H"], {}, "Give the model its `noise`, or set `stability: slowest_mode`"),
        (["H"], {"stability": "slowest_mode"}, "hold.ice: its default tolerance"),
    ],
)
def test_what_the_study_lacks_is_named(parameters, settings, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        toys.calibrate(CASCADE, parameters, **settings)


def _boxes(x, p):
    return p.k * x - x**3 - p.H * p.weights[1]


@pytest.mark.parametrize("is_compiled", [True, False])
def test_an_array_is_tuned_by_entry_or_as_a_whole(is_compiled):
    model = tipcal.Model(
        rhs=_boxes if is_compiled else toys.uncompilable(_boxes),
        dt=0.1,
        state={"x": [1, 1.2]},
        parameters={"k": [1, 2], "H": 0, "weights": [[9, 9], [1, 4]]},
        units={"k": "1/s"},
    )
    settings = {"method": "auto", "hold": {}, "threshold": {"parameter": "H", "limit": 3}}
    bounds = {"k": {"min": 0.5, "max": 3}, "k[0]": {"min": 0.5, "max": 1.1}}
    history, summary = toys.calibrate(model, bounds, goal="latest", set={"k": [1, 1.5]}, **settings)
    assert summary["before"]["threshold"] == pytest.approx(FOLD * 1.5**1.5 / 4, 1e-5)
    assert summary["parameters"]["k[0]"] == pytest.approx(1.1, 3e-3)
    assert summary["after"]["threshold"] == pytest.approx(FOLD * 1.1**1.5, 5e-3)
    assert history.parameter_value.units_label == "1/s"
    assert (Code.NOT_COMPILED in toys.codes(summary)) != is_compiled


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"set": {"k": [1, 2, 3]}}, "k takes 2 numbers, or one"),
        ({"set": {"H": [1, 2]}}, "H takes one number"),
        ({"parameter": "k"}, r"Name one entry, as k\[0\]"),
        ({"parameter": "k[2]"}, r"no parameter 'k\[2\]'"),
    ],
)
def test_a_mistake_with_an_array_is_named(settings, message):
    model = plain(lambda x, p: -p.k * x, [1, 1], parameters={"k": [1, 2], "H": 0})
    with pytest.raises(tipcal.ConfigError, match=message):
        tipcal.find_threshold(model, **{"parameter": "H", "limit": 5} | settings)


@pytest.mark.slow
def test_the_ensemble_method_gives_the_same_threshold_as_in_a_study():
    model = plain(lambda x, p: x - x**3 - p.H, {"x": 1.0}, noise=0.02)
    settings = {"method": "ensemble", "collapse": {"x": {"below": -0.5}}}
    found = tipcal.find_threshold(model, "H", 1, progress=False, **settings)
    summary = toys.calibrate(model, [], threshold={"parameter": "H", "limit": 1}, **settings)[1]
    assert (found.kind, found.threshold) == ("forced", summary["before"]["threshold"])


@pytest.mark.parametrize(("work", "compilations"), [(1e9, 0), (0, 1), (200, 1), (700, 1)])
def test_a_model_is_compiled_only_once_that_pays(monkeypatch, work, compilations):
    calls = []
    compiled_loops = python.compiled_loops
    monkeypatch.setattr(python, "compiled_loops", lambda *a: calls.append(a) or compiled_loops(*a))
    monkeypatch.setattr(python, "_PLAIN_WORK", work)
    monkeypatch.setattr(python, "_PLAIN_SECONDS", np.inf)
    found = tipcal.find_threshold(WELL, "H", 1, progress=False)
    assert (found.threshold, found.confirmed, len(calls)) == (
        pytest.approx(FOLD),
        True,
        compilations,
    )
