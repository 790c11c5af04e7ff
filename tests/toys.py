"""Small models with known answers. Cached, because each new model is compiled."""

import warnings
from functools import cache, partial

import numpy as np
import yaml

import tipcal
from tipcal.api.studies import make_study
from tipcal.dynamics.settling.settle import settle_start
from tipcal.notices import Code
from tipcal.outcome.answers import warnings_in
from tipcal.simulation.factory import simulator_for


def calibrate(model, parameters, **settings):
    """The history, and the contents of calibrated.yaml."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are in the summary.
        warnings.simplefilter("error", RuntimeWarning)
        history = tipcal.calibrate(model, parameters, progress=False, **settings)
    return history, yaml.safe_load(history.attrs["summary"])


def at_rest(model, **settings):
    """A study, its simulator and its equilibrium."""
    source = tipcal.models.BUILT_IN[model] if isinstance(model, str) else model
    study = make_study(model, settings.pop("parameters", list(source.parameters)), **settings)
    simulator = simulator_for(study.setup)
    return (
        study,
        simulator,
        settle_start(simulator, study.settings.equilibration, study.is_only_measured),
    )


def uncompilable(function):
    """The same function, in a form that numba refuses."""
    return partial(function)


def threshold_of(function, state, along, a=1.0, H=0.0, is_map=False, collapse=None, **options):
    """The summary's `before`, with its warnings and costs, for a plain model of `a` and `H`.

    `along` is the limit of H, or the keys of `threshold`.
    """
    given = {"step" if is_map else "rhs": uncompilable(function), "dt": 0.2, "noise": 1e-5}
    model = tipcal.Model(state=state, parameters={"a": a, "H": H}, **given | options)
    along = {"parameter": "H"} | (along if isinstance(along, dict) else {"limit": along})
    settings = {"method": "auto", "observables": ["x0"], "collapse": collapse or {}}
    summary = calibrate(model, ["a"], iterations=0, threshold=along, **settings)[1]
    return summary["before"] | {
        k: summary[k] for k in ("warnings", "warning_codes", "model_steps", "confirmation_steps")
    }


def _relax(x, p):
    return (x[0] + p.source - p.rate * x[0],)


@cache
def relaxation(plain=False):
    """The mean is source / rate, and the eigenvalue 1 - rate."""
    step = uncompilable(_relax) if plain else _relax
    parameters = {"source": 0.1, "rate": 0.05, "idle": 1.0}
    return tipcal.Model(step, dt=1, state={"x": 1.0}, parameters=parameters, noise=1e-4)


RELAXATION_BOUNDS = {"source": {"min": 1e-3, "max": 1}, "rate": {"min": 0.01, "max": 0.2}}


def _cubic(x, p):
    return (x[0] + p.a * x[0] - p.b * x[0] ** 3,)


def cubic(size, timescale):
    """The mean is sqrt(a / b) = `size`, and the eigenvalue 1 - 2 a."""
    a = 0.5 / timescale
    parameters = {"a": a, "b": a / size**2}
    noise = 1e-4 * size / timescale**0.5
    return tipcal.Model(_cubic, dt=1, state=[1.3 * size], parameters=parameters, noise=noise)


def _spiral(x, p):
    u, v = x[0] - p.centre, x[1]
    c, s = p.radius * np.cos(p.angle), p.radius * np.sin(p.angle)
    return (p.centre + c * u - s * v, s * u + c * v)


@cache
def spiral():
    """Two observables, with the eigenvalues radius * exp(±i angle)."""
    parameters = {"radius": 0.9, "angle": 0.4, "centre": 3.0}
    state = {"u": 2.0, "v": 1.0}
    return tipcal.Model(_spiral, dt=1, state=state, parameters=parameters, noise=[1e-3, 2e-3])


def _two_pools(x, p):
    return (x[0] + p.source - p.fast * x[0] + 0.05 * x[1], (1 - p.slow) * x[1])


@cache
def two_pools():
    """A quick pool that a slow one feeds."""
    parameters = {"source": 0.5, "fast": 0.3, "slow": 0.01}
    state = {"quick": 1.0, "slow_pool": 0.1}
    return tipcal.Model(_two_pools, dt=1, state=state, parameters=parameters, noise=[1e-3, 3e-4])


def two_pools_matrices(fast=0.3, slow=0.01):
    return np.array([[1 - fast, 0.05], [0, 1 - slow]]), np.diag([1e-3, 3e-4])


def _dryland(x, p):
    n = len(x) // 2
    out = np.empty(2 * n)
    for i in range(n):
        left, right, w, v = (i - 1) % n, (i + 1) % n, x[i], x[n + i]
        out[i] = p.rain - p.loss * w - w * v * v + p.Dw * (x[left] + x[right] - 2 * w)
        out[n + i] = w * v * v - p.death * v + p.Dv * (x[n + left] + x[n + right] - 2 * v)
    return out


def _mean_plants(x, p):
    return (x[len(x) // 2 :].mean(),)


DRYLAND = {"rain": 1.3, "loss": 1.0, "death": 0.45, "Dw": 2.0, "Dv": 1.0}


@cache
def klausmeier(size, dt=0.05, scheme="rk4"):
    """Water, then plants, on a ring of cells (Klausmeier 1999, on flat ground)."""
    return tipcal.Model(
        rhs=_dryland,
        scheme=scheme,
        dt=dt,
        state=np.repeat([0.2, 2.5], size // 2),
        parameters=DRYLAND,
        noise=1e-4,
        observe=_mean_plants,
        observables=["plants"],
    )


def codes(summary):
    """The codes of a summary's warnings, in order."""
    return [Code(code) for code in summary["warning_codes"]]


def warning(summary, code):
    """The text of the one warning that has this code."""
    (text,) = [notice for notice in warnings_in(summary) if notice.code is code]
    return text
