"""Thresholds that a change of sign, a stale pattern or a few Krylov vectors would miss."""

import math

import numpy as np
import pytest
import toys
from scipy import sparse

import tipcal
from tipcal.dynamics.linear import linearisation, scaled_jacobian
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.model.equilibrium import Equilibrium
from tipcal.notices import Code


def _lorenz(x, p):
    return (p.a * (x[1] - x[0]), x[0] * (p.H - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2])


@pytest.mark.parametrize(("start", "limit"), [(10, 0), (0.5, 30)])
def test_lorenzs_pitchfork_is_found_from_either_side(start, limit):
    found = toys.threshold_of(_lorenz, [4, 4, 9], limit, dt=0.05, a=10.0, H=float(start))
    assert (found["threshold_kind"], found["threshold_confirmed"]) == ("branch", True)
    assert [found["threshold"], found["return_threshold"]] == pytest.approx([1, 1], 1e-4)


def test_a_quick_pitchfork_is_found_behind_a_slow_mode():
    found = toys.threshold_of(
        lambda x, p: [(1 - p.H) * x[0] - x[0] ** 3, p.a * (p.H - x[1]) / 200], [1, 0], 2
    )
    assert (found["threshold_kind"], found["threshold"]) == ("branch", pytest.approx(1, 1e-4))


@pytest.mark.parametrize(("limit", "kind"), [(0.3848, "none"), (0.385, "fold"), (1e4, "fold")])
def test_a_threshold_counts_only_within_the_limit(limit, kind):
    found = toys.threshold_of(lambda x, p: p.a * x - x**3 - p.H, [1], limit)
    assert found["threshold_kind"] == kind
    assert kind == "none" or found["threshold"] == pytest.approx(2 / 27**0.5, 1e-5)


@pytest.mark.parametrize("scheme", ["rk4", "implicit"])
def test_a_coupling_that_starts_at_zero_enters_the_pattern(scheme):
    def rhs(x, p):  # a loop of three lags, unstable beyond a gain of 8
        return np.append([p.a - x[0] - 20 * p.H * np.tanh(x[2] - 1), *-np.diff(x[:3])], -2 * x[3:])

    size = 65 if scheme == "rk4" else 201
    along = {"confirm": scheme == "rk4", "limit": 0.45}
    found = toys.threshold_of(rhs, [1] * 3 + [0] * (size - 3), along, scheme=scheme)
    assert (found["threshold_kind"], found["threshold"]) == ("hopf", pytest.approx(0.4, 1e-4))


@pytest.mark.parametrize("is_map", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_one_growing_wave_is_found_among_many_and_beside_diffusion(seed, is_map):
    random, cells, waves = np.random.default_rng(seed), 500, 150
    growth, frequency = np.full(waves, -0.005), random.uniform(0.05, 0.3, waves)
    growth[0] = 1e-4
    values = np.expm1(growth + 1j * frequency) if is_map else growth + 1j * frequency
    diffusion = sparse.diags_array([0.4, -0.8001, 0.4], offsets=[-1, 0, 1], shape=(cells, cells))
    rotations = [np.array([[z.real, -z.imag], [z.imag, z.real]]) for z in values]
    matrix, state = sparse.block_diag([diffusion, *rotations], "csr"), np.zeros(cells + 2 * waves)
    function = toys.uncompilable(lambda x, p: is_map * x + p.a * (matrix @ x))
    given = {"step" if is_map else "rhs": function}
    model = tipcal.Model(**given, dt=1, state=state, parameters={"a": 1.0}, noise=1e-4)
    simulator = toys.at_rest(model, observables=["x0"])[1]
    for exhaustive in (False, True):
        linear = Linearisation.with_selected_steps(
            simulator, Equilibrium(np.ones(1), state, state), None, exhaustive
        )
        assert linear.exhaustive == exhaustive
        assert [linear.decay_rate, linear.modes.decay_rates[0]] == pytest.approx([-1e-4] * 2, 1e-3)
        assert linear.least_stable_angle == pytest.approx(frequency[0], 1e-4)


def test_all_eigenvalues_overrule_a_search_that_missed_one(monkeypatch):
    monkeypatch.setattr(scaled_jacobian, "MAX_DENSE_SIZE", 0)
    monkeypatch.setattr(linearisation, "ALWAYS_EXHAUSTIVE_SIZE", 0)
    monkeypatch.setattr(linearisation, "slowest_eigenvalues", lambda _: None)
    monkeypatch.setattr(linearisation, "search_eigenvalues", lambda _: np.array([-0.1 + 0j]))

    def rhs(x, p):
        return np.append([(p.H - p.a) * x[0] - x[1] - x[0] ** 3, x[0] + (p.H - p.a) * x[1]], -x[2:])

    found = toys.threshold_of(rhs, np.zeros(30), {"limit": 1.3, "confirm": False})
    assert (found["threshold_kind"], found["threshold"]) == ("hopf", pytest.approx(1, 1e-4))


def test_a_variable_that_is_zero_but_for_rounding_costs_little_more():
    def steps(remnant):
        def step(x, p):
            wall = (x[0] * 0.7 + x[0] * 0.3) - x[0] + (x[0] / 3 * 0.9 - 0.3 * x[0])
            return (x[0] + 0.1 * (p.a * x[0] - x[0] ** 3 + p.H), remnant * wall)

        found = toys.threshold_of(step, [-1.1, 0], 1, is_map=True, noise=[1e-4, 0])
        assert found["threshold"] == pytest.approx(2 / 27**0.5, 1e-6)
        return found["model_steps"]

    assert steps(1) < 1.5 * steps(0)


def test_a_narrow_fold_far_from_zero_is_not_taken_for_rounding():
    found = toys.threshold_of(lambda x, p: p.a * (x - 1e3) - (x - 1e3) ** 3 - p.H, [1001], 1)
    assert found["threshold"] == pytest.approx(2 / 27**0.5, 1e-4) and found["threshold_confirmed"]


def test_an_extinction_in_single_precision():
    def step(x, p):
        u = np.float32(x[0])
        return (u + np.float32(0.1 * u * (p.a - p.H - u)),)

    found = toys.threshold_of(step, [1], 2, is_map=True, noise=1e-4)
    assert (found["threshold_kind"], found["threshold"]) == ("branch", pytest.approx(1, 2e-3))


@pytest.mark.parametrize("frequency", [2.0, 4.2, 15.0])
@pytest.mark.slow
def test_a_seasonal_models_period_is_not_aliased(frequency):
    def rhs(x, p, t):
        growth = p.H + 0.5 * math.sin(math.tau * t)
        return (growth * x[0] + frequency * x[1] - x[0] ** 3, -frequency * x[0] - p.a * x[1])

    found = toys.threshold_of(rhs, [0, 0], 0.8, dt=1 / 48, period=1.0, a=0.5, H=-1.0)
    exact = math.tau / math.sqrt(frequency**2 - 0.25)  # without the seasons, which move it a little
    assert found["threshold_period"] == pytest.approx(exact, rel=0.04)
    assert found["slowest_mode"]["period"] == pytest.approx(exact, rel=0.04)
    assert Code.ALTERNATING_MODE not in toys.codes(found)
