"""Fitting a model to a forced run."""

import numpy as np
import programs
import pytest
import toys
from scipy import optimize, signal
from scipy.integrate import odeint

import tipcal
from tipcal.notices import Code

FOLD = 2 / 27**0.5
BOUNDS = {"speed": {"min": 0.02, "max": 2}, "reach": {"min": 0.2, "max": 8}}
FORCING = {"H": {"times": [0, 40, 41, 100, 101, 200], "values": [0, 0, 0.5, 0.5, 0, 0]}}
ALONG = {"parameter": "H", "limit": 5, "confirm": False, "way_back": False}


def _well(x, p):
    return (p.speed * (x[0] - x[0] ** 3 - p.gain * p.H / p.reach),)


def _observe(x, p):
    return (x[0], 3 * x[0] ** 2)


MODEL = tipcal.Model(
    rhs=_well,
    dt=0.25,
    time_unit="year",
    state={"x": 1.0},
    parameters={"speed": 0.3, "reach": 4.0, "gain": 1.0, "H": 0.0},
    noise=1e-4,
    observe=_observe,
    observables=["level", "square"],
)
YEARS = np.arange(200.0)


def true_run(speed=0.1, reach=2.0):
    """It is integrated here, and not by tipcal. It tips at FOLD times the reach."""

    def rate(x, t):
        return speed * (x - x**3 - np.interp(t, *FORCING["H"].values()) / reach)

    return odeint(rate, 1.0, YEARS, hmax=0.5)[:, 0]


def record(folder, values, name="run.csv", **keys):
    np.savetxt(folder / name, np.c_[YEARS, values], delimiter=",", header="year,level,square")
    return {"file": folder / name, "columns": ["level"], "forcing": FORCING} | keys


def noisy(seed, memory=0.0, size=0.01):
    noise = signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=(2, 300)))
    return np.c_[true_run(), 3 * true_run() ** 2] + size * (1 - memory**2) ** 0.5 * noise.T[100:]


def fit(observations, bounds=BOUNDS, **settings):
    settings = {"method": "auto", "threshold": ALONG, "observables": ["level"]} | settings
    return toys.calibrate(MODEL, bounds, observations=observations, **settings)[1]


@pytest.mark.parametrize("method", ["auto", "paired"])
def test_the_best_fit_is_that_of_least_squares(tmp_path, method):
    values = noisy(0)
    summary = fit(record(tmp_path, values), target="observed", method=method)
    plain = optimize.least_squares(lambda p: true_run(*p) - values[:, 0], [0.1, 2]).x
    assert summary["status"] == "target_reached" and not summary["best_fit"]["misfit"]
    np.testing.assert_allclose(list(summary["parameters"].values()), plain, rtol=0.02)
    assert summary["best_fit"]["series"][0]["white_noise"] == pytest.approx(0.01, 0.2)


def test_a_range_holds_the_truth_and_says_what_it_rests_on(tmp_path):
    hold = {"response(level)": "observed", "level": 0.1}
    summary = fit(record(tmp_path, noisy(1)), hold=hold, goal="range")
    earliest, latest = summary["threshold_range"]
    assert 0.9 * 2 * FOLD < earliest < 2 * FOLD < latest < 1.1 * 2 * FOLD
    assert earliest < summary["best_fit"]["threshold"] < latest
    for end in ("earliest", "latest"):
        assert summary[end]["holds"]["response(level)"]["value"] == pytest.approx(3.84, abs=0.15)
        rests_on = summary[end]["rests_on"]
        assert (rests_on["binding"], rests_on["not_binding"]) == (["response(level)"], ["level"])
        # The reach makes up for any change of the gain.
        assert all(abs(row["shift"]) < 0.005 for row in rests_on["fixed_parameters"])


@pytest.mark.slow
def test_red_noise_widens_a_range_and_a_second_record_narrows_it(tmp_path):
    def width(*observations):
        return np.ptp(fit(list(observations), goal="range")["threshold_range"])

    white = width(first := record(tmp_path, noisy(2)))
    assert width(record(tmp_path, noisy(2, memory=0.9), "red.csv")) > 1.5 * white
    assert width(first, record(tmp_path, noisy(3), "second.csv")) < 0.9 * white


@pytest.mark.slow
def test_ranges_from_two_series_with_red_noise_cover_the_truth(tmp_path):
    records = (
        record(tmp_path, noisy(seed, 0.7), columns=["level", "square"]) for seed in range(10)
    )
    ranges = [fit(each, goal="range")["threshold_range"] for each in records]
    assert sum(low < 2 * FOLD < high < 1.3 * low for low, high in ranges) >= 8


def test_wrong_equations_are_the_first_warning(tmp_path):
    values = noisy(4, size=0.003) + 0.1 * (YEARS[:, None] > 150)
    summary = fit(record(tmp_path, values), target="observed")
    assert summary["best_fit"]["misfit"]
    assert toys.codes(summary)[0] is Code.MISFIT
    window = record(tmp_path, values, window=[0, 150])
    assert not fit(window, target="observed")["best_fit"]["misfit"]


def test_a_fixed_parameters_effect_on_an_end_is_measured():
    """The threshold is FOLD reach / gain, and nothing but its bound holds the reach."""
    summary = fit([], {"reach": {"min": 2, "max": 5}}, hold={"level": 0.01}, goal="earliest")
    (row,) = summary["rests_on"]["fixed_parameters"]
    assert (row["parameter"], row["value"]) == ("gain", pytest.approx(1.1))
    assert row["shift"] == pytest.approx(2 * FOLD * (1 / 1.1 - 1), 0.02)
    assert summary["rests_on"]["binding"] == []


def test_an_infeasible_study_names_the_parameter_that_would_help():
    hold = {"x": {"value": 7.5, "tolerance": 0.01}}
    bounds = {"rate": {"min": 0.02, "max": 0.2}}
    summary = toys.calibrate(toys.relaxation(), bounds, hold=hold, method="auto")[1]
    nearest = summary["nearest"]
    assert summary["status"] == "infeasible" and "source would help most" in summary["reason"]
    assert (nearest["parameters"]["rate"], nearest["holds"]["x"]) == pytest.approx((0.02, 5), 1e-2)
    assert nearest["lead"]["meets_holds"] and nearest["lead"]["value"] >= 0.149


def test_a_program_is_refused_with_the_reason(tmp_path):
    model = programs.program(tmp_path, {"level": "a + H - level"}, [1], {"a": 1.0, "H": 0.0})
    with pytest.raises(tipcal.ConfigError, match="only for Python models"):
        toys.calibrate(model, ["a"], observations=record(tmp_path, noisy(0)), method="auto")
