"""The direct method, which measures stability from a Jacobian, against exact answers."""

import numpy as np
import oracle
import pytest
import toys
from scipy import linalg

import tipcal
from tipcal.notices import Code

WIDE_BOUNDS = oracle.five_box_bounds(0.1, 10)
SALINITY_HOLDS = {"q": 0.005, **dict.fromkeys(oracle.SALINITIES, 0.1)}


def calibrate_directly(model, parameters, **settings):
    """Return the history and the summary of a calibration, by default with the direct method."""
    return toys.calibrate(model, parameters, **{"method": "direct"} | settings)


@pytest.mark.parametrize(
    ("bounds", "hold", "goal", "optimum"),
    [
        (WIDE_BOUNDS, {"q": 0.005}, "destabilize", 0.9994906),
        (WIDE_BOUNDS, SALINITY_HOLDS, "destabilize", 0.9992387),
        (oracle.five_box_bounds(0.5, 2), {"q": 0.005}, "stabilize", 0.9984366),
    ],
)
@pytest.mark.slow
def test_five_box_reaches_its_optimum_in_few_steps(bounds, hold, goal, optimum):
    history, summary = calibrate_directly("five_box", bounds, hold=hold, goal=goal)
    exact = [
        oracle.five_box_exact(**dict(zip(oracle.FREE, values, strict=True)))
        for values in history.parameter_value.values
    ]
    start, end = exact[0], exact[-1]
    assert (end.eigenvalue - start.eigenvalue) / (optimum - start.eigenvalue) > 0.999
    assert summary["model_steps"] < 1e4 and summary["status"] == "converged"
    np.testing.assert_allclose(history.eigenvalue, [point.eigenvalue for point in exact], atol=1e-9)
    for point in exact:
        assert abs(point.q - start.q) <= 0.005
        assert np.abs(point.salinities - start.salinities).max() <= hold.get("S_N", np.inf)
    assert summary["before"]["slowest_mode"] == {
        "decay_time": pytest.approx(113.9, rel=1e-3),
        "period": None,
    }


def test_a_standard_deviation_is_held_from_several_starts_and_a_mean_is_moved():
    hold = {"q": {"value": 15, "tolerance": 0.01}, "std(q)": 6e-4}
    _, summary = calibrate_directly("five_box", WIDE_BOUNDS, hold=hold, starts=3)
    start = oracle.five_box_exact()
    end = oracle.five_box_exact(**summary["parameters"])
    assert abs(end.q - 15) <= 0.01 and 5.9e-4 < abs(end.std - start.std) <= 6e-4
    assert summary["starts"]["holds_met"].count(True) > 1


