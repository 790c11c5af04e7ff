"""`tipcal.simulate`, against scipy's integrator and closed forms."""

import numpy as np
import programs
import pytest
import toys
from scipy.integrate import solve_ivp

import tipcal

FORCING = {
    "H": {"times": [2000, 2010], "values": [0, 0.5]},
    "rate": {"times": [2005, 2015, 2020], "values": [0.2, 0.4, 0.3]},
}


def relax(x, p):
    return (p.source + p.H - p.rate * x[0],)


def pool(rhs=relax, **options):
    parameters = {"source": 0.1, "rate": 0.2, "H": 0.0}
    options = {"dt": 0.05, "time_unit": "year", "units": {"x": "m"}, "noise": 0.01} | options
    return tipcal.Model(rhs=rhs, state={"x": 2.0}, parameters=parameters, **options)


PLAIN = pool(toys.uncompilable(relax))


def exact(times):
    def tendency(time, x):
        hosing, rate = (np.interp(time, *course.values()) for course in FORCING.values())
        return 0.1 + hosing - rate * x

    return solve_ivp(tendency, (2000, 2030), [2], t_eval=times, rtol=1e-9, max_step=0.5).y[0]


@pytest.mark.parametrize("model", [pool(), PLAIN])
def test_two_forcings_are_followed_and_then_held(model):
    run = tipcal.simulate(model, duration=30, forcing=FORCING)
    np.testing.assert_allclose(run.time, np.linspace(2000, 2030, 601))
    np.testing.assert_allclose(run.x, exact(run.time.values), atol=1e-4)
    assert (run.H[-1], run["rate"][-1], run.x.units, run.time.units) == (0.5, 0.3, "m", "year")


def test_a_program_follows_them_as_a_staircase(tmp_path):
    values = {"rate": 0.2, "H": 0.0}
    model = programs.program(
        tmp_path, {"x": "0.1 + H - rate * x"}, [2], values, dt=0.5, substeps=50
    )
    run = tipcal.simulate(model, forcing=FORCING)
    np.testing.assert_allclose(run.x, exact(run.time.values), atol=0.02)
    assert run.time[-1] == 2020


def test_a_run_starts_from_the_state_or_from_the_equilibrium():
    run = tipcal.simulate(PLAIN, 10, set={"x": 3})
    np.testing.assert_allclose(run.x, 0.5 + 2.5 * np.exp(-0.2 * run.time))
    np.testing.assert_allclose(tipcal.simulate(PLAIN, 1, from_equilibrium=True).x, 0.5, rtol=1e-6)


def test_noise_is_seeded_and_has_its_size():
    model = pool(dt=1)
    first, again, other = (tipcal.simulate(model, 5e4, noise=True, seed=s).x for s in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    steps = first.values[1:] - 0.5 - np.exp(-0.2) * (first.values[:-1] - 0.5)
    assert steps.std() == pytest.approx(0.01, rel=0.02)


def test_a_scenario_collapses_where_its_run_passes_the_level():
    scenario = {"parameter": "H", **FORCING["H"]}
    run = tipcal.simulate(PLAIN, forcing={"H": FORCING["H"]}, from_equilibrium=True)
    with pytest.warns(UserWarning):
        when = tipcal.find_tipping_time(PLAIN, scenario, {"x": {"above": 1}}, progress=False)
    assert when.tipping_time == pytest.approx(np.interp(1, run.x, run.time), abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give a `duration`"),
        ({"duration": -1}, "duration"),
        ({"duration": 1e12}, "the limits are"),
        ({"forcing": {"h": FORCING["H"]}}, "no parameter 'h'. Did you mean 'H'"),
        ({"forcing": {"H": {"times": [1, 0], "values": [0, 1]}}}, "forcing.H: .*must not decrease"),
        ({"forcing": {"H": 0.3}}, "forcing.H"),
        ({"duration": 1, "observables": ["y"]}, "no observable 'y'"),
        ({"duration": 1, "hold": {}}, "hold"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        tipcal.simulate(PLAIN, **arguments)
