"""Noisy runs of Python models, the sums that they accumulate, and the time-stepping schemes."""

import tracemalloc

import numpy as np
import pytest
import toys
from scipy import linalg

import tipcal
from tipcal.simulation.random import Stream
from tipcal.simulation.runs import FixedRun, VariedRun

FIRST_COLUMN = np.arange(1)


def test_streamed_moments_are_those_of_the_whole_series():
    _, simulator, equilibrium = toys.at_rest(toys.spiral())
    steps = 2 * simulator.chunk_steps + 17
    run = FixedRun(simulator, equilibrium, np.arange(2), Stream(1), np.inf, sources=2)
    moments = run.extend(1000, 3).sum(axis=0) + run.extend(steps - 1000, 7).sum(axis=0)
    series = np.vstack([equilibrium.outputs, run.series]) - equilibrium.outputs
    terms = [np.ones(steps), series[:-1], Stream(1).normals(steps, 2), np.diff(series, axis=0)]
    rows = np.column_stack(terms)
    np.testing.assert_allclose(moments, rows.T @ rows, rtol=1e-8, atol=1e-12)


def test_compiled_and_plain_runs_agree():
    results = []
    for plain in (False, True):
        _, simulator, equilibrium = toys.at_rest(toys.relaxation(plain))
        assert simulator.compiled != plain
        varied = VariedRun(
            simulator, equilibrium, FIRST_COLUMN, Stream(2), np.arange(2), np.full(2, 1e-4), 0.9
        )
        fixed = FixedRun(simulator, equilibrium, FIRST_COLUMN, Stream(2), denoise=True)
        results.append([varied.extend(500), fixed.extend(500)])
    for compiled, plain in zip(*results, strict=True):
        np.testing.assert_allclose(compiled, plain, rtol=1e-7)


def test_parameter_series_are_ar1_with_the_given_amplitude_and_stay_within_bounds():
    _, simulator, equilibrium = toys.at_rest(toys.relaxation())
    bounds = np.array([-np.inf, 0.05]), np.full(2, np.inf)
    amplitudes = np.array([2e-3, 1e-3])
    run = VariedRun(
        simulator,
        equilibrium,
        FIRST_COLUMN,
        Stream(0),
        np.arange(2),
        amplitudes,
        0.9,
        bounds,
        np.inf,
    )
    run.extend(200_000)
    source, rate = run.series[:, 1:].T
    assert source.std() == pytest.approx(2e-3, rel=0.02)
    assert np.corrcoef(source[1:], source[:-1])[0, 1] == pytest.approx(0.9, abs=0.005)
    assert rate.min() == 0.05


def test_memory_does_not_grow_with_the_run():
    _, simulator, equilibrium = toys.at_rest(toys.relaxation())
    FixedRun(simulator, equilibrium, FIRST_COLUMN, Stream(0)).extend(100)
    peaks = []
    for steps in (10**6, 10**7):
        tracemalloc.start()
        FixedRun(simulator, equilibrium, FIRST_COLUMN, Stream(0), 2000).extend(steps, 32)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def _in_place(x, p):
    x[0] += p.source - p.rate * x[0]
    return x


def _helper(value, p):
    return value + p.source - p.rate * value


@pytest.mark.parametrize(
    "step", [_in_place, lambda x, p: _helper(x[0], p), lambda x, p: [_helper(x[0], p)]]
)
@pytest.mark.slow
def test_any_way_of_returning_the_state_is_compiled_and_gives_the_same_run(step):
    relaxation = toys.relaxation()
    model = tipcal.Model(
        step, dt=1, state=relaxation.state, parameters=relaxation.parameters, noise=1e-4
    )
    moments = []
    for each in (model, relaxation):
        _, simulator, equilibrium = toys.at_rest(each)
        assert simulator.compiled
        run = VariedRun(
            simulator, equilibrium, FIRST_COLUMN, Stream(2), np.arange(1), np.array([1e-4]), 0.9
        )
        moments.append(run.extend(300))
    np.testing.assert_allclose(*moments, rtol=1e-5)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("rk4", 4), ("implicit", 2)])
def test_a_right_hand_side_is_stepped_to_the_order_of_its_scheme(scheme, order):
    matrix = np.array([[-1.0, 2.0], [-2.0, -0.5]])
    errors = []
    for steps in (20, 40):
        model = tipcal.Model(
            rhs=lambda x, p: matrix @ x,
            scheme=scheme,
            dt=1 / steps,
            state=[1, 0],
            parameters={"a": 1},
            noise=1,
        )
        x = np.array([1.0, 0.0])
        for _ in range(steps):
            x = model.step(x, None)
        errors.append(np.linalg.norm(x - linalg.expm(matrix)[:, 0]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