def test_newtons_method_conserves_the_same_total_as_a_run_when_its_weights_are_tuned():
    """The five-box model conserves salt, in which the volume V_N weights one box's salinity."""
    study, simulator, equilibrium = toys.at_rest("five_box")
    history, _ = calibrate_directly(
        "five_box", {"V_N": {"min": 1, "max": 9}}, hold={"S_B": 9}, iterations=1
    )
    values = equilibrium.values.copy()
    values[study.parameters.index("V_N")] = history.parameter_value[1, 0]
    outputs_after_run = simulator.advance(equilibrium.state, values, 10**5)[1]
    np.testing.assert_allclose(history.observable_mean[1], outputs_after_run[[0, -1]], rtol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_random_linear_systems_in_any_units_agree_with_scipy(seed):
    generator = np.random.default_rng(seed)
    size = generator.integers(1, 7)
    units = 10.0 ** generator.uniform(-8, 8, size)
    centre = generator.integers(0, 2, size)
    matrix, noise = generator.normal(size=(2, size, size))
    spectral_gap = 10 ** generator.uniform(-4, -0.5)
    matrix *= (1 - spectral_gap) / np.abs(np.linalg.eigvals(matrix)).max()

    def step(x, p):
        return units * (centre + p.factor * matrix @ (x / units - centre))

    start = units * centre
    noise = 1e-4 * noise
    model = tipcal.Model(
        toys.uncompilable(step),
        dt=1,
        state=start,
        parameters={"factor": 1.0},
        noise=units[:, None] * noise,
    )
    _, summary = calibrate_directly(model, ["factor"], observables=["x0"], iterations=0)
    fitted, variance = oracle.lag_one(matrix, noise, np.eye(size)[:1])
    measured = summary["before"]
    assert 1 - measured["eigenvalue"] == pytest.approx(1 - abs(fitted[0, 0]), rel=1e-4)
    assert measured["std"]["x0"] == pytest.approx(units[0] * variance[0, 0] ** 0.5, rel=1e-4)
    assert measured["slowest_mode"]["decay_time"] == pytest.approx(
        -1 / np.log1p(-spectral_gap), rel=1e-4
    )


@pytest.mark.parametrize("start", [0.0, 1e-20])
def test_a_variable_at_zero_without_noise_is_given_a_scale(start):
    def step(x, p):
        return (x[0] + 0.01 * x[1], x[1] - 0.01 * (x[0] - 5 + p.drag * x[1]))

    model = tipcal.Model(
        toys.uncompilable(step), dt=1, state=[5, start], parameters={"drag": 0.4}, noise=[1e-4, 0]
    )
    _, summary = calibrate_directly(model, ["drag"], observables=["x0"], iterations=0)
    exact = oracle.lag_one(np.array([[1, 0.01], [-0.01, 0.996]]), np.eye(2)[:, :1], np.eye(2)[:1])
    assert summary["before"]["eigenvalue"] == pytest.approx(exact[0][0, 0], abs=1e-8)


def _look_up_table(x, p):
    return (p.source - p.rate * np.interp(x[0], np.linspace(0, 4, 41), np.linspace(0, 4, 41) ** 2),)


def _switch_at_equilibrium(x, p):
    return (-p.rate * (x[0] - p.source) * (3 if x[0] > p.source else 1),)


def _steep_but_smooth(x, p):
    return (p.source - p.rate * x[0] - 0.01 * np.tanh((x[0] - 1.05) / 0.003),)


def scalar_model(rhs):
    return tipcal.Model(
        rhs=rhs, dt=0.1, state=[1], parameters={"source": 1.1, "rate": 1.0}, noise=1e-4
    )


@pytest.mark.slow
def test_a_model_that_is_not_smooth_is_noticed_and_auto_falls_back():
    table = scalar_model(_look_up_table)
    switch = scalar_model(_switch_at_equilibrium)
    bounds = {"source": None, "rate": {"min": 0.5}}
    _, summary = calibrate_directly(table, bounds)
    assert Code.NOT_SMOOTH in toys.codes(summary)
    _, summary = calibrate_directly(switch, bounds)
    assert summary["status"] == "failed" and "not smooth in x0" in summary["reason"]
    for model, message in ((table, "look-up table"), (switch, "not smooth")):
        _, summary = calibrate_directly(model, bounds, method="auto", iterations=2)
        assert summary["method"] == "paired" and message in summary["method_reason"]
        assert summary["parameters"]["rate"] < 1
    smooth = scalar_model(_steep_but_smooth)
    _, summary = calibrate_directly(smooth, bounds, method="auto", iterations=0)
    assert summary["method"] == "direct"


def _kinked_when_slow(x, p):
    return (-p.rate * (x[0] - 1) - max(0.5 - p.rate, 0) / 4 * abs(x[0] - 1),)


def test_auto_falls_back_in_mid_search():
    history, summary = calibrate_directly(
        scalar_model(_kinked_when_slow), {"rate": {"min": 0.3}}, method="auto"
    )
    assert (summary["method"], summary["parameters"]) == ("paired", {"rate": 0.3})
    assert history.eigenvalue_error[0] < history.eigenvalue_error[-1]


def test_the_final_check_catches_a_jacobian_that_a_run_contradicts():
    last = {}

    def step(x, p):
        """Recover half as fast within a run, where each state is the last call's result."""
        is_within_run = last.get("x") == x[0]
        last["x"] = x[0] + p.rate * (1 - x[0]) * (0.5 if is_within_run else 1)
        return (last["x"],)

    model = tipcal.Model(step, dt=1, state=[2], parameters={"rate": 0.1}, noise=1e-4)
    _, summary = calibrate_directly(model, ["rate"], iterations=0)
    assert summary["status"] == "failed" and "differed from its Jacobian's" in summary["reason"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"members": 2}, "`members` asks for noisy runs"),
        ({"noise": {"offset": 0.1}}, "only `method: paired` or `auto` uses this"),
        ({"method": "paper", "stability": "slowest_mode"}, "autocorrelation alone"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        calibrate_directly("five_box", ["gamma"], **settings)


@pytest.mark.parametrize("method", ["direct", "auto"])
def test_too_large_a_state_is_refused_before_any_step(method):
    model = tipcal.Model(
        lambda x, p: 1 / 0, dt=1, state=np.ones(20_001), parameters={"a": 1.0}, noise=1
    )
    with pytest.raises(tipcal.ConfigError, match="past the limit of 20000"):
        calibrate_directly(model, ["a"], observables=["x0"], method=method)


@pytest.mark.parametrize("changes", [{}, {"Dw": 6, "Dv": 0.1, "rain": 1.74, "loss": 3.42}])
@pytest.mark.slow
def test_two_thousand_variables_are_measured_exactly_in_few_steps(changes):
    _, summary = calibrate_directly(toys.klausmeier(2000), ["rain"], set=changes, iterations=0)
    exact = oracle.klausmeier_exact(2000, **toys.DRYLAND | changes)
    measured = summary["before"]
    assert 1 - measured["eigenvalue"] == pytest.approx(1 - exact.eigenvalue, rel=1e-4)
    assert measured["slowest_mode"]["decay_time"] == pytest.approx(-1 / exact.growth, rel=1e-4)
    assert summary["model_steps"] < 2e4


def _channel(x, p):
    """Return the tendencies of a tracer in a periodic channel, and of three further variables.

    The tracer is conserved, and drives a fast oscillator of two variables. The last is constant.
    """
    n = len(x) - 3
    tendency = np.zeros(len(x))
    for i in range(n):
        tendency[i] = p.mixing * (x[(i + 1) % n] + x[i - 1 if i else n - 1] - 2 * x[i])
        tendency[i] += p.flow * (x[i - 1 if i else n - 1] - x[i])
    tendency[n] = -p.damping * x[n] - 3 * x[n + 1]
    tendency[n + 1] = 3 * x[n] - p.damping * x[n + 1] + x[0] - 1
    return tendency


@pytest.mark.parametrize("damping", [1.0, 0.002])
@pytest.mark.slow
def test_a_sparse_model_may_conserve_a_total_and_hide_an_oscillating_mode(damping):
    size = 403
    parameters = {"mixing": 40.0, "flow": 0.5, "damping": damping}
    noise = 1e-4 * (np.eye(size)[:, :1] - np.eye(size)[:, 150:151])
    start = np.r_[np.ones(400), 0, 0, 7]
    model = tipcal.Model(rhs=_channel, dt=0.01, state=start, parameters=parameters, noise=noise)
    _, summary = calibrate_directly(model, ["mixing"], observables=["x20"], iterations=0)
    p = model.pack(np.array(list(parameters.values())))
    jacobian = np.array([_channel(start + unit, p) for unit in np.eye(size)]).T
    eigenvalues = np.linalg.eigvals(jacobian)
    slowest = max(eigenvalues[np.abs(eigenvalues) > 1e-9], key=np.real)
    expected = {"decay_time": -1 / slowest.real, "period": 2 * np.pi / abs(slowest.imag)}
    assert summary["before"]["slowest_mode"] == pytest.approx(expected, rel=1e-4)
    # The constant damps the conserved total, which the noise does not excite.
    step = linalg.expm(0.01 * jacobian[:400, :400]) - 0.5 / 400
    fitted = oracle.lag_one(step, noise[:400], np.eye(400)[20:21])[0][0, 0]
    assert 1 - summary["before"]["eigenvalue"] == pytest.approx(1 - fitted, rel=1e-3)
